"""Where curved facets meet. Pairs that no test proves apart are halved, until they are flat or too many.

Each test is a statement about control points, and so holds for every point between the nodes.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.vectors import Vectors, cross, dot, normalized
from dolfinx_grr.validity.crossing import separated, separating_axes
from dolfinx_grr.validity.surface import BezierSurface, differences, exponents, normal, positions

# After this many halvings a facet differs from its chord by rounding.
_DEPTH = 24
# Pairs of parts that may be in doubt at once: in all, and at least for each pair of facets. More count as meeting.
_PAIRS, _PAIRS_EACH = 1 << 12, 64
# Control points gathered at a time, so that temporaries stay in cache.
_BLOCK = 1 << 15


def meeting(surface: BezierSurface, first: Array, second: Array) -> Array:
    """Which pairs of facets may meet anywhere but in the corner or edge that they share.

    A facet that is paired with itself may meet itself.
    """
    met, pair = np.zeros(len(first), bool), np.arange(len(first))
    for depth in range(_DEPTH):
        apart, crossed = np.zeros((2, len(pair)), bool)
        for block in blocks(len(pair), 1 + _BLOCK // surface.net.shape[1]):
            apart[block], crossed[block] = _test(surface, first[block], second[block])
        pair, first, second, crossed = pair[~apart], first[~apart], second[~apart], crossed[~apart]
        used, rows = np.unique([first, second], return_inverse=True)
        surface, (first, second) = surface.select(used), rows.reshape(2, -1)
        counts = np.bincount(pair)
        hopeless = counts[pair] > max(_PAIRS_EACH, _PAIRS // max(int(np.count_nonzero(counts)), 1))
        flat = surface.bulge <= surface.margin
        met[pair[hopeless | (flat[first] & flat[second]) | (crossed & (depth >= 2))]] = True
        if not (live := ~met[pair]).any():
            return met
        one, other = np.indices([2 * surface.dim - 2] * 2).reshape(2, -1, 1)
        wanted = live & ((first != second) | (one <= other))
        pair = np.broadcast_to(pair, wanted.shape)[wanted]
        first, second = (one * len(surface) + first)[wanted], (other * len(surface) + second)[wanted]
        surface = surface.halves()
    met[pair] = True
    return met


def _test(surface: BezierSurface, first: Array, second: Array) -> tuple[Array, Array]:
    """Which pairs are proven apart, and which plainly pass through each other, so that halving would be wasted."""
    dim, degree, margin = surface.dim, surface.degree, 4 * surface.margin
    equal = surface.vertices.take(first, axis=1)[:, None] == surface.vertices.take(second, axis=1)
    shared = equal.sum(axis=(0, 1))
    apart, crossed = np.zeros((2, len(first)), bool)
    low, high = surface.boxes
    apart[((low[:, first] > high[:, second]) | (low[:, second] > high[:, first])).any(axis=0)] = True
    for count in range(dim + 1):
        rows = np.flatnonzero((first == second) if count == dim else (shared == count) & ~apart)
        if len(rows) == 0:
            continue
        orders = _shared_first(equal[:, :, rows], count)
        a, b = (_nets(surface, facets[rows], order) for facets, order in zip((first, second), orders, strict=True))
        origin = a[:, :1].copy()
        a -= origin
        b -= origin
        if count == 0:
            apart[rows], crossed[rows] = _disjoint(a, b, margin)
        elif count == dim:
            apart[rows] = _one_sheet(a, None, degree, margin)
        else:
            # Two curved edges may join the same corners, so the names of those do not settle what is shared.
            common = exponents(dim, degree)[:, count:].sum(axis=1) == 0
            joined = np.abs(a[:, common] - b[:, common]).max(axis=(0, 1)) <= margin
            apart[rows] = joined & (_cones_apart(a, b, margin) if count == 1 else _one_sheet(a, b, degree, margin))
            if not joined.all():
                apart[rows[~joined]] = _disjoint(a[..., ~joined], b[..., ~joined], margin)[0]
    return apart, crossed


def _shared_first(equal: Array, count: int) -> tuple[Array, Array]:
    """For both facets of each pair, the first two corners (2, pairs) of an order that begins with the shared ones."""
    dim, pairs = len(equal), equal.shape[2]
    if count in (0, dim):
        return (np.arange(2).repeat(pairs).reshape(2, pairs),) * 2
    mine, partner = equal.any(axis=1), equal.argmax(axis=1)
    one = (mine.argmax(axis=0) if count == 1 else mine.argmin(axis=0) + 1) + np.arange(2)[:, None]
    other = np.take_along_axis(partner, one % dim, axis=0)
    return one % dim, other if count == 2 else (other[0] + np.arange(2)[:, None]) % dim


def _nets(surface: BezierSurface, facets: Array, order: Array) -> Array:
    rows = _reorderings(surface.dim, surface.degree)[:, order[0], order[1]]
    return surface.net.reshape(surface.dim, -1).take(rows * len(surface) + facets, axis=1)


@functools.cache
def _reorderings(dim: int, degree: int) -> Array:
    """Entry [:, i, j] lists a facet's control points as they come when its corners are taken as i, j, and the other."""
    powers = exponents(dim, degree)
    table = np.zeros((len(powers), dim, dim), np.intp)
    for order in itertools.permutations(range(dim)):
        table[:, order[0], order[1]] = positions(powers[:, np.argsort(order)])
    return table


