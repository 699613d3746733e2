"""The greatest distance from one boundary to another, which is often reached inside a facet."""

import numpy as np

from dolfinx_grr.arrays import Array, blocks, extent, lengths, unit
from dolfinx_grr.geometry.distance import Locator, closest_on_facets

# The result exceeds the true distance by at most this fraction of it, plus this fraction of the shape's size.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-9
# Simplices handled at a time, so that memory stays flat.
_BLOCK = 8192
# Clipping alone need not make triangles smaller, so every so many generations they are halved instead.
_HALVE_EVERY = 4


def farthest(points: Array, facets: Array | None, other: Locator) -> float:
    """A sharp upper bound of the distance to `other` over the `facets` between `points`, or over the points alone.

    The distance to one facet is convex, so over a simplex it is greatest at a corner. Simplices are cut until each
    has a facet that is, from all its corners, hardly farther than the greatest distance met so far.
    """
    if facets is None:
        return float(other.closest(points).distance.max())
    met = upper = float(other.closest(points[np.unique(facets)]).distance.max())
    floor = _ABSOLUTE * extent(points) + 64 * np.finfo(float).eps * np.abs(points).max()
    holders = np.arange(len(other.points))[:, None].repeat(2, axis=1) if other.facets is None else other.facets
    stack = [(1, points[facets[block]]) for block in blocks(len(facets), _BLOCK)]
    while stack:
        generation, simplices = stack.pop()
        nearest = other.closest(simplices.mean(axis=1))
        met = max(met, float(nearest.distance.max()))
        holder = other.points[holders[nearest.facet]]
        weights = closest_on_facets(simplices, holder[:, None])
        worst = lengths(np.einsum("nck,nckd->ncd", weights, simplices[:, :, None] - holder[:, None])).max(axis=1)
        done = worst <= met * (1 + _RELATIVE) + floor
        upper = max(upper, float(worst[done].max(initial=0)))
        simplices, holder = simplices[~done], holder[~done]
        clipped = simplices[:0]
        if holder.shape[1] == simplices.shape[1] == 3 and generation % _HALVE_EVERY:
            clipped, simplices = _clip(simplices, holder, floor / 8)
        parts = np.concatenate([clipped, _halve(simplices)])
        stack += [(generation + 1, parts[block]) for block in blocks(len(parts), _BLOCK)]
    return max(met, upper)


def _halve(simplices: Array) -> Array:
    """Cut each simplex across its longest edge."""
    following, rows = np.roll(simplices, -1, axis=1), np.arange(len(simplices))
    edge = lengths(following - simplices).argmax(axis=1)
    halves = np.array([simplices, simplices])
    middle = (simplices[rows, edge] + following[rows, edge]) / 2
    halves[0, rows, edge] = halves[1, rows, (edge + 1) % simplices.shape[1]] = middle
    return halves.reshape(-1, *simplices.shape[1:])


def _clip(triangles: Array, holder: Array, slack: float) -> tuple[Array, Array]:
    """Cut triangles along the side of their `holder` that they overhang most. Returns the parts, and those not cut.

    Where two surfaces run together, halving would have to resolve every edge of the other down to the tolerance.
    """
    sides = np.roll(holder, -1, axis=1) - holder
    outward = unit(np.cross(sides, np.cross(sides[:, 0], sides[:, 1])[:, None]))
    beyond = np.einsum("nsd,nscd->nsc", outward, triangles[:, None] - holder[:, :, None])
    beyond = beyond[np.arange(len(beyond)), beyond.max(axis=2).argmax(axis=1)]
    beyond[np.abs(beyond) <= slack] = 0
    cut = (beyond.max(axis=1) > 0) & (beyond.min(axis=1) < 0)
    order = np.argsort(beyond[cut], axis=1)
    order = np.where((np.median(beyond[cut], axis=1) < 0)[:, None], order[:, ::-1], order)
    # Corner a is alone on its side. Corner b may lie on the plane, and then there are only two parts.
    a, b, c = np.take_along_axis(triangles[cut], order[:, :, None], axis=1).swapaxes(0, 1)
    at_a, at_b, at_c = np.take_along_axis(beyond[cut], order, axis=1).T[:, :, None]
    ab, ac = a + at_a / (at_a - at_b) * (b - a), a + at_a / (at_a - at_c) * (c - a)
    parts = np.stack([a, ab, ac], 1), np.stack([ab, c, ac], 1), np.stack([ab, b, c], 1)[at_b[:, 0] != 0]
    return np.concatenate(parts), triangles[~cut]
