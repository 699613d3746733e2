"""A short closed tour through points: for a well-sampled curve, that is the curve's own order."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.planar.tracing.polygon import diameter, roll, step_lengths, turns

# Moves join a point only to this many of its nearest neighbours.
_NEIGHBOURS = 6
# Gains below this part of the tour's length are rounding.
_LEAST_GAIN = 1e-11
# A step this many times as long as is usual casts doubt on the tour, and so does this mean turn.
_LEAP, _ZIGZAG = 10, 0.4


def shortest_tour(points: Array) -> Array:
    """The order (n,) of a locally shortest loop through distinct points (n, 2)."""
    if len(points) < 4:
        return np.arange(len(points))
    order = _descend(points, _greedy(points))
    turn, step = turns(points[order], True)
    if len(points) > 40 and (step.max() > _LEAP * np.median(step) or np.abs(turn).mean() > _ZIGZAG):
        # In a noisy band the tour may pass twice, each time taking half of the points. No small move mends that.
        other = _descend(points, _coarse_to_fine(points))
        if step_lengths(points[other]).sum() < 0.98 * step.sum():
            return other
    return order


def _descend(points: Array, order: Array) -> Array:
    near = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(points)))[1][:, 1:]
    z = points[:, 0] + 1j * points[:, 1]
    while (better := _improve(z, order, near)) is not None:
        order = better
    return order


def _coarse_to_fine(points: Array) -> Array:
    """Order the points along the tour of a quarter of them, chosen far apart."""
    z = points[:, 0] + 1j * points[:, 1]
    chosen, distance = [0], np.abs(z - z[0])
    while len(chosen) < len(z) // 4:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.abs(z - z[chosen[-1]]))
    coarse = points[chosen][shortest_tour(points[chosen])]
    near = KDTree(coarse).query(points)[1]
    along = np.einsum("nd,nd->n", points - coarse[near], (roll(coarse, -1) - roll(coarse, 1))[near])
    return np.lexsort((along, near))


def _greedy(points: Array) -> Array:
    """Join the nearest free ends of different paths until one path is left."""
    count = len(points)
    links: list[list[int]] = [[] for _ in range(count)]
    other_end, free, joined = list(range(count)), np.arange(count), 0
    while joined < count - 1:
        distance, near = KDTree(points[free]).query(points[free], min(_NEIGHBOURS, len(free)))
        # A pair longer than this may be beaten by one that is not listed yet.
        limit = np.maximum(distance[:, -1], np.median(distance[:, -1]))[:, None]
        a, k = np.nonzero((distance <= limit) & (near != np.arange(len(free))[:, None]))
        rank = np.argsort(distance[a, k], kind="stable")
        for i, j in zip(free[a[rank]].tolist(), free[near[a, k][rank]].tolist(), strict=True):
            if len(links[i]) < 2 and len(links[j]) < 2 and other_end[i] != j:
                links[i].append(j)
                links[j].append(i)
                first, last = other_end[i], other_end[j]
                other_end[first], other_end[last] = last, first
                joined += 1
        free = np.array([i for i in free.tolist() if len(links[i]) < 2])
    order = [int(free[0]), links[free[0]][0]]
    while len(order) < count:
        pair = links[order[-1]]
        order.append(pair[0] + pair[1] - order[-2])
    return np.array(order)


def _improve(z: Array, order: Array, near: Array) -> Array | None:
    """Apply the best exchanges of two or three edges that do not disturb each other. None if none gains."""
    count = len(order)
    moves = []
    for backward in (False, True):
        gain, cuts = _exchanges(z, order[::-1] if backward else order, near)
        moves.append((gain, (count - 2 - cuts) % count if backward else cuts))
    gain, cuts = (np.concatenate(part) for part in zip(*moves, strict=True))
    edges = np.stack([order[cuts], order[(cuts + 1) % count]], axis=-1)[np.argsort(-gain, kind="stable")]
    order, position, changed = order.copy(), np.argsort(order), False
    spent: set[int] = set()
    for move in edges.tolist():
        ends = [end for edge in move for end in edge]
        if spent.isdisjoint(ends):
            spent.update(ends)
            at = sorted(p if (p + 1) % count == q else q for p, q in position[move].tolist())
            if _reconnect(z, order, *at):
                position[order[at[0] : at[2] + 1]], changed = np.arange(at[0], at[2] + 1), True
    return order if changed else None


def _exchanges(z: Array, order: Array, near: Array) -> tuple[Array, Array]:
    """Gains (m,) and cut edges (m, 3) of Lin-Kernighan moves of depth two and three. Edge i leaves position i."""
    count = len(order)
    z, near = z[order], np.argsort(order)[near[order]]
    step, reach = np.abs(roll(z, -1) - z), np.abs(z[near] - z[:, None])
    least = _LEAST_GAIN * step.sum()
    # Cut a from its successor b and join b to c.
    b, k = np.nonzero(reach < roll(step, 1)[:, None] - least)
    a, c = (b - 1) % count, near[b, k]
    gain = step[a] - reach[b, k]
    keep = c != (b + 1) % count
    a, b, c, gain = a[keep], b[keep], c[keep], gain[keep]
    # The longest edges may need a partner that is no near neighbour.
    longest = np.argsort(-step, kind="stable")[:8]
    far = np.abs(z[(longest + 1) % count, None] - z)
    row, column = np.nonzero((far < step[longest, None] - least) & (far > reach[(longest + 1) % count, -1:]))
    a, c = np.concatenate([a, longest[row]]), np.concatenate([c, column])
    b, gain = (a + 1) % count, np.concatenate([gain, step[longest[row]] - far[row, column]])
    before, after, place = (c - 1) % count, (c + 1) % count, ((c - b) % count)[:, None]
    gains, cuts = [gain + step[before] - np.abs(z[before] - z[a])], [np.stack([a, before, before], axis=1)]
    # Cut c from d, join d to e, cut e from f and close with f to a.
    for d, edge, shift in ((before, before, 0), (after, c, -1), (after, c, 0)):
        e = near[d]
        along = (e - b[:, None]) % count
        if d is before:
            third, valid = np.where(along < place, e, e - 1) % count, along != place
        else:
            third, valid = (e + shift) % count, (along + shift >= 0) & (along + shift < place)
        f = np.where(third == e, e + 1, e - 1) % count
        total = (gain + step[edge])[:, None] - reach[d] + step[third] - np.abs(z[f] - z[a, None])
        total[~valid | (third == a[:, None]) | (third == edge[:, None])] = 0.0
        rows, best = np.arange(len(a)), total.argmax(axis=1)
        gains.append(total[rows, best])
        cuts.append(np.stack([a, edge, third[rows, best]], axis=1))
    gain, cut = np.concatenate(gains), np.concatenate(cuts)
    return gain[gain > least], cut[gain > least]


def _reconnect(z: Array, order: Array, i: int, j: int, k: int) -> bool:
    """Cut after the positions i <= j <= k and rejoin the shortest way, in place. Whether that changed anything."""
    first, second = order[i + 1 : j + 1], order[j + 1 : k + 1]
    if len(first) and len(second):
        ways = [(p[::s], q[::t]) for p, q in ((first, second), (second, first)) for s in (1, -1) for t in (1, -1)]
    else:
        whole = order[i + 1 : k + 1]
        if len(whole) < 2:
            return False
        ways = [(whole[::s][:1], whole[::s][1:]) for s in (1, -1)]
    start, stop = z[order[i]], z[order[(k + 1) % len(order)]]
    inner = len(first) > 0 and len(second) > 0
    costs = [abs(start - z[p[0]]) + inner * abs(z[p[-1]] - z[q[0]]) + abs(z[q[-1]] - stop) for p, q in ways]
    best = costs.index(min(costs))
    if costs[best] >= costs[0] * (1 - _LEAST_GAIN):
        return False
    order[i + 1 : k + 1] = np.concatenate(ways[best])
    return True


def spanning_tree(points: Array) -> csr_array:
    """The shortest tree that joins distinct points, with the lengths of its links."""
    pairs = np.array(list(combinations(range(len(points)), 2))) if len(points) < 8 else None
    if pairs is None:
        # Joggling lets Qhull take points on a line or a circle.
        triangles = Delaunay((points - points.mean(axis=0)) / diameter(points), qhull_options="QJ Qbb").simplices
        pairs = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
        pairs = np.stack(np.divmod(np.unique(pairs @ (len(points), 1)), len(points)), axis=1)
    length = lengths(points[pairs[:, 0]] - points[pairs[:, 1]])
    # Older SciPy takes only 32-bit indices here.
    return minimum_spanning_tree(coo_array((length, tuple(pairs.T.astype(np.int32))), (len(points),) * 2))
