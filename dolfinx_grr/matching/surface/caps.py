"""A face that closes an opening of the target keeps its form, so that a flat inlet stays flat."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.surface.skin import MovedSkin, Pulls, Skin
from dolfinx_grr.matching.surface.triangulation import circle_of
from dolfinx_grr.matching.thinning import thin

# The most nodes of a cap that are pulled, and of its rim that they follow.
_MOST = 300


class Cap:
    """The triangles `facets` between `nodes`. Their heights over the rim's plane keep in proportion to its radius."""

    def __init__(self, nodes: Array, facets: Array) -> None:
        self._skin = skin = Skin(nodes, facets)
        rim = np.unique(skin.mesh.sides[skin.mesh.on_rim])
        self._rim, self._inner = (rows[thin(nodes[rows], _MOST)] for rows in (rim, np.setdiff1d(facets, rim)))
        # A warped rim passes its heights on by Shepard's weights.
        weights = lengths(nodes[self._inner, None] - nodes[self._rim]) ** -3.0
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._heights, _, self._radius = self._measure(nodes)

    def pulls(self, points: Array, scale: float) -> Pulls:
        """Those on the inner nodes at `points` (n, 3), which are `scale` times as large. They never count as a miss."""
        heights, normal, radius = self._measure(points)
        moves, inner = self._heights * radius / self._radius - heights, self._inner
        normals = np.tile(normal, (len(inner), 1))
        feet = points[inner] + moves[:, None] * normals
        return MovedSkin(self._skin, points, scale).pulls_at_nodes(inner, feet, normals, slack=scale)

    def _measure(self, points: Array) -> tuple[Array, Array, float]:
        """The heights of the inner nodes, the direction in which they count, and the radius of the rim."""
        _, radius, normal = circle_of(points, self._skin.mesh.sides[self._skin.mesh.on_rim])
        return (points[self._inner] - self._weights @ points[self._rim]) @ normal, normal, radius
