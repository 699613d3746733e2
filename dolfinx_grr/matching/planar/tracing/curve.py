"""Smooth curves through ordered points, as dense polylines."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.planar.tracing.corners import straight_steps
from dolfinx_grr.matching.planar.tracing.polygon import area, cross, crossing_edges, roll, subdivide
from dolfinx_grr.matching.planar.tracing.spline import best_spline, unrolled

# How far the polyline may stray from the curve, as a part of the curve's diameter.
CHORD_ERROR = 1.5e-6
# No edge of the polyline is longer than this part of it, so that the nearest vertex is a good guess.
LONGEST_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise smooth curve, sampled so densely that the polyline can stand for it.

    Attributes:
        points: Vertices, shape (m, 2). A closed curve runs counter-clockwise and repeats no point.
        closed: Whether the last vertex joins the first.
        corners: Increasing indices into `points`. The ends of an open curve are not listed.
        bridged: Shape (m,), true where the curve spans a gap in the data.
    """

    points: Array
    closed: bool
    corners: Array
    bridged: Array


def interpolate(points: Array, closed: bool, corners: Array, gaps: Array) -> Curve:
    """The curve through distinct points (n, 2) in order, sharp at `corners`. A clockwise loop is reversed.

    Every given point is a vertex. `gaps` (n,) marks the steps, from a point to the next, to call bridged.
    """
    origin = points.mean(axis=0)
    local, count = points - origin, len(points)
    sharp = np.isin(np.arange(count), corners)
    straight = straight_steps(local, closed, sharp)
    ends = np.vstack([local, local[:1]]) if closed else local
    chords = lengths(np.diff(ends, axis=0))
    tolerance = CHORD_ERROR * 2 * lengths(local).max()
    least = np.maximum(np.ceil(chords / (LONGEST_EDGE * chords.sum()) - 1e-6).astype(int), 1)
    breaks = sharp | (straight != roll(straight, 1))
    if not closed:
        breaks[[0, -1]], sharp[[0, -1]] = True, True
    starts = np.flatnonzero(breaks)
    if len(starts) == 0:
        chain, first = unrolled(local)
        pieces = [_sample(chain, first, least, tolerance)]
    else:
        pieces = []
        for start, stop in zip(starts, [*starts[1:], starts[0] + count] if closed else starts[1:], strict=False):
            index = np.arange(start, stop + 1) % count
            chain, first = local[index], 0
            if not straight[start]:
                chain, first = _tangent_to_sides(local, index, sharp)
            pieces.append(_sample(chain, first, least[index[:-1]], tolerance, straight[start]))
    dense, counts = (np.concatenate(part) for part in zip(*pieces, strict=True))
    if len(starts) and closed:
        dense, counts = roll(dense, counts[count - starts[0] :].sum()), roll(counts, starts[0])
    if not closed:
        dense, counts = np.vstack([dense, local[-1]]), np.append(counts, 1)
        sharp[[0, -1]] = False
    vertices, bridged = np.cumsum(counts) - counts, np.repeat(gaps, counts)
    if sharp.any():
        _uncross(dense, ends, counts, closed)
    dense = dense + origin
    dense[vertices], bridged[vertices] = points, False
    return oriented(Curve(dense, closed, vertices[sharp], bridged))


def oriented(curve: Curve) -> Curve:
    """The curve, reversed about its first vertex if it is a clockwise loop."""
    if not curve.closed or area(curve.points) >= 0:
        return curve
    back = -np.arange(len(curve.points)) % len(curve.points)
    return Curve(curve.points[back], True, np.sort(back[curve.corners]), curve.bridged[back])


def _uncross(dense: Array, ends: Array, counts: Array, closed: bool) -> None:
    """In place, flatten onto their chords the steps on which the two sides of a thin edge cross."""
    step, fraction = subdivide(np.arange(len(counts)), counts)
    flat = np.zeros(len(counts), dtype=bool)
    while not flat[crossing := step[crossing_edges(dense, closed)]].all():
        flat[crossing] = True
        moved = np.flatnonzero(flat[step])
        dense[moved] = ends[step[moved]] + fraction[moved, None] * (ends[step[moved] + 1] - ends[step[moved]])


def _tangent_to_sides(points: Array, index: Array, sharp: Array) -> tuple[Array, int]:
    """A piece, with one more point just beyond each end that runs into a straight side, and where it starts."""
    chain = points[index]
    extra = [
        [] if sharp[end] else [points[end] + 1e-3 * lengths(inner - points[end]) * unit(points[outer] - points[end])]
        for end, inner, outer in (
            (index[0], chain[1], index[0] - 1),
            (index[-1], chain[-2], (index[-1] + 1) % len(points)),
        )
    ]
    return np.vstack([*extra[0], chain, *extra[1]]), len(extra[0])


def _sample(chain: Array, first: int, least: Array, tolerance: float, straight: bool = False) -> tuple[Array, Array]:
    """Vertices on `len(least)` steps of a chain from its point `first` on, and their number on each step."""
    steps = first + np.arange(len(least))
    chords = np.diff(chain, axis=0)
    if straight or len(chain) == 2:
        step, fraction = subdivide(steps, least)
        return chain[step] + fraction[:, None] * chords[step], least
    spline = best_spline(chain)
    probes = spline.between(np.repeat(steps, 7), np.tile(np.arange(7) / 6, len(steps))).reshape(-1, 7, 2)
    sags = np.abs(cross(probes[:, 1:-1] - probes[:, :-2], unit(probes[:, 2:] - probes[:, :-2]))).max(axis=1)
    counts = np.maximum(np.ceil(3 * np.sqrt(sags / tolerance)).astype(int), least)
    return spline.between(*subdivide(steps, counts)), counts
