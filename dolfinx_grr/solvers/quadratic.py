"""The quadratic programme of one constrained Newton step: min ½ dᵀ H d + gᵀ d with |miss + E d|_∞ ≤ radius.

It is solved by Mehrotra's interior-point method, whose linear systems are condensed onto the constraint rows when
these are few. PDIPM factors the whole KKT matrix instead.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.cholesky import Blocks, Cholesky, solve
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.table import Table

# More rows than this are never condensed: their matrix is dense.
_CONDENSED_ROWS = 1500
_ITERATIONS = 60
# How far towards the boundary a step may go.
_FRACTION = 0.995

# Takes q to the changes (Δλ, E Δd, Δd) with H Δd + Eᵀ Δλ = 0 and Θ Δλ - E Δd = q. Condensed, Δd is left for later.
type Newton = Callable[[Array], tuple[Array, Array, Array | float]]


@dataclass(frozen=True, eq=False)
class Step:
    """A step and the multipliers that go with it."""

    d: Array
    multipliers: Array


def _factor(matrix: Matrix, groups: list[Array]) -> Blocks:
    """Of a matrix that does not couple the unknowns of different `groups`."""
    return Blocks([(group, Cholesky(matrix if len(groups) == 1 else matrix[group][:, group])) for group in groups])


def _components(metric: Matrix, dim: int) -> list[Array]:
    """The unknowns of each component, if the metric keeps them apart as H² does. In 3D that saves 8/9 of the work."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(sparse.csr_array(metric != 0), directed=False)
    return [np.flatnonzero(labels == k) for k in range(count)] if count == dim else [np.arange(len(labels))]


class Programme:
    """The metric H and the rows E, factored for any number of gradients and misses.

    H must have an entry wherever EᵀE has one. With `split`, the components are looked for and factored apart.
    """

    def __init__(self, metric: Matrix, table: Table, split: bool = False) -> None:
        self.metric, self.table, rows = metric, table, table.matrix
        self.count, self.dim = rows.shape[0], table.apply(np.zeros(rows.shape[1])).shape[1]
        self._unknowns = _components(metric, self.dim) if split else [np.arange(rows.shape[1])]
        self.factor = _factor(metric, self._unknowns)
        # The size of a miss that a unit force causes, if only the nearest functions give way.
        self.compliance = float((rows * rows).sum() / metric.diagonal().sum()) or 1.0
        self._schur = None
        if self.count <= min(0.8 * rows.shape[1], _CONDENSED_ROWS):
            half = self.factor.forward(rows.T.toarray() if sparse.issparse(rows) else rows.T)
            self._schur = half.T @ half
            self._rows = _components(self._schur, self.dim) if split else [np.arange(self.count)]

    def solve(self, gradient: Array, miss: Array, radius: float, multipliers: Array, gap: float) -> Step:
        """Go from a guess at the `multipliers` until the duality gap is below `gap`.

        The caller checks the step: if there is no feasible one, it is where the method gave up.
        """
        d = -solve(self.factor, gradient + self._adjoint(multipliers))
        y = miss + self._apply(d)
        change, motion = self._equal(y) if radius == 0 else self._within(y, radius, multipliers, gap)
        return Step(d + self._motion(change, motion), multipliers + change)

    def least_squares(self, miss: Array) -> Array:
        """A smooth step that removes what can be removed of the miss."""
        change, _, motion = self._newton(np.full(self.count, 1e-6 * self.compliance))(miss)
        return self._motion(change, motion)

    def _equal(self, y: Array) -> tuple[Array, Array | float]:
        """The method of multipliers, which does not mind rows that depend on each other."""
        newton, change = self._newton(np.zeros(self.count)), np.zeros(self.count)
        motion: Array | float = 0.0
        for _ in range(8):
            forces, shift, moved = newton(y)
            change, y, motion = change + forces, y + shift, motion + moved
        return change, motion

    def _within(self, y: Array, radius: float, start: Array, gap: float) -> tuple[Array, Array | float]:
        """The slacks s = radius ∓ y and their multipliers z have a row for each side, and λ = z₊ - z₋."""
        side, multipliers = np.array([[1.0], [-1.0]]), start
        motion: Array | float = 0.0
        if np.abs(y).max() > 30 * radius:
            # From far outside, the iteration crawls. A penalty brings it near, and tells the size of the forces.
            forces, shift, motion = self._newton(np.full(self.count, self.compliance * radius / np.abs(y).max()))(y)
            multipliers, y = multipliers + forces, y + shift
        excess = max(np.abs(y).max() - radius, 0.01 * radius)
        force = np.abs(multipliers).mean() * min(1, excess / radius) or excess / self.compliance
        s, z = np.maximum(radius - side * y, 0) + excess, np.maximum(side * multipliers, 0) + force
        crawls = 0
        for _ in range(_ITERATIONS):
            outside, mean = side * y + s - radius, np.vdot(s, z) / s.size
            if (mean * s.size <= gap and np.abs(y).max() <= radius * (1 + 1e-6)) or crawls > 5:
                break
            weight = (z / s).sum(axis=0)
            newton, centring = self._newton(1 / weight), np.zeros_like(s)
            for corrected in (False, True):
                pull = (centring + z * outside) / s
                forces, shift, moved = newton((pull[0] - pull[1] - multipliers) / weight)
                ds = -outside - side * shift
                dz = (centring - z * ds) / s - z
                length = _FRACTION / max(_FRACTION, (-ds / s).max(), (-dz / z).max())
                if not corrected:
                    reached = np.vdot(s + length * ds, z + length * dz) / s.size
                    centring = max(mean * min(1, reached / mean) ** 3, 0.1 * gap / s.size) - length * ds * dz
            crawls = crawls + 1 if length < 1e-3 else 0
            s, z, y = s + length * ds, z + length * dz, y + length * shift
            multipliers, motion = multipliers + length * forces, motion + length * moved
        return multipliers - start, motion

    def _newton(self, theta: Array) -> Newton:
        if (schur := self._schur) is not None:
            matrix = schur.copy()
            matrix[np.diag_indices(self.count)] += theta + 1e-14 * self.compliance
            factor = _factor(matrix, self._rows)
            return lambda q: (forces := solve(factor, q), -(schur @ forces), 0.0)
        # Stiffer springs than these would leave nothing of H in the sum.
        weight = 1 / (theta + 1e-11 * self.compliance)
        factor = _factor(self.metric + self.table.pull(sparse.diags_array(weight, format="csr")), self._unknowns)

        def newton(q: Array) -> tuple[Array, Array, Array]:
            moved = -solve(factor, self._adjoint(weight * q))
            shift = self._apply(moved)
            return weight * (q + shift), shift, moved

        return newton

    def _motion(self, change: Array, motion: Array | float) -> Array:
        return np.asarray(motion) if self._schur is None else -solve(self.factor, self._adjoint(change))

    def _apply(self, d: Array) -> Array:
        return self.table.apply(d).ravel()

    def _adjoint(self, forces: Array) -> Array:
        return self.table.adjoint(forces.reshape(-1, self.dim))
