"""Exact closest points on clouds, segments and triangles."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.nearest import SOURCE, PointTree, finite
from dolfinx_grr.geometry.vectors import components, doubles
from dolfinx_grr.native import kernel
from dolfinx_grr.parallel import by_rows


class Closest(NamedTuple):
    """The closest points to q queries.

    Attributes:
        point: Shape (q, d).
        distance: Shape (q,).
        facet: The facet that holds each point, shape (q,). For a cloud, the index of the nearest point.
        weights: Barycentric coordinates in that facet, shape (q, k). For a cloud, one column of ones.
    """

    point: Array
    distance: Array
    facet: Array
    weights: Array


class Locator:
    """Finds closest points on the `facets` (m, k) between `points` (n, d), or among the points if there are none."""

    def __init__(self, points: Array, facets: Array | None = None) -> None:
        self.points, self.facets = np.asarray(points, dtype=float), facets
        if len(points) == 0 or (facets is not None and len(facets) == 0):
            raise InputError("there is no closest point on an empty boundary")
        if facets is None:
            self._cloud = PointTree(self.points)
            return
        self._corners = finite(self.points.take(facets, axis=0))
        corners = components(self.points).take(np.transpose(facets), axis=1)
        self._tree = BoxTree(corners.min(axis=1), corners.max(axis=1))

    def closest(self, queries: Array) -> Closest:
        """The closest point to each of `queries` (q, d)."""
        if self.facets is None:
            distance, index = self._cloud.query(doubles(queries))
            return Closest(self.points.take(index, axis=0), distance, index, np.ones((len(queries), 1)))
        return Closest(*by_rows(self._search, finite(queries)))

    def closest_facing(self, queries: Array, normals: Array, reach: Array, cosine: float, signed: bool) -> Closest:
        """The closest points within `reach` (q,) on those facets whose normals agree with the queries' (q, d).

        Unit normals agree if their product exceeds `cosine`; unless they are `signed`, its absolute value. Where no
        facet does, the facet is -1, the distance is infinite, and the point is the query.
        """

        def search(x: Array, directions: Array, limits: Array) -> tuple[Array, ...]:
            return self._search(x, (directions, limits, self._normal_ranges, float(cosine), int(not signed)))

        if normals.shape != queries.shape or reach.shape != (len(queries),):
            raise ValueError("each query needs one normal and one reach")
        return Closest(*by_rows(search, finite(queries), finite(normals), doubles(reach)))

    @cached_property
    def _normal_ranges(self) -> Array:
        normals = components(facet_normals(self.points, np.asarray(self.facets)))
        return self._tree.enclose(normals, normals)

    def _search(self, queries: Array, facing: tuple[Any, ...] = (None, None, None, 0.0, 0)) -> tuple[Array, ...]:
        tree, count, (size, dim) = self._tree, len(queries), self._corners.shape[1:]
        if queries.shape != (count, dim):
            raise ValueError(f"the facets are in {dim}D, but the queries have shape {queries.shape}")
        found = np.empty((count, dim)), np.empty(count), np.empty(count, np.int64), np.empty((count, size))
        kernel(SOURCE, "facets")(dim, tree.children, tree.boxes, size, self._corners, count, queries, *facing, *found)
        return found


def closest_on_facets(queries: Array, corners: Array) -> Array:
    """Barycentric weights (..., k) of the points closest to `queries` (..., d) on facets with `corners` (..., k, d).

    The leading axes broadcast. A facet may be degenerate.
    """
    count, dim = corners.shape[-2:]
    shape = np.broadcast_shapes(queries.shape[:-1], corners.shape[:-2])
    queries, corners = np.broadcast_to(queries, (*shape, dim)), np.broadcast_to(corners, (*shape, count, dim))
    weights = np.empty((*shape, count))
    kernel(SOURCE, "on_facets")(dim, count, weights.size // count, doubles(queries), doubles(corners), weights)
    return weights


def facet_normals(points: Array, facets: Array) -> Array:
    """Unit normals (m, d): a segment's tangent turned clockwise, a triangle's by the right-hand rule.

    So a counter-clockwise loop has outward normals. A degenerate facet gets zero.
    """
    return _normals_and_measures(points, facets)[0]


def facet_measures(points: Array, facets: Array) -> Array:
    """Lengths of segments or areas of triangles, shape (m,)."""
    return _normals_and_measures(points, facets)[1]


def _normals_and_measures(points: Array, facets: Array) -> tuple[Array, Array]:
    (count, size), dim = facets.shape, points.shape[1]
    found, facets = (np.empty((count, size)), np.empty(count)), np.ascontiguousarray(facets, dtype=np.int64)
    if size > dim or kernel(SOURCE, "normals")(dim, size, len(points), doubles(points), count, facets, *found):
        raise IndexError(f"these are no facets between {len(points)} points in {dim}D")
    return found
