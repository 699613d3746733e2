"""A hierarchy of bounding boxes, searched a level at a time for many queries at once.

DOLFINx has such a tree too, but only for its own meshes, and it finds near entities without their closest points.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_grr.arrays import Array, blocks

# Four children a node halve the number of NumPy calls of a binary tree, for about as many box tests.
_CHILDREN = 4
# Nodes opened in one step. It keeps temporaries in cache, and memory flat however many boxes a query meets.
_BATCH = 4096
# For this few queries, or this few pairs, a table of all pairs is quicker than a tree.
_FEW, _TABLE = 16, 100_000


class BoxTree:
    """A complete tree over m boxes, given by their corners `lower` and `upper`, each of shape (d, m)."""

    def __init__(self, lower: Array, upper: Array) -> None:
        dim, count = lower.shape
        depth = max(1, -(-(count - 1).bit_length() // 2))
        self._leaves = _arrange((lower + upper) / 2, _CHILDREN**depth)
        # With the upper corner negated, a union of boxes is a minimum, and an empty box is +inf throughout.
        boxes = np.where(self._leaves >= 0, np.concatenate([lower, -upper]).take(self._leaves, axis=1), np.inf)
        self._levels: list[Array] = []  # from the root down, each of shape (2 d, children, parents)
        for _ in range(depth):
            self._levels.insert(0, np.ascontiguousarray(boxes.reshape(2 * dim, -1, _CHILDREN).transpose(0, 2, 1)))
            boxes = self._levels[0].min(axis=1)

    def near(self, points: Array, squared_radii: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of (point, box) indices for the boxes that reach into a ball around each of `points` (d, q).

        The caller may lower `squared_radii` (q,) in place between batches, which shortens the rest of the search.
        """
        dim, count = points.shape
        stack = [(0, np.arange(count), np.zeros(count, dtype=np.intp))]
        while stack:
            level, point, node = stack.pop()
            if level == len(self._levels):
                yield point, self._leaves.take(node)
                continue
            gaps, x = self._levels[level].take(node, axis=2), points.take(point, axis=1)[:, None]
            gaps[:dim] -= x
            gaps[dim:] += x
            gaps = np.maximum(gaps[:dim], gaps[dim:])
            gaps *= gaps > 0
            gaps *= gaps
            child, row = np.divmod(np.flatnonzero(gaps.sum(axis=0) < squared_radii.take(point)), len(point))
            point, node = point.take(row), node.take(row) * _CHILDREN + child
            stack += [(level + 1, point[part], node[part]) for part in blocks(len(point), _BATCH)]

    def meeting(self, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of (query, box) indices for the boxes that meet each of the queries, with corners (d, q)."""
        count, limits = lower.shape[1], np.concatenate([upper, -lower])
        stack = [(0, query, np.zeros_like(query)) for query in np.array_split(np.arange(count), 1 + count // _BATCH)]
        while stack:
            level, query, node = stack.pop()
            if level == len(self._levels):
                yield query, self._leaves.take(node)
                continue
            meet = (self._levels[level].take(node, axis=2) <= limits.take(query, axis=1)[:, None]).all(axis=0)
            child, row = np.divmod(np.flatnonzero(meet), max(len(query), 1))
            query, node = query.take(row), node.take(row) * _CHILDREN + child
            stack += [(level + 1, query[part], node[part]) for part in blocks(len(query), _BATCH)]

    def overlaps(self, rank: int = 0, size: int = 1) -> Iterator[tuple[Array, Array]]:
        """Batches of indices (i, j) of the boxes that meet, each pair once; of those, share `rank` out of `size`."""
        dim, depth = len(self._levels[0]) // 2, len(self._levels)
        ordered = np.triu(np.ones((_CHILDREN, _CHILDREN), dtype=bool))[:, :, None]
        stack = [(0, np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp))]
        while stack:
            level, first, second = stack.pop()
            if level == depth:
                yield self._leaves.take(first), self._leaves.take(second)
                continue
            a, b = self._levels[level].take(first, axis=2), -self._levels[level].take(second, axis=2)
            meet = ordered | (first != second)
            for side in range(2 * dim):
                meet &= a[side, :, None] <= b[side - dim, None]
            children, row = np.divmod(np.flatnonzero(meet), len(first))
            first = first.take(row) * _CHILDREN + children // _CHILDREN
            second = second.take(row) * _CHILDREN + children % _CHILDREN
            if size > 1 and level == max(depth - 3, 0):  # late enough to share evenly, early enough to save work
                first, second = first[rank::size], second[rank::size]
            if level == depth - 1:
                first, second = first[first != second], second[first != second]
            stack += [(level + 1, first[part], second[part]) for part in blocks(len(first), _BATCH)]


class BoxSearch:
    """Finds which of m boxes meet others, and builds a tree only once that pays."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper = lower, upper
        self._tree: BoxTree | None = None

    def meeting(self, lower: Array, upper: Array) -> Array:
        """Indices (query, box), shape (2, k), of the boxes that meet each of the queries, with corners (d, q)."""
        if lower.shape[1] <= _FEW or lower.shape[1] * self._lower.shape[1] <= _TABLE:
            meet = (self._lower[:, None] <= upper[:, :, None]) & (self._upper[:, None] >= lower[:, :, None])
            return np.array(np.divmod(np.flatnonzero(meet.all(axis=0)), self._lower.shape[1]))
        self._tree = self._tree or BoxTree(self._lower, self._upper)
        return np.hstack([np.empty((2, 0), np.intp), *self._tree.meeting(lower, upper)])


def _arrange(centres: Array, slots: int) -> Array:
    """The box in each leaf, or -1: halve the centres (d, m) at the median of their widest axis, again and again."""
    count = centres.shape[1]
    width = 1 << (count - 1).bit_length()
    # Filling up with repeats keeps all groups of one size, so that a level is one call.
    order = np.arange(width) * count // width
    groups = 1
    while width // groups > _CHILDREN:
        x = centres.take(order, axis=1).reshape(len(centres), groups, -1)
        # NumPy reduces short rows slowly, so those are turned into columns.
        spans = np.ptp(x, axis=2) if x.shape[2] > 64 else np.ptp(np.ascontiguousarray(x.transpose(2, 0, 1)), axis=0)
        ranks = np.argsort(x[spans.argmax(axis=0), np.arange(groups)], axis=1)
        order = order.take((ranks + np.arange(0, width, width // groups)[:, None]).ravel())
        groups *= 2
    slot = np.empty(count, dtype=np.intp)
    slot[order] = np.arange(width)
    leaves = np.full(slots, -1)
    leaves[slot] = np.arange(count)
    return leaves
