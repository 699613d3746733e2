"""The product with the H² matrix of tensor splines, which an optimizer asks for at every step."""

from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.spaces.spline_points import diagonals, grid_of


class Bending:
    """The matrix, from each axis's Gram matrices for 0, 1 and 2 derivatives. It is never written out."""

    def __init__(self, axes: Sequence[SplineAxis], grams: Sequence[Sequence[Array]]) -> None:
        self._grid, self._dim, degree = grid_of(axes), len(axes), axes[-1].degree
        middle = grams[1] if self._dim == 3 else [np.eye(1), np.zeros((1, 1)), np.zeros((1, 1))]
        bands = diagonals(np.array(grams[-1]), degree, degree).mT.repeat(self._dim, axis=2)
        self._matrices = doubles(np.array(grams[0])), doubles(np.array(middle)), doubles(bands)
        self._room = self._dim * (self._grid[2] * (3 * self._grid[1] + 1) + 2 * degree)

    def __call__(self, coefficients: Array, rows: slice) -> Array:
        """The product, for these `rows` of the first axis. It is zero in the others."""
        x = doubles(coefficients).reshape(*self._grid[:3], self._dim)
        first, stop, _ = rows.indices(len(x))
        result, scratch = np.zeros(coefficients.shape), np.zeros(self._room)
        kernel("spaces/bending.c", "apply")(self._grid, self._dim, *self._matrices, first, stop, x, scratch, result)
        return result
