"""The reduced model against the full solve, on unseen members of the two-hole family.

    python benchmarks/bench_pmor.py [--quick | --large]

The problem is -Δu = 1, with u = 0 on the walls and u = 1 on the holes, in linear elements. Times are medians of
CPU time on one rank and one thread. Both start from a map and end with the outputs.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

import dolfinx_grr as grr

# Cell sizes that give about so many unknowns.
SIZES = {3_000: 0.08, 10_000: 0.0416, 100_000: 0.013, 1_000_000: 0.0041}
DEFORMED, PULLED_BACK = "discretize-then-map", "map-then-discretize"


def two_hole_maps(count):
    """Registered maps that share one spline space, as those of a reduced registration do."""
    plate, rng = grr.examples.mesh("two_holes", comm=MPI.COMM_SELF), np.random.default_rng(0)
    space = grr.SplineSpace(grr.Box((-2, -2), (2, 2)), cells=32, boundary="fixed")
    problem = grr.RegistrationProblem(plate.mesh, grr.examples.two_hole_points(), space, grr.H2(), grr.Tikhonov(1e-5))
    targets = (grr.examples.two_hole_points(grr.examples.two_hole_parameters(rng)) for _ in range(count))
    return [problem.solve(target, matched=True).map for target in targets]


def timed(work, arguments):
    """The results of `work` for each argument, and the median time in milliseconds."""
    results, times = [], []
    for argument in arguments:
        start = time.process_time()
        results.append(work(argument))
        times.append(time.process_time() - start)
    return results, 1e3 * float(np.median(times))


def measure(unknowns, approach, training, unseen):
    plate = grr.examples.mesh("two_holes", SIZES[unknowns], comm=MPI.COMM_SELF)
    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    pullback = grr.pmor.Pullback(plate.mesh) if approach == PULLED_BACK else None
    grad, dx = (pullback or ufl).grad, (pullback or ufl).dx
    bcs = [(plate.facets("walls"), 0), (plate.facets("holes"), 1)]
    problem = grr.pmor.Problem(ufl.dot(grad(u), grad(v)) * dx, v * dx, bcs, outputs={"heat": v * dx}, pullback=pullback)
    square = fem.form((ufl.dot(grad(w), grad(w)) + w**2) * dx)

    def norm(values):
        w.x.array[:] = values
        return np.sqrt(fem.assemble_scalar(square))

    (model,), training_ms = timed(lambda maps: grr.pmor.reduce(problem, maps), [training])
    full, full_ms = timed(problem.solve, unseen)
    reduced, online_ms = timed(model.solve, unseen * 10)
    errors, output_errors = [], []
    for map, truth, solution in zip(unseen, full, reduced, strict=False):
        with problem.applied(map):
            errors.append(norm(model.reconstruct(solution).x.array - truth.u.x.array) / norm(truth.u.x.array))
        output_errors.append(abs(solution.outputs["heat"] / truth.outputs["heat"] - 1))
    indicators = np.array([solution.indicator for solution in reduced[: len(unseen)]])
    return {
        "approach": approach,
        "unknowns": V.dofmap.index_map.size_global,
        "modes": model.modes,
        "cells": model.cells,
        "mean_h1_error": float(np.mean(errors)),
        "max_h1_error": float(np.max(errors)),
        "max_output_error": max(output_errors),
        "min_effectivity": float(np.min(indicators / errors)),
        "max_effectivity": float(np.max(indicators / errors)),
        "correlation": float(np.corrcoef(np.log(indicators), np.log(errors))[0, 1]),
        "training_s": training_ms / 1e3,
        "full_ms": full_ms,
        "online_ms": online_ms,
        # A plain function hides the shared basis, so the splines are evaluated afresh.
        "online_any_map_ms": timed(model.solve, [map.__call__ for map in unseen] * 10)[1],
        "speedup": full_ms / online_ms,
    }


def rows(quick, large=False):
    cases = [(3_000, DEFORMED)] if quick else [(10_000, DEFORMED), (100_000, DEFORMED), (100_000, PULLED_BACK)]
    training, unseen = (30, 5) if quick else (60, 20)
    with threadpool_limits(1):
        maps = two_hole_maps(training + unseen)
        for unknowns, approach in [(1_000_000, DEFORMED)] if large else cases:
            yield measure(unknowns, approach, maps[:training], maps[training:])


def run(quick):
    """A row for each mesh and approach."""
    return list(rows(quick))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="one coarse mesh and few shapes")
    choice.add_argument("--large", action="store_true", help="a million unknowns")
    arguments = parser.parse_args(argv)
    for row in rows(arguments.quick, arguments.large):
        cells = (f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}" for key, value in row.items())
        print("  ".join(cells), flush=True)


if __name__ == "__main__":
    main()
