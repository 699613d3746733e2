"""A cheap elastic map of space: x + Σ c_j φ(|x − x_j|) plus an affine part.

It pays for bending, and for being no rotation locally, which keeps thin walls as thick as they are.
"""

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.matching.neighbours import SOURCE
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.native import kernel

# Lengths are in units of the size of the boundary.
# Centres x_j that are spread evenly, and the most that are added on edges.
_CENTRES, _EDGE_CENTRES = 220, 180
# φ(r) = −√(r² + ε²) with this ε is the kernel of the bending energy in space, rounded off to have a gradient.
_ROUNDING = 0.04
# Below this stretch the map hardens.
_CRUSHED = 0.7


class ElasticMap:
    """The map, known at `points`, with further centres among the points `detailed`."""

    def __init__(self, points: Array, detailed: Array) -> None:
        from scipy.linalg import null_space

        self._points = points
        self._centres = np.vstack([points[thin(points, _CENTRES)], detailed[thin(detailed, _EDGE_CENTRES)]])
        count = len(self._centres)
        # The kernel is an energy only for coefficients that no affine function sees.
        self._free = null_space(np.column_stack([self._centres, np.ones(count)]).T)
        values = self._kernel(points)
        self._values, self._inverse = np.column_stack([values @ self._free, points, np.ones(len(points))]), 1 / values
        self._slopes = np.empty((3, *self._values.shape))
        for k, slopes in enumerate(self._slopes):
            slopes[:, :-4] = (points[:, k, None] - self._centres[:, k]) * self._inverse @ self._free
            slopes[:, -4:] = np.eye(4)[k]
        self._stiffness = (self._slopes.mT @ self._slopes).sum(axis=0) / len(points)
        self._stiffness[:-4, :-4] += self._free.T @ self._kernel(self._centres) @ self._free
        self._coefficients, self._hardening = np.zeros((len(self._stiffness), 3)), np.zeros(len(points))

    def __call__(self, points: Array) -> Array:
        c, affine = self._free @ self._coefficients[:-4], self._coefficients[-4:]
        moves = [self._kernel(points[rows]) @ c for rows in blocks(len(points), 256)]
        return points + np.vstack(moves) + points @ affine[:3] + affine[3]

    def fit(self, weights: Array, pulls: Array, gradients: Array, stiffness: float) -> tuple[Array, Array]:
        """Fit the displacements `pulls / weights`, in place. Returns the moved points and the gradients (n, 3, 3)."""
        turns, least = nearest_rotations(gradients)
        # Like rubber, the map stiffens where it is crushed. Else it would fold ahead of a hole that moves.
        least = np.maximum(least, _CRUSHED / 6)
        self._hardening = (self._hardening + np.maximum(_CRUSHED / least, 1) ** 4 - 1) / 2
        share, hard = stiffness / len(pulls), np.flatnonzero(self._hardening > 0.1)
        turns -= np.eye(3)
        turns[hard] *= 1 + self._hardening[hard, None, None]
        load = self._values.T @ pulls + share * self._adjoint(turns)
        scaled = np.empty((len(pulls) + 3 * len(hard), len(load)))
        np.multiply(self._values, np.sqrt(weights)[:, None], out=scaled[: len(pulls)])
        extra = self._slopes[:, hard] * np.sqrt(share * self._hardening[hard])[:, None]
        scaled[len(pulls) :] = extra.reshape(-1, len(load))
        system = scaled.T @ scaled + stiffness * self._stiffness + 1e-10 * np.eye(len(load))
        self._coefficients = np.linalg.solve(system, load)
        return self._points + self._values @ self._coefficients, np.eye(3) + self._gradients()

    def _gradients(self) -> Array:
        """Of the displacement, (n, 3, 3). As ∇φ = (x − x_j) / φ, one table of 1 / φ does for all three `_slopes`."""
        c = self._free @ self._coefficients[:-4]
        sums = self._inverse @ np.hstack([c, (c[:, :, None] * self._centres[:, None]).reshape(-1, 9)])
        return sums[:, :3, None] * self._points[:, None] - sums[:, 3:].reshape(-1, 3, 3) + self._coefficients[-4:-1].T

    def _adjoint(self, matrices: Array) -> Array:
        """The transpose of `_gradients`, as a linear function of the coefficients."""
        sums = self._inverse.T @ np.hstack([np.einsum("nik,nk->ni", matrices, self._points), matrices.reshape(-1, 9)])
        c = sums[:, :3] - np.einsum("jik,jk->ji", sums[:, 3:].reshape(-1, 3, 3), self._centres)
        return np.vstack([self._free.T @ c, matrices.sum(axis=0).T, np.zeros(3)])

    def _kernel(self, points: Array) -> Array:
        from scipy.spatial.distance import cdist

        return -np.sqrt(cdist(points, self._centres, "sqeuclidean") + _ROUNDING**2)


def nearest_rotations(matrices: Array) -> tuple[Array, Array]:
    """The rotation nearest to each matrix (n, 3, 3), and its least singular value, negative if the matrix mirrors."""
    found = np.empty((len(matrices), 3, 3)), np.empty(len(matrices))
    kernel(SOURCE, "rotations")(len(matrices), doubles(matrices), *found)
    return found
