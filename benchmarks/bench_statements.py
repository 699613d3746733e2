"""The cost of each statement on the two-hole plate, against Tikhonov in the same space.

    python benchmarks/bench_statements.py [--quick]

Times are CPU seconds. `first` is the set-up and the first solve, with the forms already compiled; `seconds` is the
mean of the further solves, and `ratio` holds it against Tikhonov's. The objective is the default one.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from tables import markdown

import dolfinx_grr as grr
from dolfinx_grr.examples import two_hole_parameters, two_hole_points

BOX = grr.Box((-2, -2), (2, 2))
SPACES = {
    "splines": lambda: grr.SplineSpace(BOX, boundary="slip"),
    "Q19": lambda: grr.PolynomialSpace(BOX, 19, "slip"),
}
STATEMENTS = {
    "Tikhonov(1e-5)": grr.Tikhonov(),
    "Morozov(1e-3)": grr.Morozov(1e-3),
    "Morozov(1e-4)": grr.Morozov(1e-4),
    "Inverted(1e-5, 1)": grr.Inverted(1e-5, 1),
    "Morozov(1e-4), PDIPM": grr.Morozov(1e-4, method="pdipm"),
}


def measure(mesh, build_space, statement, targets):
    clock, reports = [time.process_time()], []
    problem = grr.RegistrationProblem(mesh, two_hole_points(), build_space(), statement=statement)
    for target in targets:
        reports.append(problem.solve(target, matched=True).report)
        clock.append(time.process_time())
    first, *further = np.diff(clock)
    return {
        "first": float(first),
        "seconds": float(np.mean(further)),
        "iterations": float(np.mean([report.iterations for report in reports])),
        "error": max(report.residual for report in reports),
        "q_min": min(report.quality_after for report in reports),
    }


def run(quick):
    """A row for each space and statement. The quick mode has fewer shapes, and leaves PDIPM out."""
    mesh, rng, rows = grr.examples.mesh("two_holes").mesh, np.random.default_rng(0), []
    targets = [two_hole_points(two_hole_parameters(rng)) for _ in range(4 if quick else 21)]
    measure(mesh, SPACES["splines"], grr.Tikhonov(), targets[:2])  # compiles the forms
    for space, build_space in SPACES.items():
        figures = {
            name: measure(mesh, build_space, statement, targets[:3] if "PDIPM" in name else targets)
            for name, statement in STATEMENTS.items()
            if not (quick and "PDIPM" in name)
        }
        base = figures["Tikhonov(1e-5)"]["seconds"]
        rows += [
            {"space": space, "statement": name, **row, "ratio": row["seconds"] / base} for name, row in figures.items()
        ]
    return rows


def main(arguments):
    rows = run("--quick" in arguments)
    if MPI.COMM_WORLD.rank == 0:
        print(markdown(rows))


if __name__ == "__main__":
    main(sys.argv[1:])
