"""Tensor B-splines at scattered points, without a matrix: compiled loops over their 1D factors.

A symmetric matrix on the functions is kept as a stencil: a row for each function, and a column for each offset to a
function that overlaps it. Offsets along the first axis are only those up to zero; symmetry gives the others.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.native import kernel
from dolfinx_grr.spaces.axes import SplineAxis

_SOURCE = "spaces/spline_points.c"


def grid_of(axes: Sequence[SplineAxis]) -> Array:
    """The numbers of functions along three axes, then of those that live at a point. A plane's middle axis has one."""
    rows = [(axis.size, axis.degree + 1) for axis in axes]
    return np.array(rows if len(rows) == 3 else [rows[0], (1, 1), rows[1]], dtype=np.int64).T.ravel()


def diagonals(matrices: Array, below: int, above: int) -> Array:
    """Of square matrices (m, n, n), the entries around the diagonal in each row: (m, n, below + 1 + above)."""
    rows = np.arange(matrices.shape[1])[:, None]
    return np.pad(matrices, [(0, 0), (0, 0), (below, above)])[:, rows, rows + np.arange(below + 1 + above)]


def product_stencil(axes: Sequence[SplineAxis], terms: Sequence[Sequence[Array]]) -> Array:
    """The stencil of a sum of Kronecker products, each given by one symmetric matrix for each axis."""
    bands = [
        diagonals(np.array([term[k] for term in terms]), axis.degree, axis.degree if k else 0)
        for k, axis in enumerate(axes)
    ]
    rest = bands[1] if len(axes) == 2 else np.einsum("tja,tkb->tjkab", *bands[1:])
    rest = rest.reshape(len(terms), math.prod(axis.size for axis in axes[1:]), -1)
    # For each pair of functions, along the first axis and the others: (offsets, terms) times (terms, offsets).
    products = np.ascontiguousarray(bands[0].transpose(1, 2, 0))[:, None] @ np.ascontiguousarray(rest.swapaxes(0, 1))
    return products.reshape(math.prod(products.shape[:2]), -1)


def stencil_entries(grid: Array, stencil: Array, rows: Array, columns: Array, wanted: slice) -> tuple[Array, ...]:
    """The rows, columns and values of its entries in the `wanted` rows, given each function's row and column, or -1."""
    steps = np.indices((grid[3], 2 * grid[4] - 1, 2 * grid[5] - 1)).reshape(3, -1) - grid[3:, None] + 1
    function, place = np.nonzero(stencil)
    other, values = function + ((steps[0] * grid[1] + steps[1]) * grid[2] + steps[2])[place], stencil[function, place]
    is_wanted, has_column = (rows >= wanted.start) & (rows < wanted.stop), columns >= 0
    stored = is_wanted[function] & has_column[other]
    mirrored = is_wanted[other] & has_column[function] & (steps[0] < 0)[place]
    return (
        rows[np.r_[function[stored], other[mirrored]]],
        columns[np.r_[other[stored], function[mirrored]]],
        np.r_[values[stored], values[mirrored]],
    )


class SplinePoints:
    """The functions at (n, d) points, or their derivatives `along` an axis.

    Past a face (axis, end) that is `closed` the functions go on unchanged, past any other along their tangent.
    By default all are closed.
    """

    def __init__(
        self, axes: Sequence[SplineAxis], points: Array, along: int | None = None, closed: Array | None = None
    ) -> None:
        self._grid, self._dim, count = grid_of(axes), len(axes), len(points)
        self._size, stride = int(self._grid[:3].prod()), int(self._grid[3:].max())
        start, values = np.zeros(count, np.int32), np.empty((count, 3, stride))
        if self._dim == 2:
            values[:, 1] = 1
        flat = np.ascontiguousarray(points, dtype=float).ravel()
        for k, axis in enumerate(axes):
            ends = 3 if closed is None else int(closed[k][0]) + 2 * int(closed[k][1])
            cells = len(axis.breaks) - 1, np.ascontiguousarray(axis.breaks, dtype=float), axis.degree + 1, axis.powers
            jump, place = math.prod(later.size for later in axes[k + 1 :]), k if self._dim == 3 else 2 * k
            mine = values.ravel()[place * stride :]
            kernel(_SOURCE, "factors")(count, flat[k:], self._dim, *cells, along == k, ends, jump, start, mine, stride)
        self._count, self._arguments = count, (self._grid, count, start, values, stride)

    @classmethod
    def gradient(cls, axes: Sequence[SplineAxis], points: Array) -> "SplinePoints":
        """The derivatives along the first axis at all the points, then those along the next, and so on."""
        joined, *others = (cls(axes, points, along) for along in range(len(axes)))
        grid, count, start, values, stride = joined._arguments
        values = np.concatenate([values, *(other._arguments[3] for other in others)])
        joined._count, joined._arguments = len(values), (grid, len(values), np.tile(start, len(axes)), values, stride)
        return joined

    def evaluate(self, coefficients: Array) -> Array:
        """A displacement, shape (n, d)."""
        result = np.empty((self._count, self._dim))
        kernel(_SOURCE, "evaluate")(*self._arguments, _doubles(coefficients, self._size * self._dim), result)
        return result

    def spread(self, forces: Array) -> Array:
        """The transpose of `evaluate`, shape (functions, d)."""
        result = np.zeros((self._size, self._dim))
        kernel(_SOURCE, "spread")(*self._arguments, _doubles(forces, self._count * self._dim), result)
        return result

    def add_gram(self, stencil: Array, weights: Array) -> None:
        """Add Σ weight · ψ_i ψ_j over the points to a stencil, in place."""
        assert len(stencil) == self._size
        kernel(_SOURCE, "gram")(*self._arguments, self._by_cell, _doubles(weights, self._count), stencil)

    @cached_property
    def _by_cell(self) -> Array:
        return np.argsort(self._arguments[2], stable=True)


def _doubles(values: Array, size: int) -> Array:
    """C would read past the end of too short an array."""
    return np.ascontiguousarray(values, dtype=float).reshape(size)
