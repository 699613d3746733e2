"""Bounds on functions of a map's gradient over patches, from its Bernstein coefficients."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import adjugate, determinant, largest_stretch
from dolfinx_grr.validity import bernstein
from dolfinx_grr.validity.products import contract, extremes

# From the gradient on some patches and its error (see `Patches.gradients`): two bounds on the least value on each.
type Estimate = Callable[[Array, Array], tuple[Array, Array]]

# Rounding in a few sums and products, relative to the size of their terms.
_ROUNDING = 64 * np.finfo(float).eps


def linearized(gradient: Array, error: Array) -> tuple[Array, Array]:
    """Expand det(M + D) about the middle M of the gradient's range.

    The part linear in D has Bernstein coefficients without any product of polynomials. The rest is of second order
    in the size of the patch, and is bounded by the range of D.
    """
    dim, entries = len(gradient), _flat(gradient)
    low, high = extremes(entries)
    middle, radius = (high + low) / 2, (high - low) / 2
    cofactors = np.array(adjugate(middle))
    linear = sum(cofactors[at][:, None] * entries[at] for at in np.ndindex(dim, dim))
    size = np.abs(middle)
    rest = _permanent(radius)
    if dim == 3:
        rest += sum(_permanent(np.where(np.arange(3)[:, None, None] == k, size, radius)) for k in range(3))
    lower = extremes(np.asarray(linear))[0] - (dim - 1) * determinant(middle) - rest
    allowance = _perturbation(size + radius, error)
    return lower - allowance, extremes(determinant(_corners(gradient)))[0] + allowance


def exact(gradient: Array, error: Array) -> tuple[Array, Array]:
    """The least Bernstein coefficient of the determinant itself, found from its values on a grid."""
    dim, sizes = len(gradient), gradient.shape[3:]
    to_grid, from_grid = zip(*[_grid(size - 1, dim) for size in sizes], strict=True)
    values = determinant(contract(gradient.reshape(-1, *sizes), to_grid).reshape(dim, dim, gradient.shape[2], -1))
    coefficients = contract(values.reshape(len(values), *[len(matrix) for matrix in from_grid]), from_grid)
    low, high = extremes(_flat(gradient))
    size = np.maximum(high, -low)
    # An error at the grid points grows between them by the Lebesgue constant at most, whatever it does to coefficients.
    growth = sum(np.abs(matrix).sum(axis=0).max() for matrix in from_grid)
    rounding = (1 + growth) * _ROUNDING * _permanent(size) * bernstein.lebesgue(max(map(len, from_grid))) ** dim
    allowance = _perturbation(size, error) + rounding
    return extremes(coefficients.reshape(len(values), -1))[0] - allowance, extremes(values)[0] + allowance


def minus_norm(gradient: Array, error: Array) -> tuple[Array, Array]:
    """The gradient is a convex combination of its coefficient matrices, and a norm is convex."""
    upper = extremes(largest_stretch(_flat(gradient)))[1] * (1 + 1e-7)  # the closed form keeps half the digits
    allowance = len(gradient) * error.max(axis=0)
    return -upper - allowance, allowance - extremes(largest_stretch(_corners(gradient)))[1]


@functools.cache
def _grid(degree: int, dim: int) -> tuple[Array, Array]:
    """From an entry's coefficients to values, and from values to the determinant's coefficients, along one axis."""
    product = dim * degree - 1
    return bernstein.basis(degree, bernstein.lobatto(product)).T.copy(), bernstein.from_values(product).T.copy()


def _flat(gradient: Array) -> Array:
    return gradient.reshape(*gradient.shape[:3], -1)


def _corners(gradient: Array) -> Array:
    ends = [slice(None, None, size - 1) for size in gradient.shape[3:]]
    return _flat(gradient[:, :, :, *ends])


def _permanent(sizes: Array) -> Array:
    """The greatest determinant that entries of these sizes (d, d, n) could have, term by term."""
    rows = np.arange(len(sizes))
    return sizes[rows, np.array(list(itertools.permutations(rows)))].prod(axis=1).sum(axis=0)


def _perturbation(sizes: Array, error: Array) -> Array:
    """How far rounding, and `error` in the columns, can move the determinant of entries of these sizes."""
    return _permanent(sizes + error[:, None]) * (1 + _ROUNDING) - _permanent(sizes)
