"""Each statement against its definition, and the fast methods against PDIPM."""

import numpy as np
import pytest
from landmarks import barrier_value, coefficients, least_jacobian, splines, three_points, unit_box, unit_mesh, value
from scipy.optimize import lsq_linear

import dolfinx_grr as grr
from dolfinx_grr.registration.discretization import Discretization
from dolfinx_grr.registration.pinches import Pinches

serial = pytest.mark.serial
METHODS = pytest.mark.parametrize("method", ["auto", "pdipm"])
MESH_BARRIER, JACOBIAN_BARRIER = grr.H2() + grr.ExpMesh(), grr.H2() + grr.ExpJacobian(0.2)


def few_modes():
    """A dense space: the modes of some maps that move eight points."""
    x, rng = np.vstack([three_points(0)[0], ring(5)[0]]), np.random.default_rng(0)
    problem = grr.RegistrationProblem(unit_mesh(), x, splines(), grr.H2())
    return grr.ReducedSpace(
        [problem.solve(x + rng.normal(0, 0.005, x.shape), matched=True).map for _ in range(16)], modes=16
    )


def ring(count):
    """Points on a circle, and on a smooth image of it."""
    angle = 2 * np.pi * np.arange(count) / count
    x = 0.5 + 0.3 * np.c_[np.cos(angle), np.sin(angle)]
    return x, x + 0.04 * np.sin(np.pi * x) * np.cos(3 * x[:, ::-1])


def solved(space, objective, statement, points, **options):
    problem = grr.RegistrationProblem(unit_mesh(space.box.dim), points[0], space, objective, statement, **options)
    result = problem.solve(points[1], matched=True)
    assert not result.report.notes
    return problem, result


def miss(result, points):
    return np.abs(result.map(points[0]) - points[1]).max()


def test_tikhonov_and_interpolation_match_their_linear_systems():
    space, (x, y) = grr.PolynomialSpace(unit_box(), 6, "slip"), three_points(0.4)
    E, A, r = space.tabulate(x).matrix, space.h2, (y - x).ravel()
    for statement, xi in (grr.Tikhonov(1e-2), 1e-2), (grr.Interpolation(), 0):
        kkt = np.block([[A, E.T], [E, -xi * np.eye(6)]])
        exact = np.linalg.solve(kkt, np.r_[np.zeros(space.size), r])[: space.size]
        problem, result = solved(space, grr.H2(), statement, (x, y))
        assert coefficients(problem, result.map) == pytest.approx(exact, abs=1e-9)


@METHODS
def test_morozov_matches_a_bounded_least_squares_solver(method):
    space, (x, y) = splines(), ring(12)
    E, r = space.tabulate(x).matrix.toarray(), (y - x).ravel()
    root = np.linalg.inv(np.linalg.cholesky(E @ np.linalg.solve(space.h2.toarray(), E.T)))
    exact = lsq_linear(root, 0 * r, (r - 2e-3, r + 2e-3), "bvls")
    assert 0 < np.count_nonzero(exact.active_mask) < len(r)
    problem, result = solved(space, grr.H2(), grr.Morozov(2e-3, method=method), (x, y))
    assert value(problem, result.map) == pytest.approx(exact.cost, rel=1e-4)
    assert (result.map(x) - x).ravel() == pytest.approx(exact.x, abs=2e-6)


CASES = {
    "splines": (splines, MESH_BARRIER, three_points(0.85)),
    "jacobian": (splines, JACOBIAN_BARRIER, three_points(0.85)),
    "polynomials": (lambda: grr.PolynomialSpace(unit_box(), 7, "slip"), MESH_BARRIER, three_points(0.85)),
    "potentials": (lambda: grr.PotentialSpace(unit_box(), 8, "slip"), MESH_BARRIER, three_points(0.6)),
    "dense": (few_modes, grr.H2() + grr.ExpMesh(2), three_points(0.5)),
    "free": (lambda: splines(2, "free"), grr.H2() + grr.ExpMesh(2), ring(7)),
    "3D": (lambda: splines(3), grr.H2() + grr.ExpMesh(2), three_points(0.6, 3)),
    "strain": (splines, grr.NeoHookean() + grr.ExpMesh(2), three_points(0.5)),
}
STATEMENTS = {
    "Morozov": lambda **method: grr.Morozov(1e-4, **method),
    "Interpolation": grr.Interpolation,
    "Inverted": lambda **method: grr.Inverted(1e-3, 0.5, **method),
}