# Below, `a` and `b` are control points of shape (d, k, pairs), with the first of `a` at the origin.


def _disjoint(a: Array, b: Array, margin: float) -> tuple[Array, Array]:
    """Whether an axis separates the control points; and whether each facet reaches right through the other."""
    dim, crossed = len(a), np.zeros(a.shape[2], bool)
    apart = separated(a.swapaxes(0, 1), b.swapaxes(0, 1), [(b[:, :dim] - a[:, :dim]).sum(axis=1)], margin)
    rest = np.flatnonzero(~apart)
    a, b = a[..., rest], b[..., rest]
    p, q = a.swapaxes(0, 1), b.swapaxes(0, 1)
    apart[rest] = separated(p, q, separating_axes(p[:dim], q[:dim]), margin)
    if not apart.all():
        through = ~separated(p[:dim], q[:dim], separating_axes(p[:dim], q[:dim]), margin)
        for one, other in ((a, b), (b, a)):
            slab, corners = dot(one, normal(one)), dot(other[:, :dim], normal(one))
            through &= (corners.min(axis=0) < slab.min(axis=0)) & (corners.max(axis=0) > slab.max(axis=0))
        crossed[rest] = through
    return apart, crossed


def _cones_apart(a: Array, b: Array, margin: float) -> Array:
    """Whether a plane through the common corner separates the other control points of `a` from those of `b`."""
    dim, rays = len(a), np.concatenate([a[:, 1:], -b[:, 1:]], axis=1)
    edges = normalized(np.concatenate([a[:, 1:dim], -b[:, 1:dim]], axis=1))
    bisectors = normalized(edges[:, : dim - 1].sum(axis=1)) + normalized(edges[:, dim - 1 :].sum(axis=1))
    apart = dot(rays, bisectors).min(axis=0) > 2 * margin
    if dim == 3 and len(rest := np.flatnonzero(~apart)):
        rays = rays[..., rest]
        for axis in _cone_axes(edges[..., rest].swapaxes(0, 1)):
            apart[rest] |= dot(rays, axis).min(axis=0) > margin * np.sqrt(dot(axis, axis))
    return apart


def _cone_axes(edges: Array) -> Iterator[Vectors]:
    """The best axis points at the nearest point of the hull of the four unit `edges`: on an edge of it, or a face."""
    yield from (u + v for u, v in itertools.combinations(edges, 2))
    for u, v, w in itertools.combinations(edges, 3):
        axis = np.array(cross(v - u, w - u))
        yield axis * np.sign(dot(axis, u))


def _one_sheet(a: Array, b: Array | None, degree: int, margin: float) -> Array:
    """Whether a facet, with its neighbour across the first edge if given, is a graph over some plane.

    The two are one function on a parallelogram, whose diagonal is that edge. A difference of two values is
    α t + β s, with t and s in the hulls of the control vectors along and across the edge. So it is not zero if, in
    the plane, every such t and s have a positive determinant.
    """
    dim, tangent, margin = len(a), normalized(a[:, 1]), 2 * degree * margin
    steps = differences(dim, degree)
    if dim == 2:
        return dot(steps[0] @ a, tangent).min(axis=0) > margin
    nets = [(a, 1)] if b is None else [(a, 1), (b, -1)]
    along = np.concatenate([steps[0] @ net for net, _ in nets], axis=1)
    across = np.concatenate([sign * (steps[1] - steps[0] / 2) @ net for net, sign in nets], axis=1)
    side = normalized(np.sum([s * normalized(n[:, 2] - dot(n[:, 2], tangent) * tangent) for n, s in nets], axis=0))
    forward, sideways = dot(along, tangent).min(axis=0) - margin, dot(across, side).min(axis=0) - margin
    shear = (np.abs(dot(along, side)).max(axis=0) + margin) * (np.abs(dot(across, tangent)).max(axis=0) + margin)
    return (forward > 0) & (forward * sideways > shear)
