"""Whether some point lies in two cells of a mesh that has no inverted cell.

The number of cells over a point is then the winding number of the boundary about it. That is nowhere above 1 if no
facets cross, and if it is 1 just inside each sheet of facets. docs/validity.md has the argument.
"""

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.graph import connect, joints
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.validity.crossing import crossings
from dolfinx_grr.validity.curved import meeting
from dolfinx_grr.validity.domain import COINCIDENT, Domain
from dolfinx_grr.validity.surface import BezierSurface, restriction
from dolfinx_grr.validity.winding import SurfaceSearch, star_shaped

# Facets that meet in the unmoved mesh are drawn back into their cells by these fractions of their width, until they
# part. The first stands for exact contact; the others for a file's few digits, and for chords of one curved wall.
_DEPTHS = (COINCIDENT, 1e-4, 1e-2, 0.1)
# A moved mesh may need this much more than the unmoved one, because the map stretches such an overlap too.
_STRETCH = 3
# A facet that is drawn back also shrinks, by this many times its depth, so that it stays within a sharp corner.
_INSET = 30
_LARGEST_INSET = 0.3
# Where a facet is probed, in barycentric coordinates. No ray from there runs along an edge of a structured mesh.
_PROBE = {
    2: np.array([0.4812118250596034, 0.5187881749403966]),
    3: np.array([1 / np.pi, 1 / np.e, 1 - 1 / np.pi - 1 / np.e]),
}


class Overlaps:
    """The search for overlaps in the motions of one mesh. The ranks of `comm` share it, and all get the result."""

    def __init__(self, comm: MPI.Comm, domain: Domain) -> None:
        self._comm, self._domain = comm, domain
        self._allowed: Array | None = None

    @property
    def inherited(self) -> int:
        """The number of facets that lie deep in other cells of the unmoved mesh too, once `find` has met any."""
        return 0 if self._allowed is None else int(np.isinf(self._allowed).sum())

    def find(self, points: Array) -> Array | None:
        """An unmoved place that would lie in another cell, were the boundary's nodes at `points`. Collective."""
        if not np.isfinite(points).all():
            return self._domain.points[np.isfinite(points).all(axis=1).argmin()]
        if self._star and star_shaped(self._domain.surface(points)):
            return None
        surface, kept = self._domain.welded(points)
        pairs = self._meeting(surface)
        sheets = _sheets(surface, pairs) if len(pairs) or self._domain.has_twins else self._sheets
        if self._allowed is None:
            if len(pairs) == 0 and not _buried(surface, sheets, np.zeros(len(kept))).any():
                return None
            self._allowed = self._unmoved_depths()
        offenders = kept[_offenders(surface, pairs, sheets, self._allowed[kept])]
        return self._domain.points[self._domain.vertices[:, offenders[0]]].mean(axis=0) if len(offenders) else None

    @cached_property
    def _star(self) -> bool:
        """Whether the quick test for a star-shaped body is worth trying: it passes before the mesh is moved."""
        return star_shaped(self._domain.surface(self._domain.points))

    @cached_property
    def _sheets(self) -> Array:
        return _sheets(self._domain.surface(self._domain.points), np.empty((0, 2), np.intp))

    def _meeting(self, surface: BezierSurface) -> Array:
        """The pairs of facets that may meet, shape (k, 2)."""
        rank, size = self._comm.rank, self._comm.size
        if surface.degree == 1:
            points = np.zeros(self._domain.points.shape)
            points.T[:, surface.vertices] = surface.net
            return gather_all(self._comm, crossings(points, surface.vertices.T, (rank, size)))
        alone = np.arange(rank, len(surface), size)
        pairs = np.hstack([(alone, alone), BoxTree(*surface.boxes).overlaps(rank, size)])
        return gather_all(self._comm, pairs.T[meeting(surface, *pairs)])

    def _unmoved_depths(self) -> Array:
        """How deep each facet may lie in other cells: 0 unless it, or a neighbour, touches some in the unmoved mesh."""
        domain = self._domain
        surface, kept = domain.welded(domain.points)
        pairs, depths = self._meeting(surface), np.zeros(domain.vertices.shape[1])
        sheets = _sheets(surface, pairs)
        for depth in (*_DEPTHS, np.inf):
            if not (offenders := _offenders(surface, pairs, sheets, depths[kept])).any():
                break
            depths[kept[offenders]] = depth
        at_nodes = np.zeros(len(domain.points))
        np.maximum.at(at_nodes, domain.vertices.ravel(), np.tile(depths, len(domain.vertices)))
        return _STRETCH * at_nodes[domain.vertices].max(axis=0)


def _offenders(surface: BezierSurface, pairs: Array, sheets: Array, depths: Array) -> Array:
    """Which facets lie in another cell by more than their `depths`, given the `pairs` that meet."""
    offenders, excused = _buried(surface, sheets, depths), np.isinf(depths)
    pairs = pairs[~excused[pairs].all(axis=1)]
    strict = (depths[pairs] == 0).any(axis=1)
    offenders[pairs[strict]] = True
    if len(pairs := pairs[~strict]):
        used, rows = np.unique(pairs, return_inverse=True)
        drawn = _drawn_back(surface.select(used), np.minimum(depths[used], _STRETCH * _DEPTHS[-1]))
        offenders[pairs[meeting(drawn, *rows.reshape(-1, 2).T)]] = True
    return offenders & ~excused


def _buried(surface: BezierSurface, sheets: Array, depths: Array) -> Array:
    """Which facets belong to a sheet that lies in other cells, as a point just inside one facet of each tells."""
    buried = np.zeros(sheets.max() + 1, bool)
    if len(buried) > 1 and len(rest := np.flatnonzero(np.isfinite(depths))):
        labels, first = np.unique(sheets[rest], return_index=True)
        chosen, depths = surface.select(rest[first]), depths[rest[first]]
        points = chosen.at(_PROBE[surface.dim]) + chosen.inward(np.maximum(depths, COINCIDENT))
        windings = SurfaceSearch(surface).windings(points)
        # A facet that is drawn far back may leave a thin body on its other side.
        buried[labels] = (windings > 1) | ((windings < 1) & (depths == 0))
    return buried[sheets]


def _drawn_back(surface: BezierSurface, depths: Array) -> BezierSurface:
    """The facets, shrunk and pushed into their cells. They share no corners any more."""
    dim, net = surface.dim, surface.net.copy()
    for depth in np.unique(depths):
        inset = min(_INSET * depth, _LARGEST_INSET)
        matrix = restriction(surface.degree, (1 - inset) * np.eye(dim) + inset / dim)
        net[:, :, depths == depth] = matrix @ net[:, :, depths == depth]
    net += surface.inward(depths)[:, None]
    return replace(surface, net=net, vertices=np.arange(surface.vertices.size).reshape(dim, -1))


def _sheets(surface: BezierSurface, pairs: Array) -> Array:
    """Labels of the sets of facets along which the winding number cannot change.

    Facets are joined where just two share an edge (in 2D, an end), unless one of them is in the `pairs` that meet.
    """
    one, other = joints(surface.vertices.T)[0].T // surface.dim
    joined = ~np.isin([one, other], pairs).any(axis=0)
    return connect(len(surface), one[joined], other[joined])