@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.parametrize(
    "case", [case if case in ("splines", "dense", "3D") else pytest.param(case, marks=serial) for case in CASES]
)
def test_pdipm_agrees_and_the_constraints_are_met(case, name):
    (build, objective, points), statement = CASES[case], STATEMENTS[name]
    (problem, fast), (_, slow) = (solved(build(), objective, statement(method=m), points) for m in ("auto", "pdipm"))
    assert value(problem, fast.map) == pytest.approx(value(problem, slow.map), rel=1e-3)
    probes = np.random.default_rng(0).random((50, points[0].shape[1]))
    assert np.abs(fast.map(probes) - slow.map(probes)).max() < 1e-3
    for result in fast, slow:
        if name == "Inverted":
            assert barrier_value(problem, result.map) <= 0.5
        else:
            assert miss(result, points) <= (1e-4 if name == "Morozov" else 2e-10)


@METHODS
@pytest.mark.parametrize("boundary", ["slip", "free"])
def test_more_constraints_than_unknowns(method, boundary):
    points = ring(150)
    space = grr.SplineSpace(unit_box(), 6, boundary=boundary)
    assert 0.99e-4 < miss(solved(space, grr.H2(), grr.Morozov(1e-4, method=method), points)[1], points) <= 1e-4


@METHODS
@pytest.mark.parametrize("name", ["Morozov", "Interpolation"])
def test_constraints_that_repeat_or_say_nothing(name, method):
    """A point given twice, and one on a fixed face that stays there."""
    x, y = (np.vstack([points, points[:1], [[0, 0.4]]]) for points in three_points(0.3))
    assert miss(solved(splines(2, "fixed"), grr.H2(), STATEMENTS[name](method=method), (x, y))[1], (x, y)) <= 1e-4


@serial
@METHODS
@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.parametrize("shift", [0, 0.1])
def test_a_translation_costs_nothing(name, method, shift):
    x = three_points(0)[0]
    result = solved(splines(2, "free"), MESH_BARRIER, STATEMENTS[name](method=method), (x, x + shift))[1]
    assert result.map([0.9, 0.9]) == pytest.approx(0.9 + shift, abs=1e-3)


@pytest.mark.parametrize(
    "statement", [grr.Tikhonov(), grr.Tikhonov(1e-9), grr.Morozov(1e-6), grr.Interpolation()], ids=repr
)
def test_an_affine_target_needs_no_iterating(statement):
    x = ring(9)[0]
    result = solved(splines(2, "free"), grr.H2(), statement, (x, x @ [[1.1, 0.2], [0, 0.9]]))[1]
    assert result.report.iterations <= 1 and result.map([1, 1]) == pytest.approx(1.1, abs=1e-4)


@serial
@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_morozov_does_not_depend_on_units(size):
    x, y = ring(40)
    mesh = unit_mesh()
    mesh.geometry.x[:, :2] = size * (mesh.geometry.x[:, :2] + 100)
    space = grr.SplineSpace(grr.Box((100 * size,) * 2, (101 * size,) * 2), 8, 2, "slip")
    scaled = grr.RegistrationProblem(mesh, size * (x + 100), space, grr.H2(), grr.Morozov(1e-4 * size))
    moved = scaled.solve(size * (y + 100), matched=True).map(size * (x + 100)) / size - 100
    assert moved == pytest.approx(solved(splines(), grr.H2(), grr.Morozov(1e-4), (x, y))[1].map(x), abs=1e-6)


@serial
def test_a_barrier_alone_is_an_objective():
    points = three_points(0.4)
    assert miss(solved(splines(), grr.ExpMesh(2), grr.Morozov(1e-4), points)[1], points) <= 1e-4


def test_inverted_is_tikhonov_while_its_bound_is_slack():
    points = three_points(0.3)
    inverted = solved(splines(), MESH_BARRIER, grr.Inverted(1e-4, 1), points)[1]
    tikhonov = solved(splines(), grr.H2(), grr.Tikhonov(1e-4), points)[1]
    assert inverted.map.coefficients == pytest.approx(tikhonov.map.coefficients, abs=1e-9)


@serial
def test_inverted_gives_up_the_fit_for_a_tighter_bound():
    points, residuals = three_points(0.85), []
    for epsilon in 0.2, 0.8:
        statement = grr.Inverted(1e-4, 0.1, constraint=grr.ExpJacobian(epsilon))
        problem, result = solved(splines(), grr.H2(), statement, points)
        assert 0.0998 < barrier_value(problem, result.map) <= 0.1
        assert least_jacobian(result.map) > 0.8 * epsilon
        residuals.append(result.report.residual)
    assert residuals[1] > 2 * residuals[0]


