"""The constrained solvers on tables other than a space's own: rotated rows, zero rows, repeated rows."""

from dataclasses import replace

import numpy as np
import pytest
from landmarks import splines, three_points, unit_box

import dolfinx_grr as grr
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.pdipm import NonlinearProgram, run_pdipm
from dolfinx_grr.solvers.quadratic import QuadraticProgram
from dolfinx_grr.solvers.statement import Subproblem
from dolfinx_grr.solvers.tao import Minimum
from dolfinx_grr.spaces.table import DenseTable


@pytest.mark.serial
@pytest.mark.parametrize("count", [6, 60], ids=["condensed", "not condensed"])
def test_the_step_meets_the_optimality_conditions(count):
    space, rng, radius = grr.SplineSpace(unit_box(), 4, 2, "slip"), np.random.default_rng(0), 1e-3
    rows = np.kron(np.eye(count), [[0.6, -0.8], [0.8, 0.6]]) @ space.tabulate(rng.random((count, 2))).matrix.toarray()
    rows = np.vstack([rows, rows[:2], 0 * rows[:2]])
    hessian, miss = space.h2.toarray(), rows @ rng.normal(0, 0.01, space.size)
    program = QuadraticProgram(hessian, DenseTable(rows, 2), split=True)
    step = program.solve(np.zeros(space.size), miss, radius, 0 * miss, 1e-10)
    left, forces = miss + rows @ step.d, hessian @ step.d
    assert np.abs(left).max() == pytest.approx(radius, rel=1e-5)
    assert np.abs(forces + rows.T @ step.multipliers).max() < 1e-6 * np.abs(forces).max()
    assert step.multipliers @ left == pytest.approx(radius * np.abs(step.multipliers).sum(), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "pdipm"])
def test_set_up_is_not_reused_for_another_table(method, comm):
    space, (x, y), statement = splines(), three_points(0.3), grr.Morozov(1e-4, method=method)
    subproblem, zero = Subproblem(Energy(comm, space, 1.0, []), space.tabulate(x), {}), np.zeros(space.size)
    statement.solve(subproblem, y - x, zero)
    subproblem = replace(subproblem, table=space.tabulate(y))
    solution = statement.solve(subproblem, x - y, zero)
    assert solution.converged and np.abs(subproblem.table.apply(solution.a) - (x - y)).max() <= 1e-4


def test_pdipm_falls_back_on_its_start_if_the_kkt_matrix_is_singular(comm):
    rows, identity, start = np.array([[1.0, 0, 0], [0, 0, 0]]), np.eye(3), Minimum(np.ones(3), 0, True)
    program = NonlinearProgram(
        lambda a: (a @ a / 2, a), lambda a: identity, identity, lambda a: rows @ a - 2, lambda a: rows, equal=True
    )
    solution = run_pdipm(comm, program, start, {})
    assert not solution.converged and (solution.a == 1).all()
