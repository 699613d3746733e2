"""Places where a map folds, or nearly does, between the nodes of valid cells.

The mesh barrier sees the map only at nodes. Where knots are as fine as the cells, which is at the boundary, the map
can pinch between them. A spring at such a place pulls ∇Φ towards the gradient of the cell. Unlike a barrier it is
convex, so it also undoes a fold.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import determinant
from dolfinx_grr.objectives.domains import Nodes
from dolfinx_grr.objectives.objective import Term
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.spaces.basis import Matrix, TensorBasis

# By dimension, the parts into which each edge of a simplex is cut for the search. Other cells are halved.
_PARTS = {2: 6, 3: 2}
# A map pinches where det ∇Φ is below this part of its cell's, and nearly folds below the second figure.
_PINCHED, _NEARLY_FOLDED = 0.2, 0.06
# A cell narrower than the knots is not searched if that ratio is within this factor of 1 at all its vertices.
_EVEN = 0.6
# At most so many places are added at a time, the worst first.
_MOST = 300
# A spring is as stiff as the barrier is on a cell of about twice the least distortion.
_STIFFNESS = 30.0
# The step of the differences that stand for ∇Φ, in units of the moving boundary's size: below any knot spacing.
_STEP = 1e-4


class Pinches(NamedTuple):
    """Places (n, d); their cells' gradients (n, d, d), a row for each axis; and the least ratio of determinants."""

    places: Array
    gradients: Array
    least: float

    @classmethod
    def none(cls, dim: int) -> "Pinches":
        return cls(np.empty((0, dim)), np.empty((0, dim, dim)), 1.0)

    @classmethod
    def find(cls, comm: MPI.Comm, basis: TensorBasis, coefficients: Array, nodes: Array, cells: Array) -> "Pinches":
        """Those of all ranks, where this rank's `cells` (cells, vertices) are rows of `nodes`. Collective."""
        dim, count = basis.dim, cells.shape[1]

        def jacobians(points: Array) -> Array:
            return determinant(
                [basis.evaluate(coefficients, points, k).T + np.eye(dim)[:, k, None] for k in range(dim)]
            )

        # The edges from a cell's first vertex, which Basix numbers 1, 2, 3 in a simplex and 1, 2, 4 in a cube.
        ends = 1 + np.arange(dim) if count == dim + 1 else 2 ** np.arange(dim)
        before, after = (
            x[cells[:, ends]] - x[cells[:, :1]] for x in (nodes, nodes + basis.evaluate(coefficients, nodes))
        )
        volumes = determinant(after.transpose(1, 2, 0)) / determinant(before.transpose(1, 2, 0))
        at_vertices = jacobians(nodes)[cells.T] / volumes
        searched = ((at_vertices < _EVEN) | (at_vertices > 1 / _EVEN)).any(axis=0)
        searched |= (np.abs(before) > [np.diff(axis.breaks).min() for axis in basis.axes]).any(axis=(1, 2))
        before, after, volumes = before[searched], after[searched], volumes[searched]
        parts = itertools.combinations_with_replacement(range(count), _PARTS[dim] if count == dim + 1 else 2)
        weights = (np.array(list(parts))[:, :, None] == np.arange(count)).mean(axis=1)
        points = (weights @ nodes[cells[searched]]).reshape(-1, dim)
        ratios = jacobians(points) / volumes.repeat(len(weights))
        rows = np.flatnonzero(ratios < _PINCHED)
        gradients = np.linalg.solve(before[rows // len(weights)], after[rows // len(weights)])
        ratios, points, gradients = (gather_all(comm, values) for values in (ratios[rows], points[rows], gradients))
        worst = np.argsort(ratios, kind="stable")[:_MOST]
        return cls(points[worst], gradients[worst], float(ratios.min(initial=_PINCHED)))

    @property
    def may_fold(self) -> bool:
        """Whether the map folds at a place that was searched, or may well do so beside it."""
        return self.least < _NEARLY_FOLDED

    def join(self, other: "Pinches") -> "Pinches":
        """A place that comes again gets a second spring."""
        return Pinches(
            np.vstack([self.places, other.places]), np.vstack([self.gradients, other.gradients]), other.least
        )


class Springs:
    """½ Σ k |∇Φ - F|² over some pinches, with the methods of an `Integral`. It counts as a part of the barrier `term`.

    Each has this `share` in the barrier's mean. Rank 0 has them all.
    """

    def __init__(self, comm: MPI.Comm, term: Term, pinches: Pinches, share: float) -> None:
        places, gradients, dim = pinches.places, pinches.gradients, pinches.places.shape[1]
        points = (places[:, None] + _STEP * np.eye(dim + 1, dim, -1)).reshape(-1, dim)
        self.term, self.domain = term, Nodes(comm, points, np.arange(len(points)).reshape(-1, dim + 1))
        one = np.kron(np.eye(dim, dim + 1, 1) - np.eye(dim + 1)[0], np.eye(dim)) / _STEP
        self._differences = sparse.kron(sparse.eye_array(len(places)), one, format="csr")
        self._wanted = (gradients - np.eye(dim)).ravel()
        stiffness = (comm.rank == 0) * _STIFFNESS * share / np.abs(np.linalg.det(gradients)) ** (2 / dim)
        self._stiffness = stiffness.repeat(dim * dim)

    def assemble(self) -> tuple[float, Array]:
        misses = self._differences @ self.domain.displacement.ravel() - self._wanted
        forces = self._stiffness * misses
        return float(forces @ misses) / 2, (forces @ self._differences).reshape(self.domain.points.shape)

    def metric(self) -> Matrix:
        return (self._differences.T @ sparse.diags_array(self._stiffness) @ self._differences).tocsr()

    hessian = metric
