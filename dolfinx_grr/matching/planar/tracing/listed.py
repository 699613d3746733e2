"""Closed outlines that a table lists in order, one after the other."""

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.matching.planar.tracing.cloud import counter_clockwise
from dolfinx_grr.matching.planar.tracing.facets import SAME_POINT, WIDEST_GAP, Piece
from dolfinx_grr.matching.planar.tracing.noise import despike, is_noisy
from dolfinx_grr.matching.planar.tracing.polygon import area, crossing_edges, diameter, step_lengths, turns
from dolfinx_grr.matching.planar.tracing.topology import count_loops

# Fewer points draw a simple polygon by chance too often, in whatever order they come.
_FEWEST = 8
# A lone point this share of the diameter off a long outline is an outlier, and those are dealt with in a cloud.
_SPIKE = 3e-3
# Rows that are tried as the last of an outline.
_BREAKS = 4
# The steps of an order turn by less than this on average. Those of a shuffled cloud turn by 120°.
_ZIGZAG = np.radians(100)


def listed_pieces(points: Array, count: int) -> list[Piece] | None:
    """The rows as `count` loops, or None unless each is clean, closes, and does not cross itself."""
    points = points[np.r_[True, lengths(np.diff(points, axis=0)) > SAME_POINT * extent(points)]]
    if len(points) < _FEWEST * count or np.abs(turns(points, True)[0]).mean() > _ZIGZAG:
        return None
    loops = []
    for left in range(count - 1, -1, -1):
        # An outline ends where the step back to its start is short, and the step to the next row is long.
        gains = lengths(np.diff(points, axis=0)) - lengths(points[:-1] - points[0])
        allowed = np.arange(_FEWEST, len(points) - _FEWEST * left + 1)
        stops = allowed[np.argsort(-gains[allowed - 1], kind="stable")[:_BREAKS]] if left else [len(points)]
        for stop in stops:
            if (loop := _as_loop(points[:stop])) is not None:
                break
        else:
            return None
        loops.append(Piece(loop, True))
        points = points[stop:]
    return loops


def _as_loop(rows: Array) -> Array | None:
    loop = rows[: len(rows) - bool(lengths(rows[-1] - rows[0]) <= SAME_POINT * extent(rows))]
    steps = step_lengths(loop)
    if steps.max() > WIDEST_GAP * steps.sum() or len(despike(loop, _SPIKE * diameter(loop))) < len(loop) > 4 * _FEWEST:
        return None
    simple = area(loop) != 0 and not len(crossing_edges(loop, True)) and count_loops(loop) == 1
    return counter_clockwise(loop) if simple and not is_noisy(loop) else None
