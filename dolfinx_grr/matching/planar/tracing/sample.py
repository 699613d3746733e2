"""Which points of a bare cloud to put in order: not its duplicates, its strays, or a million of them."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.graph import connect
from dolfinx_grr.matching.planar.tracing.facets import SAME_POINT

# More points than this add time and little accuracy.
MOST_POINTS = 4000
# Two points are one if they are this much closer to each other than to their other neighbours.
_TWIN = 1e-4
# A stray's neighbours are this many times as far as is usual.
_STRAY = 3.0
# A neighbourhood looks like a line when its width is below this part of its length.
_LINE = 0.3


def sample(points: Array) -> Array:
    """Distinct points, at most about MOST_POINTS, in an order that depends only on where they lie in the cloud."""
    z = np.unique(np.ascontiguousarray(points).view(complex).ravel())
    offset = z - z.mean()
    if len(z) > MOST_POINTS:
        kept = _thin(offset / offset[np.abs(offset).argmax()])
        z, offset = z[kept], offset[kept]
    z = z[np.argsort(-np.abs(offset))]
    points = np.stack([z.real, z.imag], axis=1)
    distance, near = KDTree(points).query(points, min(9, len(points)))
    same = distance < np.maximum(_TWIN * distance[:, -1:], SAME_POINT * np.abs(offset).max())
    return points[~(same & (near < np.arange(len(points))[:, None])).any(axis=1)]


def _thin(z: Array) -> Array:
    """Indices of every k-th point of the unit disc in Z-order, and of some more where a sparse stretch gets none."""
    # The odd offset keeps the axis of a symmetric shape off the cell borders.
    x, y = (((part + 1.0123) * 2**18.9).astype(np.int64) for part in (z.real, z.imag))
    spaced = (np.arange(1024)[:, None] >> np.arange(10) & 1) @ 4 ** np.arange(10)
    code = (2 * spaced[x >> 10] + spaced[y >> 10] << 20) + 2 * spaced[x & 1023] + spaced[y & 1023]
    order = np.argsort(code)
    cell, keep = code[order] >> 26, np.arange(len(z)) % -(-len(z) // MOST_POINTS) == 0
    missed = np.flatnonzero(~np.isin(cell, cell[keep], kind="table"))
    # Many such points are outliers, whose share must not grow.
    if 0 < len(missed) < 0.02 * len(z):
        keep[missed[:: -(-8 * len(missed) // MOST_POINTS)]] = True
    return order[keep]


def strays(points: Array) -> Array:
    """Which points lie apart from the rest, alone or in a small clump, and do not line up with others."""
    count = len(points)
    distance, near = (found[:, 1:] for found in KDTree(points).query(points, 9))
    limit = _STRAY * np.median(distance[:, 3])
    dense = distance[:, 3] < limit
    a, k = np.nonzero(dense[:, None] & dense[near] & (distance < limit))
    label = connect(count, a, near[a, k])
    clump = np.bincount(label)[label] < 4
    return clump & ~_lined_up(points, near[:, :6])


def _lined_up(points: Array, near: Array) -> Array:
    """Which points lie inside a nearly straight run of seven, as on a sparsely sampled stretch."""
    rays = unit(points[near] - points[:, None])
    straight = rays @ rays.transpose(0, 2, 1) < -np.cos(np.radians(15))
    back = near[near] == np.arange(len(points))[:, None, None]
    for _ in range(2):
        goes_on = (straight.any(axis=2)[near] & back).any(axis=2)
        straight &= goes_on[:, :, None] & goes_on[:, None, :]
    return straight.any(axis=(1, 2))


def surrounded(points: Array) -> float:
    """The share of points with near neighbours on all sides. On a clean curve there are none."""
    rays = points[KDTree(points).query(points, 9)[1][:, 1:]] - points[:, None]
    bearing = np.sort(np.arctan2(rays[..., 1], rays[..., 0]), axis=1)
    return float((np.diff(bearing, append=bearing[:, :1] + 2 * np.pi).max(axis=1) < np.radians(130)).mean())


def centre_line(points: Array) -> Array | None:
    """Local means along the middle of a noisy band of points. None if it looks like a line at no scale."""
    tree, probes = KDTree(points), points[:: -(-len(points) // 100)]
    for neighbours in (8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450):
        if neighbours > len(points) / 5:
            break
        distance, near = tree.query(probes, neighbours)
        z = (points[near] - points[near].mean(axis=1, keepdims=True)) @ np.array([1, 1j])
        spread, stretch = (np.abs(z) ** 2).sum(axis=1), np.abs((z * z).sum(axis=1))
        if np.median((spread - stretch) / (spread + stretch)) < _LINE**2:
            return _local_means(points, tree, float(np.median(distance[:, -1])))
    return None


def _local_means(points: Array, tree: KDTree, radius: float) -> Array:
    """Move the points to the mean of their neighbours, and keep those that are half a radius apart."""
    pairs = tree.query_pairs(0.8 * radius, output_type="ndarray")
    a, b = np.concatenate([pairs, pairs[:, ::-1]]).T
    count = np.bincount(a, minlength=len(points)) + 1
    means = (points + np.stack([np.bincount(a, x[b], len(points)) for x in points.T], axis=1)) / count[:, None]
    # A chance clump of outliers is much thinner than the band.
    free, kept = count > 0.25 * np.median(count), []
    for i in np.argsort(-count, kind="stable").tolist():
        if free[i]:
            kept.append(i)
            free &= lengths(means - means[i]) > 0.6 * radius
    return means[kept]
