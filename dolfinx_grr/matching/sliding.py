"""Keeping the nodes of a curved wall on that wall."""

import numpy as np

from dolfinx_grr.arrays import Motion, lengths, unit
from dolfinx_grr.geometry.distance import Locator, facet_measures, facet_normals
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.shape import Wall


class SlidingMatcher(Matcher):
    """Pairs the nodes of a smooth `wall` with the wall itself, rounded between its nodes. Each has the given weight."""

    def __init__(self, wall: Wall, weight: float) -> None:
        self._nodes, self._facets, self._weight = wall.points, wall.facets, weight
        self._locator = Locator(wall.points, wall.facets)
        corners, dim = wall.points[wall.facets], wall.dim
        measures = facet_measures(wall.points, wall.facets)
        # These weights give the exact normal at a node of a circle or a sphere (Max 1999).
        squares = lengths(np.roll(corners, -1, axis=1) - corners) ** 2
        weights = measures[:, None] / (squares if dim == 2 else squares * np.roll(squares, 1, axis=1))
        normals = np.zeros_like(wall.points)
        np.add.at(normals, wall.facets, weights[:, :, None] * facet_normals(wall.points, wall.facets)[:, None])
        self._normals, self._spacing = unit(normals), np.empty(len(wall.points))
        self._spacing[wall.facets] = (measures ** (1 / (dim - 1)))[:, None]

    def first(self) -> Matches:
        return self.match(np.asarray)

    def match(self, motion: Motion) -> Matches:
        near = self._locator.closest(motion(self._nodes))
        corners = self._facets[near.facet]
        normals = self._normals[corners]
        # Half way from the facet to the tangent planes of its corners, the wall is met to second order.
        heights = np.einsum("nki,nki->nk", self._nodes[corners] - near.point[:, None], normals)
        feet = near.point + np.einsum("nk,nki->ni", near.weights * heights, normals) / 2
        across, zeros = unit(np.einsum("nk,nki->ni", near.weights, normals)), np.zeros(len(feet))
        return Matches(self._nodes, feet, across, zeros + self._weight, self._spacing, zeros)

    def distances(self, motion: Motion) -> Distances:
        return Distances(0.0, 0.0, float(self.match(motion).misses(motion(self._nodes)).max()))
