"""The nearest neighbours of each point of a cloud, and what their spread says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel

SOURCE = "matching/local_fits.c"
# Distances are stretched this little, and differently along each axis, to order equidistant points of a lattice.
_TIE_BREAK = 1e-6


@dataclass(frozen=True, eq=False)
class Neighbours:
    """For each of n points its k nearest, itself first: `index` and `distance`, both (n, k)."""

    points: Array
    index: Array
    distance: Array

    @classmethod
    def of(cls, points: Array, count: int) -> "Neighbours":
        """Find `count` neighbours of each of the distinct points (n, d), or all if there are fewer."""
        centred = points - points.mean(axis=0)
        # A smooth warp, far above rounding and far below any spacing, decides between equidistant neighbours.
        phase = centred / np.sqrt(centred.var(axis=0).sum()) @ np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]]
        warped = centred * (1 + _TIE_BREAK * np.sin(phase + 1))[:, None]
        count = min(count, len(points))
        distance, index = PointTree(warped).query(warped, count if count > 1 else [1])
        return cls(points, index, distance)

    @cached_property
    def tree(self) -> PointTree:
        """For further searches among the points."""
        return PointTree(self.points)

    @property
    def radius(self) -> Array:
        """The distance (n,) to the furthest neighbour."""
        return self.distance[:, -1]

    def axes(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Variances (n, d), ascending, and principal axes (n, d, d), as columns, of the chosen neighbourhoods."""
        index, dim = np.ascontiguousarray(self.index[rows]), self.points.shape[1]
        variances, axes = np.empty((len(index), 3)), np.empty((len(index), 3, 3))
        points = doubles(np.pad(self.points, [(0, 0), (3 - dim, 0)]))
        kernel(SOURCE, "spreads")(points, *index.shape, index, np.ones(index.shape[1]), variances, axes)
        # In 2D, the axis that was added has no variance. It comes first, also among equals.
        return variances[:, -dim:], axes[:, -dim:, -dim:].mT


def strays(points: Array) -> Array:
    """Which of the distinct points (n, d) clearly lie off the boundary that the others sample, as bool (n,).

    They are isolated, and their neighbours surround them instead of forming a curve or a sheet. Sparse sampling shows
    only the first sign, and a corner only the second.
    """
    dim = points.shape[1]
    found = np.zeros(len(points), dtype=bool)
    if len(points) < 20 * dim:
        return found
    near = Neighbours.of(points, 3 * dim)
    reach = near.distance[:, dim:].mean(axis=1)
    rows = np.flatnonzero(reach > max(2.01 * np.median(reach), 1.001 * np.quantile(reach, 0.88)))
    spread = near.axes(rows)[0]
    lonely = reach[rows] > 2.01 * np.median(reach[near.index[rows, 1:]], axis=1)
    found[rows] = lonely | (spread[:, 0] > 0.03 * spread[:, -1])
    return found
