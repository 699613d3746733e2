"""Bases, spaces and their tables against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline

from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.spaces.axes import PolynomialAxis, SplineAxis
from dolfinx_grr.spaces.polynomial import PolynomialSpace, PotentialSpace
from dolfinx_grr.spaces.spline import SplineSpace
from dolfinx_grr.spaces.table import DenseTable

pytestmark = pytest.mark.serial

BREAKS = np.array([-1, -0.9, 0, 0.1, 2])
FLAT, SOLID = Box((0, 0), (2, 1)), Box((0, 0, 0), (2, 1, 3))
KINDS = {
    "spline": lambda box, boundary="free": SplineSpace(box, (3, 4, 2)[: box.dim], boundary=boundary),
    "polynomial": lambda box, boundary="free": PolynomialSpace(box, 3, boundary),
    "potential": lambda box, boundary="free": PotentialSpace(box, 5, boundary),
}
every_box = pytest.mark.parametrize("box", [FLAT, SOLID], ids=["2D", "3D"])
every_kind = pytest.mark.parametrize("kind", KINDS)


def inside(box, count=40):
    return np.random.default_rng(0).uniform(box.lower, box.upper, (count, box.dim))


def random_field(space):
    a = np.random.default_rng(1).normal(size=space.size)
    return a, space.expand(a)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_splines_are_those_of_scipy(degree, derivative):
    axis, t = SplineAxis(BREAKS, degree), np.linspace(-1, 2, 48)
    expected = BSpline(axis.knots, np.eye(axis.size), degree)(t, derivative)
    np.testing.assert_allclose(axis.matrix(t, derivative), expected, atol=1e-10)


@pytest.mark.parametrize("axis", [SplineAxis(BREAKS, 3), PolynomialAxis(BREAKS, 1), PolynomialAxis(BREAKS, 24)])
def test_an_axis_holds_one_and_t_and_has_one_function_at_each_end(axis):
    t = np.linspace(-1, 2, 48)
    table = axis.matrix(t)
    np.testing.assert_allclose([table @ axis.one, table @ axis.identity], [np.ones(48), t], atol=1e-14)
    np.testing.assert_allclose(table[[0, -1]], np.eye(axis.size)[[0, -1]], atol=1e-14)
    assert axis.identity @ axis.gram(0) @ axis.identity == pytest.approx(3)


def test_the_sizes_of_the_paper():
    spaces = PolynomialSpace(FLAT, 19, "slip"), PolynomialSpace(FLAT, 24, "slip"), PotentialSpace(FLAT, 35, "slip")
    assert [space.size for space in spaces] == [720, 1150, 1155]


@every_box
@every_kind
@pytest.mark.parametrize("boundary", ["free", "slip", "fixed"])
def test_boundary_kinds(box, kind, boundary):
    space = KINDS[kind](box, boundary)
    a, coefficients = random_field(space)
    np.testing.assert_allclose(space.project(coefficients), a, atol=1e-7)
    assert (space.basis.closed_faces(coefficients) == (boundary != "free")).all()
    for k, face in np.ndindex(box.dim, 2):
        points = inside(box)
        points[:, k] = (box.lower, box.upper)[face][k]
        moves = np.abs(space.tabulate(points).apply(a)).max(axis=0) > 1e-13
        assert moves.tolist() == [boundary == "free" or (boundary == "slip" and j != k) for j in range(box.dim)]


@every_box
@every_kind
def test_the_h2_term_of_a_cubic(box, kind):
    """u = grad(x³ y / 3) = (x² y, x³ / 3) has |D²u|² = 4 y² + 12 x², whose mean on these boxes is 4/3 + 16."""
    space = KINDS[kind](box)
    points = inside(box, 600)
    x, y = points.T[:2]
    table, u = space.tabulate(points), np.c_[x * x * y, x**3 / 3, 0 * x][:, : box.dim]
    a = np.linalg.lstsq(dense(table.matrix), u.ravel())[0]
    np.testing.assert_allclose(table.apply(a), u, atol=1e-9)
    assert a @ space.h2 @ a == pytest.approx(4 / 3 + 16)
    np.testing.assert_allclose(space.apply_h2(a), space.h2 @ a, atol=1e-9)


@every_box
@every_kind
@pytest.mark.parametrize("boundary", ["free", "slip", "fixed"])
def test_derivatives_inside_and_beyond_the_box(box, kind, boundary):
    space = KINDS[kind](box, boundary)
    basis, coefficients, points = space.basis, random_field(space)[1], 1.4 * inside(box) - 0.2
    gradient = np.array([basis.evaluate(coefficients, points, k) for k in range(box.dim)])
    for slope, step in zip(gradient, 1e-6 * np.eye(box.dim), strict=True):
        change = basis.evaluate(coefficients, points + step) - basis.evaluate(coefficients, points - step)
        np.testing.assert_allclose(slope, change / 2e-6, atol=1e-6)
    gradient = gradient[:, box.contains(points)]
    assert np.allclose(gradient, gradient.T, atol=1e-12) == (kind == "potential")
    assert basis.evaluate(coefficients, points[:0]).shape == (0, box.dim)


@every_box
@pytest.mark.parametrize("kind", ["spline", "polynomial"])
def test_an_affine_field_goes_on_beyond_the_box(box, kind):
    basis, points = KINDS[kind](box).basis, 3 * inside(box) - 2
    shift, *matrix = inside(box, box.dim + 1)
    values = basis.evaluate(basis.affine(np.array(matrix), shift), points)
    np.testing.assert_allclose(values, points @ np.transpose(matrix) + shift, atol=1e-10)


@every_box
@every_kind
def test_tables_are_their_matrices(box, kind):
    space, points = KINDS[kind](box, "slip"), inside(box, 9)
    (a, coefficients), tensor = random_field(space), space.tabulate(points)
    matrix, root = dense(tensor.matrix), sparse.random_array((4, points.size), density=0.2, rng=0)
    stiffness = (root.T @ root).tocsr()
    for table in (tensor, DenseTable(matrix, box.dim)):
        np.testing.assert_allclose(table.apply(a), space.basis.evaluate(coefficients, points), atol=1e-12)
        np.testing.assert_allclose(table.adjoint(points), matrix.T @ points.ravel(), atol=1e-12)
        np.testing.assert_allclose(dense(table.pull(stiffness)), matrix.T @ stiffness @ matrix, atol=1e-12)
    isotropic = space.restrict(tensor.pull(sparse.eye_array(points.size, format="csr"), isotropic=True))
    np.testing.assert_allclose(dense(isotropic), matrix.T @ matrix, atol=1e-12)


@every_box
def test_more_knots_keep_a_spline(box):
    coarse = SplineSpace(box, 2)
    fine = SplineSpace(box, knots=[np.array([0, 0.01, 0.5, 0.7, 1]) * side for side in box.upper])
    coefficients, points = random_field(coarse)[1], inside(box)
    values = fine.basis.evaluate(fine.basis.transfer(coarse.basis, coefficients), points)
    np.testing.assert_allclose(values, coarse.basis.evaluate(coefficients, points), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SplineSpace(FLAT, 0), "number of cells"),
        (lambda: SplineSpace(FLAT, 2.5), "number of cells"),
        (lambda: SplineSpace(FLAT, (2, 2, 2)), "2 cell counts"),
        (lambda: SplineSpace(FLAT, degree=1), "at least 2"),
        (lambda: SplineSpace(FLAT, boundary="clamped"), "clamped"),
        (lambda: SplineSpace(FLAT, 2, knots=[[0, 2], [0, 1]]), "not both"),
        (lambda: SplineSpace(FLAT, knots=[[0, 2]]), "2 arrays"),
        (lambda: SplineSpace(FLAT, knots=[[0, 1], [0, 1]]), "faces of the box"),
        (lambda: SplineSpace(FLAT, knots=[[0, 1, 1, 2], [0, 1]]), "increase strictly"),
        (lambda: SplineSpace(FLAT, knots=[[0, np.nan, 2], [0, 1]]), "increase strictly"),
        (lambda: SplineSpace(SOLID, 10**4), "fewer"),
        (lambda: PolynomialSpace(FLAT, True), "whole number"),
        (lambda: PolynomialSpace(FLAT, 1, "fixed"), "no function"),
        (lambda: PolynomialSpace(SOLID, 200), "SplineSpace"),
        (lambda: PotentialSpace(FLAT, 2, "slip"), "no function"),
        (lambda: PotentialSpace(FLAT, 3, "fixed"), "no function"),
        (lambda: Box((0, 0), (1, 0)), "lower < upper"),
        (lambda: Box((0,), (1,)), "2 or 3"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
