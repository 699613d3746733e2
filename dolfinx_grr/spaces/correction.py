"""A small displacement that takes given values at given nodes, exactly, and vanishes a short way from them.

It is a multilevel scattered-data interpolant (after Lee, Wolberg and Shin, 1997) and needs no linear solve. Each
level is a sparse grid, half as wide as the one before. A grid vertex takes the weighted mean of what is left to
interpolate at the nodes in its cells, and C¹ cubic weights blend the vertices. A node that shares no vertex with
another is then met exactly, and finer levels do not reach it. The result is linear in the values.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.correction_bounds import GradientBounds
from dolfinx_grr.spaces.sparse_grid import HASH, Level

# Shifts the grids off round numbers, so that rounding does not decide which cell a node is in.
_OFFSET = np.array([0.3183098861837907, 0.4142135623730951, 0.6180339887498949])
# Nodes that a grid of this width cannot tell apart are one node, which takes the mean of their values.
_FINEST = 1e-11


class Interpolant:
    """The grids for `nodes` (n, d), whose lengths are of the order of 1. The coarsest has cells of the given `width`.

    Whatever the values, the interpolant is zero farther than twice the width from the nodes along some axis.
    """

    def __init__(self, nodes: Array, width: float) -> None:
        self.nodes, self.width, self.dim = nodes, width, nodes.shape[1]
        self.corners = np.array(list(itertools.product((0, 1), repeat=self.dim)))
        self.levels: list[Level] = []
        # Nodes that are near each other take their turns together, which keeps their vertices in the cache.
        rows, shift = np.lexsort(self.locate(nodes, width)[0].T), width * _OFFSET
        while len(rows):
            self.levels.append(level := Level(np.asarray(nodes, float), rows, width, shift))
            rows, width = level.shared if width > _FINEST else rows[:0], width / 2
        self.starts = np.cumsum([0] + [len(level.keys) for level in self.levels])

    def coefficients(self, values: Array) -> Array:
        """The values at the grid vertices of all levels, for `values` (n, k) at the nodes."""
        left, parts = values.copy(), []
        for level in self.levels:
            parts.append(level.weights.T @ left[level.rows] / level.totals[:, None])
            left[level.rows] -= level.weights @ parts[-1]
        return np.vstack(parts)

    def adjoint(self, forces: Array) -> Array:
        """The transpose of `coefficients`."""
        result = np.zeros((len(self.nodes), forces.shape[1]))
        for level, mine in zip(self.levels[::-1], np.split(forces, self.starts[1:-1])[::-1], strict=True):
            pull = (mine - level.weights.T @ result[level.rows]) / level.totals[:, None]
            result[level.rows] += level.weights @ pull
        return result

    def tabulate(self, points: Array, along: int | None = None) -> Matrix:
        """The sparse matrix from `coefficients` to the values at the points, or the derivatives `along` an axis."""
        points, rows, entries = np.ascontiguousarray(points, float), np.arange(len(points)), []
        for level, start in zip(self.levels, self.starts, strict=False):
            rows, weights, columns = level.stencils(points, rows, along)
            entries.append((weights.ravel(), rows.repeat(weights.shape[1]), start + columns.ravel()))
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(indices)), (len(points), self.starts[-1]))

    def evaluate(self, coefficients: Array, points: Array, along: int | None = None) -> Array:
        """`tabulate(points, along) @ coefficients`, without that matrix."""
        points, rows = np.ascontiguousarray(points, float), np.arange(len(points))
        result = np.zeros((len(points), coefficients.shape[1]))
        # The support of each level lies within that of the one before.
        for level, values in zip(self.levels, np.split(coefficients, self.starts[1:-1]), strict=True):
            rows = level.add(points, rows, along, np.ascontiguousarray(values, float), result)
        return result

    def key(self, indices: Array) -> Array:
        """A hash of grid indices (..., d). It is additive, so the key of a neighbour is one sum away."""
        return indices.astype(np.uint64) @ HASH[: self.dim]

    def locate(self, points: Array, width: float) -> tuple[Array, Array]:
        """The cell of each point in the grid of this width, and its coordinates there."""
        scaled = np.clip((points + self.width * _OFFSET[: self.dim]) / width, -(2.0**62), 2.0**62)
        cells = np.floor(scaled)
        return cells.astype(np.int64), scaled - cells


@dataclass(frozen=True, eq=False)
class Correction:
    """The displacement that has `values` (n, d) at the nodes of an interpolant."""

    interpolant: Interpolant
    values: Array

    @cached_property
    def _coefficients(self) -> Array:
        return self.interpolant.coefficients(self.values)

    def __call__(self, points: Array, along: int | None = None) -> Array:
        """The displacement at (m, d) points, or its derivative `along` an axis."""
        return self.interpolant.evaluate(self._coefficients, points, along)

    @cached_property
    def bounds(self) -> GradientBounds:
        """Proven ranges of the gradient."""
        return GradientBounds(self.interpolant, self._coefficients)
