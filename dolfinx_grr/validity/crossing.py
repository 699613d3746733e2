"""Where a boundary of segments or triangles meets itself.

Two facets are apart when some axis separates their projections. An axis spoilt by rounding is still an axis, so no
crossing is missed however degenerate the pair, and coplanar facets need no case of their own.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import Vectors, components, cross, determinant, dot, normalized

# Facets closer than this fraction of the largest coordinate touch: the coordinates themselves are no more precise.
ROUNDING = 16 * np.finfo(float).eps
# Up to this many boxes, a table of all pairs is quicker than a tree.
_FEW = 500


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
    found = [np.empty((0, 2), dtype=np.intp)]
    if len(facets) < 2:
        return found[0]
    x, indices = components(points), np.ascontiguousarray(facets.T, dtype=np.intp)
    # A power of two scales without rounding, and keeps products of several lengths in range.
    x = np.ldexp(x, -np.frexp(np.abs(x.take(indices, axis=1)).max())[1])
    corners = x.take(indices, axis=1)
    for i, j in neighbours(corners.min(axis=1), corners.max(axis=1) + ROUNDING, *part):
        meet = _meet(x, indices.take(i, axis=1), indices.take(j, axis=1))
        found.append(np.column_stack([i[meet], j[meet]]))
    pairs = np.sort(np.concatenate(found), axis=1)
    return pairs[np.lexsort(pairs.T[::-1])]


def neighbours(low: Array, high: Array, rank: int, size: int) -> Iterable[tuple[Array, Array]]:
    """Batches of the pairs of boxes that meet."""
    if low.shape[1] > _FEW:
        return BoxTree(low, high).overlaps(rank, size)
    below = (low[:, :, None] <= high[:, None]).all(axis=0)
    first, second = np.divmod(np.flatnonzero(below & below.T), low.shape[1])
    return [(first[first < second][rank::size], second[first < second][rank::size])]


def _meet(x: Array, first: Array, second: Array) -> Array:
    """Which pairs of facets, given as indices (d, pairs) into `x` (d, n), meet."""
    dim = len(x)
    equal = first[:, None] == second
    in_first, in_second = equal.any(axis=1), equal.any(axis=0)
    shared = in_first.sum(axis=0, dtype=np.int8)
    meet = shared == dim
    for count, test in enumerate((_segments, _segments_at_point) if dim == 2 else _TRIANGLE_TESTS):
        rows = np.flatnonzero(shared == count)
        if len(rows):
            a = x.take(_shared_first(first, in_first, rows, count), axis=1)
            b = x.take(_shared_first(second, in_second, rows, count), axis=1)
            origin = a[:, :1].copy()
            a -= origin
            b -= origin
            meet[rows] = test(a.swapaxes(0, 1), b.swapaxes(0, 1))
    return meet


def _shared_first(facets: Array, shared: Array, rows: Array, count: int) -> Array:
    """The chosen facets, each rotated so that its `count` shared corners come first."""
    if count == 0:
        return facets.take(rows, axis=1)
    dim, shared = len(facets), shared.take(rows, axis=1)
    leads = shared if count == 1 else ~shared[[2, 0, 1]]
    start = leads[1] + 2 * leads[2] if dim == 3 else leads[1].astype(np.intp)
    rotations = (np.arange(dim)[:, None] + np.arange(dim)) % dim * facets.shape[1]
    return facets.take(rotations.take(start, axis=1) + rows)


# Below, `a` and `b` are corners of shape (k, d, pairs), with a[0] at the origin.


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


def _segments(a: Array, b: Array) -> Array:
    return ~separated(a, b, separating_axes(a, b))


def _segments_at_point(a: Array, b: Array) -> Array:
    u, v = a[1], b[1]
    return (dot(u, v) > 0) & (determinant([u, v]) ** 2 <= ROUNDING**2 * np.maximum(dot(u, u), dot(v, v)))


def _triangles(a: Array, b: Array) -> Array:
    meet = ~separated(a, b, [b.sum(axis=0) - a.sum(axis=0)])
    a, b = a[..., meet], b[..., meet]
    meet[meet] = ~separated(a, b, separating_axes(a, b))
    return meet


def _triangles_at_point(a: Array, b: Array) -> Array:
    # Nearly all neighbours lie on either side of the plane halfway between their bisectors.
    axis = normalized(normalized(a[1]) + normalized(a[2])) - normalized(normalized(b[1]) + normalized(b[2]))
    clearance = np.minimum(np.minimum(dot(a[1], axis), dot(a[2], axis)), -np.maximum(dot(b[1], axis), dot(b[2], axis)))
    meet = clearance <= 2 * ROUNDING
    a, b = a[..., meet], b[..., meet]
    # If they have more in common than the point, the far edge of one meets the other.
    triangles, edges = np.concatenate([a, b], axis=-1), np.concatenate([b[1:], a[1:]], axis=-1)
    meet[meet] = ~separated(triangles, edges, separating_axes(triangles, edges)).reshape(2, -1).all(axis=0)
    return meet


def _triangles_at_edge(a: Array, b: Array) -> Array:
    m, n = cross(a[1], a[2]), cross(a[1], b[2])
    return (dot(m, n) > 0) & (dot(m, b[2]) ** 2 <= ROUNDING**2 * np.maximum(dot(m, m), dot(n, n)))


_TRIANGLE_TESTS = _triangles, _triangles_at_point, _triangles_at_edge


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
