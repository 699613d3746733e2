"""The expectation step of coherent point drift: which centre of a Gaussian mixture each target point came from."""

from collections.abc import Iterator

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths

# Entries in one block of a table of pairs: it stays in cache. Problems of one block are solved exactly.
BLOCK = 2**17
# Among points that are about σ apart or more, this many centres hold nearly all of a Gaussian's weight.
_NEIGHBOURS = 20


def posterior(moved: Array, target: Array, variance: float, w: float = 0.0) -> tuple[Array, Array, Array]:
    """The E-step: P1 (n,), Pᵀ1 (q,) and PY (n, d), where P[i, j] is the chance that target j came from `moved` i.

    Exact, in flat memory and time n q. The outliers' density is the paper's 1 / q, in the caller's units.
    """
    origin = moved.mean(axis=0)
    mixture = Mixture(np.ones(len(moved)), target - origin, np.ones(len(target)), truncated=False)
    uniform = outlier_term(w, len(moved), len(target), variance, moved.shape[1])
    p1, pt1, py, _ = mixture.expect(moved - origin, variance, uniform)
    return p1, pt1, py + p1[:, None] * origin


def outlier_term(w: float, sources: int, targets: int, variance: float, dim: int) -> float:
    """The outliers' term c in the denominator of the posterior."""
    return w / (1 - w) * sources / targets * (2 * np.pi * variance) ** (dim / 2)


class Mixture:
    """E-steps between centres of given masses and data of given counts. Keeps neighbours from step to step."""

    def __init__(self, masses: Array, data: Array, counts: Array, truncated: bool) -> None:
        self.masses, self.data, self.counts = masses, data, counts
        self.truncated = truncated and len(masses) > _NEIGHBOURS
        self.moments = np.column_stack([data, np.ones(len(data))])
        self.searched: Array | None = None

    def expect(self, moved: Array, variance: float, uniform: float) -> tuple[Array, Array, Array, float]:
        """P1, Pᵀ1, PY, and the largest distance from a datum to the centres."""
        sums, pt1, gap = np.zeros((len(moved), moved.shape[1] + 1)), np.empty(len(self.data)), 0.0
        for rows, table in self._squared_distances(moved, variance):
            # Measured from the nearest centre, so that a far datum does not underflow to 0 / 0.
            nearest = table.min(axis=0)
            table -= nearest
            table *= -0.5 / variance
            np.exp(np.maximum(table, -60, out=table), out=table)
            total = np.einsum("kq,kq->q", table, self.masses[self.near]) if self.truncated else self.masses @ table
            share = self.counts[rows] / (total + uniform * np.exp(np.minimum(nearest / (2 * variance), 600)))
            pt1[rows] = share * total
            moments = share[:, None] * self.moments[rows]
            if self.truncated:
                self.pattern.data = table.T.ravel()
                sums += self.pattern @ moments
            else:
                sums += table @ moments
            gap = max(gap, nearest.max())
        sums *= self.masses[:, None]
        return sums[:, -1], pt1, sums[:, :-1], np.sqrt(gap)

    def _squared_distances(self, moved: Array, variance: float) -> Iterator[tuple[slice, Array]]:
        """Tables with a column for each datum, and a row for each centre or for each of the datum's neighbours."""
        from scipy.sparse import csc_array
        from scipy.spatial import KDTree
        from scipy.spatial.distance import cdist

        if not self.truncated:
            for rows in blocks(len(self.data), max(BLOCK // len(moved), 1)):
                yield rows, cdist(moved, self.data[rows], "sqeuclidean")
            return
        # Neighbours reach out to several σ, so a move of less than one σ changes only those of little weight.
        if self.searched is None or np.quantile(lengths(moved - self.searched), 0.99) > np.sqrt(variance):
            near = KDTree(moved, balanced_tree=False).query(self.data, _NEIGHBOURS)[1]
            starts = np.arange(len(near) + 1) * _NEIGHBOURS
            self.pattern = csc_array((np.ones(near.size), near.ravel(), starts), shape=(len(moved), len(near)))
            self.searched, self.near = moved, near.T.copy()
        table = np.zeros(self.near.shape)
        for centre, datum in zip(moved.T.copy(), self.data.T.copy(), strict=True):
            offset = centre[self.near]
            offset -= datum
            table += np.square(offset, out=offset)
        yield slice(None), table
