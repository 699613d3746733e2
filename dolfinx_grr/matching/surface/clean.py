"""What a 3D cloud needs before patches are fitted: its noise measured, its outliers and scan lines removed."""

import numpy as np

from dolfinx_grr.arrays import Array, extent
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.neighbours import Neighbours
from dolfinx_grr.matching.surface.patches import QUADRATIC, HeightPatches, fit
from dolfinx_grr.matching.thinning import cells, independent, intrinsic

# Points in a patch of a clean cloud, twice a cubic's coefficients, and the most in a noisy one.
FEWEST, _MOST = 20, 320
# Neighbourhoods that measure the noise.
_PROBES = 400
# Points closer than this share of the size are copies, perhaps written with fewer digits.
_COPY = 2e-5
# A misfit above this share of the radius is no sheet: the neighbours fill space.
_ROUGH = 0.06
# A point on a sheet has four neighbours within this many times the distance at which those around it have eleven.
_LONELY = 1.4


def without_copies(points: Array) -> Array:
    """Keep one of each group of points that differ by rounding at most."""
    size = extent(points)
    if size == 0:
        return points[:1]
    # One point to a cell first, since a thousand copies would make a million pairs.
    points = points[np.sort(np.unique(cells(intrinsic(points), _COPY), return_index=True)[1])]
    return points[PointTree(points).spaced(_COPY * size)]


def without_lines(points: Array) -> Array:
    """Thin the points wherever their neighbours lie along one scan line, which defines no plane."""
    for _ in range(8):
        near = Neighbours.of(points, 12)
        spread = near.axes()[0]
        rows = np.flatnonzero(spread[:, 1] < 0.04 * spread[:, 2])
        pairs = np.sort(near.index[rows][:, [[0, 1], [0, 2]]].reshape(-1, 2), axis=1)
        kept = independent(pairs, len(points))
        if len(rows) <= 0.002 * len(points) or len(kept) < 2 * FEWEST:
            break
        points = points[kept]
    return points


def measure_noise(points: Array) -> tuple[float, int]:
    """The noise's standard deviation, and how many points a patch should hold. The points are in random order.

    Doubling a patch nearly triples the misfit that comes from the shape, and leaves that from noise as it is.
    """
    counts = [FEWEST << i for i in range(5) if FEWEST << i <= min(_MOST, len(points) / 8)]
    if len(counts) < 2:
        return 0.0, min(FEWEST, len(points))
    distance, index = PointTree(points).query(points[:_PROBES], counts[-1])

    def misfit(k: int) -> float:
        return float(
            np.median(fit(points, index[:, :k], distance[:, k - 1], np.ones((len(index), k)), QUADRATIC).misfit)
        )

    level, here = 0, misfit(counts[0])
    noise = 0.0
    while level + 1 < len(counts):
        radius, wider = np.median(distance[:, counts[level] - 1]), misfit(counts[level + 1])
        if here < 1e-6 * radius or (wider > 1.6 * here and level == 0):
            break
        # Patches hardly wider than the noise see only part of it.
        buried = here > 0.15 * radius and len(points) > 50 * counts[level]
        if level == 0 or buried or wider < 1.15 * here:
            noise = wider if buried else np.sqrt(here**2 - max(wider**2 - here**2, 0) / 7)
        if wider > 1.2 * here and not buried:
            break
        level, here = level + 1, wider
    return float(noise), int(counts[level])


def anchors(points: Array, count: int) -> Array:
    """Indices of enough points for patches of `count` points around them to overlap well."""
    if count <= FEWEST:
        return np.arange(len(points))
    index = Neighbours.of(points, count // 16 + 1).index
    pairs = np.column_stack([index[:, 0].repeat(index.shape[1] - 1), index[:, 1:].ravel()])
    return independent(np.sort(pairs, axis=1), len(points))


def leeway(patches: HeightPatches, noise: float) -> Array:
    """How far from each patch a point may lie and still belong to it."""
    return np.maximum(np.maximum(4.5 * noise, 4 * patches.misfit), 0.03 * patches.radius)


def supported(points: Array, noise: float, count: int) -> Array:
    """Whether each point lies on a sheet that its neighbours form."""
    centres = points[anchors(points, count)]
    tree = PointTree(points)
    distance, index = tree.query(centres, count + 5)
    # Without its own centre, a patch cannot bend towards an outlier there.
    patches = fit(points, index[:, 1:], distance[:, -1], np.ones(index[:, 1:].shape), QUADRATIC, reweightings=2)
    sheet = (patches.misfit < _ROUGH * patches.radius) | (patches.radius < 1.5 * np.median(patches.radius))
    patches = patches[sheet]
    near = Neighbours.of(patches.origin, 12)
    # An outlier's own patch is wide and loose, so it is held to the standard of those around it.
    allowed = np.sort(leeway(patches, noise)[near.index], axis=1)[:, near.index.shape[1] // 3]
    reach = np.median(patches.radius[near.index], axis=1)
    distance, nearest = near.tree.query(points, range(1, min(6, len(reach)) + 1))
    found = np.zeros(len(points), dtype=bool)
    for gap, column in zip(distance.T, nearest.T, strict=True):
        rows = np.flatnonzero(~found & (gap < reach[column]))
        found[rows] = np.abs(patches[column[rows]].heights(points[rows, None])[:, 0]) < allowed[column[rows]]
    # A few outliers can line up by chance, but they are lonelier than the points next to them.
    distance, index = tree.query(points, 12)
    return found & (distance[:, 4] < _LONELY * np.median(distance[index, -1], axis=1))
