"""A surface given by triangles, which are taken as exact."""

from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.distance import Locator, closest_on_facets, facet_measures, facet_normals
from dolfinx_grr.matching.surface.base import DETOUR, Creases, Surface
from dolfinx_grr.matching.surface.edges import feature_edges
from dolfinx_grr.matching.surface.graph import hinges, orient, sums, weld

# Steps of the R2 sequence, which fills a square evenly at any length.
_STEPS = 1.324717957244746 ** -np.arange(1.0, 3.0)


class TriangleSurface(Surface):
    """Triangles (m, 3) between `points` (n, 3), in any orientation, with or without seams and holes."""

    def __init__(self, points: Array, facets: Array) -> None:
        self.noise, self.outliers = 0.0, np.zeros(len(points), dtype=bool)
        facets = weld(points, facets)
        areas = facet_measures(points, facets)
        if not areas.any():
            raise InputError("the surface has no area: all its triangles are degenerate")
        vertices, first, facets = np.unique(facets, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self.points, facets = points[vertices[order]], np.argsort(order)[facets.reshape(-1, 3)]
        self._size = extent(self.points)
        sides, alike, _ = hinges(facets)
        vectors = facet_normals(self.points, facets) * areas[:, None]
        signs, self.pieces, self.oriented = orient(sides // 3, alike, self.points[facets].mean(axis=1), vectors)
        self._welded = np.where(signs[:, None] > 0, facets, facets[:, ::-1])
        self.normals = unit(sums(facets.ravel(), (vectors * signs[:, None]).repeat(3, axis=0)))
        # Triangles without area join their neighbours, but have no normal to offer.
        solid = areas > 1e-14 * areas.max()
        self._facets, self._areas, self._free = self._welded[solid], areas[solid], hinges(self._welded)[2][solid]
        self._rim = np.zeros(len(self.points), dtype=bool)
        self._rim[self._facets[self._free | np.roll(self._free, 1, axis=1)]] = True
        self._normals = facet_normals(self.points, self._facets)
        self._locator = Locator(self.points, self._facets)
        self.spacing = float(np.sqrt(areas.sum() / len(self.points)))

    @cached_property
    def creases(self) -> Creases:
        """The sharp edges and their corners."""
        segments, corners = feature_edges(self.points, self._welded)
        used, segments = np.unique(segments, return_inverse=True)
        return Creases(self.points[used], segments.reshape(-1, 2), self.points[corners])

    def _cover(self, count: int) -> tuple[Array, Array]:
        serial = np.arange(count) + _STEPS[0]
        facet = np.searchsorted(np.cumsum(self._areas), serial / count * self._areas.sum())
        weights = serial[:, None] * _STEPS % 1
        weights = np.where(weights.sum(axis=1, keepdims=True) > 1, 1 - weights, weights)
        corners = self.points[self._facets[facet]]
        return corners[:, 0] + np.einsum("qk,qki->qi", weights, corners[:, 1:] - corners[:, :1]), self._normals[facet]

    def _project(self, queries: Array, normals: Array | None) -> tuple[Array, Array, Array]:
        point, distance, facet, weights = self._locator.closest(queries)
        found = np.ones(len(queries), dtype=bool)
        if normals is not None and len(rows := np.flatnonzero(~self._agree(self._normals[facet], normals))):
            other = self._agreeing(queries[rows], normals[rows], 2 * distance[rows] + DETOUR * self._size)
            found[rows] = other >= 0
            rows, other = rows[other >= 0], other[other >= 0]
            facet[rows] = other
            weights[rows], point[rows] = self._feet(queries[rows], other)
        normal, offset = self._normals[facet], queries - point
        height = np.einsum("qi,qi->q", offset, normal)
        aside = lengths(offset - height[:, None] * normal) > 1e-9 * self._size
        on_rim = (self._free[facet] & (np.roll(weights, 1, axis=1) < 1e-12)).any(axis=1)
        on_rim |= (self._rim[self._facets[facet]] & (weights > 1 - 1e-12)).any(axis=1)
        # Over a blunt edge two triangles tie, and the direction to the query is the normal that lies between theirs.
        blunt = aside & (np.abs(height) > 0.9 * lengths(offset))
        normal[blunt] = unit(offset[blunt] * height[blunt, None])
        return point, normal, found & ~(on_rim & aside)

    def _feet(self, queries: Array, facets: Array) -> tuple[Array, Array]:
        corners = self.points[self._facets[facets]]
        weights = closest_on_facets(queries, corners)
        return weights, corners[:, 0] + np.einsum("qk,qki->qi", weights, corners - corners[:, :1])

    @cached_property
    def _trees(self) -> tuple[Any, BoxTree]:
        from scipy.spatial import KDTree

        corners = self.points[self._facets]
        poses = np.hstack([corners.mean(axis=1), DETOUR * self._size * self._normals])
        return KDTree(poses, balanced_tree=False), BoxTree(corners.min(axis=1).T, corners.max(axis=1).T)

    def _agreeing(self, queries: Array, normals: Array, reach: Array) -> Array:
        """The closest triangle within `reach` whose normal agrees, or -1."""
        poses, boxes = self._trees
        best, squared = np.full(len(queries), -1), reach**2

        def offer(rows: Array, facets: Array) -> None:
            agree = self._agree(self._normals[facets], normals[rows])
            rows, facets = rows[agree], facets[agree]
            trial = lengths(self._feet(queries[rows], facets)[1] - queries[rows]) ** 2
            np.minimum.at(squared, rows, trial)
            wins = trial == squared[rows]
            best[rows[wins]] = facets[wins]

        # A triangle that is near in position and normal together leaves a small ball to search.
        offer(np.arange(len(queries)), poses.query(np.hstack([queries, DETOUR * self._size * normals]), eps=1)[1])
        for rows, facets in boxes.near(np.ascontiguousarray(queries.T), squared):
            offer(rows, facets)
        return best
