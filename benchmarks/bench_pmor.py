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
from tables import markdown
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


def train(unknowns, approach, training, unseen):
    """A problem, its reduced model, and a row that says how accurate that is."""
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
    reduced = [model.solve(map) for map in unseen]
    errors, output_errors = [], []
    for map, solution in zip(unseen, reduced, strict=True):
        truth = problem.solve(map)
        with problem.applied(map):
            errors.append(norm(model.reconstruct(solution).x.array - truth.u.x.array) / norm(truth.u.x.array))
        output_errors.append(abs(solution.outputs["heat"] / truth.outputs["heat"] - 1))
    indicators = np.array([solution.indicator for solution in reduced])
    row = {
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
    }
    return problem, model, row


def run(quick, large=False):
    """A row for each mesh and approach."""
    cases = [(3_000, DEFORMED)] if quick else [(10_000, DEFORMED), (100_000, DEFORMED), (100_000, PULLED_BACK)]
    cases = [(100_000, DEFORMED), (1_000_000, DEFORMED)] if large else cases
    count, tested = (30, 5) if quick else (60, 20)
    with threadpool_limits(1):
        maps = two_hole_maps(count + tested)
        unseen = maps[count:]
        trained = [train(*case, maps[:count], unseen) for case in cases]
        # A plain function hides the common basis, so that the splines are evaluated afresh.
        plain = [map.__call__ for map in unseen]
        # The cases take turns, so that a busy spell of the machine slows all alike.
        times = [
            [
                (timed(problem.solve, [map])[1], timed(model.solve, unseen)[1], timed(model.solve, plain)[1])
                for problem, model, _ in trained
            ]
            for map in unseen
        ]
    return [
        row | {"full_ms": full, "online_ms": online, "online_any_map_ms": any_map, "speedup": full / online}
        for (*_, row), (full, online, any_map) in zip(trained, np.median(times, axis=0).tolist(), strict=True)
    ]


def sizes_asked(description, argv):
    """The flags `--quick` and `--large`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="one coarse mesh and few shapes")
    choice.add_argument("--large", action="store_true", help="a million unknowns beside 100,000")
    arguments = parser.parse_args(argv)
    return arguments.quick, arguments.large


def main(argv=None):
    print(markdown(run(*sizes_asked(__doc__, argv))))


if __name__ == "__main__":
    main()
