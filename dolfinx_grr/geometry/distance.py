"""Exact closest points on clouds, segments and triangles."""

from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import components, cross, dot, ratio

# Queries handled at a time, so that temporaries stay in cache.
_BLOCK = 4096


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
        from scipy.spatial import KDTree

        self.points, self.facets = np.asarray(points, dtype=float), facets
        if len(points) == 0 or (facets is not None and len(facets) == 0):
            raise InputError("there is no closest point on an empty boundary")
        if facets is None:
            self._nearest = KDTree(self.points, balanced_tree=False, compact_nodes=False)
            return
        self._corners = components(self.points).take(np.transpose(facets), axis=1)  # (d, k, m)
        centres = self._corners.mean(axis=1)
        self._nearest = KDTree(centres.T, balanced_tree=False, compact_nodes=False)
        self._boxes = BoxTree(self._corners.min(axis=1), self._corners.max(axis=1))

    def closest(self, queries: Array) -> Closest:
        """The closest point to each of `queries` (q, d)."""
        queries = np.asarray(queries, dtype=float)
        if self.facets is None:
            distance, index = self._nearest.query(queries)
            return Closest(self.points.take(index, axis=0), distance, index, np.ones((len(queries), 1)))
        count, corners = len(queries), self._corners.shape[1]
        found = Closest(np.empty(queries.shape), np.empty(count), np.empty(count, np.intp), np.empty((count, corners)))
        for block in blocks(count, _BLOCK):
            x = components(queries[block])
            # The facet with the nearest centre is usually the answer, and leaves few rivals in its ball.
            facet = self._nearest.query(queries[block])[1]
            weights, squared = _project(x, self._corners.take(facet, axis=2))
            for query, rival in self._boxes.near(x, squared):
                new = np.flatnonzero(rival != facet.take(query))
                query, rival = query.take(new), rival.take(new)
                trial, trial_squared = _project(x.take(query, axis=1), self._corners.take(rival, axis=2))
                np.minimum.at(squared, query, trial_squared)
                best = np.flatnonzero(trial_squared == squared.take(query))
                best = best.take(np.unique(query.take(best), return_index=True)[1])
                facet[query[best]], weights[:, query[best]] = rival[best], trial[:, best]
            holder = self._corners.take(facet, axis=2)
            found.point[block] = (holder[:, 0] + ((holder[:, 1:] - holder[:, :1]) * weights[1:]).sum(axis=1)).T
            found.distance[block], found.facet[block], found.weights[block] = np.sqrt(squared), facet, weights.T
        return found


def closest_on_facets(queries: Array, corners: Array) -> Array:
    """Barycentric weights (..., k) of the points closest to `queries` (..., d) on facets with `corners` (..., k, d).

    The leading axes broadcast. A facet may be degenerate.
    """
    count, dim = corners.shape[-2:]
    shape = np.broadcast_shapes(queries.shape[:-1], corners.shape[:-2])
    queries = np.broadcast_to(queries, (*shape, dim)).reshape(-1, dim)
    corners = np.broadcast_to(corners, (*shape, count, dim)).reshape(-1, count, dim)
    weights = np.empty((len(queries), count))
    for block in blocks(len(queries), _BLOCK):
        weights[block] = _project(components(queries[block]), components(corners[block]))[0].T
    return weights.reshape(*shape, count)


def facet_normals(points: Array, facets: Array) -> Array:
    """Unit normals (m, d): a segment's tangent turned clockwise, a triangle's by the right-hand rule.

    So a counter-clockwise loop has outward normals. A degenerate facet gets zero.
    """
    return unit(_area_vectors(points, facets))


def facet_measures(points: Array, facets: Array) -> Array:
    """Lengths of segments or areas of triangles, shape (m,)."""
    return lengths(_area_vectors(points, facets))


def _area_vectors(points: Array, facets: Array) -> Array:
    corners = components(points).take(facets.T, axis=1)
    edge = corners[:, 1] - corners[:, 0]
    if facets.shape[1] == 2:
        return np.column_stack([edge[1], -edge[0]])
    return np.column_stack(tuple(cross(edge, corners[:, 2] - corners[:, 0]))) / 2


def _project(x: Array, corners: Array) -> tuple[Array, Array]:
    """Weights (k, n) and squared distances (n,) of the points closest to `x` (d, n) on `corners` (d, k, n)."""
    ax, ab = x - corners[:, 0], corners[:, 1] - corners[:, 0]
    along_ab, to_ab = _project_on_segment(ax, ab)
    if corners.shape[1] == 2:
        return np.array([1 - along_ab, along_ab]), to_ab
    ac = corners[:, 2] - corners[:, 0]
    along_ac, to_ac = _project_on_segment(ax, ac)
    along_bc, to_bc = _project_on_segment(ax - ab, ac - ab)
    squared = np.minimum(np.minimum(to_ab, to_ac), to_bc)
    on_ab = to_ab == squared
    on_ac = (to_ac == squared) & ~on_ab
    on_bc = ~(on_ab | on_ac)
    b, c = on_ab * along_ab + on_bc * (1 - along_bc), on_ac * along_ac + on_bc * along_bc

    # Vector products, unlike the normal equations, do not square the aspect ratio of a sliver.
    normal = cross(ab, ac)
    area, turned = dot(normal, normal), cross(normal, ax)
    foot_b, foot_c = ratio(dot(turned, ac), area), ratio(-dot(turned, ab), area)
    gap = ax - foot_b * ab - foot_c * ac
    to_foot = dot(gap, gap)
    # The foot of a degenerate triangle is noise, so it too has to win on distance, up to rounding.
    inside = (foot_b >= 0) & (foot_c >= 0) & (foot_b + foot_c <= 1) & (to_foot <= squared * (1 + 1e-14))
    b, c = np.where(inside, foot_b, b), np.where(inside, foot_c, c)
    return np.array([np.maximum(1 - b - c, 0), b, c]), np.where(inside, to_foot, squared)


def _project_on_segment(offset: Array, edge: Array) -> tuple[Array, Array]:
    along = ratio(dot(offset, edge), dot(edge, edge)).clip(0, 1)
    gap = offset - along * edge
    return along, dot(gap, gap)
