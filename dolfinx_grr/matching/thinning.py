"""Fewer points that stand for many.

Every choice is made in a frame that the cloud itself defines, so it follows the cloud through a change of units, a
shift, a shuffle and, unless the cloud is too symmetric to define axes, a rotation.
"""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.nearest import PointTree

# Unrelated to each other and to any lattice, so that gridded data meets no tie for rounding to break.
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0]) % 1
# Moments that differ by less than this, relative to the cloud's radius, do not define an axis.
_DISTINCT = 1e-4
# Candidates for each point kept. More would cost time and hardly even out the result.
_CANDIDATES = 5
# The relative miss that "about `count`" allows.
_SLACK = 0.08


def intrinsic(points: Array) -> Array:
    """The points (n, d) about their mean, in units of their radius, along their principal axes where those exist."""
    centred = points - points[0]
    centred = centred - centred.mean(axis=0)
    moments, axes = np.linalg.eigh(centred.T @ centred / len(points))
    if moments.sum() == 0:
        return centred
    centred /= np.sqrt(moments.sum())
    if np.diff(moments).min() < _DISTINCT * moments.sum():
        return centred
    turned = centred @ axes
    skew = np.einsum("ni,ni,ni->i", turned, turned, turned) / len(points)
    weakest = np.argmin(np.abs(skew))
    if np.partition(np.abs(skew), 1)[1] < _DISTINCT:
        return centred
    signs = np.sign(skew)
    signs[weakest] = 1
    signs[weakest] = np.sign(np.linalg.det(axes * signs))
    return turned * signs


def lottery(frame: Array) -> Array:
    """A number in [0, 1) for each of the `intrinsic` points (n, d) that looks random but depends on position alone."""
    weights = _IRRATIONAL[: frame.shape[1]]
    return (61 * (frame @ weights) + 47 * ((frame - weights) ** 2 @ weights[::-1]) + weights[0]) % 1


def scatter(points: Array, count: int) -> Array:
    """Indices of at most `count` points that follow the cloud's density, in an order that ignores the given one."""
    tickets = lottery(intrinsic(points))
    # The lowest tickets lie in stripes, which must be much finer than the spacing of the points drawn.
    drawn = np.argpartition(401 * tickets % 1, count)[:count] if count < len(points) else np.arange(len(points))
    return drawn[np.argsort(tickets[drawn])]


def cells(frame: Array, width: float) -> Array:
    """Number the occupied cells of a grid of the given width from 0, and return the cell (n,) of each point."""
    keys = np.zeros(len(frame), dtype=np.int64)
    for column, offset in zip(frame.T, _IRRATIONAL, strict=False):
        index = np.floor(column / width + offset).astype(np.int64)
        index -= index.min()
        keys = keys * (index.max() + 1) + index
    if keys.min() >= 0 and keys.max() < 8 * len(keys):
        occupied = np.zeros(keys.max() + 1, dtype=bool)
        occupied[keys] = True
        return (np.cumsum(occupied) - 1)[keys]
    return np.unique(keys, return_inverse=True)[1]


def grid(frame: Array, count: int) -> tuple[float, Array]:
    """The width at which `intrinsic` points occupy roughly `count` cells, and the cell (n,) of each point."""
    dimension = frame.shape[1] - 1.0
    width = 7 * _IRRATIONAL[1] / count ** (1 / dimension)
    labels = cells(frame, width)
    for _ in range(8):
        ratio = (labels.max() + 1) / count
        if 0.7 < ratio < 1.4:
            break
        # Too many cells may mean a cloud that fills space, so widen with care.
        width = max(width * ratio ** (1 / (dimension + 0.5 * (ratio > 1))), 1e-6)
        labels = cells(frame, width)
    return width, labels


def thin(points: Array, count: int) -> Array:
    """Indices of about `count` evenly spread points among `points` (n, d); of all, if there are no more than that.

    The points come in an order that does not depend on the given one.
    """
    if count < 1:
        raise InputError(f"cannot thin a cloud to {count} points: keep at least one")
    if len(points) == 0:
        return np.arange(0)
    frame = intrinsic(points)
    tickets = lottery(frame)
    if len(points) <= count:
        return np.argsort(tickets)
    kept = np.arange(len(points))
    if len(points) > 2 * _CANDIDATES * count:
        labels = grid(frame, _CANDIDATES * count)[1]
        lowest = np.ones(labels.max() + 1)
        np.minimum.at(lowest, labels, tickets)
        kept = np.flatnonzero(tickets == lowest[labels])
    # Equal tickets are duplicates. Winners of a cell hold low tickets, so draw again for the next round.
    kept = kept[np.unique(tickets[kept], return_index=True)[1]]
    if len(kept) <= count:
        return kept
    kept = kept[np.argsort(tickets[kept] * 97 % 1)]
    tree = PointTree(frame[kept])
    radius, low, high = 0.8 * grid(tree.data, count)[0], 0.0, np.inf
    best = np.arange(len(kept))
    for _ in range(12):
        chosen = tree.spaced(radius)
        ratio = len(chosen) / count
        if abs(np.log(ratio)) < abs(np.log(len(best) / count)):
            best = chosen
        if abs(ratio - 1) <= _SLACK:
            break
        low, high = (radius, high) if ratio > 1 else (low, radius)
        radius *= ratio ** (1 / (frame.shape[1] - 1))
        if not low < radius < high:
            radius = (low + high) / 2
    # On a lattice the number jumps with the radius, and may jump over `count`.
    return kept[best[: int(count * (1 + 3 * _SLACK))]]


def independent(pairs: Array, count: int) -> Array:
    """The points that a sweep in order keeps, if each one kept removes those it is paired with (pairs have i < j)."""
    first, second = pairs.T
    alive = np.ones(count, dtype=bool)
    while len(first):
        waiting = np.zeros(count, dtype=bool)
        waiting[second] = True
        alive[second[~waiting[first]]] = False
        undecided = alive[first] & alive[second]
        first, second = first[undecided], second[undecided]
    return np.flatnonzero(alive)
