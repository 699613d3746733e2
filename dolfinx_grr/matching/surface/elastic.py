"""A cheap elastic map of space: x + Σ c_j φ(|x − x_j|) plus an affine part.

It pays for bending, and for being no rotation locally, which keeps thin walls as thick as they are.
"""

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.matching.thinning import thin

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
        self._values = self._tabulate(points)
        slopes = (points[:, None] - self._centres) / self._kernel(points)[:, :, None]
        self._slopes = np.array(
            [np.hstack([slopes[..., k] @ self._free, np.tile(np.eye(4)[k], (len(points), 1))]) for k in range(3)]
        )
        self._stiffness = (self._slopes.mT @ self._slopes).sum(axis=0) / len(points)
        self._stiffness[:-4, :-4] += self._free.T @ self._kernel(self._centres) @ self._free
        self._coefficients, self._hardening = np.zeros((len(self._stiffness), 3)), np.zeros(len(points))

    def __call__(self, points: Array) -> Array:
        moves = [self._tabulate(points[rows]) @ self._coefficients for rows in blocks(len(points), 2048)]
        return points + np.vstack(moves)

    def fit(self, weights: Array, pulls: Array, gradients: Array, stiffness: float) -> tuple[Array, Array]:
        """Fit the displacements `pulls / weights`, in place. Returns the moved points and the gradients (n, 3, 3)."""
        left, stretches, right = np.linalg.svd(gradients)
        left[:, :, 2] *= np.sign(np.linalg.det(gradients))[:, None]
        turns = (left @ right - np.eye(3)).transpose(2, 0, 1)
        # Like rubber, the map stiffens where it is crushed. Else it would fold ahead of a hole that moves.
        least = np.maximum(stretches[:, 2] * np.sign(np.linalg.det(gradients)), _CRUSHED / 6)
        self._hardening = (self._hardening + np.maximum(_CRUSHED / least, 1) ** 4 - 1) / 2
        share, hard = stiffness / len(pulls), np.flatnonzero(self._hardening > 0.1)
        extra = self._slopes[:, hard] * np.sqrt(self._hardening[hard])[:, None]
        turns[:, hard] *= 1 + self._hardening[hard, None]
        load = self._values.T @ pulls + share * (self._slopes.mT @ turns).sum(axis=0)
        scaled = self._values * np.sqrt(weights)[:, None]
        system = scaled.T @ scaled + stiffness * self._stiffness + 1e-10 * np.eye(len(load))
        self._coefficients = np.linalg.solve(system + share * (extra.mT @ extra).sum(axis=0), load)
        moved = self._points + self._values @ self._coefficients
        return moved, np.eye(3) + (self._slopes @ self._coefficients).transpose(1, 2, 0)

    def _kernel(self, points: Array) -> Array:
        from scipy.spatial.distance import cdist

        return -np.sqrt(cdist(points, self._centres, "sqeuclidean") + _ROUNDING**2)

    def _tabulate(self, points: Array) -> Array:
        return np.column_stack([self._kernel(points) @ self._free, points, np.ones(len(points))])
