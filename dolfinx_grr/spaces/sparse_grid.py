"""The vertices and the cells in use of an unbounded grid, in hash tables. sparse_grid.c has the loops."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel

_SOURCE = "spaces/sparse_grid.c"
# The key of a vertex, or of the cell above it, is its index times these, modulo 2⁶⁴.
HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], dtype=np.uint64)


def _empty_table(room: int) -> tuple[int, Array, Array]:
    bits = room.bit_length() + 1
    return bits, np.full(2**bits, -1, np.int32), np.empty(room, np.uint64)


class Level:
    """The vertices in use of one grid, by their `keys` and `indices`, and their `weights` at the nodes `rows`."""

    def __init__(self, nodes: Array, rows: Array, width: float, shift: Array) -> None:
        dim, points = nodes.shape[1], nodes.take(rows, axis=0)
        most = len(rows) << dim
        bits, slots, keys = _empty_table(most)
        indices, weights, columns = np.empty((most, dim), np.int64), np.empty(most), np.empty(most, np.int64)
        grid = dim, shift, float(width), HASH
        count = kernel(_SOURCE, "build")(bits, slots, keys, *grid, len(rows), points, indices, weights, columns)
        self.width, self.rows, self.keys, self.indices = width, rows, keys[:count].copy(), indices[:count].copy()
        self.table, self._grid = (bits, slots, self.keys), grid
        self.weights = sparse.csr_array((weights, columns, np.arange(0, most + 1, 2**dim)), (len(rows), count))
        self.totals = np.maximum(np.bincount(columns, weights), np.finfo(float).tiny)
        self.shared = rows[(np.bincount(columns)[columns] > 1).reshape(len(rows), -1).any(axis=1)]

    def find(self, keys: Array) -> tuple[Array, Array]:
        """The position of each key, and whether it is there at all."""
        numbers = np.empty(keys.shape, np.int64)
        kernel(_SOURCE, "find")(*self.table, keys.size, np.ascontiguousarray(keys), numbers)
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
        return kernel(_SOURCE, "visit")(*self.table, *self._grid, len(rows), points, rows, axis, *results)


class CellSizes:
    """A matrix (d, d) of sizes on each of at most `room` cells. That of a cell which is new is zero."""

    def __init__(self, dim: int, room: int) -> None:
        self._dim, self._count = dim, 0
        self._arrays = (*_empty_table(room), np.empty((room, dim), np.int64), np.zeros((room, dim, dim)))

    def contents(self) -> tuple[Array, Array, Array]:
        """The keys, the indices and the sizes of the cells."""
        keys, cells, sizes = self._arrays[2:]
        return keys[: self._count], cells[: self._count], sizes[: self._count]

    def raise_to_steps(self, level: Level, values: Array, factor: float) -> None:
        """To `factor` times the steps along each cell's edges, by axis, of the `values` at a level's vertices."""
        self._enter("enter_steps", *level.table, len(level.keys), level.indices, doubles(values), float(factor))

    def merge(self, cells: Array, sizes: Array, add: bool) -> None:
        """Add these sizes to those of the cells, or else raise them to these."""
        self._enter("enter_cells", len(cells), np.ascontiguousarray(cells), doubles(sizes), add)

    def _enter(self, name: str, *arguments: Any) -> None:
        self._count = kernel(_SOURCE, name)(*self._arrays, self._count, self._dim, HASH, *arguments)
