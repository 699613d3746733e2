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

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.spaces.basis import Matrix

# Shifts the grids off round numbers, so that rounding does not decide which cell a node is in.
_OFFSET = np.array([0.3183098861837907, 0.4142135623730951, 0.6180339887498949])
# The key of a grid vertex is its index times these, modulo 2⁶⁴.
_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], dtype=np.uint64)
# Nodes that a grid of this width cannot tell apart are one node, which takes the mean of their values.
_FINEST = 1e-11
# The largest slope of the weight 3 s² - 2 s³.
_STEEPEST = 1.5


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
            cells, local = self._locate(nodes[rows], width)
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
        rows = np.flatnonzero(self._reached[_bucket(self.key(self._locate(points, self.width)[0]))])
        for level, start in zip(self.levels, self.starts, strict=False):
            cells, local = self._locate(points[rows], level.width)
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

    def centres(self, cells: Array) -> Array:
        """Of cells of the coarsest grid."""
        return (cells + 0.5 - _OFFSET[: self.dim]) * self.width

    @cached_property
    def _reached(self) -> Array:
        """A Bloom filter of the coarsest cells in the support. It spares the search for most nodes of a mesh."""
        table = np.zeros(2**20, bool)
        table[_bucket(self.levels[0].keys[:, None] - self.key(self.corners))] = True
        return table

    def _corner_keys(self, cells: Array) -> Array:
        return self.key(cells)[:, None] + self.key(self.corners)

    def _locate(self, points: Array, width: float) -> tuple[Array, Array]:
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

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Proven upper bounds of the length and of the gradient's Frobenius norm, on boxes with corners (m, d)."""
        from scipy.spatial import KDTree

        centres, sizes, slopes = self._by_cell
        radii = ((upper - lower).max(axis=1) + self.interpolant.width) / 2 * (1 + 1e-9)
        near = KDTree(centres).query_ball_point((lower + upper) / 2, radii, p=np.inf, return_sorted=False)
        boxes = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
        cells = np.fromiter(itertools.chain.from_iterable(near), np.intp, len(boxes))
        result = np.zeros((2, len(near)))
        np.maximum.at(result[0], boxes, sizes[cells])
        np.maximum.at(result[1], boxes, slopes[cells])
        return result[0], result[1]

    @property
    def largest(self) -> tuple[float, float]:
        """As `bounds`, over all space."""
        return float(self._by_cell[1].max()), float(self._by_cell[2].max())

    @cached_property
    def _by_cell(self) -> tuple[Array, Array, Array]:
        """The centre of each coarsest cell in the support, and the two bounds there.

        In a cell of one level, the value is a convex combination of the corners' values, and a derivative is one of
        the differences along the edges, times the slope of the weight. The levels add up.
        """
        grids = self.interpolant
        cells = (grids.levels[0].indices[:, None] - grids.corners).reshape(-1, grids.dim)
        keys, first = np.unique(grids.key(cells), return_index=True)
        totals = np.zeros((1 + grids.dim, len(keys)))
        for depth, level in enumerate(grids.levels):
            values = self._coefficients[grids.starts[depth] : grids.starts[depth + 1]]
            figures = np.zeros((1 + grids.dim, len(values)))
            figures[0] = lengths(values)
            for axis, sign in itertools.product(range(grids.dim), (-1, 1)):
                position, found = level.find(level.keys + grids.key(sign * np.eye(grids.dim, dtype=int)[axis]))
                slopes = _STEEPEST / level.width * lengths(values - found[:, None] * values[position])
                figures[1 + axis] = np.maximum(figures[1 + axis], slopes)
            owners = np.searchsorted(keys, grids.key((level.indices[:, None] - grids.corners) >> depth))
            for total, figure in zip(totals, figures, strict=True):
                largest = np.zeros(len(keys))
                np.maximum.at(largest, owners.ravel(), figure.repeat(owners.shape[1]))
                total += largest
        totals *= 1 + 1e-9
        return grids.centres(cells[first]), totals[0], lengths(totals[1:].T)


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
