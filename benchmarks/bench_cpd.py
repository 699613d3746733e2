"""Coherent point drift beside rustcpd and pycpd: CPU time, peak memory and error, on one thread.

The source is the Stanford bunny, centred and of radius one, or a bumpy ball where the data is absent. The target is its
image under a known smooth field, shuffled. All methods get the same β and λ, and each run has its own process.

- "bunny": the target is the image of the source's own points, so the exact answer can be reached.
- "cloud": the source is 2,000 points of the bumpy ball, and the target 1e3 to 1e6 other points of its image.

`error` is the mean distance of the moved points from their true images. In the "cloud" case points may slide along
the surface, which no method can know, so `off_surface` gives their mean distance from the true surface too.

    python benchmarks/bench_cpd.py [--quick]
"""

import importlib
import importlib.util
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

BETA, LAMBDA = 2.0, 2.0
# Enough for a kernel this wide: a higher rank costs time and leaves our error as it is.
RANK = 100
# The most pairs of points a method is given. pycpd keeps several tables of them; rustcpd's exact step visits each.
PAIRS = {
    "ours": np.inf,
    "ours coarse": np.inf,
    "rustcpd k=20": np.inf,
    "rustcpd k=200": 2e8,
    "rustcpd exact": 7e7,
    "pycpd": 2e6,
}
# The cheapest way that rustcpd builds the kernel, and a tolerance a thousand times below its default.
RUST = {"low_rank": RANK, "low_rank_method": "pivoted_cholesky", "parallel": False, "tolerance": 1e-6}


def radius(directions):
    x, y, z = directions.T
    return 1 + 0.25 * np.sin(3 * x + 1) * np.cos(2 * y) + 0.2 * x * z + 0.15 * np.sin(4 * z + y)


def bumpy_ball(count, seed):
    directions = np.random.default_rng(seed).normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions * radius(directions)[:, None]


def field(points):
    return 0.12 * np.sin(1.3 * np.roll(points, 1, axis=1) + 0.4)


def off_surface(points):
    """The mean radial distance from the bumpy ball of the points that the field carries to `points`."""
    before = points
    for _ in range(20):
        before = points - field(before)
    length = np.linalg.norm(before, axis=1)
    return float(np.abs(length - radius(before / length[:, None])).mean())


def problem(case, size):
    """The source and the target, and the name of the shape."""
    if case == "cloud":
        source, other, name = bumpy_ball(2000, 0), bumpy_ball(size, 1), "bumpy ball"
    else:
        path = Path(os.environ.get("GRR_DATA", Path(__file__).parents[2] / "shared/data")) / "cpd/probreg/bunny-x.txt"
        source, name = (np.loadtxt(path), "bunny") if path.is_file() else (bumpy_ball(size, 0), "bumpy ball")
        source = np.random.default_rng(0).permutation(source)[:size]
        source = (source - source.mean(axis=0)) / np.sqrt(source.var(axis=0).sum())
        other = np.random.default_rng(1).permutation(source)
    return source, other + field(other), name


def solver(method):
    """A function from source and target to the moved source. Imports happen here, before the clock starts."""
    if method.startswith("ours"):
        from dolfinx_grr.matching.cpd import coherent_point_drift

        for module in ("scipy.linalg", "scipy.sparse", "scipy.spatial"):
            importlib.import_module(module)
        # Like rustcpd's k nearest neighbours, a lower resolution trades error for time.
        options = {"resolution": 1000} if method.endswith("coarse") else {}
        return lambda x, y: coherent_point_drift(x, y, beta=BETA, lam=LAMBDA, rank=RANK, **options).points
    if method == "pycpd":
        from pycpd import DeformableRegistration

        options = {"alpha": LAMBDA, "beta": BETA, "low_rank": True, "num_eig": RANK, "tolerance": 1e-5}
        return lambda x, y: DeformableRegistration(X=y, Y=x, max_iterations=100, **options).register()[0]
    from rustcpd import register_deformable

    options = RUST | ({"single_precision": True} if method.endswith("exact") else {"k": int(method.split("=")[1])})
    return lambda x, y: register_deformable(y, x, alpha=LAMBDA, beta=BETA, max_iterations=300, **options).points


def measure(case, size, method):
    """One row, measured in this process."""
    (source, target, name), solve = problem(case, size), solver(method)
    start = time.process_time()
    moved = solve(source, target)
    seconds = time.process_time() - start
    return {
        "case": case,
        "shape": name,
        "sources": len(source),
        "targets": len(target),
        "method": method,
        "seconds": seconds,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "error": float(np.linalg.norm(moved - source - field(source), axis=1).mean()),
        "off_surface": off_surface(moved) if case == "cloud" else None,
    }


def rows(quick):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    cases = [("bunny", 500), ("cloud", 1000)] if quick else [("bunny", 8171), *(("cloud", 10**k) for k in range(3, 7))]
    for case, size in cases:
        for method, limit in PAIRS.items():
            installed = method.startswith("ours") or importlib.util.find_spec(method.split()[0])
            if installed and size * (size if case == "bunny" else 2000) <= limit:
                command = [sys.executable, __file__, "--one", case, str(size), method]
                yield json.loads(subprocess.check_output(command, env=os.environ | threads))


def run(quick):
    """A row for each case and each method that is installed and can afford it."""
    return list(rows(quick))


def main(arguments):
    if arguments[:1] == ["--one"]:
        print(json.dumps(measure(arguments[1], int(arguments[2]), arguments[3])))
        return
    for row in rows("--quick" in arguments):
        cells = (f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}" for key, value in row.items())
        print("  ".join(cells), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
