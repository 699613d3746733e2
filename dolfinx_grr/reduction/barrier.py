"""The mesh barrier of a reduced space, on a few cells that empirical quadrature picks."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.geometry.vectors import adjugate
from dolfinx_grr.objectives.barriers import ExpMesh
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.reduction.quadrature import select_weights
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.validity.cells import Cells, mean_ratio

# The barrier of `register`, for its κ and its cap.
_TERM = next(term for _, term in Defaults().objective.terms if isinstance(term, ExpMesh))
# A flatter or inverted cell counts as one with this determinant, in units of |F|^d, so that q stays finite.
_FLATTEST = 1e-3
# The rule is fitted at this many shapes. Its candidates are an even draw of cells, and each shape's most distorted.
_SHAPES, _DRAWN, _STRAINED = 12, 2500, 40
# The barrier matters most outside the family, so the rule is also fitted at shapes exaggerated by this factor.
_BEYOND = 2.5
# The barrier only steers, so a rough rule serves.
_TOLERANCE, _MOST_CELLS = 0.01, {2: 60, 3: 200}


@dataclass(frozen=True, eq=False)
class ReducedBarrier:
    """`ExpMesh` as a weighted sum over some cells, with the distortion q taken at their centres.

    Attributes:
        slopes: The gradient F that each mode adds to each cell, shape (cells, d, d, M).
        weights: Shape (cells,).
    """

    slopes: Array
    weights: Array

    @classmethod
    def on(cls, modes: Modes, cells: Cells, z: Array, weights: Array) -> "ReducedBarrier":
        """On all of some `cells`, whose nodes are `z` in the frame's coordinates."""
        return cls(modes.slopes(cells, z), weights)

    @classmethod
    def reduced(cls, modes: Modes, cells: Cells, z: Array, family: Array) -> "ReducedBarrier":
        """A rule for the value and the gradient at the coefficients `family` (shapes, M). Its mean there is 1."""
        shapes = family[np.unique(np.linspace(0, len(family) - 1, _SHAPES).astype(int))]
        count = len(shapes)
        shapes = np.vstack(
            [shapes, family.mean(axis=0) + _BEYOND * (shapes - family.mean(axis=0)), _BEYOND * shapes[:3]]
        )
        part = min(1, _DRAWN / len(cells))
        shares = (uniform(np.arange(len(cells), dtype=np.uint64)) < part) / part
        for a in shapes:
            distortion = cells.distortion(z, z + modes.displacement(a, z))
            shares[np.argsort(distortion)[-_STRAINED:]] = 1
        pool = cls.on(modes, cells.select(shares > 0), z, shares[shares > 0])
        sizes, rows, totals = np.sqrt(np.mean(family**2, axis=0)), [], []
        for a in [*shapes[:count], *(a for a in shapes[count:] if not pool.folds(a))]:
            values, rates, _, steps, _ = pool._terms(a)
            forces = (rates[:, None] * steps * sizes).T
            totals.append(values.sum())
            # The forces of the cells may cancel, as they do at a minimum.
            strength = np.linalg.norm(forces.sum(axis=1)) + 0.1 * np.linalg.norm(forces, axis=0).sum()
            rows.append(np.vstack([values / totals[-1], forces / (strength + 1e-6 * totals[-1])]))
        rule = select_weights(MPI.COMM_SELF, np.vstack(rows), _TOLERANCE, max_cells=_MOST_CELLS[z.shape[1]])
        return cls(pool.slopes[rule.cells], pool.weights[rule.cells] * rule.weights / np.mean(totals[:count]))

    def value(self, a: Array) -> float:
        """Finite, but huge, if a cell is inverted."""
        return float(self._terms(a)[0].sum())

    def folds(self, a: Array) -> bool:
        """Whether one of the cells is inverted."""
        return bool((np.linalg.det(self._gradients(a)) <= 0).any())

    def linearized(self, a: Array) -> tuple[Array, Array]:
        """The gradient, and a stand-in for the Hessian that is never indefinite."""
        _, rates, bends, steps, stiffness = self._terms(a)
        rows = (self.slopes * np.sqrt(rates * stiffness)[:, None, None, None]).reshape(-1, len(a))
        return rates @ steps, steps.T * bends @ steps + rows.T @ rows

    def _gradients(self, a: Array) -> Array:
        return (self.slopes.reshape(-1, len(a)) @ a).reshape(self.slopes.shape[:3]) + np.eye(self.slopes.shape[1])

    def _terms(self, a: Array) -> tuple[Array, Array, Array, Array, Array]:
        """For each cell: its term, two derivatives of that in q, the gradient of q, and the size of q's Hessian."""
        F, dim = self._gradients(a), self.slopes.shape[1]
        cofactors = np.array(adjugate(F.T)).T
        squares = np.einsum("cij,cij->c", F, F)
        det = np.maximum(np.einsum("cij,cij->c", F, cofactors) / dim, _FLATTEST * squares ** (dim / 2))
        q = mean_ratio(det, squares, dim) ** -2
        by_gradient = F * (4 * q / squares)[:, None, None] - cofactors * (4 / dim * q / det)[:, None, None]
        steps = (by_gradient.reshape(len(F), 1, -1) @ self.slopes.reshape(len(F), -1, len(a)))[:, 0]
        exponent = np.minimum(q - _TERM.kappa, _TERM.cap)
        bends, beyond = self.weights * np.exp(exponent), q - _TERM.kappa - exponent
        return bends * (1 + beyond + beyond**2 / 2), bends * (1 + beyond), bends, steps, 6 * q / squares
