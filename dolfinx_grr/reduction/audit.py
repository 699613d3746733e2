"""How well a model's map fits, measured at every node of the mesh's boundary."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.matches import Distances
from dolfinx_grr.matching.planar import PlanarMatcher
from dolfinx_grr.matching.sliding import SlidingMatcher
from dolfinx_grr.matching.surface import Surface
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.registrar import Registrar
from dolfinx_grr.shape import Shape

# As in `register`: nodes over gaps in a scan are forgiven if this share of all has a partner.
_COVERED = 0.7


def audit(registrar: Registrar, map: Map, target: Shape, miss: float, limit: float) -> tuple[Distances, int]:
    """The distances in the user's units, and the number of outliers in the target. It does not communicate.

    `miss` is what the online fit saw of the distance from the target, and `limit` the residual that is accepted.
    """
    frame = registrar.frame

    def motion(z: Array) -> Array:
        return frame.inward(map(frame.outward(z)))

    moved = Shape(motion(registrar.boundary.points), registrar.boundary.facets)
    goal = Shape(frame.inward(target.points), target.facets)
    if target.dim == 2:
        matcher = PlanarMatcher(moved, goal, (goal.points[:0], goal.points[:0]), False, limit / frame.scale)
        distances, outliers = matcher.distances(np.asarray), matcher.outliers
    else:
        surface = Surface.of(goal)
        feet, _, found = surface.project(moved.points)
        to_target = lengths(feet - moved.points)[found if found.mean() > _COVERED else slice(None)].max()
        from_target = Locator(moved.points, moved.facets).closest(goal.points[~surface.outliers]).distance.max()
        residual = max(to_target - 2 * surface.noise, miss / frame.scale)
        distances, outliers = Distances(to_target, from_target, residual), int(surface.outliers.sum())
    walls = [SlidingMatcher(wall, 1.0).distances(motion).residual for wall in registrar._curved]
    return distances._replace(residual=max([distances.residual, *walls])).scaled(frame.scale), outliers
