"""The runs of mesh motion that `processes` starts. Each returns its figures."""

import statistics
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import cases
import measures
import numpy as np
from flow_shapes import Airfoil, Wing
from movers import MOVERS
from processes import clock, peak_mb, reset_peak

import dolfinx_grr as grr
from dolfinx_grr.validity.reference import Reference

COMM = MPI.COMM_WORLD
# The figures of several ranks, or of several shapes, become one by the worst.
WORST = {"q_min": min}
# A peer is tried in so many steps too, unless one step leaves a valid mesh and takes more than so many seconds.
STEPS, SLOW = 6, 0.7
# A run of more seconds than this is not repeated.
LONG = 1.5
# Steps help if they raise the least quality by this share.
GAIN = 0.1


def worst(rows):
    return {key: WORST.get(key, max)(row[key] for row in rows) for key in rows[0]}


def trial(case, work, matched=True, check=False):
    """Time the work and judge the mesh that it leaves, then put the mesh back.

    With `check`, "checked_seconds" adds the time of the check that `register` makes of every cell, set-up included.
    """
    comm, before = case.mesh.comm, case.x.copy()
    reset_peak()
    comm.barrier()
    start = clock()
    extras = work()
    comm.barrier()
    row, after = {"seconds": clock() - start, "peak_mb": peak_mb()}, case.x.copy()
    case.x[:] = before
    if check:
        start = clock()
        Reference.of(case.mesh).judge(lambda x: after)
        row["checked_seconds"] = row["seconds"] + clock() - start
    row |= figures(case, after, matched)
    return worst(comm.allgather(row | (extras if isinstance(extras, dict) else {})))


def figures(case, after, matched):
    """How well the nodes `after` meet the boundary's motion, and what they leave of the cells."""
    before, moved = case.x, after[case.moving]
    exact = case.shape.image(before[case.moving]) if len(moved) else moved
    misses = np.linalg.norm(moved - exact, axis=1) if matched else case.shape.off_target(moved)
    misses = np.r_[misses, np.linalg.norm(after[case.walls] - before[case.walls], axis=1)]
    row = {"error": float(misses.max(initial=0).round(12))} | measures.quality(before, after, case.cells)
    if isinstance(case.shape, Airfoil | Wing):
        heights, tilts = measures.first_cells(before, after, case.mesh.geometry.dofmaps[0], case.moving)
        row |= {"q_kept": measures.quality_kept(before, after, case.cells), "tilt": tilts.max()}
        row |= {"mean_tilt": tilts.mean(), "lowest": heights.min(), "highest": heights.max()}
    return row


def helps(stepped, single):
    """Whether steps give a valid mesh with clearly better cells."""
    key = "q_kept" if "q_kept" in single else "q_min"
    return stepped[key] > max(0, (1 + GAIN) * single[key])


def mesh_arrays(name, count):
    """Fill the cache, and give the number of cells."""
    return {"cells": len(cases.cached_arrays(cases.SHAPES[name](), count, COMM)[1])}


def warm_up(dim, method):
    """Import the modules and compile the forms, on a tiny mesh."""
    case = cases.load(cases.Plate() if dim == 2 else cases.Ball(), 1000)
    trial(case, MOVERS[method.removesuffix(", unsorted")](case), check=True)


def motion(name, count, method, runs=1, warm=True):
    """One method on one mesh: the median time of some runs, each on a new copy. "stepped" is the row with steps."""
    shape, peer = cases.SHAPES[name](), not method.startswith("ours")
    if warm:
        warm_up(shape.dim, method)

    def median(runs, **options):
        rows = []
        while len(rows) < runs and not (rows and rows[0]["seconds"] > LONG):
            case = cases.load(shape, count)
            rows.append(trial(case, MOVERS[method](case, **options), "unsorted" not in method, peer and warm))
        times = {key: statistics.median(row[key] for row in rows) for key in rows[0] if key.endswith("seconds")}
        return {"checked_seconds": times["seconds"]} | rows[0] | times | options

    row = median(runs, steps=1) if peer else median(runs)
    if peer and warm and "SciPy" not in method and (row["inverted"] or row["checked_seconds"] < SLOW):
        stepped = median(1, steps=STEPS) | {"peak_mb": None}  # It would count what the first run left behind.
        row["stepped"] = stepped if helps(stepped, row) else None
    return row if COMM.rank == 0 else None


def largest_turn(method, count, resolution, steps):
    """The largest angle up to 180° that leaves no cell inverted, by bisection. The RBF has every boundary node."""
    options = {} if method == "ours" else {"steps": steps} | ({"miss": 0} if method == "RBF" else {})
    square, low, high, best = cases.load(cases.Square(), count), 0, 180 + resolution, {}
    degrees = 180
    warm_up(2, method)
    while high - low > resolution:
        case, row = replace(square, shape=(shape := cases.Square(degrees)), target=shape.image(square.source)), None
        with suppress(grr.RegistrationError):
            row = trial(case, MOVERS[method](case, **options))
        if row and row["q_min"] > 0:
            low, best = degrees, row
        else:
            high = degrees
        degrees = (low + high) // 2 // resolution * resolution
    return {"degrees": low, "steps": steps} | best
