"""The pieces of a bare cloud, and the order of the points on each."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.tracing.facets import WIDEST_GAP, Piece, mismatch
from dolfinx_grr.matching.tracing.noise import FEWEST_NOISY, despike, is_noisy, jagged, scatter, wide_steps
from dolfinx_grr.matching.tracing.polygon import angle, cross, diameter, roll, step_lengths, turns
from dolfinx_grr.matching.tracing.sample import centre_line, strays, surrounded
from dolfinx_grr.matching.tracing.sweep import long_axis, roughness, sweep
from dolfinx_grr.matching.tracing.tour import shortest_tour

# With these shares of points surrounded by others, a cloud is a band or a blob, and no thin line.
_BAND, _BLOB = 0.12, 0.3
# On clean data a spike must be this high, as a part of the diameter; or that high once outliers are known to occur.
_SPIKE, _LOW_SPIKE = 3e-3, 3e-4
# A cloud this much longer than wide is a straight line.
_COLLINEAR = 1e-4
# Random gaps in a scan cut off fewer than this share of its points, and by less than this part of its diameter.
_LITTER, _FAR = 0.012, 0.05


def cloud_pieces(points: Array, closed: int, open: int) -> list[Piece]:
    """Split distinct points into loops and chains, leaving out those that belong to none."""
    count, few = closed + open, len(points) < FEWEST_NOISY
    if len(points) < 3 * closed + 2 * open:
        raise InputError(f"the target has too few distinct points for {count} outline(s): {len(points)}")
    if closed and long_axis(points)[1] < _COLLINEAR:
        raise InputError("the target's points are collinear: they enclose no area")
    pieces = []
    if few or surrounded(points) < _BAND:
        pieces = [Piece(_loop(group), True) for group in _groups(points, count, 2 if open else 3)]
    if not few and (not pieces or not all(_is_tidy(piece.chain, open > 0) for piece in pieces)):
        stray = strays(points)
        littered = bool(stray.mean() > _LITTER)
        if not littered and stray.any():
            stray[stray] = KDTree(points[~stray]).query(points[stray])[0] > _FAR * diameter(points[~stray])
        if not pieces or stray.any():
            least = max(3, len(points) // (40 * count))
            pieces = [_rough_piece(group) for group in _groups(points[~stray], count, least)]
        pieces = [_without_spikes(replace(piece, littered=littered)) for piece in pieces]
    return _classify(pieces, closed, open)


def _is_tidy(loop: Array, may_be_open: bool) -> bool:
    """Whether a loop has no zigzag, apart from where it closes a gap."""
    rough = roll(jagged(loop), -step_lengths(loop).argmax())
    return not rough[2 if may_be_open else 0 :].any() and len(despike(loop, True, _SPIKE * diameter(loop))) == len(loop)


def _spanning_tree(points: Array) -> csr_array:
    pairs = np.array(list(combinations(range(len(points)), 2))) if len(points) < 8 else None
    if pairs is None:
        # Joggling lets Qhull take points on a line or a circle.
        triangles = Delaunay((points - points.mean(axis=0)) / diameter(points), qhull_options="QJ Qbb").simplices
        pairs = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
        pairs = np.stack(np.divmod(np.unique(pairs @ (len(points), 1)), len(points)), axis=1)
    length = lengths(points[pairs[:, 0]] - points[pairs[:, 1]])
    return minimum_spanning_tree(coo_array((length, tuple(pairs.T)), (len(points),) * 2))


def _groups(points: Array, count: int, least: int) -> list[Array]:
    """Cut the longest links of the spanning tree that leave `least` points on each side. May give too few groups."""
    if count == 1:
        return [points]
    order, parent = breadth_first_order(_spanning_tree(points), 0, directed=False)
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
        label = connected_components(coo_array((np.ones(len(kept)), (kept, parent[kept])), (len(cut),) * 2), False)[1]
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
    loop = points[order]
    local = loop - loop.mean(axis=0)
    start = lengths(local).argmax()
    way = 1 if cross(local, roll(local, -1)).sum() >= 0 else -1
    return loop[(start + way * np.arange(len(loop))) % len(loop)]


def _path(loop: Array) -> Array:
    """A loop's points as an open chain. The shortest loop through a nearly straight chain runs out and back."""
    paths = [roll(loop, -1 - step_lengths(loop).argmax())]
    if len(loop) > 2:
        tree = _spanning_tree(loop)
        end = dijkstra(tree, directed=False, indices=0).argmax()
        paths.append(loop[np.argsort(dijkstra(tree, directed=False, indices=end))])
    return min(paths, key=lambda path: step_lengths(path)[:-1].sum() * (1 if path is paths[0] else 1 + 1e-9))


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
        height = (_LOW_SPIKE if has_outliers else _SPIKE) * diameter(loop)
        kept = despike(
            loop, True, max(height, (5 if piece.littered else 20) * scatter(loop)) if is_noisy(loop) else height
        )
        if len(kept) == len(loop):
            break
        # A spike may have drawn the tour across a thin part.
        loop, has_outliers = loop[kept] if is_noisy(loop) else _loop(loop[kept]), True
    return replace(piece, chain=loop)


