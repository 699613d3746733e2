"""Connected components, rows grouped by such labels, and which facets are neighbours."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.native import kernel

_SOURCE = "geometry/graph.c"


def connect(count: int, first: Array, second: Array) -> Array:
    """Labels of the connected components of a graph with `count` vertices and the given edges."""
    first, second = (np.ascontiguousarray(ends, dtype=np.int64) for ends in (first, second))
    labels = np.empty(count, np.int32)
    if len(first) != len(second) or kernel(_SOURCE, "connect_all")(int(count), len(first), first, second, labels):
        raise ValueError(f"the edges are not those of a graph with {count} vertices")
    return labels


def groups(labels: Array) -> list[Array]:
    """The rows that hold each label, by rising label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def sums(labels: Array, values: Array, count: int = 0) -> Array:
    """The sum of the rows of `values` (n, d) for each label."""
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def joints(facets: Array) -> tuple[Array, Array]:
    """The pairs (h, 2) of joints that just two `facets` (m, d) share, and which joints (d m,) only one facet has.

    Joint d f + k is end k of segment f, or the edge of triangle f from its corner k to the next.
    """
    start = np.ascontiguousarray(facets, dtype=np.int64)
    if start.min(initial=0) < 0:
        raise ValueError("a facet has a negative corner")
    end = start if facets.shape[1] == 2 else start.take([1, 2, 0], axis=1)
    count, limit = start.size, int(start.max(initial=0)) + 1
    pairs, single = np.empty((count // 2, 2), np.int64), np.zeros(count, bool)
    low, high, scratch = np.minimum(start, end), np.maximum(start, end), np.empty(2 * count + limit + 1, np.int64)
    return pairs[: kernel(_SOURCE, "pair_up")(count, low, high, limit, scratch, pairs, single)], single


def lone_sides(vertices: Array, corners: Array, count: int) -> tuple[Array, Array]:
    """All (cell, side) that have no twin among the cells, and some that have one, in both copies.

    `vertices` (cells, k) are below `count`, and the rows of `corners` say which of the k make each side.
    """
    hashes = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)
    vertices, corners = np.ascontiguousarray(vertices, np.int32), np.ascontiguousarray(corners, np.int64)
    (sides, size), found = corners.shape, np.empty(len(vertices) * len(corners), np.int64)
    search = kernel(_SOURCE, "suspects")
    total = search(size, *vertices.shape, vertices, sides, corners, hashes, np.zeros_like(hashes), found)
    return np.divmod(found[:total], sides)
