"""Reduced models against full solves, on unseen members of a family of shapes.

    python benchmarks/bench_pmor.py [--quick | --large]

The plate is -Δu = 1 with two holes, and its output is ∫u. The flow is that of demos/demo_pmor_flow.py, and its output
is the drag. A full solve is plain DOLFINx with MUMPS, which keeps its ordering and the table of the splines, and checks
nothing. The rival is the quickest full model, on any of a ladder of meshes and elements, whose output is as close to
the converged one as the reduced model's; the last column times it as a pmor problem, which checks the mesh.
All go from a map to the output, and take turns. Times are medians of CPU time on one thread.
Errors are relative, and the largest over the unseen shapes.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from processes import peak_mb, reset_peak
from tables import markdown
from threadpoolctl import threadpool_limits

import dolfinx_grr as grr
from dolfinx_grr.pmor.mover import Mover

# Cell sizes that give about so many unknowns in linear elements on the plate.
SIZES = {3_000: 0.08, 10_000: 0.0416, 100_000: 0.013, 1_000_000: 0.0041}
MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}


def registered(mesh, box, source, targets):
    """Maps that share one spline space, as those of a shape model do."""
    space = grr.SplineSpace(grr.Box(*box), cells=32, boundary="fixed")
    problem = grr.RegistrationProblem(mesh, source, space, grr.H2(), grr.Tikhonov(1e-5))
    return [problem.solve(target, matched=True).map for target in targets]


class Discretization:
    """One mesh and element of an equation. A subclass sets `solver`, `u` and `output`, and makes the pmor problem."""

    def __init__(self, name, size, degree):
        self.file = grr.examples.mesh(name, size, degree, MPI.COMM_SELF)
        self.mesh, self.degree = self.file.mesh, degree
        self.mover, self.constants = Mover(self.mesh.geometry.x[:, :2].copy()), {}

    def solve(self, sample):
        """The output, by plain DOLFINx."""
        before = self.mesh.geometry.x.copy()
        self.mesh.geometry.x[:, :2], self.u.x.array[:] = self.mover(sample[0]), 0
        for name, value in sample[1].items():
            self.constants[name].value = value
        self.solver.solve()
        value = fem.assemble_scalar(self.output)
        self.mesh.geometry.x[:], self.u.x.array[:] = before, 0
        return value

    def __str__(self):
        return f"degree {self.degree}, {len(self.u.x.array):,}"


class Plate(Discretization):
    """Lagrange elements, on cells that are curved to the same degree."""

    TOLERANCE, CONVERGED = 1e-4, (0.05, 3)
    LADDER = [(size * 0.8**k, degree) for size, degree in [(0.1, 1), (0.5, 2), (0.8, 3)] for k in range(9)]

    def __init__(self, size, degree):
        super().__init__("two_holes", size, degree)
        V = fem.functionspace(self.mesh, ("Lagrange", degree))
        u, v, self.u = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        dx = ufl.dx(degree=2 * degree - 1)
        self.a, self.L, self.output = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, v * dx, fem.form(self.u * dx)
        located = [fem.locate_dofs_topological(V, 1, self.file.facets(tag)) for tag in ("walls", "holes")]
        self.bcs = [fem.dirichletbc(float(value), dofs, V) for value, dofs in enumerate(located)]
        options = {"petsc_options": MUMPS | {"pc_type": "cholesky"}, "petsc_options_prefix": "plate_"}
        self.solver = petsc.LinearProblem(self.a, self.L, bcs=self.bcs, u=self.u, **options)

    def problem(self):
        return grr.pmor.Problem(self.a, self.L, self.bcs, outputs={"output": self.L})

    @staticmethod
    def samples(count, rng):
        mesh = grr.examples.mesh("two_holes", comm=MPI.COMM_SELF).mesh
        targets = [grr.examples.two_hole_points(grr.examples.two_hole_parameters(rng)) for _ in range(count)]
        return [(map, {}) for map in registered(mesh, [(-2, -2), (2, 2)], grr.examples.two_hole_points(), targets)]


class Flow(Discretization):
    """Taylor-Hood elements whose velocity has this degree, as the cells have."""

    TOLERANCE, CONVERGED = 3e-3, (0.07, 3)
    LADDER = [(size * 0.8**k, degree) for size, degree in [(0.4, 2), (0.8, 3)] for k in range(8)]

    def __init__(self, size, degree):
        super().__init__("channel", size, degree)
        parts = [basix.ufl.element("P", "triangle", degree - k, shape=shape) for k, shape in enumerate([(2,), None])]
        W, nu = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts)), fem.Constant(self.mesh, 0.02)
        self.u, self.constants, V = fem.Function(W), {"viscosity": nu}, W.sub(0).collapse()[0]
        (u, p), (v, q), inflow = ufl.split(self.u), ufl.TestFunctions(W), fem.Function(V)
        stress = nu * ufl.grad(u) - p * ufl.Identity(2)
        F = ufl.inner(stress, ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v) - q * ufl.div(u)
        self.F, obstacle = F * ufl.dx(degree=3 * degree - 1), ufl.ds(2, subdomain_data=self.file.facet_tags)
        self.drag = -(stress * ufl.FacetNormal(self.mesh))[0] * obstacle(degree=2 * degree)
        inflow.interpolate(lambda x: np.array([(1 - x[1] ** 2) * (x[0] < 0.5), 0 * x[0]]))
        dofs = fem.locate_dofs_topological((W.sub(0), V), 1, self.file.facets("inlet", "walls", "obstacle"))
        self.bcs, self.output = [fem.dirichletbc(inflow, dofs, W.sub(0))], fem.form(self.drag)
        # Newton's method stops as soon as its error is well below the reduced model's.
        options = MUMPS | {"pc_type": "lu", "snes_rtol": 1e-6, "snes_error_if_not_converged": True}
        self.solver = petsc.NonlinearProblem(
            self.F, self.u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="flow_"
        )

    def problem(self):
        return grr.pmor.NonlinearProblem(
            self.F, self.u, self.bcs, parameters=self.constants, outputs={"output": self.drag}
        )

    @staticmethod
    def samples(count, rng):
        demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_pmor_flow.py"))
        mesh, targets = (
            grr.examples.mesh("channel", comm=MPI.COMM_SELF).mesh,
            [demo["draw_outline"](rng) for _ in range(count)],
        )
        maps = registered(mesh, [(0, -1), (4, 1)], demo["outline"](), targets)
        return [(map, demo["draw_viscosity"](rng)) for map in maps]


def timed(work, arguments):
    """The results of `work` for each argument, and the median time in milliseconds."""
    results, times = [], []
    for argument in arguments:
        start = time.process_time()
        results.append(work(argument))
        times.append(time.process_time() - start)
    return results, 1e3 * float(np.median(times))


def compare(kind, settings, trained, tested, with_rivals):
    """A row for a reduced model on each of the `settings`, which are a cell size and a degree."""
    samples = kind.samples(trained + tested, np.random.default_rng(0))
    unseen, ladder = samples[trained:], []

    def error(values, truth):
        return float(np.abs(np.divide(values, truth) - 1).max())

    if with_rivals:
        converged = timed(kind(*kind.CONVERGED).solve, unseen)[0]
        for rival in (kind(*setting) for setting in kind.LADDER):
            values, milliseconds = timed(rival.solve, unseen)
            ladder.append((milliseconds, error(values, converged), rival))
    for setting in settings:
        full = kind(*setting)
        reset_peak()
        problem, start = full.problem(), time.process_time()
        model = grr.pmor.reduce(problem, *zip(*samples[:trained], strict=True), tolerance=kind.TOLERANCE)
        row = {"equation": kind.__name__, "unknowns": str(full), "modes": model.modes, "cells": model.cells}
        row |= {"training_s": time.process_time() - start} | ({} if with_rivals else {"peak_mb": peak_mb()})

        def online(sample, model=model):
            return model.solve(sample[0], parameters=sample[1]).outputs["output"]

        values, solvers = timed(online, unseen)[0], [full.solve, online]
        if with_rivals:
            allowed = error(values, converged)
            # If no mesh of the ladder is good enough, the most accurate one stands in, which favours the rival.
            *_, rival = min(ladder, key=lambda rung: (max(rung[1], allowed), rung[0]))
            checked = rival.problem()
            solvers += [rival.solve, lambda sample, checked=checked: checked.solve(*sample)]
        # Each turn of a quick solver runs through all shapes, as it would in use.
        turns = [[timed(s, [sample] if s == full.solve else unseen) for s in solvers] for sample in unseen]
        full_ms, online_ms, *rival_ms = np.median([[ms for _, ms in turn] for turn in turns], axis=0).tolist()
        row |= {"error": error(values, [turn[0][0][0] for turn in turns])}
        row |= {"full_ms": full_ms, "online_ms": online_ms, "speedup": full_ms / online_ms}
        if with_rivals:
            row |= {"error_to_converged": allowed, "rival": str(rival), "rival_error": error(turns[0][2][0], converged)}
            row |= {"rival_ms": rival_ms[0], "gain": rival_ms[0] / online_ms, "gain_over_pmor": rival_ms[1] / online_ms}
        yield row


def run(quick, large=False):
    """A row for each equation and mesh."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "outside the reduced model")
        if quick:
            return list(compare(Plate, [(SIZES[3_000], 1)], 30, 5, False))
        if large:
            return list(compare(Plate, [(SIZES[100_000], 1), (SIZES[1_000_000], 1)], 30, 3, False))
        plates = [(SIZES[10_000], 1), (SIZES[100_000], 1), (0.08, 2)]
        return [*compare(Plate, plates, 60, 12, True), *compare(Flow, [(0.07, 2)], 60, 6, True)]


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
