"""A planar target as smooth ordered curves: interpolated where it is clean, smoothed where it is noisy."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, blocks, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.planar.tracing.cloud import cloud_pieces
from dolfinx_grr.matching.planar.tracing.corners import find_corners
from dolfinx_grr.matching.planar.tracing.curve import Curve, interpolate, oriented
from dolfinx_grr.matching.planar.tracing.facets import SAME_POINT, Piece, facet_pieces
from dolfinx_grr.matching.planar.tracing.fit import fit_curve
from dolfinx_grr.matching.planar.tracing.listed import listed_pieces
from dolfinx_grr.matching.planar.tracing.noise import declutter, is_noisy, medoids, restore_corners, wide_steps
from dolfinx_grr.matching.planar.tracing.polygon import area, diameter, height, roll, step_lengths
from dolfinx_grr.matching.planar.tracing.sample import MOST_POINTS, sample
from dolfinx_grr.shape import Shape

# A gap in a cloud is this many times as long as the steps beside it, and this part of the curve's length.
_GAP_STEPS, _GAP_SHARE = 6.0, 0.02
# A point of clean data is an outlier beyond this part of its curve's diameter.
_CLEAN_MARGIN = 5e-4
# A noisy point is an outlier beyond so many standard deviations. With no outliers elsewhere, it is more likely detail.
_NEAR_OUTLIER, _FAR_OUTLIER = 4.0, 12.0


@dataclass(frozen=True, eq=False)
class Outline:
    """The curves that a target's points lie on.

    Attributes:
        curves: The closed curves, then the open ones. Within each kind the order means nothing.
        outliers: Shape (n,), true for the target's points that lie on no curve.
        noise: The standard deviation of the points about the curves; 0 if they are interpolated.
    """

    curves: tuple[Curve, ...]
    outliers: Array
    noise: float


def trace(shape: Shape, closed: int, open: int = 0, ends: Array | None = None) -> Outline:
    """Turn a planar shape into `closed` loops and `open` chains. Segments give the order where there are any.

    So do the rows of a cloud, if they draw closed outlines as they stand. `ends` (k, 2, 2) are where the mesh's open
    curves end, which tells the gap of a nearly closed one from its other steps.

    Raises:
        InputError: If the shape plainly has other numbers of loops and chains, or is no curve at all.
    """
    if shape.dim != 2 or min(closed, open) < 0 or closed + open == 0:
        raise InputError(f"cannot trace {closed} closed and {open} open curves on a {shape.dim}D shape")
    points = shape.points
    if (points == points[0]).all():
        raise InputError("all points of the target are equal")
    pieces = None if shape.facets is None else facet_pieces(points, shape.facets, closed, open)
    if pieces is None and not open:
        pieces = listed_pieces(points, closed)
    if pieces is None:
        pieces = cloud_pieces(sample(points), closed, open, ends)
    pieces.sort(key=lambda piece: (not piece.closed, round(diameter(piece.chain) / extent(points), 6)))
    noisy = [piece.band is not None or is_noisy(piece.chain) for piece in pieces]
    curves, noises, margins = zip(
        *(_smoothed(piece) if rough else _interpolated(piece) for piece, rough in zip(pieces, noisy, strict=True)),
        strict=True,
    )
    for curve, noise in zip(curves, noises, strict=True):
        if (
            curve.closed
            and area(curve.points) < max(3 * noise, SAME_POINT * extent(points)) * step_lengths(curve.points).sum()
        ):
            raise InputError("an outline of the target encloses no area: its points are collinear, or run out and back")
    outliers = np.ones(len(points), dtype=bool)
    if shape.facets is not None and pieces[0].gaps is not None:
        outliers[shape.facets] = False
    for curve, margin in zip(curves, margins, strict=True):
        outliers[outliers] = ~_within(points[outliers], curve, margin)
    return Outline(curves, outliers, max(noises))


def _interpolated(piece: Piece) -> tuple[Curve, float, float]:
    """The curve of a clean piece, its noise, and how far from it a point may lie."""
    kept = np.arange(len(piece.chain))
    if len(kept) > 4 * MOST_POINTS:
        kept = _decimate(piece)
    kept = kept[declutter(piece.chain[kept], piece.closed)]
    chain = piece.chain[kept]
    if piece.gaps is None:
        chain = restore_corners(chain, piece.closed)
    corners = find_corners(chain, piece.closed)
    if piece.gaps is None:
        # A long step between two corners is a straight side.
        sharp = np.isin(np.arange(len(chain)), corners)
        gaps = _gaps(step_lengths(chain), piece.closed) & ~(sharp & roll(sharp, -1))
    else:
        gaps = np.logical_or.reduceat(piece.gaps, kept)
    return interpolate(chain, piece.closed, corners, gaps), 0.0, _CLEAN_MARGIN * diameter(chain)


def _decimate(piece: Piece) -> Array:
    """Indices of evenly many points of a very long chain, with the ends of its gaps and the tips of its corners."""
    count, stride = len(piece.chain), len(piece.chain) // MOST_POINTS
    step = step_lengths(piece.chain)
    wide = np.flatnonzero((step > step.sum() / MOST_POINTS) | np.asarray(piece.gaps))
    kept = np.unique(np.concatenate([np.arange(0, count, stride), wide, (wide + 1) % count, [count - 1]]))
    span = np.searchsorted(kept, np.arange(count), side="right") - 1
    above = height(piece.chain[kept[span]], piece.chain, piece.chain[roll(kept, -1)[span]])
    tips = (above == np.maximum.reduceat(above, kept)[span]) & (above > 0.01 * step_lengths(piece.chain[kept])[span])
    return np.union1d(kept, np.flatnonzero(tips))


def _smoothed(piece: Piece) -> tuple[Curve, float, float]:
    """The curve of a noisy piece, its noise, and how far from it a point may lie."""
    guide, ordered = piece.chain, piece.gaps is not None
    points = guide if piece.band is None else piece.band
    if len(guide) > MOST_POINTS + MOST_POINTS // 4:
        starts = np.arange(0, len(guide), -(-len(guide) // MOST_POINTS))
        guide = points = np.add.reduceat(guide, starts) / np.diff(starts, append=len(guide))[:, None]
    cutoff = _NEAR_OUTLIER if piece.littered else _FAR_OUTLIER
    start = medoids(guide, piece.closed) if piece.littered else guide
    line, noise = fit_curve(start, points, piece.closed, None if ordered else cutoff)
    noise *= float(np.sqrt(max(len(piece.chain) / len(guide), 1)))
    edge = step_lengths(line)
    margin = max(cutoff * noise, 0.5 * edge[:-1].sum() / len(points))
    distance, near = KDTree(line).query(points)
    feet = np.unique(near[distance < margin + edge.max()])
    arc = np.concatenate([[0], np.cumsum(edge)])
    gaps = _gaps(np.diff(arc[feet], append=arc[-1] + arc[feet[0]]), piece.closed)
    bridged = gaps[np.searchsorted(feet, np.arange(len(line)), side="right") - 1]
    bridged[feet] = False
    return oriented(Curve(line, piece.closed, np.empty(0, dtype=int), bridged)), noise, margin


def _gaps(step: Array, closed: bool) -> Array:
    """Which steps around a curve are gaps in the data. The last one only counts on a loop."""
    if not closed:
        step = np.append(step[:-1], 0.0)
    return wide_steps(step, _GAP_STEPS) & (step > _GAP_SHARE * step.sum())


def _within(points: Array, curve: Curve, margin: float) -> Array:
    """Which points are no farther than `margin` from a curve."""
    line = curve.points
    ends = np.vstack([line[-1 if curve.closed else 0], line, line[0 if curve.closed else -1]])
    tree, reach = KDTree(line), margin + lengths(np.diff(ends, axis=0)).max()
    inside = np.zeros(len(points), dtype=bool)
    for block in blocks(len(points), 2**16):
        distance, near = tree.query(points[block], distance_upper_bound=reach)
        inside[block] = distance <= margin
        unsure = np.flatnonzero((distance > margin) & np.isfinite(distance))
        at, point = near[unsure], points[block][unsure]
        miss = np.minimum(height(ends[at], point, line[at]), height(line[at], point, ends[at + 2]))
        inside[block.start + unsure] = miss <= margin
    return inside
