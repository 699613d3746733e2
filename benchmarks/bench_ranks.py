"""Several ranks against one: a femur from its scan, and the largest meshes from matched nodes.

Each time is the median of runs taken in turns, and memory is that of the largest rank. "Difference" is the largest
distance of a node from where one rank puts it, over the mesh's size. Ranks that share cores are not timed.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI

import cases
import numpy as np
from bench_motion import mesh_figures, sizes, with_ratios
from movers import ours
from places import DATA, NO_DATA
from processes import clock, in_turns, once, peak_mb, reset_peak
from tables import pick, text, verdict
from trials import warm_up

import dolfinx_grr as grr

FEMUR, SCAN = DATA / "femurs/reference.msh", DATA / "femurs/C05RFE.stl"
COLUMNS = {
    "case": "Case",
    "cells": "Cells",
    "ranks": "Ranks",
    "seconds": "Seconds",
    "speedup": "Speed-up",
    "peak_mb": "MB a rank",
    "difference": "Difference",
}


def warm_up_matching():
    """Import and compile what the matching of triangles needs, on a tiny mesh."""
    case = cases.load(cases.Ball(), 1000, MPI.COMM_SELF)
    grr.register(case.mesh, grr.Shape(case.shape.image(case.x), case.outline))


def measure(name, count, folder):
    """One run on the ranks of this process. One rank leaves its nodes in the folder, and several compare with them."""
    comm, path = MPI.COMM_WORLD, Path(folder) / "nodes.npy"
    if name == "femur":
        mesh, scan = grr.io.read_mesh(FEMUR).mesh, grr.io.read_shape(SCAN)

        warm_up_matching()

        def work():
            grr.register(mesh, scan).map.deform(mesh)
    else:
        case = cases.load(cases.SHAPES[name](), count)
        mesh, work = case.mesh, ours(case)
    warm_up(mesh.geometry.dim, "ours")
    reset_peak()
    comm.barrier()
    start = clock()
    work()
    comm.barrier()
    row = {"seconds": clock() - start, "peak_mb": comm.allreduce(peak_mb(), MPI.MAX)}
    numbers, x = mesh.geometry.input_global_indices, mesh.geometry.x
    if comm.size == 1:
        np.save(path, x[np.argsort(numbers)])
    else:
        alone = np.load(path)
        gap = np.linalg.norm(x - alone[numbers], axis=1).max(initial=0) / np.ptp(alone, axis=0).max()
        row["difference"] = comm.allreduce(gap, MPI.MAX)
    return row | {"cells": mesh.topology.index_map(mesh.topology.dim).size_global} if comm.rank == 0 else None


def compare(name, count, most, rounds):
    timed = min(most, len(os.sched_getaffinity(0)))
    with tempfile.TemporaryDirectory() as folder:
        runs = [partial(once, "bench_ranks", "measure", name, count, folder, ranks=n + 1) for n in range(most)]
        rows = with_ratios(in_turns(runs[:timed], rounds)) + [run() | {"seconds": None} for run in runs[timed:]]
    for ranks, row in enumerate(rows, 1):
        yield row | {"case": name, "ranks": ranks, "speedup": 1 / row["time_ratio"] if "time_ratio" in row else None}


def run(quick):
    rows = []
    if not FEMUR.is_file():
        print(f"The femur is left out: {NO_DATA}\n")
    elif not quick:
        rows += compare("femur", None, 4, 5)
    for name, counts in sizes(quick).items():
        mesh_figures(name, counts[-1])
        rows += compare(name, counts[-1], 2, 1 if quick else 3)
    return rows


def targets(rows):
    target = "two ranks are 1.6 times as fast as one on a femur, in less memory each"
    if not (two := pick(rows, case="femur", ranks=2)):
        return [verdict(target, None)]
    if two[0]["speedup"] is None:
        return [verdict(target, False, "it was not timed")]
    speedup, memory = two[0]["speedup"], two[0]["memory_ratio"]
    return [verdict(target, speedup >= 1.6 and memory < 1, f"{text(speedup)} times, in {text(memory)} of the memory")]