def test_gauss_newton_lifts_the_jacobian_to_an_active_barrier():
    points = three_points(0.9)
    with pytest.raises(grr.RegistrationError, match="inverted") as folded:
        solved(splines(), grr.H2(), grr.Tikhonov(1e-6), points)
    assert least_jacobian(folded.value.map) < 0
    result = solved(splines(), JACOBIAN_BARRIER, grr.Tikhonov(1e-6), points, petsc_options={"tao_type": "nls"})[1]
    assert least_jacobian(result.map) > 0.16
    assert result.report.iterations < 50 and result.report.residual < 1e-3


def infeasible_cases():
    x, y = three_points(0.3)
    turned = 1 - ring(20)[0]
    yield "two targets", splines(), np.vstack([x, x[:1]]), np.vstack([y, y[:1] + 1e-3])
    yield "small space", grr.PolynomialSpace(unit_box(), 2, "slip"), *ring(20)
    yield "fixed face", splines(2, "fixed"), np.vstack([x, [[0, 0.4]]]), np.vstack([y, [[0, 0.45]]])
    yield "only on a fixed face", splines(2, "fixed"), [[0, 0.4]], [[0, 0.45]]
    yield "half turn", grr.PolynomialSpace(unit_box(), 3, "fixed"), ring(20)[0], turned


@METHODS
@pytest.mark.parametrize("name", ["Morozov", "Interpolation"])
@pytest.mark.parametrize("case", list(infeasible_cases()), ids=lambda case: case[0])
def test_an_infeasible_statement_says_so_before_it_iterates(case, name, method, capfd):
    with pytest.raises(grr.RegistrationError, match="infeasible") as caught:
        solved(case[1], MESH_BARRIER, STATEMENTS[name](method=method), case[2:], petsc_options={"tao_monitor": None})
    assert "TAO" not in capfd.readouterr().out
    misses = np.linalg.norm(caught.value.map(case[2]) - case[3], axis=1)
    assert caught.value.report.residual == pytest.approx(misses.max())
    assert 1e-4 < misses.max() <= 1.001 * np.linalg.norm(np.subtract(*case[2:]), axis=1).max()


def test_two_targets_are_feasible_once_delta_spans_them():
    _, space, x, y = next(infeasible_cases())
    assert miss(solved(space, grr.H2(), grr.Morozov(5.01e-4), (x, y))[1], (x, y)) <= 5.01e-4
    with pytest.raises(grr.RegistrationError, match="infeasible"):
        solved(space, grr.H2(), grr.Morozov(4.99e-4), (x, y))


@METHODS
def test_a_bound_that_the_identity_breaks_is_infeasible(method):
    x, y = three_points(0.3)
    with pytest.raises(grr.RegistrationError, match="infeasible.*identity") as caught:
        solved(splines(), MESH_BARRIER, grr.Inverted(1e-4, 1e-5, method=method), (x, y))
    assert caught.value.report.valid and (caught.value.map(x) == x).all()


@serial
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grr.Tikhonov(0), "xi"),
        (lambda: grr.Morozov(-1), "delta"),
        (lambda: grr.Morozov(1e-3, method="simplex"), "method"),
        (lambda: grr.Inverted(1e-3, np.inf), "delta"),
        (lambda: grr.Inverted(constraint=grr.H2()), "constraint must be"),
        (lambda: solved(splines(), grr.H2(), grr.Inverted(), three_points(0)), "needs a barrier"),
        (lambda: solved(splines(), grr.ExpMesh(), grr.Inverted(), three_points(0)), "needs a regularizer"),
    ],
)
def test_bad_statements_are_refused(build, message):
    with pytest.raises(grr.InputError, match=message):
        build()


def test_springs_against_folds_do_not_take_the_place_of_the_constraint():
    (x, y), statement = three_points(0.85), grr.Inverted(1e-4, 1, constraint=grr.ExpMesh())
    problem = grr.RegistrationProblem(unit_mesh(), x, splines(), grr.H2(), statement)
    plain, pinch = problem._discretization, Pinches(np.array([[0.9, 0.9]]), np.eye(2)[None], 0.1)
    problem._discretization = Discretization(plain.formulation, plain.space, plain.sample.with_pinches(pinch))
    assert 0.99 < barrier_value(problem, problem.solve(y, matched=True).map) <= 1
