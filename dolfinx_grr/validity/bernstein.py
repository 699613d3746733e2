"""Tensor polynomials in Bernstein form, which lie between their least and greatest coefficient.

A batch of c polynomials in d variables on the unit cube is an array of shape (n_1 + 1, ..., n_d + 1, c).
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from dolfinx_grr.arrays import Array, blocks

# Halvings before a sign is given up, by dimension. Each brings the coefficients four times closer to the values.
_DEPTH = {2: 12, 3: 7}
# Coefficients subdivided in one step, so that memory stays flat.
_BATCH = 1 << 15


def _binomials(degree: int) -> Array:
    """A row of Pascal's triangle."""
    return np.array([math.comb(degree, k) for k in range(degree + 1)], dtype=float)


def basis(degree: int, t: Array) -> Array:
    """The Bernstein polynomials at `t`, along a new last axis."""
    t, k = t[..., None], np.arange(degree + 1)
    return _binomials(degree) * t**k * (1 - t) ** (degree - k)


def lebesgue(degree: int) -> float:
    """How far a polynomial can exceed its values at the Chebyshev points, of either kind, as a factor."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def lobatto(degree: int) -> Array:
    """The degree + 1 Chebyshev-Lobatto points of [0, 1]."""
    return (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2


def chebyshev(degree: int) -> Array:
    """The degree + 1 Chebyshev points of the first kind, which lie inside (0, 1)."""
    return (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2


@functools.cache
def from_values(degree: int, points: Callable[[int], Array] = lobatto) -> Array:
    """The matrix that takes values at `points(degree)` to coefficients. Its norm is about 2 ** degree."""
    return np.linalg.inv(basis(degree, points(degree)))


@functools.cache
def _left_half(degree: int) -> Array:
    matrix = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        matrix[k, : k + 1] = _binomials(k) / 2.0**k
    return matrix


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Apply `matrix` to one axis of `values`."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    product = matrix @ values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    return product.reshape(*before, len(matrix), *after)


def subdivide(coefficients: Array) -> Array:
    """The polynomials on the 2 ** d halved cubes. Part k of polynomial i becomes number k c + i."""
    for axis, size in enumerate(coefficients.shape[:-1]):
        left = _left_half(size - 1)
        halves = along(left, coefficients, axis), along(left[::-1, ::-1].copy(), coefficients, axis)
        coefficients = np.concatenate(halves, axis=-1)
    return coefficients


def least(coefficients: Array) -> Array:
    """The least coefficient of each polynomial, a lower bound of its values. Shape (c,)."""
    return coefficients.reshape(math.prod(coefficients.shape[:-1]), -1).min(axis=0)


def corners(coefficients: Array) -> Array:
    """The coefficients at the corners of the cube, which are the values there."""
    return coefficients[tuple(slice(None, None, max(size - 1, 1)) for size in coefficients.shape[:-1])]


def positive(coefficients: Array) -> Array:
    """Which polynomials are proven positive on the whole cube, subdividing where needed. Shape (c,)."""
    dim, count = coefficients.ndim - 1, coefficients.shape[-1]
    batch = max(1, _BATCH // math.prod(coefficients.shape[:-1]))
    proven = np.ones(count, dtype=bool)
    stack = [(0, np.arange(count), coefficients)]
    while stack:
        depth, owner, parts = stack.pop()
        if depth > 0:
            alive = proven[owner]
            owner, parts = np.tile(owner[alive], 2**dim), subdivide(parts[..., alive])
        doubtful = ~(least(parts) > 0)
        owner, parts = owner[doubtful], parts[..., doubtful]
        proven[owner if depth == _DEPTH[dim] else owner[~(least(corners(parts)) > 0)]] = False
        if proven[owner].any():
            stack += [(depth + 1, owner[block], parts[..., block]) for block in blocks(len(owner), batch)]
    return proven
