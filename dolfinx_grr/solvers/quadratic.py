"""The quadratic program of one SQP step: min ½ dᵀ H d + gᵀ d with |miss + E d|_∞ ≤ radius.

It is solved by Mehrotra's interior-point method, whose linear systems are condensed onto the constraint rows when
these are few.

The library PIQP finds the same steps, but in its fastest form takes 1.2 to 4 times as long for a further shape in 2D
and 2 to 9.5 times in 3D (benchmarks/bench_quadratic.py). We keep one factor of H for all shapes and steps,
use its band, and factor uncoupled components apart. The one form that comes close also needs independent rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.cholesky import Blocks, factorize, solve
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.table import Table

# More rows than this are never condensed: their matrix is dense.
_CONDENSED_ROWS = 1500
# Nor are more than this part of the unknowns: the condensed matrix would be no smaller, and close to singular.
_CONDENSED_PART = 0.8
# The most iterations. An infeasible program shows itself by a run of very short steps.
_ITERATIONS, _SHORT_STEP, _SHORT_STEPS = 60, 1e-3, 5
# Each round of the method of multipliers gains several digits.
_MULTIPLIER_ROUNDS = 8
# From more than this many radii outside the constraints, the interior-point method takes only short steps.
_FAR = 30
# How far towards the boundary a step may go.
_FRACTION = 0.995

# Takes q to the changes (Δλ, E Δd, Δd) with H Δd + Eᵀ Δλ = 0 and Θ Δλ - E Δd = q.
# Where the system is condensed, Δd is returned as 0 and found once, at the end, from the sum of the Δλ.
type NewtonSolver = Callable[[Array], tuple[Array, Array, Array | float]]


@dataclass(frozen=True, eq=False)
class Step:
    """A change `d` of the coefficients, and the Lagrange multiplier of each constraint row."""

    d: Array
    multipliers: Array


def _factor(matrix: Matrix, groups: list[Array]) -> Blocks:
    """Of a matrix that does not couple the unknowns of different `groups`."""
    return Blocks([(group, factorize(matrix if len(groups) == 1 else matrix[group][:, group])) for group in groups])


def _components(metric: Matrix, dim: int) -> list[Array]:
    """Up to `dim` groups of unknowns that the matrix does not couple. Three equal ones save 8/9 of the work."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(sparse.csr_array(metric != 0), directed=False)
    # The largest components get a group each. The last group also takes the rest, such as rows that are zero.
    place = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return [np.flatnonzero(np.minimum(place[labels], dim - 1) == k) for k in range(min(count, dim))]


class QuadraticProgram:
    """The metric H and the rows E, factored for any number of gradients and misses.

    Rows may be zero or depend on each other. With `split`, uncoupled components are looked for and factored apart.
    """

    def __init__(self, metric: Matrix, table: Table, split: bool = False) -> None:
        self.metric, self.table, rows = metric, table, table.matrix
        self.count, self.dim = rows.shape[0], table.apply(np.zeros(rows.shape[1])).shape[1]
        condensed = self.count <= min(_CONDENSED_PART * rows.shape[1], _CONDENSED_ROWS)
        self._unknowns = [np.arange(rows.shape[1])]
        if split:
            # Eᵀ W E joins H unless the system is condensed. Rotated rows couple components there, though not in EᵀE.
            self._unknowns = _components(metric if condensed else abs(metric) + abs(rows).T @ abs(rows), self.dim)
        self.factor = _factor(metric, self._unknowns)
        # The size of a miss that a unit force causes, if only the nearest functions give way.
        self.compliance = float((rows * rows).sum() / metric.diagonal().sum()) or 1.0
        self._schur = None
        if condensed:
            half = self.factor.forward(rows.T.toarray() if sparse.issparse(rows) else rows.T)
            self._schur = half.T @ half
            self._rows = _components(self._schur, self.dim) if split else [np.arange(self.count)]

    def solve(self, gradient: Array, miss: Array, radius: float, multipliers: Array, gap: float) -> Step:
        """Go from a guess at the `multipliers` until the duality gap is below `gap`.

        The caller checks the step: if there is no feasible one, it is where the method gave up.
        """
        d = -solve(self.factor, gradient + self._adjoint(multipliers))
        y = miss + self._apply(d)
        change, motion = (
            self._solve_equations(y) if radius == 0 else self._solve_inequalities(y, radius, multipliers, gap)
        )
        return Step(d + self._motion(change, motion), multipliers + change)

    def least_squares(self, miss: Array) -> Array:
        """A smooth step that removes what can be removed of the miss."""
        change, _, motion = self._newton(np.full(self.count, 1e-6 * self.compliance))(miss)
        return self._motion(change, motion)

    def _solve_equations(self, y: Array) -> tuple[Array, Array | float]:
        """The method of multipliers, which does not mind rows that depend on each other."""
        newton, change = self._newton(np.zeros(self.count)), np.zeros(self.count)
        motion: Array | float = 0.0
        for _ in range(_MULTIPLIER_ROUNDS):
            forces, shift, moved = newton(y)
            change, y, motion = change + forces, y + shift, motion + moved
        return change, motion

    def _solve_inequalities(self, y: Array, radius: float, start: Array, gap: float) -> tuple[Array, Array | float]:
        """The slacks s = radius ∓ y and their multipliers z have a row for each side, and λ = z₊ - z₋."""
        side, multipliers = np.array([[1.0], [-1.0]]), start
        motion: Array | float = 0.0
        if np.abs(y).max() > _FAR * radius:
            # A penalty brings the start near, and tells the size of the forces.
            forces, shift, motion = self._newton(np.full(self.count, self.compliance * radius / np.abs(y).max()))(y)
            multipliers, y = multipliers + forces, y + shift
        excess = max(np.abs(y).max() - radius, 0.01 * radius)
        force = np.abs(multipliers).mean() * min(1, excess / radius) or excess / self.compliance
        s, z = np.maximum(radius - side * y, 0) + excess, np.maximum(side * multipliers, 0) + force
        short_steps = 0
        for _ in range(_ITERATIONS):
            outside, mean = side * y + s - radius, np.vdot(s, z) / s.size
            if (mean * s.size <= gap and np.abs(y).max() <= radius * (1 + 1e-6)) or short_steps > _SHORT_STEPS:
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
            short_steps = short_steps + 1 if length < _SHORT_STEP else 0
            s, z, y = s + length * ds, z + length * dz, y + length * shift
            multipliers, motion = multipliers + length * forces, motion + length * moved
        return multipliers - start, motion

    def _newton(self, theta: Array) -> NewtonSolver:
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
