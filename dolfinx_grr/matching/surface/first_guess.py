"""A first guess of where the nodes of a 3D boundary go: coherent point drift, with corners and edges put right."""

from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import rim
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.cpd import coherent_point_drift
from dolfinx_grr.matching.surface.base import Surface
from dolfinx_grr.matching.surface.edges import feature_edges
from dolfinx_grr.matching.thinning import thin

# Lengths are in units of the size of the boundary.
# The drift: points on each side, and its β and λ. It is stiff, for the closest-point rounds will do the rest.
_POINTS, _BETA, _LAMBDA = 700, 0.3, 300.0
# The drift leaves corners and edges behind by at most this much.
_REACH = 0.25
# This near to a sharp edge, or to a rim that walls hold, the drift is not to be trusted.
_MARGIN = 0.08


class Guess(NamedTuple):
    """Where each node may go (n, 3), the nodes for which that is worth fitting, and those that sit on a corner."""

    places: Array
    trusted: Array
    corners: Array


def first_guess(
    nodes: Array, facets: Array, surface: Surface, samples: Array, pose: Similarity, moved: Array | None = None
) -> Guess:
    """`pose` carries the nodes roughly onto the surface, on which `samples` lie evenly. `moved` nodes need no drift."""
    back, even = pose.inverse(), thin(nodes, _POINTS)
    goal = back(samples[thin(samples, _POINTS)])
    if moved is None:
        drift = coherent_point_drift(nodes[even], goal, beta=_BETA, lam=_LAMBDA, tolerance=1e-2, rank=100)
        places = nodes + drift(nodes)
    else:
        places = back(moved)
    edges, corners = feature_edges(nodes, facets)
    held, sharp = rim(facets), np.unique(edges)
    if len(sharp) and len(surface.creases.points):
        corners, tips = _pair_corners(places, np.setdiff1d(corners, held), back(surface.creases.corners))
        if len(corners):
            pull = 1 / (lengths(nodes[:, None] - nodes[corners]) + 1e-9) ** 2
            places = places + pull @ (tips - places[corners]) / (pull.sum(axis=1) + _REACH**-2 / 4)[:, None]
        near = Locator(back(surface.creases.points), surface.creases.segments).closest(places[sharp])
        sharp = sharp[near.distance < _REACH / 2]
        places[sharp], places[corners] = near.point[near.distance < _REACH / 2], tips
        sharp = np.setdiff1d(np.union1d(sharp, corners), held)
    else:
        sharp = corners = np.empty(0, int)
    if len(doubtful := np.union1d(sharp, held)):
        far = Locator(nodes[doubtful]).closest(nodes[even]).distance > _MARGIN
        even = even[far] if far.any() or len(sharp) else even
    return Guess(pose(places), np.union1d(even, sharp), corners)


def _pair_corners(places: Array, corners: Array, tips: Array) -> tuple[Array, Array]:
    """The corner nodes and the target's corners that are nearest to each other."""
    if len(corners) == 0 or len(tips) == 0:
        return corners[:0], np.empty((0, 3))
    there, here = Locator(tips).closest(places[corners]), Locator(places[corners]).closest(tips)
    mutual = (here.facet[there.facet] == np.arange(len(corners))) & (there.distance < _REACH)
    return corners[mutual], there.point[mutual]
