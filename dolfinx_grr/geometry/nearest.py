"""The nearest points of a cloud, in any dimension."""

from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel
from dolfinx_grr.parallel import by_rows

SOURCE = "geometry/nearest.c"


class PointTree:
    """Searches the `n` points `data` (n, d), under the names of SciPy's KDTree.

    Its boxes hug the points, where a k-d tree's fill space. That is quicker for points on a surface, most of all with
    their normals as further coordinates. Of points that are equally near, that of the lowest index comes first.
    """

    def __init__(self, data: Array) -> None:
        self.data, self.n = finite(data), len(data)
        rows = doubles(self.data.T)
        self._tree = BoxTree(rows, rows)

    def query(
        self, queries: Array, k: int | Sequence[int] = 1, distance_upper_bound: float = np.inf
    ) -> tuple[Array, Array]:
        """Distances and indices (..., k) of the points nearest to `queries` (..., d); inf and `n` where there are none.

        With k = 1 the last axis is left out. A sequence `k` lists the ranks that are wanted, counting from 1.
        """
        tree, wanted, bound = self._tree, int(np.max(k)), float(distance_upper_bound)
        if queries.shape[-1] != tree.dim or wanted < 1:
            raise ValueError(f"cannot find {wanted} points in {tree.dim}D for queries of shape {queries.shape}")

        def search(x: Array) -> tuple[Array, Array]:
            found = np.empty((len(x), wanted)), np.empty((len(x), wanted), np.int64)
            kernel(SOURCE, "points")(tree.dim, tree.children, tree.boxes, len(x), x, wanted, bound, self.n, *found)
            return found

        distance, index = by_rows(search, finite(queries).reshape(-1, tree.dim))
        columns = np.array(k) - 1 if np.ndim(k) or wanted == 1 else slice(None)
        shape = (*queries.shape[:-1], wanted)
        return distance.reshape(shape)[..., columns], index.reshape(shape)[..., columns]

    def spaced(self, radius: float) -> Array:
        """The points that a sweep in order keeps, if each one kept removes the later ones within `radius`."""
        tree, kept = self._tree, np.ones(self.n, bool)
        kernel(SOURCE, "sweep")(tree.dim, tree.children, tree.boxes, self.n, self.data, float(radius), kept)
        return np.flatnonzero(kept)


def finite(points: Array) -> Array:
    """Coordinates for a compiled search, which would pass over a NaN in silence."""
    if not np.isfinite(points := doubles(points)).all():
        raise ValueError("cannot search among or for points that are not finite")
    return points
