"""Creases that no layout has paired, as on a cloud or a scan. They lead the first guess, and bind nothing after it."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.graph import groups
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.neighbours import Neighbours
from dolfinx_grr.matching.surface.edges import feature_edges
from dolfinx_grr.matching.surface.graph import component_labels
from dolfinx_grr.matching.surface.pairing import Edge, Face
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation, centre_and_radius
from dolfinx_grr.matching.thinning import thin

# Creases are taken for the same ones if their lengths differ by less than this factor.
_ALIKE = 2.5
# Points on a cloud's crease that are this many spacings apart still belong together.
_LINK = 3.0


def alike_creases(nodes: Array, face: Face, back: Similarity) -> tuple[list[Edge], list[Edge]]:
    """Closed networks of a face's creases, such as the lips of holes, each with its own; or else all creases as one.

    `back` brings the target onto the `nodes`.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    mine, surface = feature_edges(Triangulation(nodes, face.facets))[0], face.surface
    if len(mine) == 0 or len(surface.creases.points) < 3 or not has_sure_normals(nodes, face):
        return [], []
    points, theirs, _ = surface.creases
    links, length = theirs, total_length(nodes[mine])
    if theirs is None or links is None:
        # A cloud has a point on its crease for each of its own within a few spacings on either side.
        points = points[thin(points, max(len(points) // 4, 3))]
        theirs = Neighbours.of(points, 2).index
        links = KDTree(points).query_pairs(_LINK * surface.spacing, output_type="ndarray")
    if not 1 / _ALIKE < total_length(back(points)[theirs]) / length < _ALIKE:
        return [], []
    here, there = (
        [segments[rows] for rows in groups(component_labels(joins, len(x))[segments[:, 0]])]
        for x, segments, joins in ((nodes, mine, mine), (points, theirs, links))
    )
    if len(here) != len(there) or (np.bincount(mine.ravel()) == 1).any():
        return [], [Edge(mine, points, theirs)]
    summaries = ([_summary(x[each]) for each in side] for x, side in ((nodes, here), (back(points), there)))
    order = linear_sum_assignment(cdist(*summaries, "sqeuclidean"))[1]
    return [Edge(segments, points, there[index]) for segments, index in zip(here, order, strict=True)], []


def has_sure_normals(nodes: Array, face: Face) -> bool:
    """Whether the target's normals can be relied on. Near a thin edge, those of a cloud may point to either side."""
    if isinstance(face.surface, TriangleSurface):
        return True
    return face.surface.oriented and len(Triangulation(nodes, face.facets).folds) == 0


def total_length(ends: Array) -> float:
    """Of the segments with these `ends` (s, 2, 3)."""
    return float(lengths(ends[:, 1] - ends[:, 0]).sum())


def _summary(ends: Array) -> Array:
    return np.append(*centre_and_radius(ends.mean(axis=1), lengths(ends[:, 1] - ends[:, 0])))
