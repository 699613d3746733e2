"""Coherent point drift beside rustcpd and pycpd, with the same β, λ and rank: CPU time, peak memory and error.

The target is the shuffled image of a shape under a known smooth field. For "bunny" it is the image of the source's own
points, so the exact answer can be reached (a bumpy ball stands in where the data is absent). For "cloud" the source is
2,000 points of the bumpy ball, and the target other points of its image. `error` is the mean distance of the moved
points from their true images. Points of a cloud may slide, which no method can know, so `off_surface` is their mean
distance from the true surface.

Ours has its default resolution. rustcpd's `k` nearest neighbours trade error for time; its exact step is stopped once
it reaches the error of "ours", or after 25 s. Dense methods are left out where they would take minutes.
"""

import importlib
import importlib.util
import time

import numpy as np
from places import DATA
from processes import once, peak_mb
from tables import pick, text, verdict

BETA, LAMBDA = 2.0, 2.0
# Enough for a kernel this wide: a higher rank costs time and leaves our error as it is.
RANK = 100
# The cheapest way that rustcpd builds the kernel, and a tolerance a thousand times below its default.
RUST = {"low_rank": RANK, "low_rank_method": "pivoted_cholesky", "parallel": False, "tolerance": 1e-6}
PATIENCE = 25
COLUMNS = {
    "shape": "Shape",
    "targets": "Target points",
    "method": "Method",
    "seconds": "Seconds",
    "peak_mb": "MB",
    "error": "Error",
    "off_surface": "Off the surface",
}
FULL = {
    ("bunny", 8171): ("ours", "rustcpd, k=20", "rustcpd, k=100", "rustcpd, exact"),
    ("bunny", 1000): ("ours", "rustcpd, exact", "pycpd"),
    **{("cloud", 10**power): ("ours", "rustcpd, k=20") for power in (3, 6)},
}
QUICK = {("bunny", 500): ("ours", "rustcpd, k=20", "rustcpd, exact", "pycpd"), ("cloud", 1000): ("ours",)}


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
        path = DATA / "cpd/probreg/bunny-x.txt"
        source, name = (np.loadtxt(path), "bunny") if path.is_file() else (bumpy_ball(size, 0), "bumpy ball")
        source = np.random.default_rng(0).permutation(source)[:size]
        source = (source - source.mean(axis=0)) / np.sqrt(source.var(axis=0).sum())
        other = np.random.default_rng(1).permutation(source)
    return source, other + field(other), name


def solver(method, going_on):
    """A function from source and target to the moved source. Imports happen here, before the clock starts."""
    name, _, setting = method.partition(", ")
    options = {key: int(value) for key, value in [setting.split("=")]} if "=" in setting else {}
    if name == "ours":
        from dolfinx_grr.matching.cpd import coherent_point_drift

        for module in ("scipy.linalg", "scipy.sparse", "scipy.spatial"):
            importlib.import_module(module)
        return lambda x, y: coherent_point_drift(x, y, beta=BETA, lam=LAMBDA, rank=RANK).points
    if name == "pycpd":
        from pycpd import DeformableRegistration

        options = {"alpha": LAMBDA, "beta": BETA, "low_rank": True, "num_eig": RANK, "tolerance": 1e-5}
        return lambda x, y: DeformableRegistration(X=y, Y=x, max_iterations=100, **options).register()[0]
    from rustcpd import register_deformable

    options = RUST | (options or {"single_precision": True, "tolerance": 0.0, "callback": going_on})
    return lambda x, y: register_deformable(y, x, alpha=LAMBDA, beta=BETA, max_iterations=300, **options).points


def measure(case, size, method, our_error):
    """The figures of one run in this process."""
    source, target, _ = problem(case, size)
    truth = source + field(source)

    def error(moved):
        return float(np.linalg.norm(moved - truth, axis=1).mean())

    solve = solver(method, lambda state: error(state["points"]) > our_error and time.process_time() < start + PATIENCE)
    start = time.process_time()
    moved = solve(source, target)
    row = {"seconds": time.process_time() - start, "peak_mb": peak_mb(), "error": error(moved)}
    return row | ({"off_surface": off_surface(moved)} if case == "cloud" else {})


def run(quick):
    """A row for each case and each of its methods that is installed."""
    rows = []
    for (case, size), methods in (QUICK if quick else FULL).items():
        head, ours = {"case": case, "shape": problem(case, 10)[2], "targets": size}, {}
        for method in methods:
            if method == "ours" or importlib.util.find_spec(method.split(",")[0]):
                row = once("bench_cpd", "measure", case, size, method, ours.get("error", 0))
                ours = ours or row
                ratio = row["seconds"] / ours["seconds"] if "seconds" in row and "seconds" in ours else None
                rows.append(head | {"method": method} | row | {"time_ratio": ratio})
    return rows


def targets(rows):
    bunny = [row for row in pick(rows, case="bunny", targets=8171) if "failed" not in row]
    target = "CPD on the bunny is as fast as {} at no larger an error"
    ours = pick(bunny, method="ours")
    peers = [row for row in bunny if ours and row["method"] != "ours"]
    for peer in peers:
        # The exact run stops in the step that first reaches our error, which counts as equal if it goes further.
        limit = max(peer["error"], ours[0]["error"] if peer["method"].endswith("exact") else 0)
        ratio = peer["seconds"] / ours[0]["seconds"]
        figures = f"{text(ratio)} times as fast; error {text(ours[0]['error'])} against {text(peer['error'])}"
        yield verdict(target.format(peer["method"]), ratio >= 1 and ours[0]["error"] <= limit, figures)
    if not peers:
        yield verdict(target.format("rustcpd"), None)
    target = "CPD onto a million points needs less than 1 GB more than onto a thousand"
    small, large = (pick(rows, case="cloud", method="ours", targets=size) for size in (1000, 1_000_000))
    more = large[0].get("peak_mb", np.inf) - small[0].get("peak_mb", 0) if large else None
    yield verdict(target, more < 1000, f"{text(more)} MB more") if large else verdict(target, None)
