"""Measures of planar polygons, given as arrays of points (n, 2) in order."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths, unit


def roll(values: Array, shift: int | np.integer) -> Array:
    """`numpy.roll` along the first axis, at a fifth of its cost on short arrays."""
    cut = -shift % max(len(values), 1)
    return np.concatenate([values[cut:], values[:cut]])


def area(loop: Array) -> float:
    """The area inside a loop, negative if it runs clockwise."""
    local = loop - loop[0]
    return float(cross(local[:-1], local[1:]).sum()) / 2


def height(start: Array, point: Array, stop: Array) -> Array:
    """The distance of points from segments."""
    along, offset = unit(stop - start), point - start
    foot = np.clip(np.einsum("nd,nd->n", offset, along), 0, lengths(stop - start))
    return lengths(offset - foot[:, None] * along)


def cross(a: Array, b: Array) -> Array:
    """The planar cross product along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def angle(a: Array, b: Array) -> Array:
    """The signed angle from vectors `a` to vectors `b`."""
    return np.arctan2(cross(a, b), a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


def step_lengths(points: Array) -> Array:
    """The length (n,) of the step from each point of a loop to the next."""
    return lengths(roll(points, -1) - points)


def turns(points: Array, closed: bool) -> tuple[Array, Array]:
    """The signed turn at each point, zero at the ends of a chain, and the length of the step that leaves it."""
    steps = roll(points, -1) - points
    turn, step = angle(roll(steps, 1), steps), lengths(steps)
    if not closed:
        turn[[0, -1]] = 0.0
        step[-1] = step[0]
    return turn, step


def diameter(points: Array) -> float:
    """A size that does not change under rotation: twice the largest distance from the centroid."""
    return 2 * float(lengths(points - points.mean(axis=0)).max())


def crossing_edges(line: Array, closed: bool) -> Array:
    """Indices of the edges of a polyline that cross another."""
    edges = np.diff(np.vstack([line, line[:closed]]), axis=0)
    middles = line[: len(edges)] + edges / 2
    a, b = KDTree(middles).query_pairs(lengths(edges).max(), output_type="ndarray").T
    apart = (b - a > 1) & (b - a < len(line) - 1)
    a, b = a[apart], b[apart]
    offset, slant = middles[b] - middles[a], np.abs(cross(edges[a], edges[b])) / 2
    hit = np.maximum(np.abs(cross(offset, edges[a])), np.abs(cross(offset, edges[b]))) < slant
    hit &= slant > 1e-9 * lengths(edges[a]) * lengths(edges[b])
    return np.union1d(a[hit], b[hit])


def subdivide(steps: Array, counts: Array) -> tuple[Array, Array]:
    """For each of `counts` even parts of each step: the step, and the fraction of it at which the part starts."""
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(steps, counts), within / np.repeat(counts, counts)
