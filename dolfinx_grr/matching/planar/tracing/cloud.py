"""The pieces of a bare cloud, and the order of the points on each."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.graph import connect
from dolfinx_grr.matching.planar.tracing.facets import Piece
from dolfinx_grr.matching.planar.tracing.noise import FEWEST_NOISY, despike, is_noisy, jagged, scatter
from dolfinx_grr.matching.planar.tracing.polygon import cross, diameter, roll, step_lengths, turns
from dolfinx_grr.matching.planar.tracing.sample import centre_line, strays, surrounded
from dolfinx_grr.matching.planar.tracing.sweep import long_axis, roughness, sweep
from dolfinx_grr.matching.planar.tracing.topology import classify
from dolfinx_grr.matching.planar.tracing.tour import shortest_tour, spanning_tree

# With these shares of points surrounded by others, a cloud is a band or a blob, and no thin line.
_BAND, _BLOB = 0.12, 0.3
# On clean data a spike must be this high, as a part of the diameter; or that high once outliers are known to occur.
_SPIKE, _LOW_SPIKE = 3e-3, 3e-4
# On noisy data it must be so many standard deviations high, without and with outliers elsewhere.
_NOISY_SPIKE = 20, 5
# A cloud this much longer than wide is a straight line.
_COLLINEAR = 1e-4
# Random gaps in a scan cut off fewer than this share of its points, and by less than this part of its diameter.
_LITTER, _FAR = 0.011, 0.05


def cloud_pieces(points: Array, closed: int, open: int, ends: Array | None = None) -> list[Piece]:
    """Split distinct points into loops and chains, leaving out those that belong to none. `ends` as in `trace`."""
    count, few = closed + open, len(points) < FEWEST_NOISY
    if len(points) < 3 * closed + 2 * open:
        raise InputError(f"the target has too few distinct points for {count} outline(s): {len(points)}")
    if closed and long_axis(points)[1] < _COLLINEAR:
        raise InputError("the target's points are collinear: they enclose no area")
    pieces = []
    if few or surrounded(points) < _BAND:
        pieces = [Piece(_loop(group), True) for group in _groups(points, count, 2 if open else 3)]
    if not few and (not pieces or not all(_is_tidy(piece.chain, open > 0) for piece in pieces)):
        pieces = _cleaned(points, pieces, count)
    return classify(pieces, closed, open, ends)


def _cleaned(points: Array, pieces: list[Piece], count: int) -> list[Piece]:
    """The pieces without the cloud's outliers. `pieces` hold all points, or are empty if those form a band."""
    stray = strays(points)
    lost = stray.sum()
    if 0 < lost < _LITTER * len(points):
        stray[stray] = KDTree(points[~stray]).query(points[stray])[0] > _FAR * diameter(points[~stray])
    if not pieces or stray.any():
        least = max(3, len(points) // (40 * count))
        pieces = [_rough_piece(group) for group in _groups(points[~stray], count, least)]
    if lost < _LITTER * len(points):
        loops = [piece.chain for piece in pieces]
        lost = stray.sum() + sum(len(loop) - len(despike(loop, 0.4 * _FAR * diameter(loop))) for loop in loops)
    return [_without_spikes(replace(piece, littered=bool(lost >= _LITTER * len(points)))) for piece in pieces]


def _is_tidy(loop: Array, may_be_open: bool) -> bool:
    """Whether a loop has no zigzag, apart from where it closes a gap."""
    rough = roll(jagged(loop), -step_lengths(loop).argmax())
    return not rough[2 if may_be_open else 0 :].any() and len(despike(loop, _SPIKE * diameter(loop))) == len(loop)


def _groups(points: Array, count: int, least: int) -> list[Array]:
    """Cut the longest links of the spanning tree that leave `least` points on each side. May give too few groups."""
    if count == 1:
        return [points]
    order, parent = breadth_first_order(spanning_tree(points), 0, directed=False)
    parent[0] = 0
    link, cut = lengths(points - points[parent]), np.zeros(len(points), dtype=bool)
    label = np.zeros(len(points), dtype=int)
    for _ in range(count - 1):
        below = [1] * len(points)
        for child in order[:0:-1][~cut[order[:0:-1]]].tolist():
            below[parent[child]] += below[child]
        allowed = np.minimum(below, np.bincount(label)[label] - below) >= least
        if not allowed.any():
            break
        cut[np.where(allowed, link, -1).argmax()] = True
        kept = np.flatnonzero(~cut)
        label = connect(len(cut), kept, parent[kept])
    return [points[label == k] for k in range(label.max() + 1)]


def _loop(points: Array) -> Array:
    """The points in order, counter-clockwise from the one farthest from their centroid."""
    order = shortest_tour(points)
    if len(points) > 8:
        z, width = long_axis(points)
        turn = turns(points[order], True)[0]
        pointed = np.abs(turn + roll(turn, 1)).max() > np.radians(120) or jagged(points[order]).any()
        # A sweep cannot follow a loop that goes back and forth, and is no help on a noisy round one.
        simple = np.abs(np.diff(z.real[order])).sum() < 2.3 * np.ptp(z.real)
        if pointed and simple and (width < 0.25 or not is_noisy(points[order])):
            order = min(order, sweep(z), key=lambda candidate: roughness(points[candidate]))
    return counter_clockwise(points[order])


def counter_clockwise(loop: Array) -> Array:
    """A loop that runs counter-clockwise, from the point farthest from its centroid."""
    local = loop - loop.mean(axis=0)
    start = lengths(local).argmax()
    way = 1 if cross(local, roll(local, -1)).sum() >= 0 else -1
    return loop[(start + way * np.arange(len(loop))) % len(loop)]


def _rough_piece(points: Array) -> Piece:
    share = surrounded(points) if len(points) >= FEWEST_NOISY else 0.0
    means = centre_line(points) if share >= _BAND else None
    if means is not None and len(means) >= 8:
        return Piece(_loop(means), True, band=points)
    if share >= _BLOB:
        raise InputError("the target's points fill an area: give only the points on its outline")
    return Piece(_loop(points), True)


def _without_spikes(piece: Piece) -> Piece:
    loop, has_outliers = piece.chain, piece.littered
    for _ in range(3):
        height, noisy = (_LOW_SPIKE if has_outliers else _SPIKE) * diameter(loop), is_noisy(loop)
        if noisy:
            height = max(height, _NOISY_SPIKE[piece.littered] * scatter(loop))
        kept = despike(loop, height)
        if len(kept) == len(loop):
            break
        # A spike may have drawn the tour across a thin part.
        loop, has_outliers = loop[kept] if noisy else _loop(loop[kept]), True
    return replace(piece, chain=loop)
