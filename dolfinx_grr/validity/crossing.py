"""Where a boundary of segments or triangles meets itself.

Two facets are apart when some axis separates their projections. An axis spoilt by rounding is still an axis, so no
crossing is missed however degenerate the pair, and coplanar facets need no case of their own.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import Vectors, components, cross, dot, doubles
from dolfinx_grr.native import kernel

# Facets closer than this fraction of the largest coordinate touch: the coordinates themselves are no more precise.
ROUNDING = 16 * np.finfo(float).eps


def crossings(points: Array, facets: Array, part: tuple[int, int] = (0, 1)) -> Array:
    """The pairs of facets that cross, overlap or touch anywhere but in the points or the edge that they share.

    Sharing is by index. So the two lips of a slit, whose nodes coincide, are reported, and the same pairs are
    reported after any map that keeps them together.

    Args:
        points: Shape (n, d).
        facets: Segments (m, 2) in 2D or triangles (m, 3) in 3D, in any orientation.
        part: (rank, size), to search only that share of the pairs. The shares are disjoint and complete.

    Returns:
        Rows (i, j) with i < j, sorted, shape (k, 2).
    """
    if len(facets) < 2:
        return np.empty((0, 2), dtype=np.intp)
    facets = np.ascontiguousarray(facets, dtype=np.int64)
    corners = components(points).take(facets.T, axis=1)
    # A power of two scales without rounding, and keeps products of several lengths in range.
    power = -np.frexp(np.abs(corners).max())[1]
    x, lower, upper = (np.ldexp(each, power) for each in (doubles(points), corners.min(axis=1), corners.max(axis=1)))
    pairs = BoxTree(lower, upper + ROUNDING).overlaps(*part).T
    meet = np.empty(len(pairs), bool)
    kernel("validity/crossing.c", "meet")(x.shape[1], x, facets, len(pairs), pairs, float(ROUNDING), meet)
    pairs = np.sort(pairs[meet], axis=1)
    return pairs[np.lexsort(pairs.T[::-1])]


# Below, `a` and `b` are points of shape (k, d, pairs). The search among curved facets takes these steps in NumPy.


def separated(a: Array, b: Array, axes: Iterable[Vectors], margin: float = ROUNDING) -> Array:
    """Whether the projections of the points `a` and `b` on one of the axes are more than `margin` apart."""
    apart = np.zeros(a.shape[-1], dtype=bool)
    for axis in axes:
        p, q = dot(a.swapaxes(0, 1), axis), dot(b.swapaxes(0, 1), axis)
        gap = np.maximum(p.min(axis=0) - q.max(axis=0), q.min(axis=0) - p.max(axis=0))
        apart |= gap > margin * np.sqrt(dot(axis, axis))
        if apart.all():
            break
    return apart


def separating_axes(a: Array, b: Array) -> Iterator[Vectors]:
    """Axes of which one separates two segments, or the triangle `a` from the triangle or segment `b`, if any does."""
    if len(a) == 2:
        u, v = a[1] - a[0], b[1] - b[0]
        yield from (u, v, (u[1], -u[0]), (v[1], -v[0]))
        return
    sides = [a[1] - a[0], a[2] - a[1], a[0] - a[2]]
    others = [b[1] - b[0], b[2] - b[1], b[0] - b[2]] if len(b) == 3 else [b[1] - b[0]]
    normal = cross(sides[0], sides[1])
    yield from (cross(normal, edge) for edge in sides + others)
    yield normal
    if len(b) == 3:
        yield cross(others[0], others[1])
    yield from (cross(side, other) for side in sides for other in others)
