"""Whether the tours through a cloud are the loops and chains that are wanted."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.planar.tracing.facets import WIDEST_GAP, Piece, mismatch
from dolfinx_grr.matching.planar.tracing.noise import FEWEST_NOISY, is_noisy, scatter, wide_steps
from dolfinx_grr.matching.planar.tracing.polygon import angle, cross, roll, step_lengths
from dolfinx_grr.matching.planar.tracing.tour import spanning_tree

# The ends of a nearly closed curve are at most this share of its length apart.
_NEARLY_CLOSED = 0.1


def classify(pieces: list[Piece], closed: int, open: int, mesh_ends: Array | None = None) -> list[Piece]:
    """Open the loops with the widest gaps, or raise if the cloud plainly has other pieces than are wanted."""
    loops = [piece.chain for piece in pieces]
    joined = sum(_are_one(a, b) for a, b in combinations(loops, 2))
    found = max(sum(count_loops(loop) for loop in loops) - joined, 1)
    if found != closed + open:
        raise mismatch((max(found - open, 0), min(open, found)), (closed, open))
    pieces = sorted(pieces, key=lambda piece: _openness(piece.chain))
    if mesh_ends is not None and len(pieces) == found and open and _openness(pieces[closed].chain) == 0:
        for ends_of_one in mesh_ends:
            if (opened := _opened_at(pieces, ends_of_one)) is not None:
                index, path = opened
                rest, others = (
                    pieces[:index] + pieces[index + 1 :],
                    mesh_ends[(mesh_ends != ends_of_one).any(axis=(1, 2))],
                )
                return [*(classify(rest, closed, open - 1, others) if rest else []), path]
    gaps = np.array([_openness(piece.chain) for piece in pieces])
    ends = int((gaps[:closed] > WIDEST_GAP).sum() + (gaps[closed:] > 0).sum())
    if len(pieces) != closed + open or ends != open or (gaps[:closed] > WIDEST_GAP).any():
        raise mismatch((len(pieces) - ends, ends), (closed, open))
    return pieces[:closed] + [replace(piece, chain=_path(piece.chain), closed=False) for piece in pieces[closed:]]


def _opened_at(pieces: list[Piece], ends: Array) -> tuple[int, Piece] | None:
    """The loop that passes two `ends` in one step, opened there: a thin flap on a wall has no wider gap than that."""
    middles = [(piece.chain + roll(piece.chain, -1)) / 2 for piece in pieces]
    index = int(np.argmin([lengths(middle - ends.mean(axis=0)).min() for middle in middles]))
    loop, width = pieces[index].chain, lengths(ends[1] - ends[0])
    misses = np.minimum(*(lengths(loop - a) + lengths(roll(loop, -1) - b) for a, b in (ends, ends[::-1])))
    if misses.min() > 2 * width or width > _NEARLY_CLOSED * step_lengths(loop).sum():
        return None
    return index, replace(pieces[index], chain=roll(loop, -1 - int(misses.argmin())), closed=False)


def _openness(loop: Array) -> float:
    """The part of a loop's length that its one wide gap takes: 0 if it has none, a half if it encloses nothing."""
    step, local = np.sort(step_lengths(loop)), loop - loop[0]
    thickness = abs(cross(local[:-1], local[1:]).sum()) / step.sum()
    if thickness < (2 * scatter(loop) if is_noisy(loop) else 1e-9 * step.sum()):
        return 0.5
    share = float(step[-1] / step.sum())
    # Among a few corner points, a long side is no evidence either way.
    return share if step[-1] > 2 * step[-2] else min(share, WIDEST_GAP) * (len(loop) < FEWEST_NOISY)


def count_loops(loop: Array) -> int:
    """More than one if the tour veers off to another outline and back by two long steps."""
    step = step_lengths(loop)
    if len(loop) < 12:
        return 1
    wide = np.flatnonzero(wide_steps(step, 2.0) | (step > 8 * np.median(step)))
    if is_noisy(loop):
        # Among the many random gaps of a scan, two may face each other across a narrow part.
        wide = wide[step[wide] > 1.7 * np.sort(step)[-10]]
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
            return count_loops(parts[0]) + count_loops(parts[1])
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
    return bool(
        distance[at] < (3 if is_noisy(a) or is_noisy(b) else 1.3) * spacing
        or joining < 0.6 * (steps[0].max() + steps[1].max())
    )


def _path(loop: Array) -> Array:
    """A loop's points as an open chain. The shortest loop through a nearly straight chain runs out and back."""
    paths = [roll(loop, -1 - step_lengths(loop).argmax())]
    if len(loop) > 2:
        tree = spanning_tree(loop)
        end = dijkstra(tree, directed=False, indices=0).argmax()
        paths.append(loop[np.argsort(dijkstra(tree, directed=False, indices=end))])
    return min(paths, key=lambda path: step_lengths(path)[:-1].sum() * (1 if path is paths[0] else 1 + 1e-9))
