"""A cheap elastic map of space: x + Σ c_j φ(|x − x_j|) plus an affine part.

It pays for bending, and for being no rotation locally, which keeps thin walls as thick as they are.
"""

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.matching.neighbours import SOURCE
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.native import kernel
from dolfinx_grr.parallel import by_rows, in_parts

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

        def bent(x: Array) -> tuple[Array]:
            return (np.vstack([self._kernel(x[rows]) @ c for rows in blocks(len(x), 256)]),)

        return points + by_rows(bent, points)[0] + points @ affine[:3] + affine[3]

    def fit(self, weights: Array, pulls: Array, gradients: Array, stiffness: float) -> tuple[Array, Array]:
        """Fit the displacements `pulls / weights`, in place. Returns the moved points and the gradients (n, 3, 3)."""
        share, size = stiffness / len(pulls), len(self._stiffness)

        def normal_equations(rows: slice) -> tuple[Array, Array, Array]:
            turns, least = nearest_rotations(gradients[rows])
            # Like rubber, the map stiffens where it is crushed. Else it would fold ahead of a hole that moves.
            hardening = (self._hardening[rows] + np.maximum(_CRUSHED / np.maximum(least, _CRUSHED / 6), 1) ** 4 - 1) / 2
            hard = np.flatnonzero(hardening > 0.1)
            turns -= np.eye(3)
            turns[hard] *= 1 + hardening[hard, None, None]
            scaled = self._values[rows] * np.sqrt(weights[rows])[:, None]
            extra = (self._slopes[:, rows][:, hard] * np.sqrt(share * hardening[hard])[:, None]).reshape(-1, size)
            load = (pulls[rows].T @ self._values[rows]).T + share * self._adjoint(rows, turns)
            return scaled.T @ scaled + extra.T @ extra, load, hardening

        systems, loads, hardenings = zip(*in_parts(normal_equations, len(pulls)), strict=True)
        self._hardening = np.concatenate(hardenings)
        system = sum(systems, stiffness * self._stiffness + 1e-10 * np.eye(size))
        self._coefficients = np.linalg.solve(system, sum(loads))
        moved, slopes = map(np.concatenate, zip(*in_parts(self._state, len(pulls)), strict=True))
        return moved, slopes

    def _state(self, rows: slice) -> tuple[Array, Array]:
        """Some moved points and their gradients. As ∇φ = (x − x_j) / φ, a table of 1 / φ does for all `_slopes`."""
        c, points = self._free @ self._coefficients[:-4], self._points[rows]
        sums = self._inverse[rows] @ np.hstack([c, (c[:, :, None] * self._centres[:, None]).reshape(-1, 9)])
        gradients = sums[:, :3, None] * points[:, None] - sums[:, 3:].reshape(-1, 3, 3) + self._coefficients[-4:-1].T
        return points + self._values[rows] @ self._coefficients, np.eye(3) + gradients

    def _adjoint(self, rows: slice, matrices: Array) -> Array:
        """The transpose of the displacement's gradients at some points, as a linear function of the coefficients."""
        moments = np.hstack([np.einsum("nik,nk->ni", matrices, self._points[rows]), matrices.reshape(-1, 9)])
        sums = (moments.T @ self._inverse[rows]).T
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