def _classify(pieces: list[Piece], closed: int, open: int) -> list[Piece]:
    """Open the loops with the widest gaps, or raise if the cloud plainly has other pieces than are wanted."""
    loops = [piece.chain for piece in pieces]
    joined = sum(_are_one(a, b) for a, b in combinations(loops, 2))
    found = max(sum(_count_loops(loop) for loop in loops) - joined, 1)
    if found != closed + open:
        raise mismatch((max(found - open, 0), min(open, found)), (closed, open))
    pieces = sorted(pieces, key=lambda piece: _openness(piece.chain))
    gaps = np.array([_openness(piece.chain) for piece in pieces])
    ends = int((gaps[:closed] > WIDEST_GAP).sum() + (gaps[closed:] > 0).sum())
    if len(pieces) != closed + open or ends != open or (gaps[:closed] > WIDEST_GAP).any():
        raise mismatch((len(pieces) - ends, ends), (closed, open))
    return pieces[:closed] + [replace(piece, chain=_path(piece.chain), closed=False) for piece in pieces[closed:]]


def _openness(loop: Array) -> float:
    """The part of a loop's length that its one wide gap takes: 0 if it has none, a half if it encloses nothing."""
    step, local = np.sort(step_lengths(loop)), loop - loop[0]
    thickness = abs(cross(local[:-1], local[1:]).sum()) / step.sum()
    if thickness < (2 * scatter(loop) if is_noisy(loop) else 1e-9 * step.sum()):
        return 0.5
    share = float(step[-1] / step.sum())
    # Among a few corner points, a long side is no evidence either way.
    return share if step[-1] > 2 * step[-2] else min(share, WIDEST_GAP) * (len(loop) < FEWEST_NOISY)


def _count_loops(loop: Array) -> int:
    """More than one if the tour veers off to another outline and back by two long steps."""
    step = step_lengths(loop)
    if len(loop) < 12:
        return 1
    wide = np.flatnonzero(
        (wide_steps(step, 2.0) | (step > 8 * np.median(step))) & (step > 1.8 * np.quantile(step, 0.9))
    )
    for i, j in combinations(np.sort(wide[np.argsort(-step[wide])[:6]]).tolist(), 2):
        parts = loop[i + 1 : j + 1], roll(loop, -j - 1)[: len(loop) - j + i]
        if min(map(len, parts)) < max(6, len(loop) // 50):
            continue
        closing = [step_lengths(part) for part in parts]
        veers = [
            abs(angle(a[-1] - a[-4], b[0] - a[-1])) + abs(angle(b[0] - a[-1], b[3] - b[0]))
            for a, b in (parts, parts[::-1])
        ]
        shorter = closing[0][-1] + closing[1][-1] < step[i] + step[j]
        if shorter and sum(veers) > np.pi * 0.9 and all(s[-1] < WIDEST_GAP * s.sum() for s in closing):
            return _count_loops(parts[0]) + _count_loops(parts[1])
    return 1


def _are_one(a: Array, b: Array) -> bool:
    """Whether two loops are parts of one outline: they touch, or join more readily than they close."""
    steps = step_lengths(a), step_lengths(b)
    distance, near = KDTree(b).query(a)
    at = distance.argmin()
    spacing = min(
        np.median(s.take(np.arange(i - 2, i + 2), mode="wrap")) for s, i in zip(steps, (at, near[at]), strict=True)
    )
    ends = [loop.take([s.argmax(), s.argmax() + 1], axis=0, mode="wrap") for loop, s in zip((a, b), steps, strict=True)]
    joining = min(lengths(ends[0] - ends[1]).sum(), lengths(ends[0] - ends[1][::-1]).sum())
    return bool(distance[at] < 1.3 * spacing or joining < 0.6 * (steps[0].max() + steps[1].max()))
