"""Closest points on a target, for source points that are near it already."""

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator, facet_normals
from dolfinx_grr.matching.matches import Distances, Matches
from dolfinx_grr.matching.planar.chains import segments_of
from dolfinx_grr.matching.planar.tracing import trace
from dolfinx_grr.matching.surface import Surface, surface_of
from dolfinx_grr.shape import Shape


class Projection:
    """A target of so many `pieces` as smooth curves or as a surface. With 0 pieces it stays a set of points.

    Attributes:
        points: The target's points without its outliers.
    """

    def __init__(self, source: Array, target: Shape, pieces: int) -> None:
        self._source, self.continuous = source, pieces > 0
        self._surface: Surface | None = None
        ignored = np.zeros(len(target.points), bool)
        if self.continuous and target.dim == 3:
            self._surface = surface_of(target)
            ignored = self._surface.outliers
        elif self.continuous:
            try:
                outline = trace(target, pieces)
            except InputError as as_loops:
                try:
                    outline = trace(target, 0, pieces)
                except InputError:
                    raise as_loops from None
            self._locator, ignored = Locator(*segments_of(outline.curves)), outline.outliers
        else:
            self._locator = Locator(target.points)
        self.points, self.outliers = target.points[~ignored], int(ignored.sum())

    def at(self, moved: Array) -> Matches:
        """The closest points to the moved source points. Over a gap in the target, a point keeps its place."""
        count = len(moved)
        if self._surface is not None:
            feet, normals, found = self._surface.project(moved)
            feet = np.where(found[:, None], feet, moved)
        else:
            near, facets = self._locator.closest(moved), self._locator.facets
            feet = near.point
            normals = np.zeros_like(feet) if facets is None else facet_normals(self._locator.points, facets[near.facet])
        return Matches(self._source, feet, normals, np.full(count, 1 / count), np.zeros(count), np.zeros(count))

    def distances(self, motion: Motion) -> Distances:
        """The gaps between the source points explain up to their own width of the distance from the target."""
        from scipy.spatial import KDTree

        moved = motion(self._source)
        to_target = float(lengths(self.at(moved).target - moved).max())
        tree = KDTree(moved)
        distance, nearest = tree.query(self.points)
        gaps = tree.query(moved, [min(len(moved), 2 * moved.shape[1] - 1)])[0][:, 0]
        return Distances(to_target, float(distance.max()), max(to_target, float((distance - gaps[nearest]).max())))
