"""Triangles that share their vertices: their edges, pieces and rims, and even points on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import facet_measures, facet_normals
from dolfinx_grr.geometry.graph import groups
from dolfinx_grr.matching.surface.graph import component_labels, hinges, orient

# The two sides of a thin edge have normals that differ by more than 120°.
FOLDED = -0.5
# Steps of the R2 sequence, which fills a square evenly at any length.
_STEPS = 1.324717957244746 ** -np.arange(1.0, 3.0)


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Triangles (m, 3) between `points` (n, 3), not all of which need be used.

    Side 3 f + k of triangle f runs from its corner k to the next. A hinge is an edge with exactly two sides.
    """

    points: Array
    facets: Array

    def __getitem__(self, rows: Array) -> "Triangulation":
        if rows.dtype == bool and rows.all():
            return self
        return Triangulation(self.points, self.facets[rows])

    @cached_property
    def areas(self) -> Array:
        return facet_measures(self.points, self.facets)

    @cached_property
    def normals(self) -> Array:
        return facet_normals(self.points, self.facets)

    @cached_property
    def centres(self) -> Array:
        return self.points.take(self.facets.T, axis=0).mean(axis=0)

    @property
    def centre(self) -> Array:
        """The centre of the whole area."""
        return centre_and_radius(self.centres, self.areas)[0]

    @cached_property
    def sides(self) -> Array:
        """The two ends of each side, shape (3 m, 2)."""
        return np.column_stack([self.facets.ravel(), np.roll(self.facets, -1, axis=1).ravel()])

    @cached_property
    def _hinges(self) -> tuple[Array, Array, Array]:
        return hinges(self.facets)

    @property
    def hinges(self) -> Array:
        """The two sides of each hinge, shape (h, 2)."""
        return self._hinges[0]

    @property
    def on_rim(self) -> Array:
        """Which sides have no neighbour, as bool (3 m,)."""
        return self._hinges[2].ravel()

    @property
    def folds(self) -> Array:
        """The hinges (k, 2) of thin edges, such as a trailing edge."""
        normals = self.normals.take(self.hinges // 3, axis=0)
        return self.hinges[np.einsum("hi,hi->h", normals[:, 0], normals[:, 1]) < FOLDED]

    @cached_property
    def pieces(self) -> Array:
        """The piece of each triangle. Hinges connect."""
        return self.regions(np.zeros(len(self.hinges), bool))

    def regions(self, cut: Array) -> Array:
        """The region of each triangle, counted from 0, when the hinges `cut` (h,) no longer connect."""
        return component_labels(self.hinges.compress(~cut, axis=0) // 3, len(self.facets))

    def borders(self, labels: Array) -> Array:
        """Which hinges lie between triangles of different `labels` (m,)."""
        return labels[self.hinges[:, 0] // 3] != labels[self.hinges[:, 1] // 3]

    def along(self, segments: Array) -> Array:
        """Which hinges are among the `segments` (s, 2)."""
        return np.isin(self.keys(self.sides.take(self.hinges[:, 0], axis=0)), self.keys(segments))

    def keys(self, segments: Array) -> Array:
        """A number for each segment, whichever way it runs."""
        return np.minimum(*segments.T).astype(np.int64) * len(self.points) + np.maximum(*segments.T)

    def fans(self, cut: Array) -> Array:
        """A number (m, 3) for each corner, shared around a vertex up to the hinges `cut`. Needs one orientation."""
        pairs = self.hinges.compress(~cut, axis=0)
        ends = pairs - pairs % 3 + (pairs + 1) % 3
        links = np.column_stack([pairs.ravel(), ends[:, ::-1].ravel()])
        same = self.facets.ravel()[links[:, 0]] == self.facets.ravel()[links[:, 1]]
        return component_labels(links.compress(same, axis=0), self.facets.size).reshape(-1, 3)

    def rims(self) -> list[Array]:
        """The sides of each connected rim."""
        sides = np.flatnonzero(self.on_rim)
        loop = component_labels(self.sides[sides], len(self.points))[self.sides[sides, 0]]
        return [sides[rows] for rows in groups(loop)]

    def outward(self) -> tuple["Triangulation", bool]:
        """Each piece turned to face away from what it encloses, and whether all clearly enclose something."""
        signs, _, clear = orient(self.hinges // 3, self._hinges[1], self.centres, self.normals * self.areas[:, None])
        return self.turned(signs < 0), clear

    def turned(self, over: Array) -> "Triangulation":
        """With the triangles `over` (m,) facing the other way."""
        if not over.any():
            return self
        return Triangulation(self.points, np.where(over[:, None], self.facets[:, ::-1], self.facets))

    def spread(self, count: int) -> tuple[Array, Array]:
        """`count` points that are spread by area, and the normals there."""
        serial = np.arange(count) + _STEPS[0]
        facet = np.searchsorted(np.cumsum(self.areas), serial / count * self.areas.sum())
        weights = serial[:, None] * _STEPS % 1
        weights = np.where(weights.sum(axis=1, keepdims=True) > 1, 1 - weights, weights)
        corners = self.points.take(self.facets.take(facet, axis=0), axis=0)
        return corners[:, 0] + np.einsum("qk,qki->qi", weights, corners[:, 1:] - corners[:, :1]), self.normals[facet]


def centre_and_radius(points: Array, weights: Array) -> tuple[Array, float]:
    """The weighted mean of points, and their root-mean-square distance from it."""
    weights = (weights + np.finfo(float).tiny) / (weights + np.finfo(float).tiny).sum()
    centre = weights @ points
    return centre, float(np.sqrt(weights @ lengths(points - centre) ** 2))


def circle_of(points: Array, segments: Array) -> tuple[Array, float, Array]:
    """The centre, the radius and the unit normal of a loop of oriented segments (s, 2)."""
    start, stop = points[segments.T]
    centre, radius = centre_and_radius((start + stop) / 2, lengths(stop - start))
    return centre, radius, unit(np.cross(start - centre, stop - centre).sum(axis=0))
