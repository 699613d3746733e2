"""A hierarchy of bounding boxes. boxtree.c describes its arrays.

DOLFINx has such a tree too, but only for its own meshes, and it finds near entities without their closest points.
"""

from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel

_SOURCE = "geometry/boxtree.c"
_CHILDREN = 8
# Room is first made for this many pairs for each box and query. A search that finds more has to run again.
_PAIRS = 12


class BoxTree:
    """A tree over m boxes, given by their corners `lower` and `upper`, each of shape (d, m)."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.dim, self.count = lower.shape
        lower, upper = doubles(lower), doubles(upper)
        order, children = np.empty(self.count, np.int32), np.empty((self.count + 1, _CHILDREN), np.int32)
        nodes = kernel(_SOURCE, "arrange")(self.count, self.dim, lower + upper, order, children)
        self.children = children[:nodes].copy()
        self.boxes = self.enclose(lower, upper)

    def enclose(self, lower: Array, upper: Array) -> Array:
        """The ranges, over the children of each node, of any k figures that have the ranges (k, m) on the boxes."""
        nodes, boxes = len(self.children), np.empty((len(self.children), 2, len(lower), _CHILDREN))
        kernel(_SOURCE, "enclose")(nodes, self.children, self.count, len(lower), doubles(lower), doubles(upper), boxes)
        return boxes

    def meeting(self, lower: Array, upper: Array) -> Array:
        """Indices (query, box), shape (2, k), of the boxes that meet each of the queries, with corners (d, q)."""
        return self._pairs("meeting", self.count + lower.shape[1], lower.shape[1], doubles(lower), doubles(upper))

    def overlaps(self, rank: int = 0, size: int = 1) -> Array:
        """Indices (2, k) of the boxes that meet, each pair once; of those, share `rank` out of `size`."""
        return self._pairs("overlaps", self.count, rank, size)

    def _pairs(self, search: str, count: int, *arguments: Any) -> Array:
        pairs, found = np.empty((0, 2), np.int64), np.array([_PAIRS * count + 1000])
        while len(pairs) < found[0]:
            pairs = np.empty((found[0], 2), np.int64)
            kernel(_SOURCE, search)(self.dim, self.children, self.boxes, *arguments, len(pairs), pairs, found)
        return pairs[: found[0]].T
