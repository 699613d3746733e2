"""Creases of a cloud: patches that keep to one side, and the lines where two sides meet."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.surface.graph import component_labels
from dolfinx_grr.matching.surface.patches import CUBIC, QUADRATIC, HeightPatches, fit

# Sides meet at a crease if their normals differ by more than 30°, and are not the two faces of a thin wall.
_SHARP, _OPPOSITE = np.cos(np.radians(30)), np.cos(np.radians(165))
# A neighbour's patch takes over if it explains a point this many times better than the point's own.
_GAIN = 4.0
# Points that must agree on a crease.
_SUPPORT = 30


def keep_to_one_side(
    patches: HeightPatches, centres: Array, near: Array, tree: PointTree, count: int, noise: float
) -> Array:
    """Refit in place the patches that straddle a crease, and return which those are, as bool (n,).

    Faces grow towards their edges: a centre adopts the neighbouring patch that passes through it, and fits its own to
    the points that lie on that one.

    Args:
        patches: One for each of the `centres` (n, 3), fitted to `count` points of the `tree`.
        centres: Points of the cloud.
        near: The centres next to each, shape (n, k).
        tree: The cloud.
        count: Points in a patch.
        noise: Their standard deviation.
    """
    changed = np.zeros(len(centres), dtype=bool)
    for _ in range(6):
        errors = np.sqrt(np.maximum(patches.misfit**2 - (1.15 * noise) ** 2, 0))
        # A patch that fits well gives way only to one that is all but exact.
        needed = errors / np.where((errors > 1e-3 * patches.radius) & ~changed, _GAIN, 100)
        suspect = (errors > 1e-7 * patches.radius) & (errors > 0.5 * noise)
        rows = np.flatnonzero(suspect & (errors[near].min(axis=1) < needed))
        height = np.column_stack([np.abs(patches[j].heights(centres[rows, None])[:, 0]) for j in near[rows].T])
        score = errors[near[rows]] + np.maximum(height - 2 * noise, 0)
        good = score < needed[rows, None]
        # On a plane all neighbours are exact. Then the nearest wins, not rounding.
        order = 1e-4 * errors[rows, None] * np.arange(near.shape[1])
        best = np.where(good, score + height / 4 + order, np.inf).argmin(axis=1)
        model, rows = patches[near[rows, best][good.any(axis=1)]], rows[good.any(axis=1)]
        if len(rows) == 0:
            break
        distance, index = tree.query(centres[rows], min(2 * count, tree.n))
        band = np.maximum(2.5 * np.maximum(noise, model.misfit), 1e-4 * model.radius)[:, None]
        inside = np.abs(model.heights(tree.data[index])) < band
        enough = inside.sum(axis=1) >= 0.7 * count
        weights = inside * taper(distance, noise)
        model[enough] = fit(
            tree.data, index[enough], model.radius[enough], weights[enough], QUADRATIC if noise else CUBIC
        )
        patches[rows], changed[rows] = model, True
    return changed


def taper(distance: Array, noise: float) -> Array:
    """Weights for neighbours at the sorted distances (n, k): nearly even against noise, peaked to follow a shape."""
    return np.exp(-(1 if noise else 4) * (distance / distance[:, -1:]) ** 2)


def other_sides(
    patches: HeightPatches, points: Array, normals: Array, near: Array, changed: Array, noise: float
) -> Array:
    """For each point up to two neighbours (n, 2) on other faces that meet its own nearby, or -1."""
    mates = np.full((len(points), 2), -1)
    rows = np.flatnonzero(changed)
    index = near[rows]
    tight = patches.misfit < 1.5 * noise + 3e-3 * patches.radius
    possible = changed[index] & tight[index] & tight[rows, None]
    last = rows
    for side in range(2):
        cosine = np.einsum("nki,ni->nk", normals[index], normals[last])
        possible &= (cosine < _SHARP) & (cosine > _OPPOSITE)
        for _ in range(3):
            pending = np.flatnonzero(possible.any(axis=1) & (mates[rows, side] < 0))
            column = possible[pending].argmax(axis=1)
            own, other = rows[pending], index[pending, column]
            group = [own, other, *mates[own, :side].T]
            place, turned = meet([patches[i] for i in group], points[own])
            # Patches of one curved face also differ in their normals, but not at one and the same place.
            real = np.abs(np.linalg.det(turned @ turned.mT)) > (1 - _SHARP**2) ** (side + 1)
            real &= lengths(place - points[own]) < 1.5 * patches.radius[own]
            mates[own[real], side] = other[real]
            possible[pending, column] = False
        last = mates[rows, side]
        possible &= last[:, None] >= 0
    # Bumps and outliers make short creases by chance.
    pairs = np.column_stack([rows.repeat(near.shape[1]), index.ravel()])
    line = component_labels(pairs[(mates[pairs, 0] >= 0).all(axis=1)], len(points))
    counts = np.bincount(line)
    offsets = points - (sums(line, points) / counts[:, None])[line]
    spread = np.sqrt(np.bincount(line, lengths(offsets) ** 2) / counts)
    short = (counts < _SUPPORT) | (spread < 2 * np.bincount(line, patches.radius) / counts)
    mates[(short & (counts < 0.1 * len(points)))[line]] = -1
    return mates


def meet(sides: list[HeightPatches], start: Array) -> tuple[Array, Array]:
    """The points (n, 3) near `start` that lie on two or three patches each, and the normals (n, s, 3) there."""
    point = start
    for _ in range(3):
        levels = [side.level(point) for side in sides]
        heights, normals = (np.stack(part, axis=1) for part in zip(*levels, strict=True))
        gram = normals @ normals.mT + 1e-9 * np.eye(len(sides))
        step = (normals.mT @ np.linalg.solve(gram, heights[..., None]))[..., 0]
        point = point - unit(step) * np.minimum(lengths(step), 2 * sides[0].radius)[:, None]
    return point, normals


def crease_points(patches: HeightPatches, points: Array, mates: Array) -> tuple[Array, Array]:
    """Points on the creases, and the corners."""
    from scipy.spatial import KDTree

    rows = np.flatnonzero(mates[:, 0] >= 0)
    on_edges = meet([patches[rows], patches[mates[rows, 0]]], points[rows])[0]
    rows = np.flatnonzero(mates[:, 1] >= 0)
    if len(rows) == 0:
        return on_edges, np.empty((0, 3))
    votes = meet([patches[rows], patches[mates[rows, 0]], patches[mates[rows, 1]]], points[rows])[0]
    close = KDTree(votes).query_pairs(np.median(patches.radius[rows]) / 2, output_type="ndarray")
    corner = component_labels(close, len(votes))
    places = [np.median(votes[corner == i], axis=0) for i in np.flatnonzero(np.bincount(corner) >= 2)]
    return on_edges, np.reshape(places, (-1, 3))
