"""The preconditioner on a spline space, from its points straight to a skyline factor.

A sparse matrix would take longer to build than to factor. Only what lies outside the splines' own pattern is one.
"""

import itertools
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.halves import Halves, separator
from dolfinx_grr.solvers.skyline import Skyline, operations
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.spline_points import grid_of, stencil_entries
from dolfinx_grr.spaces.table import CombinedTable, SplineTable, Table

# Far couplings must multiply the work of the factor by this before another order pays: that doubles the band at best.
_WORTH_REORDERING = 5.0


class SplineMetric:
    """A symmetric matrix on a space, as a sum that begins with `h2` times that of the H² term.

    If `isotropic`, it acts on each component alike.

    Attributes:
        scalar: The stencil that acts on each component.
        blocks: The stencil between the components i ≤ j, beside that.
        entries: Sparse matrices: on the scalar basis if isotropic, and else on the space.
    """

    def __init__(self, space: Space, isotropic: bool, h2: float) -> None:
        self.space, self.isotropic = space, isotropic
        self.scalar: Array = space.basis.gram_stencil([2], h2 / space.box.volume)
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

    def systems(self, functions: Array | None = None) -> list["System"]:
        """Its diagonal blocks. With a mask of `functions`, on those alone: a solver leaves the others as they are."""
        unknowns = self.space.unknowns if functions is None else np.where(functions[:, None], self.space.unknowns, -1)
        if not self.isotropic:
            return [self._coupled(unknowns)]
        # Components that are free on the same functions share a matrix.
        groups: dict[bytes, list[Array]] = {}
        for column in unknowns.T:
            groups.setdefault((column >= 0).tobytes(), []).append(column)
        return [self._shared(group) for group in groups.values() if group[0].max() >= 0]

    def _coupled(self, unknowns: Array) -> "System":
        used = np.unique(unknowns[unknowns >= 0])
        place = np.full(self.space.size + 1, -1)
        place[used] = np.arange(len(used))
        return System(self, used[None], place[unknowns], place)

    def _shared(self, columns: list[Array]) -> "System":
        functions = np.flatnonzero(columns[0] >= 0)
        functions = functions[np.argsort(columns[0][functions])]
        place = np.full(len(columns[0]), -1)
        place[functions] = np.arange(len(functions))
        return System(self, np.array([column[functions] for column in columns]), place[:, None], place)


class System:
    """One diagonal block of a metric, with its rows in an order that gives a narrow band.

    Args:
        metric: It holds the entries.
        unknowns: Those that the block acts on, shape (vectors, rows).
        rows: Those of the stencils, shape (functions, components); -1 for none.
        of_entries: Those of the sparse matrices.
    """

    def __init__(self, metric: SplineMetric, unknowns: Array, rows: Array, of_entries: Array) -> None:
        grid, size, entries = grid_of(metric.space.basis.splines), unknowns.shape[1], metric.entries
        extra = sparse.coo_array(sum(entries[1:], entries[0]) if entries else (1, 1))
        pairs = np.array([of_entries.take(extra.row), of_entries.take(extra.col)])
        kept = (pairs[0] >= 0) & (pairs[1] >= 0)
        pairs, self._values = pairs.compress(kept, axis=1), extra.data[kept]
        plain = _last_rows(grid, rows, size)
        if operations(last := _with_pairs(plain, pairs)) > _WORTH_REORDERING * operations(plain):
            order = _narrow_order(grid, rows, pairs, size)
            place = np.r_[np.argsort(order), -1]
            unknowns, rows, pairs = unknowns[:, order], place[rows], place[pairs]
            last = _with_pairs(_last_rows(grid, rows, size), pairs)
        self.unknowns, self._grid, self._pairs, self._last = unknowns, grid, pairs, last
        self._stencils = [(metric.scalar, column, column) for column in rows.T]
        for (i, j), stencil in metric.blocks.items():
            self._stencils += [(stencil, rows[:, one], rows[:, other]) for one, other in {(i, j), (j, i)}]

    @property
    def operations(self) -> float:
        """About those of its skyline factor."""
        return operations(self._last)

    def factor(self, comm: MPI.Comm) -> Skyline | Halves:
        """Shared between two of the ranks if that pays, and else whole on each. Collective."""
        if comm.size > 1 and (middle := separator(self._last)) is not None:
            return Halves(comm, self._last, self._fill, middle)
        return Skyline(self._last, partial(self._fill, np.arange(len(self._last))))

    def _fill(self, place: Array, skyline: Skyline) -> None:
        """Add the entries, with each row at its `place`. Those at -1 are left out."""
        place = np.r_[place, -1]
        for stencil, rows, columns in self._stencils:
            skyline.add_stencil(self._grid, stencil, place[rows], place[columns])
        skyline.add_entries(place[self._pairs[0]], place[self._pairs[1]], self._values)

    def rows(self, mine: slice) -> sparse.csr_array:
        """Some of its rows. Each has a diagonal entry, if only a zero."""
        size, own = len(self._last), np.arange(mine.start, mine.stop)
        parts = [(own, own, np.zeros(len(own))), (*self._pairs, self._values)]
        for stencil in self._stencils:
            parts.append(stencil_entries(self._grid, *stencil, mine))
        i, j, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        kept = (i >= mine.start) & (i < mine.stop)
        return sparse.csr_array((values[kept], (i[kept] - mine.start, j[kept])), (len(own), size))


class SplineFactor:
    """L for a space of this `size`, from the factors of its diagonal blocks. It and its solves are collective."""

    def __init__(self, size: int, systems: list[System], comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self._size, self._parts = size, [(system.unknowns, system.factor(comm)) for system in systems]

    def forward(self, b: Array) -> Array:
        return np.concatenate([factor.forward(b[unknowns]).ravel() for unknowns, factor in self._parts])

    def backward(self, z: Array) -> Array:
        result, start = np.zeros(self._size), 0
        for unknowns, factor in self._parts:
            result[unknowns] = factor.backward(z[start : start + unknowns.size].reshape(unknowns.shape))
            start += unknowns.size
        return result


def _last_rows(grid: Array, rows: Array, size: int) -> Array:
    """For each row, the last one among the functions that overlap its own or those of an earlier row."""
    reach = rows.max(axis=1).reshape(grid[:3])
    for axis, width in enumerate(grid[3:]):
        reach = np.moveaxis(reach, axis, 0)
        for _ in range(width - 1):
            reach[:-1] = np.maximum(reach[:-1], reach[1:])
            reach[1:] = np.maximum(reach[1:], reach[:-1])
        reach = np.moveaxis(reach, 0, axis)
    last = np.zeros(size + 1, np.int64)
    np.maximum.at(last, rows.ravel(), reach.ravel().repeat(rows.shape[1]))
    return np.maximum.accumulate(last[:-1])


def _with_pairs(last: Array, pairs: Array) -> Array:
    """`last`, as `Skyline` takes it, with further entries at these (row, column)."""
    last = last.copy()
    np.maximum.at(last, pairs[1], pairs[0])
    return np.maximum.accumulate(last)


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
