"""Where a mesh is seen from, and which of its polygons are worth sending to the rank that draws."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, extent, unit
from dolfinx_grr.parallel import gather_all, reduce_all
from dolfinx_grr.plotting.figure import ELONGATED

# Beyond this many polygons, corners in the same box of a grid are merged, and polygons that collapse are left out.
_POLYGONS = 40_000
_GRID = {2: 200, 3: 110}


@dataclass(frozen=True)
class View:
    """A rotation, whose first two columns span the picture, and the window that is shown."""

    axes: Array
    low: Array
    size: Array

    @classmethod
    def of(cls, comm: MPI.Comm, nodes: Array, focus: Array) -> "View":
        """Show the `focus`: in 2D with all `nodes`, unless it would be small among them. Collective."""
        axes, margin = np.eye(2) if focus.shape[1] == 2 else _oblique(focus), 0.04
        shown = focus @ axes[:, :2]
        if focus.shape[1] == 2:
            whole = np.r_[focus, bounds(comm, nodes)]
            shown, margin = (focus, 0.2) if extent(focus) < 0.3 * extent(whole) else (whole, margin)
        margin *= extent(shown)
        return cls(axes, shown.min(axis=0) - margin, np.ptp(shown, axis=0) + 2 * margin)

    def project(self, points: Array) -> Array:
        return points @ self.axes


def bounds(comm: MPI.Comm, nodes: Array) -> Array:
    """The lower and the upper corner of the box round the nodes of all ranks. Collective."""
    least = reduce_all(
        comm, np.array([nodes.min(axis=0, initial=np.inf), -nodes.max(axis=0, initial=-np.inf)]), MPI.MIN
    )
    return least * [[1], [-1]]


def _oblique(points: Array) -> Array:
    """Right, up and towards the eye: from above a corner, or from beside the long axis of an elongated body."""
    variances, principal = np.linalg.eigh(np.cov(points.T))
    if variances[2] > ELONGATED**2 * variances[1]:
        principal *= np.sign(principal[np.abs(principal).argmax(axis=0), range(3)])
        right, eye = principal[:, 2], unit(principal[:, 0] + 0.4 * principal[:, 1])
    else:
        right, eye = unit(np.array([2.0, 1, 0])), unit(np.array([1.0, -2, 1.1]))
    return np.column_stack([right, np.cross(eye, right), eye])


def gather_polygons(comm: MPI.Comm, view: View, x: Array, polygons: Array, values: Array) -> tuple[Array, Array]:
    """The projected corners (m, k, d) and the values (m,) of the polygons in view, from all ranks.

    Where polygons are too small to see, the least value of each neighbourhood is the one that is kept.
    """
    x = view.project(x)
    for axis in range(2):
        offsets = (x[:, axis] - view.low[axis])[polygons]
        seen = (offsets > 0).any(axis=1) & (offsets < view.size[axis]).any(axis=1)
        polygons, values = polygons[seen], values[seen]
    if comm.allreduce(len(polygons)) > _POLYGONS:
        used, polygons = np.unique(polygons, return_inverse=True)
        x, cluster = _cluster(comm, x[used], np.sqrt(view.size.prod()) / _GRID[x.shape[1]])
        polygons, least = cluster[polygons], np.full(len(x), np.inf)
        np.minimum.at(least, polygons[:, 0], values)
        polygons = polygons[(np.diff(np.sort(polygons, axis=1), axis=1) > 0).sum(axis=1) >= 2]
        values = reduce_all(comm, least, MPI.MIN)[polygons].min(axis=1)
    return gather_all(comm, x[polygons]), gather_all(comm, values)


def _cluster(comm: MPI.Comm, x: Array, step: float) -> tuple[Array, Array]:
    """The mean of the points of all ranks in each box of a grid, and the box of each of this rank's points."""
    keys, box = np.unique(np.rint(x / step).astype(np.int64) @ 2 ** (21 * np.arange(x.shape[1])), return_inverse=True)
    every = np.unique(gather_all(comm, keys))
    box = np.take(np.searchsorted(every, keys), box)
    own = [np.bincount(box, column, len(every)) for column in (np.ones(len(x)), *x.T)]
    sums = reduce_all(comm, np.array(own, dtype=float))
    return (sums[1:] / sums[0]).T, np.asarray(box)
