"""A small displacement that takes given values at given nodes, exactly, and vanishes a short way from them.

It is a multilevel scattered-data interpolant (after Lee, Wolberg and Shin, 1997) and needs no linear solve. Each
level is a sparse grid, half as wide as the one before. A grid vertex takes the weighted mean of what is left to
interpolate at the nodes in its cells, and C¹ cubic weights blend the vertices. A node that shares no vertex with
another is then met exactly, and finer levels do not reach it. The result is linear in the values.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.native import kernel
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.correction_bounds import GradientBounds

_SOURCE = "spaces/correction.c"
# Shifts the grids off round numbers, so that rounding does not decide which cell a node is in.
_OFFSET = np.array([0.3183098861837907, 0.4142135623730951, 0.6180339887498949])
# The key of a grid vertex is its index times these, modulo 2⁶⁴.
_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], dtype=np.uint64)
# Nodes that a grid of this width cannot tell apart are one node, which takes the mean of their values.
_FINEST = 1e-11


class _Level:
    """The vertices in use of one grid, by their `keys` and `indices`, and their `weights` at the nodes `rows`."""

    def __init__(self, nodes: Array, rows: Array, width: float, shift: Array) -> None:
        dim, points = nodes.shape[1], nodes.take(rows, axis=0)
        most = len(rows) << dim
        slots, keys = np.full(2 ** (bits := most.bit_length() + 1), -1, np.int32), np.empty(most, np.uint64)
        indices, weights, columns = np.empty((most, dim), np.int64), np.empty(most), np.empty(most, np.int64)
        grid = dim, shift, float(width), _HASH
        count = kernel(_SOURCE, "build")(bits, slots, keys, *grid, len(rows), points, indices, weights, columns)
        self.width, self.rows, self.keys, self.indices = width, rows, keys[:count].copy(), indices[:count].copy()
        self._table, self._grid = (bits, slots, self.keys), grid
        self.weights = sparse.csr_array((weights, columns, np.arange(0, most + 1, 2**dim)), (len(rows), count))
        self.totals = np.maximum(np.bincount(columns, weights), np.finfo(float).tiny)
        self.shared = rows[(np.bincount(columns)[columns] > 1).reshape(len(rows), -1).any(axis=1)]

    def find(self, keys: Array) -> tuple[Array, Array]:
        """The position of each key, and whether it is there at all."""
        numbers = np.empty(keys.shape, np.int64)
        kernel(_SOURCE, "find")(*self._table, keys.size, np.ascontiguousarray(keys), numbers)
        return np.maximum(numbers, 0), numbers >= 0

    def add(self, points: Array, rows: Array, along: int | None, values: Array, result: Array) -> Array:
        """Add the blend of the vertices' `values` to `result` at some `rows`. Returns those that the grid reaches."""
        return rows[: self._visit(points, rows, along, values.shape[1], values, result, None, None)]

    def stencils(self, points: Array, rows: Array, along: int | None) -> tuple[Array, Array, Array]:
        """Those of `rows` that the grid reaches (m,), with their weights and vertices (m, 2^d)."""
        shape, rows = (len(rows), 2 ** points.shape[1]), rows.copy()
        weights, columns = np.empty(shape), np.empty(shape, np.int64)
        count = self._visit(points, rows, along, 0, None, None, weights, columns)
        return rows[:count], weights[:count], columns[:count]

    def _visit(self, points: Array, rows: Array, along: int | None, *results: Any) -> int:
        axis = -1 if along is None else along
        return kernel(_SOURCE, "visit")(*self._table, *self._grid, len(rows), points, rows, axis, *results)


class Interpolant:
    """The grids for `nodes` (n, d), whose lengths are of the order of 1. The coarsest has cells of the given `width`.

    Whatever the values, the interpolant is zero farther than twice the width from the nodes along some axis.
    """

    def __init__(self, nodes: Array, width: float) -> None:
        self.nodes, self.width, self.dim = nodes, width, nodes.shape[1]
        self.corners = np.array(list(itertools.product((0, 1), repeat=self.dim)))
        self.levels: list[_Level] = []
        rows, shift = np.arange(len(nodes)), width * _OFFSET
        while len(rows):
            self.levels.append(level := _Level(np.asarray(nodes, float), rows, width, shift))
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
        return indices.astype(np.uint64) @ _HASH[: self.dim]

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
