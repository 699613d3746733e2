"""Empirical quadrature: a few cells, with positive weights, whose sum stands in for the sum over a mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.parallel import collective, gather_all, on_root, reduce_all

# Cells whose contributions are looked at together.
_BLOCK = 8192
# Cells drawn into the pool in a round. Neighbours contribute nearly alike, so a few thousand serve on any mesh.
_DRAWN = 2000
# Each round passes over the mesh once. Smooth contributions need one to three.
_ROUNDS = 30
# Rows are compressed to this fraction of the tolerance, since large weights magnify what is dropped.
_COMPRESSION = 1e-3
# A unit column that adds less than this to the span of the chosen ones adds only rounding.
_INDEPENDENT = 1e-12


@dataclass(frozen=True, eq=False)
class Quadrature:
    """This rank's part of a rule.

    Attributes:
        cells: The chosen columns of this rank, ascending, shape (k,).
        weights: Their weights, all positive, shape (k,).
        error: |C w - C 1| / |C 1| over all ranks. It exceeds the tolerance only if that was out of reach.
    """

    cells: Array
    weights: Array
    error: float


def select_weights(
    comm: MPI.Comm,
    contributions: Array | Callable[[slice], Array],
    tolerance: float,
    *,
    keys: Array | None = None,
    max_cells: int | None = None,
    total: Array | None = None,
) -> Quadrature:
    """Find sparse weights w >= 0 with |C w - C 1| <= tolerance |C 1|. Collective.

    Greedy non-negative least squares runs on a pool of a few thousand columns, which is all that is gathered.
    While it falls short, the columns of the whole mesh that point along the residual refill the pool.

    Args:
        comm: The ranks that share the cells.
        contributions: C, shape (constraints, this rank's cells), with its rows scaled by how much they matter.
            For a table too large to hold, a function that returns the columns of a slice of cells without
            communicating; it needs `keys`.
        tolerance: The relative error to reach.
        keys: A distinct integer for each of this rank's cells. With `cell_keys(mesh)`, the same cells are tried
            under any partition.
        max_cells: Stop at this many cells in all, whatever the error.
        total: The sum over the whole mesh, the same on every rank, if the columns are only some of its cells.
            It takes the place of C 1.
    """
    with collective(comm):
        if not 0 < tolerance < 1:
            raise InputError(f"the quadrature's tolerance must lie between 0 and 1, not {tolerance}")
        if max_cells is not None and max_cells < 1:
            raise InputError(f"a quadrature needs at least one cell, not {max_cells}")
        table = _Table.of(contributions, keys)
        target, norms = table.survey()
    if len(set(comm.allgather(len(target)))) > 1:
        raise InputError("the contributions must have the same number of rows on every rank")
    target = reduce_all(comm, target) if total is None else total
    if keys is None:
        keys = np.arange(table.count) + sum(comm.allgather(table.count)[: comm.rank])
    keys = np.asarray(keys).astype(np.uint64)

    size = float(lengths(target))
    cells, weights, residual, scores = np.empty(0, dtype=np.intp), np.empty(0), target, norms
    for turn in range(_ROUNDS if size else 0):
        pool = np.union1d(cells, draw(comm, scores, uniform(keys, turn)))
        with collective(comm):
            columns = table.take(pool)
        start = np.zeros(len(pool))
        start[np.searchsorted(pool, cells)] = weights
        found = _solve_on_root(comm, columns, start, keys[pool], target, tolerance, max_cells)
        cells, weights = pool[found > 0], found[found > 0]
        before, residual = lengths(residual), target - reduce_all(comm, columns @ found)
        full = max_cells is not None and comm.allreduce(len(cells)) >= max_cells
        if full or not tolerance * size < lengths(residual) < before:
            break
        with collective(comm):
            scores = np.maximum(table.along(residual) / np.where(norms > 0, norms, 1), 0) ** 2
    return Quadrature(cells, weights, float(lengths(residual)) / size if size else 0.0)


@dataclass(frozen=True)
class _Table:
    """One rank's contributions, read a block at a time."""

    columns: Callable[[slice], Array]
    count: int

    @classmethod
    def of(cls, contributions: Array | Callable[[slice], Array], keys: Array | None) -> "_Table":
        if callable(contributions):
            if keys is None:
                raise InputError("contributions given by a function need `keys`, one for each cell")
            return cls(contributions, len(keys))
        table = np.asarray(contributions)
        if table.ndim != 2 or (keys is not None and len(keys) != table.shape[1]):
            raise InputError(f"the contributions need shape (constraints, cells) and a key a cell, not {table.shape}")
        return cls(lambda block: table[:, block], table.shape[1])

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for block in blocks(self.count, _BLOCK) if self.count else [slice(0, 0)]:
            yield block, np.asarray(self.columns(block), dtype=float)

    def survey(self) -> tuple[Array, Array]:
        """The sum of the columns, and their lengths."""
        sums, norms = zip(*((part.sum(axis=1), lengths(part.T)) for _, part in self._blocks()), strict=True)
        total = np.sum(sums, axis=0)
        if not np.isfinite(total).all():
            raise InputError(f"row {np.argmin(np.isfinite(total))} of the contributions is not finite")
        return total, np.concatenate(norms)

    def take(self, cells: Array) -> Array:
        return np.hstack(
            [part[:, cells[(b.start <= cells) & (cells < b.stop)] - b.start] for b, part in self._blocks()]
        )

    def along(self, direction: Array) -> Array:
        return np.concatenate([direction @ part for _, part in self._blocks()])


def draw(comm: MPI.Comm, scores: Array, chance: Array, count: int = _DRAWN) -> Array:
    """This rank's part of `count` cells, drawn without replacement with odds that follow their scores."""
    priority = scores / (1 - chance)
    best = np.sort(gather_all(comm, np.sort(priority)[-count:]))[-count:]
    return np.flatnonzero((priority >= best.min(initial=np.inf)) & (priority > 0))


def _solve_on_root(
    comm: MPI.Comm, columns: Array, start: Array, keys: Array, target: Array, tolerance: float, limit: int | None
) -> Array:
    """The weights of this rank's columns of the pool."""
    parts = comm.gather((columns.T, start, keys))

    def solve() -> list[Array]:
        assert parts is not None
        pool, weights, names = (np.concatenate(entries) for entries in zip(*parts, strict=True))
        order = np.argsort(names)
        norms = lengths(pool)[order]
        rows = _compress(np.vstack([pool[order] / norms[:, None], target / lengths(target)]), _COMPRESSION * tolerance)
        scale = norms / lengths(target)
        weights[order] = _greedy(rows[:-1], rows[-1], weights[order] * scale, tolerance, limit or len(pool)) / scale
        return np.split(weights, np.cumsum([len(part[1]) for part in parts])[:-1])

    return on_root(comm, solve)[comm.rank]


def _compress(vectors: Array, tolerance: float) -> Array:
    """Unit vectors (n, m) in coordinates of a subspace that holds each to `tolerance`, if that halves m."""
    rng, rank = np.random.default_rng(0), 64
    while 2 * rank <= min(vectors.shape):
        basis = np.linalg.qr(vectors.T @ rng.standard_normal((len(vectors), rank)))[0]
        compressed = vectors @ basis
        if lengths(vectors - compressed @ basis.T).max() <= tolerance:
            return compressed
        rank *= 2
    return vectors


def _greedy(vectors: Array, target: Array, start: Array, tolerance: float, limit: int) -> Array:
    """Lawson and Hanson's active-set method on the rows of `vectors`, stopped as soon as the tolerance is met."""
    from scipy.linalg import qr_delete, solve_triangular

    active = np.flatnonzero(start)
    weights, (q, r) = start[active], np.linalg.qr(vectors[active].T)
    # Adding and dropping ends by itself in exact arithmetic; the count guards against rounding.
    for _ in range(3 * len(vectors)):
        residual = target - weights @ vectors[active]
        if lengths(residual) <= (1 - 10 * _COMPRESSION) * tolerance or len(active) >= min(limit, len(target)):
            break
        slopes = vectors @ residual
        slopes[active] = 0
        best = int(np.argmax(slopes))
        inside = q.T @ vectors[best]
        outside = vectors[best] - q @ inside
        again = q.T @ outside
        inside, outside = inside + again, outside - q @ again
        if slopes[best] <= 0 or lengths(outside) < _INDEPENDENT:
            break
        q = np.column_stack([q, outside / lengths(outside)])
        r = np.block([[r, inside[:, None]], [np.zeros(len(r)), lengths(outside)]])
        active, weights = np.append(active, best), np.append(weights, 0.0)
        while ((trial := solve_triangular(r, q.T @ target, check_finite=False)) <= 0).any():
            falls = np.maximum(weights - trial, np.finfo(float).tiny)
            steps = np.divide(weights, falls, out=np.full(len(falls), np.inf), where=trial <= 0)
            first = int(np.argmin(steps))
            weights, active = np.delete(weights + steps[first] * (trial - weights), first), np.delete(active, first)
            q, r = qr_delete(q, r, first, which="col", check_finite=False)
            q, r = q[:, : len(active)], r[: len(active)]
        weights = trial
    found = np.zeros(len(vectors))
    found[active] = weights
    return found
