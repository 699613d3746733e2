"""The segments of a planar boundary, put in order."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.planar.tracing import Curve, find_corners
from dolfinx_grr.matching.planar.tracing.polygon import area


def chains(points: Array, segments: Array) -> list[Curve]:
    """The loops, counter-clockwise, and then the open chains that oriented `segments` (m, 2) form."""
    leaving: dict[int, list[int]] = {}
    for start, stop in segments.tolist():
        leaving.setdefault(start, []).append(stop)
    surplus = np.bincount(segments[:, 0], minlength=len(points)) - np.bincount(segments[:, 1], minlength=len(points))
    curves = []
    for start in [*np.flatnonzero(surplus > 0).tolist(), *segments[:, 0].tolist()]:
        walk = [start]
        while leaving.get(walk[-1]) and (len(walk) == 1 or walk[-1] != start):
            walk.append(leaving[walk[-1]].pop())
        if len(walk) == 1:
            continue
        closed = walk[-1] == start
        line = points[walk[: len(walk) - closed]]
        if closed and area(line) < 0:
            line = line[::-1]
        curves.append(through_nodes(line, closed))
    return sorted(curves, key=lambda curve: not curve.closed)


def through_nodes(nodes: Array, closed: bool) -> Curve:
    """The polyline through a mesh's nodes (n, 2) in order, with its corners."""
    return Curve(nodes, closed, find_corners(nodes, closed), np.zeros(len(nodes), bool))


def segments_of(curves: list[Curve] | tuple[Curve, ...]) -> tuple[Array, Array]:
    """The vertices of all curves, and the segments between them."""
    segments, start = [], 0
    for curve in curves:
        index = start + np.arange(len(curve.points))
        segments.append(np.column_stack([index, np.roll(index, -1)])[: len(index) - (not curve.closed)])
        start += len(index)
    return np.vstack([curve.points for curve in curves]), np.vstack(segments)
