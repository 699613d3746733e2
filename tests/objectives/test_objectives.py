"""Objectives against their formulas, and their gradients against Taylor's theorem."""

import dolfinx
import numpy as np
import pytest
import ufl
from landmarks import splines, three_points, unit_box, unit_mesh

import dolfinx_grr as grr
from dolfinx_grr import examples
from dolfinx_grr.objectives.domains import box_domain
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.integral import Integral

serial = pytest.mark.serial
SHEAR = np.array([[0.2, 0.3, 0.0], [-0.1, -0.15, 0.1], [0.05, 0.0, 0.1]])


def energy_of(objective, mesh, space):
    return grr.RegistrationProblem(mesh, three_points(0, space.box.dim)[0], space, objective)._energy


def fitted(space, field):
    """The coefficients of a displacement that lies in the space."""
    x = np.random.default_rng(0).uniform(space.box.lower, space.box.upper, (4 * space.size, space.box.dim))
    matrix = space.tabulate(x).matrix
    return np.linalg.lstsq(matrix.toarray(), field(x).ravel())[0]


def taylor_order(energy, amplitude=0.02):
    a, direction = amplitude * np.random.default_rng(1).uniform(-1, 1, (2, energy.space.size))
    value, gradient = energy(a)
    remainders = [energy(a + h * direction)[0] - value - h * gradient @ direction for h in (2e-4, 1e-4)]
    return np.log2(remainders[0] / remainders[1])


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=serial)])
@pytest.mark.parametrize(
    "objective",
    [
        grr.H2(),
        grr.LinearElasticity(),
        grr.NeoHookean(),
        grr.ExpJacobian(0.7),
        grr.ExpMesh(2),
        grr.ExpMesh(3, "equilateral"),
    ],
    ids=repr,
)
def test_taylor_remainders_are_of_second_order(objective, dim):
    assert taylor_order(energy_of(objective, unit_mesh(dim), splines(dim))) == pytest.approx(2, abs=0.03)


@serial
@pytest.mark.parametrize("reference", ["undeformed", "equilateral"])
@pytest.mark.parametrize("cells", [{"quads": True}, {"order": 2}], ids=["quadrilateral", "curved"])
def test_taylor_remainders_on_other_cells(cells, reference):
    mesh = examples.mesh("two_holes", 0.4, **cells).mesh
    energy = energy_of(grr.ExpMesh(5, reference), mesh, grr.SplineSpace(grr.Box((-2, -2), (2, 2)), 4))
    assert taylor_order(energy, 0.1) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("objective", [grr.NeoHookean(), grr.ExpJacobian(), grr.ExpMesh()], ids=repr)
def test_a_folded_map_has_a_finite_value_and_a_true_gradient(objective):
    energy = energy_of(objective, unit_mesh(), splines())
    assert taylor_order(energy, 0.2) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=serial)])
def test_values_at_an_affine_map(dim):
    mesh, space, G = unit_mesh(dim), splines(dim, "free"), SHEAR[:dim, :dim]
    F, first, second = np.eye(dim) + G, 2 * 0.25 / (0.5 * 1.25), 2 / 1.25
    J, squares = np.linalg.det(F), (F**2).sum()
    expected = {
        grr.H2(): 0,
        grr.LinearElasticity(2, 0.25): first * np.trace(G) ** 2 + second * ((G + G.T) ** 2).sum() / 2,
        grr.NeoHookean(2, 0.25): second * ((squares - dim) / 2 - np.log(J)) + first * np.log(J) ** 2,
        grr.ExpJacobian(1.1): np.exp((1.1 - J) / 0.0275),
        grr.ExpMesh(2): np.exp((squares / J ** (2 / dim) / dim) ** 2 - 2),
    }
    a = fitted(space, lambda x: x @ G.T)
    for objective, value in expected.items():
        assert energy_of(objective, mesh, space)(a)[0] == pytest.approx(value, rel=1e-9, abs=1e-10), objective


def test_a_right_triangle_against_the_equilateral_one():
    energy = energy_of(grr.ExpMesh(2, "equilateral"), unit_mesh(), splines())
    assert energy(np.zeros(energy.space.size))[0] == pytest.approx(np.exp(4 / 3 - 2))


