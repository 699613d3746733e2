import numpy as np
import pytest
import ufl
from dolfinx import fem
from pmor.cases import APPROACHES, Norms, Poisson, distance, exact, tagged_side, unit_mesh, wavy

from dolfinx_grr import pmor
from dolfinx_grr.errors import InputError

BENT = wavy([1, 0.7])


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_errors_fall_at_the_expected_orders(dim, degree, approach):
    errors = []
    for n in (8, 16) if dim == 2 else (4, 8):
        case = Poisson(unit_mesh(dim, n), approach, degree)
        problem = case.problem()
        u = problem.solve(BENT).u
        norms = Norms(case)
        with problem.applied(BENT):
            errors.append(norms.errors(u))
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [degree + 1, degree], atol=0.12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_approaches_agree_on_a_map_that_is_linear_in_each_cell(dim, degree):
    def creased(x):
        return x + 0.3 * np.abs(np.roll(x, 1, axis=1) - 0.5) + 0.2 * np.abs(x - 0.25)

    mesh = unit_mesh(dim, 4, lopsided=degree == 2)
    first, second = (Poisson(mesh, approach, degree).problem() for approach in APPROACHES)
    assert distance(first.solve(creased).u, second.solve(creased).u) < 1e-12
    assert distance(first.solve(BENT).u, second.solve(BENT).u) > 1e-5


def test_the_approaches_agree_on_any_map_interpolated_like_the_mesh():
    mesh = unit_mesh(2, 5)
    first, second = (Poisson(mesh, approach, map_degree=1).problem().solve(BENT).u for approach in APPROACHES)
    assert distance(first, second) < 1e-12


def test_the_divergence_theorem_holds_after_each_update(comm):
    mesh = unit_mesh(2, 3)
    g, switch = pmor.Pullback(mesh), fem.Constant(mesh, 0.0)
    tensor, w = ufl.outer(g.x, ufl.as_vector([g.x[0], 1 + g.x[1]])), ufl.as_vector([1, 2])
    form = fem.form(ufl.dot(g.div(tensor), w) * g.dx - switch * ufl.dot(w, tensor * g.n) * g.ds(degree=6))
    g.update(lambda x: x * [2, 3])
    # The divergence is 3 x + (0, 1), whose mean is (3, 5.5) on an area of 6.
    assert comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(6 * (3 + 2 * 5.5), rel=1e-13)
    switch.value = 1
    g.update(BENT)
    assert abs(comm.allreduce(fem.assemble_scalar(form))) < 1e-12


def ring(x):
    """Rolls the square up by more than a turn, without folding a cell."""
    return (1 + x[:, 1:]) * np.c_[np.cos(7 * x[:, 0]), -np.sin(7 * x[:, 0])]


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize(
    ("map", "message"),
    [
        (lambda x: x + 0.3 * np.sin(8 * x), "folds"),
        (lambda x: x * [-1, 1], "folds 128 cells"),
        (ring, "cross itself"),
        (lambda x: np.where(x > 0.99, np.nan, x), "NaN"),
        (lambda x: x[:-1], "returned shape"),
        (np.eye(2), "a Map or a function"),
    ],
)
def test_a_bad_map_is_refused_and_changes_nothing(approach, map, message):
    case = Poisson(unit_mesh(2, 8), approach)
    problem, before = case.problem(), case.mesh.geometry.x.copy()
    problem.solve(BENT)
    with pytest.raises(InputError, match=message):
        problem.solve(map)
    np.testing.assert_array_equal(case.mesh.geometry.x, before)
    assert case.pullback is None or not case.pullback.displacement.x.array.any()


def test_a_fold_between_the_vertices_is_refused():
    g = pmor.Pullback(unit_mesh(2, 4))
    with pytest.raises(InputError, match="folds"):
        g.update(lambda x: x + 0.1 * np.sin(4 * np.pi * x))


def test_outputs_operators_and_an_iterative_solver_agree_with_the_solution(comm):
    case = Poisson(unit_mesh(2, 16))
    problem = case.problem(outputs={"side": case.side})
    solution = problem.solve(lambda x: x * [0.5, 2])
    assert solution.outputs["side"] == pytest.approx(np.exp(0.5) * (np.cos(0.5) - np.cos(4.5)) / 2, rel=2e-2)
    matrix, load = problem.assemble(lambda x: x * [0.5, 2])
    assert (matrix * solution.u.x.petsc_vec - load).norm() < 1e-12 * load.norm()
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    assert distance(case.problem(petsc_options=options).solve(lambda x: x * [0.5, 2]).u, solution.u) < 1e-9
    with pytest.raises(InputError, match="solver failed"):
        case.problem(petsc_options=options | {"ksp_max_it": 2}).solve(BENT)


def test_a_dirichletbc_rides_with_the_boundary_and_the_last_condition_holds():
    case = Poisson(unit_mesh(2, 6))
    data = fem.Function(case.V)
    data.interpolate(lambda x: exact(BENT(x[:2].T).T))
    bc = fem.dirichletbc(data, fem.locate_dofs_topological(case.V, 1, case.held))
    assert distance(case.problem([(case.held, 5), bc]).solve(BENT).u, case.problem().solve(BENT).u) < 1e-13


def test_bad_problems_are_refused():
    mesh = unit_mesh(2, 4)
    case, mapped, held = Poisson(mesh), Poisson(mesh, APPROACHES[1]), tagged_side(mesh)[1]
    broken = fem.functionspace(mesh, ("RT", 1))
    p, q = ufl.TrialFunction(broken), ufl.TestFunction(broken)
    attempts = {
        "bilinear": lambda: pmor.Problem(case.L, case.L),
        "L must be a linear": lambda: pmor.Problem(case.a, q[0] * ufl.dx),
        "output 'energy'": lambda: case.problem(outputs={"energy": q[0] * ufl.dx}),
        "in Lagrange elements": lambda: pmor.Problem(ufl.dot(p, q) * ufl.dx, q[0] * ufl.dx),
        "pass it as `pullback`": lambda: pmor.Problem(mapped.a, mapped.L),
        "another Pullback": lambda: pmor.Problem(mapped.a, mapped.L, pullback=pmor.Pullback(mesh)),
        "does not depend on the pull-back": lambda: pmor.Problem(case.a, case.L, pullback=mapped.pullback),
        "no unknown": lambda: case.problem([([], 0)]),
        "local indices": lambda: case.problem([([10**6], 0)]),
        "one for each component": lambda: case.problem([(held, [1, 2])]),
        "DirichletBC or a pair": lambda: case.problem([held]),
        "Dirichlet data .* shape": lambda: case.problem([(held, lambda x: x)]).solve(BENT),
        "at least 1": lambda: pmor.Pullback(mesh, 0),
        "no divergence": lambda: mapped.pullback.div(q[0]),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()
    problem = case.problem()
    mesh.geometry.x[:] *= 2
    with pytest.raises(InputError, match="mesh has moved"):
        problem.solve(BENT)
