"""How well a model's map fits, measured at every node of the mesh's boundary and at every point of the target."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import connected_pieces, rim
from dolfinx_grr.matching.matches import Distances
from dolfinx_grr.matching.planar.chains import segments_of
from dolfinx_grr.matching.planar.tracing import trace
from dolfinx_grr.matching.surface import surface_of
from dolfinx_grr.reduction.sites import lifted
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.shape import Shape

# As in `register`: nodes over gaps in a scan are forgiven if this share of all has a partner.
_COVERED = 0.7
# Between the points of a cloud, the curve or surface through them is a guess, and the model's may be the better one.
# They may differ by this part of the distance to the nearest point.
_GUESS = 0.25


def audit(setup: MeshSetup, map: Map, target: Shape) -> tuple[Distances, int]:
    """The distances in the user's units, and the number of outliers in the target. It does not communicate."""
    frame, motion = setup.frame, setup.inward(map)
    moved = Shape(motion(setup.boundary.points), setup.boundary.facets)
    goal = Shape(frame.inward(target.points), target.facets)
    nodes, to_target, outliers, noise = _project(moved, goal)
    points = goal.points[~outliers]
    guessed = _GUESS * Locator(points).closest(nodes).distance * (goal.facets is None)
    near = Locator(moved.points, moved.facets).closest(points)
    # Between its nodes the mesh is straight, and no map can help that.
    sags = 1.5 * lengths(lifted(moved, near.facet, near.weights)[0] - near.point)
    residuals = [
        (to_target - guessed).max() - 2 * noise,
        (near.distance - sags).max() - (1 + np.sqrt(2 * np.log(len(points)))) * noise,
    ]
    return Distances(to_target.max(), near.distance.max(), max(*residuals, 0)).scaled(frame.scale), int(outliers.sum())


def _project(boundary: Shape, target: Shape) -> tuple[Array, Array, Array, float]:
    """The nodes that have a partner and their distances from the target; its outliers and its noise."""
    assert boundary.facets is not None
    nodes = boundary.points
    if target.dim == 2:
        arcs = len(rim(boundary.facets)) // 2
        outline = trace(target, int(connected_pieces(boundary.facets).max()) + 1 - arcs, arcs)
        return nodes, Locator(*segments_of(outline.curves)).closest(nodes).distance, outline.outliers, outline.noise
    surface = surface_of(target)
    feet, _, found = surface.project(nodes)
    found |= found.mean() < _COVERED
    return nodes[found], lengths(feet - nodes)[found], surface.outliers, surface.noise
