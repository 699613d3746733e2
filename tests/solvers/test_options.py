"""`petsc_options` reach TAO, and leave no trace."""

from petsc4py import PETSc

import numpy as np
import pytest
from landmarks import barrier_value, splines, three_points, unit_mesh

import dolfinx_grr as grr
from dolfinx_grr.solvers.bqnls import quasi_newton
from dolfinx_grr.solvers.cholesky import Cholesky
from dolfinx_grr.solvers.newton import gauss_newton
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.solvers.statement import UNCONSTRAINED

STATEMENTS = [grr.Tikhonov(1e-3), grr.Morozov(1e-4), grr.Interpolation(), grr.Inverted(1e-3, 0.5)]
X, Y = three_points(0.6)


def solve(statement, **options):
    objective = grr.H2() + grr.ExpMesh(2)
    problem = grr.RegistrationProblem(unit_mesh(), X, splines(), objective, statement, petsc_options=options)
    return problem, problem.solve(Y, matched=True)


@pytest.mark.parametrize("statement", STATEMENTS, ids=repr)
def test_the_monitor_prints(statement, comm, capfd):
    before = PETSc.Options().getAll()
    solve(statement, **{"-tao_monitor": None})
    assert ("Function value" in capfd.readouterr().out) == (comm.rank == 0)
    assert PETSc.Options().getAll() == before
    solve(statement)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("statement", [*STATEMENTS, grr.Morozov(1e-4, method="pdipm")], ids=repr)
def test_a_solver_that_is_cut_short_says_so_and_keeps_the_constraints(statement):
    problem, result = solve(statement, tao_max_it=1)
    assert result.report.iterations < solve(statement)[1].report.iterations
    assert "converged" in result.report.notes[0]
    if isinstance(statement, grr.Inverted):
        assert barrier_value(problem, result.map) <= 0.5
    elif not isinstance(statement, grr.Tikhonov):
        assert np.abs(result.map(X) - Y).max() <= 1e-4


@pytest.mark.parametrize(
    ("statement", "kind"),
    [
        *(pytest.param(STATEMENTS[0], kind, marks=pytest.mark.serial) for kind in UNCONSTRAINED),
        *((statement, "pdipm") for statement in STATEMENTS[1:]),
    ],
    ids=repr,
)
def test_another_type_finds_the_same_map(statement, kind, comm, capfd):
    result = solve(statement, tao_type=kind, tao_view=None)[1]
    assert (f"type: {kind}" in capfd.readouterr().out) == (comm.rank == 0)
    assert result.map.coefficients == pytest.approx(solve(statement)[1].map.coefficients, abs=1e-3)


@pytest.mark.parametrize(
    ("statement", "options"),
    [
        *((statement, {"tao_type": "nonsense"}) for statement in STATEMENTS),
        (grr.Tikhonov(), {"tao_type": "pdipm"}),
        (grr.Morozov(1e-4, method="pdipm"), {"tao_type": "nls"}),
        *((statement, {"tao_max_it": "many"}) for statement in STATEMENTS),
        (grr.Morozov(1e-4), {"tao_ls_type": "nonsense"}),
    ],
    ids=repr,
)
def test_bad_options_are_refused(statement, options):
    with pytest.raises(grr.InputError, match="tao_type|tao_max_it|petsc_options"):
        solve(statement, **options)


def test_a_missing_factorization_package_is_raised_with_its_message():
    with pytest.raises(grr.InputError, match="Could not locate solver type no_such_package"):
        solve(grr.Morozov(1e-4, method="pdipm"), pc_factor_mat_solver_type="no_such_package")


def test_any_other_error_in_petsc_is_raised_with_its_message():
    with pytest.raises(PETSc.Error, match="No apply"):
        solve(grr.Morozov(1e-4, method="pdipm"), pc_type="shell")


def test_a_failed_linear_solve_is_not_repeated_for_ever():
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1, "ksp_error_if_not_converged": False}
    with pytest.raises(grr.InputError, match="has not converged"):
        solve(grr.Morozov(1e-4, method="pdipm"), **options)


def test_an_error_on_the_first_rank_alone_is_raised_on_all(tmp_path):
    with pytest.raises(grr.InputError, match="monitor.txt"):
        solve(grr.Morozov(1e-4), tao_monitor=f":{tmp_path}/no_such_folder/monitor.txt")


def test_options_that_no_solve_has_used_get_a_note(comm):
    options = as_options({"-tao_monitr": None, "tao_nls_sval": 0, "tao_gatol": 1e-9, "tao_max_it": 9})
    assert len(options.notes()) == 3 and "no TAO solve" in options.notes()[0]

    def parabola(a):
        return a @ a + 1, 2 * a

    quasi_newton(comm, parabola, np.ones(3), Cholesky(np.eye(3)), 9, 1e-9, options.without("tao_max_it"))
    first, second = options.notes()
    assert "tao_monitr" in first and "tao_nls_sval" in second
    gauss_newton(comm, parabola, lambda a: 2 * np.eye(3), np.ones(3), 9, 1e-9, options)
    assert comm.allgather(options.notes()) == [(first,)] * comm.size


@pytest.mark.serial
@pytest.mark.parametrize(
    "given", ["-tao_monitor", [1], {"tao_max_it": 2.5}, {"tao_max_it": -1}, {"tao_max_it 3": None}]
)
def test_malformed_options_are_refused(given):
    with pytest.raises(grr.InputError, match="dictionary|whole number|not the name"):
        as_options(given)


@pytest.mark.parametrize(
    "options", [{"tao_type": "nls"}, {"tao_ls_type": "more-thuente"}, {"tao_ls_type": "unit"}], ids=repr
)
def test_sqp_takes_the_options_of_a_line_search_newton_method(options, comm, capfd):
    result = solve(STATEMENTS[1], tao_view=None, **options)[1]
    view = capfd.readouterr().out
    assert ("SQP" in view and f"type: {options.get('tao_ls_type', 'armijo')}" in view) == (comm.rank == 0)
    assert not result.report.notes and np.abs(result.map(X) - Y).max() <= 1e-4
    assert result.map.coefficients == pytest.approx(solve(STATEMENTS[1])[1].map.coefficients, abs=1e-3)


def test_a_loose_tolerance_ends_sqp_sooner():
    assert solve(STATEMENTS[1], tao_gatol=0.1)[1].report.iterations < solve(STATEMENTS[1])[1].report.iterations
