"""The runs of mesh motion that `processes` starts. Each returns its figures."""

import time
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import cases
import measures
import numpy as np
from movers import MOVERS, rbf
from processes import peak_mb, reset_peak

import dolfinx_grr as grr

COMM = MPI.COMM_WORLD
# The figures of several ranks, or of several shapes, become one by the worst.
WORST = {"q_min": min}


def worst(rows):
    return {key: WORST.get(key, max)(row[key] for row in rows) for key in rows[0]}


def trial(case, work, matched=True):
    """Time the work and judge the mesh that it leaves, then put the mesh back."""
    comm, before = case.mesh.comm, case.x.copy()
    reset_peak()
    comm.barrier()
    start = time.perf_counter()
    extras = work()
    comm.barrier()
    row = {"seconds": time.perf_counter() - start, "peak_mb": peak_mb()}
    moved = case.x[case.moving]
    exact = case.shape.image(before[case.moving]) if len(moved) else moved
    misses = np.linalg.norm(moved - exact, axis=1) if matched else case.shape.off_target(moved)
    row["error"] = float(misses.max(initial=0))
    row["walls"] = float(np.linalg.norm((case.x - before)[case.walls], axis=1).max(initial=0))
    row["q_min"] = measures.quality(before, case.x, case.mesh.geometry.dofmaps[0])["q_min"]
    case.x[:] = before
    return worst(comm.allgather(row | (extras if isinstance(extras, dict) else {})))


def comparable(case, error):
    """What the RBF must reach: twice our error, but never less than 1e-4 of the size of the moving boundary."""
    return max(2 * error, 1e-4 * np.ptp(case.target, axis=0).max())


def mesh_arrays(name, count):
    """Fill the cache, and give the quality of the mesh before it moves."""
    x, cells = cases.cached_arrays(cases.SHAPES[name](), count, COMM)
    return {"cells": len(cells), "q_min": measures.quality(np.array(x), np.array(x), cells)["q_min"]}


def motion(name, count, method, our_error=0.0, warm=True):
    """One mesh, one method. A run on a tiny mesh comes first, to import the modules and compile the forms."""
    shape = cases.SHAPES[name]()
    if warm:
        MOVERS[method.removesuffix(", unsorted")](cases.load(shape, 1000))()
    case = cases.load(shape, count)
    row = trial(case, MOVERS[method](case, comparable(case, our_error)), matched="unsorted" not in method)
    return row if COMM.rank == 0 else None


def further_shapes(method, shapes, our_error=0.0):
    """The paper's 200 matched points on 5,000 cells: the median time and the worst figures, after the first shape."""
    plate, source, rows = cases.load(cases.Plate(), 5000), grr.examples.two_hole_points(), []
    if method != "RBF":
        box = grr.Box((-2, -2), (2, 2))
        space = grr.PolynomialSpace(box, 19, "slip") if method == "Q19" else grr.SplineSpace(box, boundary="slip")
        problem = grr.RegistrationProblem(plate.mesh, source, space, grr.H2() + grr.ExpMesh(10), grr.Tikhonov(1e-5))
    for seed in range(shapes + 1):
        case = replace(plate, shape=(shape := cases.Plate(seed)), source=source, target=shape.image(source))
        if method == "RBF":
            rows.append(trial(case, rbf(case, comparable(case, our_error))))
        else:
            rows.append(trial(case, lambda case=case: problem.solve(case.target, matched=True).map.deform(case.mesh)))
    return worst(rows[1:]) | {"seconds": float(np.median([row["seconds"] for row in rows[1:]]))}


def largest_turn(method, count, resolution):
    """The largest angle up to 180° that leaves no cell inverted, by bisection. The RBF has every boundary node."""
    square, low, high, best = cases.load(cases.Square(), count), 0, 180 + resolution, {}
    degrees = 180
    while high - low > resolution:
        case, row = replace(square, shape=(shape := cases.Square(degrees)), target=shape.image(square.source)), None
        with suppress(grr.RegistrationError):
            row = trial(case, MOVERS[method](case))
        if row and row["q_min"] > 0:
            low, best = degrees, row
        else:
            high = degrees
        degrees = (low + high) // 2 // resolution * resolution
    return {"degrees": low} | best
