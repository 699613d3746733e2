"""How the cost of a shape model grows with ten times the cells, the training shapes or the points of a target.

    python benchmarks/bench_reduction_growth.py [--quick]

The top of a unit square of triangles follows a sum of four waves. Each row has a process of its own, and CPU times.
`checked_ms` and `online_ms` are medians over unseen shapes, with and without the check of every cell.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square, locate_entities_boundary
from processes import once, peak_mb
from tables import markdown

import dolfinx_grr as grr


def measure(side, shapes, points):
    mesh, rng = create_unit_square(MPI.COMM_SELF, side, side), np.random.default_rng(0)
    top, x = locate_entities_boundary(mesh, 1, lambda x: x[1] > 1 - 1e-9), np.linspace(0, 1, points)
    waves = 0.15 * np.sin(np.pi * np.outer(x, np.arange(1, 5))) / np.arange(1, 5) ** 1.5
    clouds = [rng.permutation(np.c_[x, 1 + waves @ rng.uniform(-1, 1, 4)]) for _ in range(shapes + 9)]
    began = time.process_time()
    model = grr.train(mesh, clouds[:shapes], moving=top)
    row = {"cells": 2 * side**2, "shapes": shapes, "points": points, "modes": model.space.size}
    row["training_s"] = time.process_time() - began
    for name, check in (("checked_ms", True), ("online_ms", False)):
        times = []
        for cloud in clouds[shapes:]:
            began = time.process_time()
            model.register(cloud, check=check)
            times.append(time.process_time() - began)
        row[name] = 1e3 * float(np.median(times))
    return row | {"peak_mb": peak_mb()}


def main(quick):
    cells = [(side, 20, 200) for side in ((20, 63) if quick else (100, 316, 1000))]
    others = [] if quick else [(100, 200, 200), (100, 20, 20_000), (100, 20, 200_000)]
    rows = [once("bench_reduction_growth", "measure", *case) for case in cells + others]
    print(markdown([row | {"process_seconds": None} for row in rows]))


if __name__ == "__main__":
    main("--quick" in sys.argv)
