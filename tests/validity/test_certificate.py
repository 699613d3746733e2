"""Proven bounds of the Jacobian and of the Lipschitz constant against closed forms and dense sampling."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_grr.geometry.box import Box
from dolfinx_grr.geometry.vectors import largest_stretch
from dolfinx_grr.spaces.polynomial import PolynomialSpace
from dolfinx_grr.spaces.spline import SplineSpace
from dolfinx_grr.validity.bounds import jacobian_bound, lipschitz_bound

SQUARE, CUBE = Box((0, 0), (1, 1)), Box((0, 0, 0), (1, 1, 1))
GRADED = [[0, 0.001, 0.01, 0.3, 1], [0, 0.5, 0.51, 1]]


def grid(basis, count):
    """Along each axis, `count` coordinates across each cell of the box mesh."""
    return [np.unique(np.linspace(axis.breaks[:-1], axis.breaks[1:], count)) for axis in basis.axes]


def gradients(basis, coefficients, lines):
    """I + grad u on the product of `lines`, shape (*lengths, d, d)."""
    columns = []
    for column in range(basis.dim):
        values = coefficients
        for k, (axis, line) in enumerate(zip(basis.axes, lines, strict=True)):
            values = np.tensordot(values, axis.matrix(line, int(k == column)), (0, 1))
        columns.append(np.moveaxis(values, 0, -1))
    return np.stack(columns, axis=-1) + np.eye(basis.dim)


def sampled_minimum(function, basis, coefficients, lines):
    """The least value of a function of the gradient on a grid, and on finer ones around the best point."""
    least = np.inf
    for _ in range(3):
        values = function(gradients(basis, coefficients, lines))
        least, best = min(least, values.min()), np.unravel_index(values.argmin(), values.shape)
        lines = [np.linspace(*t.take([i - 1, i + 1], mode="clip"), 9) for t, i in zip(lines, best, strict=True)]
    return least


@pytest.mark.serial
@pytest.mark.parametrize(
    ("space", "count"),
    [
        (SplineSpace(SQUARE, 5, 2), 40),
        (SplineSpace(Box((1e3, -2), (1e3 + 3, -1)), 6), 40),
        (SplineSpace(SQUARE, knots=GRADED, degree=4), 60),
        (SplineSpace(CUBE, 2), 12),
        (SplineSpace(CUBE, 1, 5), 24),
        (PolynomialSpace(SQUARE, 24, "slip"), 8),
        (PolynomialSpace(CUBE, 6), 8),
    ],
    ids=["quadratic", "offset", "graded", "3D", "3D quintic", "degree 24", "3D polynomial"],
)
@pytest.mark.parametrize("strain", [0.9, 3])
def test_bounds_hold_and_are_sharp(space, count, strain):
    basis, coefficients = space.basis, space.expand(np.random.default_rng(1).normal(size=space.size))
    lines = grid(basis, count)
    coefficients *= strain / 2 / (basis.dim - np.einsum("...ii", gradients(basis, coefficients, lines)).min())
    least = sampled_minimum(np.linalg.det, basis, coefficients, lines)
    bound = jacobian_bound(basis, coefficients, MPI.COMM_SELF)
    assert bound.lower <= min(least, bound.attained)
    if least > 0:
        assert bound.lower >= 0.98 * bound.attained >= 0.979 * least
    else:
        assert bound.attained < 0
    greatest = -sampled_minimum(lambda gradient: -largest_stretch(gradient.T).T, basis, coefficients, lines)
    assert greatest <= lipschitz_bound(basis, coefficients) <= 1.021 * greatest


@pytest.mark.serial
@pytest.mark.parametrize("space", [SplineSpace(SQUARE, 4), PolynomialSpace(SQUARE, 24), SplineSpace(CUBE, 2)])
@pytest.mark.parametrize("depth", [1e-3, -1e-7])
def test_a_fold_between_the_sample_points(space, depth):
    """The map moves x_0 alone, so that det = |x - c|² + depth, with c on no grid."""
    basis = space.basis
    points = np.random.default_rng(0).random((2 * basis.size, basis.dim))
    t, *others = (points - 1 / np.pi).T
    shift = t**3 / 3 + t * (sum(s**2 for s in others) + depth - 1)
    table = basis.tabulate(points)
    coefficients = np.zeros((*basis.shape, basis.dim))
    coefficients[..., 0] = np.linalg.lstsq(table.toarray() if basis.is_sparse else table, shift)[0].reshape(basis.shape)
    assert np.linalg.det(gradients(basis, coefficients, grid(basis, 8))).min() > 0
    bound = jacobian_bound(basis, coefficients, MPI.COMM_SELF)
    assert bound.lower <= depth
    assert bound.lower >= 0.98 * depth if depth > 0 else bound.attained < 0


@pytest.mark.parametrize("box", [SQUARE, CUBE])
@pytest.mark.parametrize("cells", [1, 3])
def test_an_affine_map_is_bounded_to_rounding(comm, box, cells):
    basis, slope = SplineSpace(box, cells).basis, np.random.default_rng(0).random((box.dim, box.dim)) / 2
    coefficients, gradient = basis.affine(slope, np.ones(box.dim)), np.eye(box.dim) + slope
    assert 0 < np.linalg.det(gradient) - jacobian_bound(basis, coefficients, comm).lower < 1e-8
    assert 0 < lipschitz_bound(basis, coefficients) - np.linalg.norm(gradient, 2) < 1e-6


def test_the_ranks_share_the_work_and_change_nothing(comm):
    space = SplineSpace(SQUARE, 9)
    coefficients = space.expand(np.random.default_rng(0).normal(0, 0.008, space.size))
    assert jacobian_bound(space.basis, coefficients, comm) == jacobian_bound(space.basis, coefficients, MPI.COMM_SELF)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_nothing_is_proven_of_a_map_that_overflows(comm, value):
    space = SplineSpace(SQUARE, 2)
    coefficients = space.expand(np.r_[value, value, np.zeros(space.size - 2)])
    assert jacobian_bound(space.basis, coefficients, comm).lower < 0
    assert lipschitz_bound(space.basis, coefficients) > 1e300