def test_the_h2_form_equals_the_gram_matrix_on_graded_splines(comm):
    space = grr.SplineSpace(grr.Box((0, -1), (2, 0.5)), knots=[[0, 0.05, 0.3, 1, 2], [-1, -0.2, 0, 0.5]])
    assembled = Energy(comm, space, 0, [(1, Integral(grr.H2(), box_domain(comm, space.basis, space.frame)))])
    a = np.random.default_rng(0).normal(size=space.size)
    value, gradient = assembled(a)
    assert value == pytest.approx(a @ space.h2 @ a / 2, rel=1e-11)
    assert np.abs(gradient - space.h2 @ a).max() < 1e-11 * np.abs(gradient).max()


def test_objectives_add_and_scale():
    mesh, space = unit_mesh(), splines()
    a = 0.03 * np.random.default_rng(0).uniform(-1, 1, space.size)
    terms = [grr.H2(), grr.ExpMesh(2), grr.LinearElasticity()]
    parts = [np.r_[energy_of(term, mesh, space)(a)] for term in terms]
    total = energy_of(sum([2 * (terms[0] + terms[1] * 3), terms[2] / 4, terms[0]]), mesh, space)(a)
    assert np.r_[total] == pytest.approx(3 * parts[0] + 6 * parts[1] + parts[2] / 4)


def test_a_functional_on_the_box_finds_the_map_of_the_built_in_one():
    def strain_energy(u):
        strain = ufl.sym(ufl.grad(u))
        return ufl.inner(strain, strain) * ufl.dx

    x, y = three_points(0.3)
    own, built_in = (
        grr.RegistrationProblem(unit_mesh(), x, splines(), objective, grr.Interpolation()).solve(y, matched=True).map
        for objective in (grr.Functional(strain_energy), grr.LinearElasticity(poisson=0))
    )
    assert np.abs(own.coefficients - built_in.coefficients).max() < 1e-4 * np.abs(own.coefficients).max()


def test_a_functional_on_the_mesh_sees_its_cells_and_its_boundary(comm):
    mesh, space = dolfinx.mesh.create_rectangle(comm, [(0, 0), (0.5, 1)], (4, 5)), splines(2, "free")
    functional = grr.Functional(lambda u: ufl.div(u) ** 2 * ufl.dx + u[0] ** 2 * ufl.ds, on="mesh")
    energy = energy_of(functional, mesh, space)
    assert energy(fitted(space, lambda x: x * (1, 0)))[0] == pytest.approx(1 / 2 + 1 / 4 + 2 / 24)
    assert taylor_order(energy) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u: ufl.div(u) ** 2, "integrand"),
        (lambda u: ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx, "test or trial"),
        (lambda u: 1 * ufl.dx(u.function_space.mesh), "does not depend"),
    ],
)
def test_a_bad_form_is_refused(form, message):
    with pytest.raises(grr.InputError, match=message):
        energy_of(grr.Functional(form), unit_mesh(), grr.SplineSpace(unit_box(), 2))


@serial
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grr.ExpJacobian(0), "epsilon"),
        (lambda: grr.ExpMesh(np.nan), "kappa"),
        (lambda: grr.ExpMesh(reference="square"), "reference"),
        (lambda: grr.NeoHookean(poisson=0.5), "Poisson"),
        (lambda: grr.NeoHookean(poisson="0.3"), "Poisson"),
        (lambda: grr.LinearElasticity(-1), "Young"),
        (lambda: -1 * grr.H2(), "weight"),
        (lambda: grr.H2() / 0, "divisor"),
        (lambda: grr.Functional(3), "function"),
        (lambda: grr.Functional(abs, on="cells"), "lives on"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(grr.InputError, match=message):
        build()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("size", [0.02, 0.3], ids=["mild", "folded"])
def test_the_compiled_mesh_barrier_is_its_form(dim, size):
    ((_, barrier),) = energy_of(grr.ExpMesh(2, cap=3), unit_mesh(dim), splines(dim)).integrals
    cells = barrier.domain
    cells.displacement[:] = size * np.sin(40 * cells.points[:, ::-1] + 17 * cells.points)
    domain, dofs = cells.as_domain(cells.shares)
    (value, forces), (form_value, form_forces) = barrier.assemble(), Integral(barrier.term, domain).assemble()
    assert value == pytest.approx(form_value, rel=1e-11)
    assert forces == pytest.approx(form_forces[dofs], abs=1e-11 * np.abs(forces).max())
