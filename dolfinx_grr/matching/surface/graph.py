"""Connectivity and orientation of triangles and of clouds."""

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.geometry.graph import connect, joints, sums
from dolfinx_grr.matching.thinning import intrinsic, lottery

# Vertices closer than this share of the size are one: the two sides of a seam, rounded to single precision.
_SEAM = 3e-7
# The vector area of a piece over its area is 0 if it is closed, and 1/2 for a hemisphere, which has no clear inside.
_OPEN = 0.35


def component_labels(pairs: Array, count: int) -> Array:
    """The connected component (count,) of each node of the graph with the edges `pairs` (m, 2)."""
    return connect(count, *pairs.T).astype(np.int64)


def weld(points: Array, facets: Array) -> tuple[Array, Array]:
    """The triangles with seams closed, without repeated or collapsed ones, and their rows in `facets`.

    Their order ignores the given one.
    """
    from scipy.spatial import KDTree

    used = np.flatnonzero(np.bincount(facets.ravel()))
    used = used[np.argsort(lottery(intrinsic(points[used])), kind="stable")]
    close = KDTree(points[used], balanced_tree=False).query_pairs(_SEAM * extent(points[used]), output_type="ndarray")
    labels = component_labels(close, len(used))
    rank = np.empty(len(points), dtype=np.int64)
    rank[used] = np.unique(labels, return_index=True)[1][labels]
    rows = np.sort(rank[facets], axis=1)
    order = np.lexsort(rows.T)
    order = order[np.diff(rows[order], axis=0, prepend=-1).any(axis=1) & np.diff(rows[order], axis=1).all(axis=1)]
    return used[rows[order]], order


def hinges(facets: Array) -> tuple[Array, Array, Array]:
    """How triangles join. Side 3 f + k of triangle f runs from its corner k to the next.

    Returns the pairs of sides (h, 2) that alone share an edge, whether the two triangles are oriented alike (h,), and
    which sides (m, 3) have no neighbour.
    """
    (pairs, free), start = joints(facets), facets.ravel()
    return pairs, start[pairs[:, 0]] != start[pairs[:, 1]], free.reshape(-1, 3)


def orient(pairs: Array, alike: Array, centres: Array, areas: Array) -> tuple[Array, int, bool]:
    """Signs (n,) that turn elements outward, the number of pieces, and whether every piece has an outside.

    Args:
        pairs: Neighbouring elements, shape (m, 2).
        alike: Whether the two already face the same side, shape (m,).
        centres: The elements' positions, shape (n, 3).
        areas: Their normals times their areas, shape (n, 3).
    """
    count = len(centres)
    # Node i + count is element i turned over. A two-sided piece makes two components of this graph.
    links = np.column_stack([pairs[:, 0], pairs[:, 1] + count * ~alike])
    front, back = component_labels(np.concatenate([links, (links + count) % (2 * count)]), 2 * count).reshape(2, -1)
    signs = np.where(front <= back, 1.0, -1.0)
    piece = np.unique(np.minimum(front, back), return_inverse=True)[1]
    areas, sizes = areas * signs[:, None], lengths(areas) + np.finfo(float).tiny
    total, centres = np.bincount(piece, sizes), centres - centres[0]
    offsets = centres - (sums(piece, centres * sizes[:, None]) / total[:, None])[piece]
    volume = np.bincount(piece, np.einsum("ni,ni->n", offsets, areas))
    closed = (lengths(sums(piece, areas)) < _OPEN * total) & (np.abs(volume) > 1e-6 * total**1.5)
    closed[piece[front == back]] = False
    # Loose crumbs of a scan do not spoil the orientation of the rest.
    oriented = bool(total[~closed].sum() < 0.01 * total.sum())
    return signs * np.where(volume < -1e-9 * total**1.5, -1, 1)[piece], len(total), oriented
