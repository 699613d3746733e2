"""A small displacement that takes given values at given nodes, exactly, and vanishes a short way from them.

It is a multilevel scattered-data interpolant (after Lee, Wolberg and Shin, 1997) and needs no linear solve. Each
level is a sparse grid, half as wide as the one before. A grid vertex takes the weighted mean of what is left to
interpolate at the nodes in its cells, and C¹ cubic weights blend the vertices. A node that shares no vertex with
another is then met exactly, and finer levels do not reach it. The result is linear in the values.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.correction_bounds import GradientBounds

# Shifts the grids off round numbers, so that rounding does not decide which cell a node is in.
_OFFSET = np.array([0.3183098861837907, 0.4142135623730951, 0.6180339887498949])
# The key of a grid vertex is its index times these, modulo 2⁶⁴.
_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], dtype=np.uint64)
# Nodes that a grid of this width cannot tell apart are one node, which takes the mean of their values.
_FINEST = 1e-11


@dataclass(frozen=True, eq=False)
class _Level:
    """The vertices in use of one grid, by ascending `keys`, and their `weights` at the nodes `rows`."""

    width: float
    keys: Array
    indices: Array
    rows: Array
    weights: Matrix
    totals: Array

    def find(self, keys: Array) -> tuple[Array, Array]:
        """The position of each key, and whether it is there at all."""
        position = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return position, self.keys[position] == keys


class Interpolant:
    """The grids for `nodes` (n, d), whose lengths are of the order of 1. The coarsest has cells of the given `width`.

    Whatever the values, the interpolant is zero farther than twice the width from the nodes along some axis.
    """

    def __init__(self, nodes: Array, width: float) -> None:
        self.nodes, self.width, self.dim = nodes, width, nodes.shape[1]
        self.corners = np.array(list(itertools.product((0, 1), repeat=self.dim)))
        self.levels: list[_Level] = []
        rows = np.arange(len(nodes))
        while len(rows):
            cells, local = self.locate(nodes[rows], width)
            keys, first, columns = np.unique(self._corner_keys(cells), return_index=True, return_inverse=True)
            indices = cells[first // len(self.corners)] + self.corners[first % len(self.corners)]
            columns = columns.reshape(len(rows), -1)
            weights = _rows(_blend(local), columns, len(keys))
            totals = np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
            self.levels.append(_Level(width, keys, indices, rows, weights, totals))
            shared = (np.bincount(columns.ravel())[columns] > 1).any(axis=1)
            rows, width = rows[shared] if width > _FINEST else rows[:0], width / 2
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
        total = sparse.csr_array((len(points), self.starts[-1]))
        for rows, weights, columns in self.stencils(points, along):
            total += sparse.csr_array((weights.ravel(), (rows.repeat(weights.shape[1]), columns.ravel())), total.shape)
        return total

    def stencils(self, points: Array, along: int | None) -> Iterator[tuple[Array, Array, Array]]:
        """For each level: the points that it reaches (m,), and their weights and coefficients' rows (m, 2^d)."""
        rows = np.flatnonzero(self._reached[_bucket(self.key(self.locate(points, self.width)[0]))])
        for level, start in zip(self.levels, self.starts, strict=False):
            cells, local = self.locate(points[rows], level.width)
            position, found = level.find(self._corner_keys(cells))
            # The support of each level lies within that of the one before.
            near = found.any(axis=1)
            if len(rows := rows[near]) == 0:
                return
            weights = _blend(local[near], along) / (1.0 if along is None else level.width)
            yield rows, weights * found[near], start + position[near]

    def key(self, indices: Array) -> Array:
        """A hash of grid indices (..., d). It is additive, so the key of a neighbour is one sum away."""
        return indices.astype(np.uint64) @ _HASH[: self.dim]

    @cached_property
    def _reached(self) -> Array:
        """A Bloom filter of the coarsest cells in the support. It spares the search for most nodes of a mesh."""
        table = np.zeros(2**20, bool)
        table[_bucket(self.levels[0].keys[:, None] - self.key(self.corners))] = True
        return table

    def _corner_keys(self, cells: Array) -> Array:
        return self.key(cells)[:, None] + self.key(self.corners)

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
        result = np.zeros((len(points), self.values.shape[1]))
        for rows, weights, columns in self.interpolant.stencils(points, along):
            result[rows] += (weights[:, None] @ self._coefficients.take(columns, axis=0))[:, 0]
        return result

    @cached_property
    def bounds(self) -> GradientBounds:
        """Proven ranges of the gradient."""
        return GradientBounds(self.interpolant, self._coefficients)


def _blend(local: Array, along: int | None = None) -> Array:
    """The weights (m, 2^d) of a cell's corners at coordinates (m, d) in [0, 1), or their derivatives."""
    weights = np.ones((len(local), 1))
    for axis, s in enumerate(local.T):
        upper = 6 * s * (1 - s) if axis == along else s * s * (3 - 2 * s)
        pair = np.column_stack([(axis != along) - upper, upper])
        weights = (weights[:, :, None] * pair[:, None]).reshape(len(local), -1)
    return weights


def _rows(values: Array, columns: Array, count: int) -> Matrix:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), count))


def _bucket(keys: Array) -> Array:
    return (keys >> np.uint64(44)).astype(np.intp)
