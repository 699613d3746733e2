"""Thin walls and sharp edges that a bare cloud is too coarse to show on its own.

A patch that is fitted to such a cloud mixes the two sides of the wall. The mesh knows both sides, so there each point
of the cloud pulls on the side that is nearest, and a thin edge goes as far out as the cloud does.
"""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.surface.base import Surface
from dolfinx_grr.matching.surface.outermost import FEWEST, Outermost
from dolfinx_grr.matching.surface.skin import MovedSkin, Pulls
from dolfinx_grr.matching.surface.triangulation import FOLDED
from dolfinx_grr.matching.thinning import scatter

# The radius of a cloud's patches, in units of the spacing of its points.
_PATCH = 2.6
# A patch cannot follow a surface that turns by more than 50° within it; so many points of the mesh are looked at.
_TURNING, _NEIGHBOURS = 0.64, 32
# If the cloud shows a crease beside this share of the mesh's, its patches keep the sides of those apart.
_RESOLVED = 0.9
# The most points of the cloud that pull.
_MOST = 4000
# A point that the patches reject is an outlier here only beyond this many times the typical height over the mesh.
_OUTLIER = 12.0


class ThinParts:
    """The `nodes` (n,) of a skin, as bool, at which a cloud of `given` points cannot be read without it.

    Attributes:
        outliers: Which of the given points are ignored, here or by the surface elsewhere.
    """

    def __init__(self, moved: MovedSkin, nodes: Array, surface: Surface, given: Array, rims: Array) -> None:
        self.nodes, self._noise, self._radius = nodes, surface.noise, _PATCH * surface.spacing
        near = moved.locator.closest(given)
        inside = (moved.between(nodes.astype(float), near) > 0.01) & (near.distance < 2 * self._radius)
        heights = np.abs(moved.heights(given, near)[0])
        limit = _OUTLIER * np.median(heights[inside]) + 0.1 * self._radius if inside.any() else 0
        self.outliers = surface.outliers & ~(inside & (heights < limit))
        self._all = given[inside & ~self.outliers]
        self._points = self._all[scatter(self._all, _MOST)] if len(self._all) else self._all
        self._outermost = Outermost(moved, nodes, rims, self._all, self._radius, self._noise)

    @classmethod
    def of(cls, moved: MovedSkin, surface: Surface, given: Array, open_ended: Array) -> "ThinParts | None":
        """Those of a skin that lies near the cloud, or None. Its rims at the nodes `open_ended` go to the cloud's."""
        skin, radius = moved.skin, _PATCH * surface.spacing
        points, normals = moved.mesh.spread(int(np.clip(moved.mesh.areas.sum() / surface.spacing**2, 100, 30_000)))
        index = PointTree(points).query(moved.points[skin.owners], _NEIGHBOURS, distance_upper_bound=1.2 * radius)[1]
        cosines = np.einsum("nki,ni->nk", normals[index % len(points)], moved.normals)
        least = np.where(index < len(points), cosines, 1).min(axis=1)
        turning = skin.sharp | (least < _TURNING)
        if skin.sharp.any() and len(surface.creases.points):
            beside = Locator(surface.creases.points).closest(moved.points[skin.owners]).distance < 2 * radius
            if beside[skin.sharp].mean() > _RESOLVED:
                turning &= ~beside | (least < FOLDED)
        unclear = np.bincount(skin.owners, turning) > 0
        rims = np.flatnonzero(skin.mesh.on_rim & open_ended[skin.mesh.sides].any(axis=1))
        unclear[skin.mesh.sides[rims]] = True
        parts = cls(moved, unclear, surface, given, rims) if unclear.any() else None
        return parts if parts is not None and len(parts._points) >= FEWEST else None

    def pulls(self, moved: MovedSkin) -> Pulls:
        """Those of the cloud's points on the sides, and those on the thin edges."""
        near = moved.locator.closest(self._points)
        heights, normals = moved.heights(self._points, near)
        # The sag of a facet is known only roughly, and a single point has all its noise.
        slack = moved.sags(moved.normals, near) / 2 + 4 * self._noise
        # A point past a sharp edge pulls the edge itself.
        past = (near.distance > 2 * np.abs(heights) + slack) & (near.weights.min(axis=1) < 1e-9)
        heights[past], normals[past] = near.distance[past], unit(self._points - near.point)[past]
        sides, share = moved.pulls_between(near, heights, normals, slack), min(self.nodes.sum() / len(heights), 1)
        return Pulls.join([sides._replace(weight=share * sides.weight), self._outermost.pulls(moved)[1]])

    def distances(self, moved: MovedSkin) -> tuple[Array, Array]:
        """For each of the `nodes` its distance from the cloud, and whether any point is near."""
        nearest = Locator(self._all).closest(moved.points[self.nodes])
        found = nearest.distance < self._radius
        near = moved.locator.closest(nearest.point)
        distances = np.zeros(len(self.nodes))
        heights = np.maximum(np.abs(moved.heights(nearest.point, near)[0]) - 2 * self._noise, 0)
        distances[self.nodes] = np.where(found, np.minimum(heights, nearest.distance), nearest.distance)
        ends, pulls = self._outermost.pulls(moved)
        np.maximum.at(distances, ends.ravel(), lengths(pulls.offset).repeat(2))
        return distances[self.nodes], found
