"""The preconditioner on a spline space, from its points straight to a skyline factor.

A sparse matrix would take longer to build than to factor. Only what lies outside the splines' own pattern is one.
"""

import itertools

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.skyline import Skyline
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.spline_points import empty_stencil, grid_of
from dolfinx_grr.spaces.table import CombinedTable, SplineTable, Table


class SplineMetric:
    """A symmetric matrix on a space, as a sum. If `isotropic`, it acts on each component alike.

    Attributes:
        scalar: The stencil that acts on each component.
        blocks: The stencil between the components i ≤ j, beside that.
        entries: Sparse matrices: on the scalar basis if isotropic, and else on the space.
    """

    def __init__(self, space: Space, isotropic: bool) -> None:
        self.space, self.isotropic = space, isotropic
        self.scalar: Array = empty_stencil(space.basis.splines)
        self.blocks: dict[tuple[int, int], Array] = {}
        self.entries: list[Matrix] = []

    def add_points(self, table: Table, weights: Array) -> None:
        """Add Eᵀ W E, for a weight matrix (n, d, d) at each point of a table."""
        dim, count = self.space.box.dim, len(weights)
        if isinstance(table, CombinedTable):
            stiffness = sparse.bsr_array((weights, np.arange(count), np.arange(count + 1)))
            both = (table.combination.T @ stiffness.tocsr() @ table.combination).tocoo()
            alone, weights = both.row // dim == both.col // dim, np.zeros((both.shape[0] // dim, dim, dim))
            weights[both.row[alone] // dim, both.row[alone] % dim, both.col[alone] % dim] = both.data[alone]
            if not alone.all():
                between = sparse.csr_array((both.data[~alone], (both.row[~alone], both.col[~alone])), both.shape)
                self.entries.append(table.base.pull(between, self.isotropic))
            return self.add_points(table.base, weights)
        assert isinstance(table, SplineTable)
        mean = np.trace(weights, axis1=1, axis2=2) / dim
        if self.isotropic or np.array_equal(weights, mean[:, None, None] * np.eye(dim)):
            return table.splines.add_gram(self.scalar, mean)
        for i, j in itertools.combinations_with_replacement(range(dim), 2):
            table.splines.add_gram(self.blocks.setdefault((i, j), np.zeros_like(self.scalar)), weights[:, i, j])
        return None

    def factor(self, functions: Array | None = None) -> "SplineFactor":
        """With a mask of `functions`, on those alone: the solver then leaves the others as they are."""
        unknowns = self.space.unknowns if functions is None else np.where(functions[:, None], self.space.unknowns, -1)
        if not self.isotropic:
            return SplineFactor(self.space.size, [self._coupled(unknowns)])
        # Components that are free on the same functions share a factor.
        groups: dict[bytes, list[Array]] = {}
        for column in unknowns.T:
            groups.setdefault((column >= 0).tobytes(), []).append(column)
        return SplineFactor(self.space.size, [self._shared(group) for group in groups.values() if group[0].max() >= 0])

    def _coupled(self, unknowns: Array) -> tuple[Array, Skyline]:
        used = np.unique(unknowns[unknowns >= 0])
        place = np.full(self.space.size + 1, -1)
        place[used] = np.arange(len(used))
        order, skyline = self._skyline(place[unknowns], place)
        return used[order][None], skyline

    def _shared(self, columns: list[Array]) -> tuple[Array, Skyline]:
        functions = np.flatnonzero(columns[0] >= 0)
        functions = functions[np.argsort(columns[0][functions])]
        place = np.full(len(columns[0]), -1)
        place[functions] = np.arange(len(functions))
        order, skyline = self._skyline(place[:, None], place)
        return np.array([column[functions[order]] for column in columns]), skyline

    def _skyline(self, rows: Array, of_entries: Array) -> tuple[Array, Skyline]:
        """The factor, and the order in which it takes the rows.

        `rows` (functions, components) are those of the stencils, and `of_entries` those of the sparse matrices.
        """
        grid, size = grid_of(self.space.basis.splines), int(rows.max()) + 1
        extra = sparse.coo_array(sum(self.entries[1:], self.entries[0]) if self.entries else (1, 1))
        pairs, order = of_entries[np.array([extra.row, extra.col])], np.arange(size)
        pairs, values = pairs[:, (pairs >= 0).all(axis=0)], extra.data[(pairs >= 0).all(axis=0)]
        last = _last_rows(grid, rows, size)
        if (pairs[0] - pairs[1]).max(initial=0) > 2 * (last - order).max():
            order = _narrow_order(grid, rows, pairs, size)
            place = np.r_[np.argsort(order), -1]
            rows, pairs = place[rows], place[pairs]
            last = _last_rows(grid, rows, size)
        np.maximum.at(last, pairs[1], pairs[0])

        def fill(skyline: Skyline) -> None:
            for column in rows.T:
                skyline.add_stencil(grid, self.scalar, column, column)
            for (i, j), stencil in self.blocks.items():
                for one, other in {(i, j), (j, i)}:
                    skyline.add_stencil(grid, stencil, rows[:, one], rows[:, other])
            skyline.add_entries(pairs[0], pairs[1], values)

        return order, Skyline(last, fill)


class SplineFactor:
    """L for a space of this `size`, from skyline factors, each with the unknowns (vectors, rows) that it serves."""

    def __init__(self, size: int, parts: list[tuple[Array, Skyline]]) -> None:
        self._size, self._parts = size, parts

    def forward(self, b: Array) -> Array:
        return np.concatenate([skyline.forward(b[unknowns]).ravel() for unknowns, skyline in self._parts])

    def backward(self, z: Array) -> Array:
        result, start = np.zeros(self._size), 0
        for unknowns, skyline in self._parts:
            result[unknowns] = skyline.backward(z[start : start + unknowns.size].reshape(unknowns.shape))
            start += unknowns.size
        return result


def _last_rows(grid: Array, rows: Array, size: int) -> Array:
    """For each row, the last one among the functions that overlap its own."""
    reach = rows.max(axis=1).reshape(grid[:3])
    for axis, width in enumerate(grid[3:]):
        reach = np.moveaxis(reach, axis, 0)
        for _ in range(width - 1):
            reach[:-1] = np.maximum(reach[:-1], reach[1:])
            reach[1:] = np.maximum(reach[1:], reach[:-1])
        reach = np.moveaxis(reach, 0, axis)
    last = np.zeros(size + 1, np.int64)
    np.maximum.at(last, rows.ravel(), reach.ravel().repeat(rows.shape[1]))
    return last[:-1]


def _narrow_order(grid: Array, rows: Array, pairs: Array, size: int) -> Array:
    """Reverse Cuthill-McKee, for when far functions are coupled, as those on periodic sides are."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    overlap = sparse.csr_array([[1.0]])
    for count, width in zip(grid[:3], grid[3:], strict=True):
        overlap = sparse.kron(overlap, np.abs(np.subtract.outer(*[np.arange(count)] * 2)) < width, format="csr")
    function, component = np.nonzero(rows >= 0)
    owns = sparse.csr_array((np.ones(len(function)), (rows[function, component], function)), (size, len(rows)))
    pattern = owns @ overlap @ owns.T + sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
    return reverse_cuthill_mckee(pattern.tocsr(), symmetric_mode=True)
