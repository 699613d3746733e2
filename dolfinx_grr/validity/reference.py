"""A mesh before it is moved, and the verdict on where a map would put it."""

import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, Motion, blocks, extent
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.geometry.vectors import components, determinant
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.crossing import crossings, star_shaped

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_KNOWN: "weakref.WeakKeyDictionary[Mesh, Reference]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Verdict:
    """The state of a moved mesh. `x` and `distortion` are this rank's; the rest is the same on all ranks.

    Attributes:
        x: The moved nodes.
        distortion: Of each owned cell, as in `Cells.distortion`.
        inverted: The number of cells that change sign.
        crossed: Whether the boundary crosses itself where the reference's does not.
        quality: The least cell quality; 0 if a cell is inverted.
        worst: The largest distortion.
    """

    x: Array
    distortion: Array
    inverted: int
    crossed: bool
    quality: float
    worst: float

    @property
    def valid(self) -> bool:
        return self.inverted == 0 and not self.crossed

    @property
    def fault(self) -> str:
        """Why the mesh is not valid, in words."""
        return f"{self.inverted} cells would be inverted" if self.inverted else "the boundary would cross itself"


class Reference:
    """What is worth knowing once about an unmoved mesh. Get one from `Reference.of`.

    Attributes:
        x: This rank's nodes, owned and ghost.
        cells: The owned cells; `orientation` and `qualities` are theirs, and `outer` lists those at the boundary.
        boundary: The whole boundary.
        count, size, quality: The number of cells, the extent and the least quality of the whole mesh.
    """

    def __init__(self, mesh: "Mesh") -> None:
        dim = mesh.topology.dim
        if dim != mesh.geometry.dim:
            kind = "a surface" if dim == 2 else "a line"
            raise InputError(f"the mesh is {kind} mesh in {mesh.geometry.dim}D: it must fill a 2D or 3D domain")
        if mesh.geometry.x.dtype != np.float64:
            raise InputError(f"the mesh has {mesh.geometry.x.dtype} coordinates: create it with dtype float64")
        self.comm, self.dim, self.cells = mesh.comm, dim, Cells.of(mesh)
        self.x = mesh.geometry.x[:, :dim].copy()
        self.count = mesh.topology.index_map(dim).size_global
        if self.count == 0:
            raise InputError("the mesh has no cells")
        if self.comm.allreduce(not np.isfinite(self.x).all(), op=MPI.LOR):
            raise InputError("the mesh has a NaN or infinite coordinate")
        self.boundary = gather_boundary(mesh)
        self.size = extent(self.boundary.points)
        self.orientation, self.qualities = self.cells.inspect(self.x)
        self.quality = self.comm.allreduce(float(self.qualities.min(initial=1)), op=MPI.MIN)
        if flat := self.comm.allreduce(int((self.orientation == 0).sum())):
            raise InputError(f"the reference mesh is already folded: {flat} of its cells are flat or fold inside")
        self._rows, self._places = self.boundary.local_nodes(mesh)
        on_boundary = np.zeros(len(self.x), bool)
        on_boundary[self._rows] = True
        self.outer = np.unique(np.flatnonzero(on_boundary.take(self.cells.nodes)) // self.cells.nodes.shape[1])
        if self._overlaps(mesh):
            raise InputError("the reference mesh is already folded: some of its cells are inverted")
        self._contacts: Array | None = None
        self._last: tuple[weakref.ref[Motion], Verdict] | None = None

    @classmethod
    def of(cls, mesh: "Mesh") -> "Reference":
        """Check a mesh, or recall that it was checked if its nodes have not moved since. Collective."""
        if not hasattr(mesh, "topology"):
            raise InputError(f"the mesh must be a dolfinx.mesh.Mesh, not a {type(mesh).__name__}")
        known = _KNOWN.get(mesh)
        same = known is not None and np.array_equal(known.x, mesh.geometry.x[:, : known.dim])
        if not mesh.comm.allreduce(same, op=MPI.LAND):
            _KNOWN[mesh] = cls(mesh)
        return _KNOWN[mesh]

    def judge(self, motion: Motion, x: Array | None = None) -> Verdict:
        """Check every cell and the boundary after a motion; `x` are the moved nodes, if known. Collective."""
        if self.comm.allreduce(self._last is not None and self._last[0]() is motion, op=MPI.LAND) and self._last:
            return self._last[1]
        x = motion(self.x) if x is None else x
        survey = self.cells.survey(self.x, x, self.orientation)
        inverted = self.comm.allreduce(int(survey.inverted.sum()))
        extremes = np.array([-survey.quality.min(initial=1), survey.distortion.max(initial=1)])
        quality, worst = np.abs(reduce_all(self.comm, extremes, MPI.MAX)).tolist()
        crossed = inverted == 0 and self.crosses(self._outline(x))
        verdict = Verdict(x, survey.distortion, inverted, crossed, 0.0 if inverted else quality, worst)
        self._last = weakref.ref(motion), verdict
        return verdict

    def crosses(self, points: Array) -> bool:
        """Whether the boundary crosses itself when its nodes are at `points`. Collective."""
        if not np.isfinite(points).all():
            return True
        if self.dim == 3 and star_shaped(points, self.boundary.facets):
            return False
        pairs = self._pairs(points)
        if not self.comm.allreduce(len(pairs) > 0, op=MPI.LOR):
            return False
        # The lips of a slit touch in the reference too, and that is no fault of the map.
        if self._contacts is None:
            self._contacts = np.concatenate(self.comm.allgather(self._pairs(self.boundary.points)))
        return self.comm.allreduce(not np.isin(pairs, self._contacts).all(), op=MPI.LOR)

    def _outline(self, x: Array) -> Array:
        """The boundary's points among the nodes `x` of all ranks."""
        points = np.full(self.boundary.points.shape, -np.inf)
        points[self._places] = x[self._rows]
        return reduce_all(self.comm, points, MPI.MAX)

    def _pairs(self, points: Array) -> Array:
        facets = self.boundary.facets
        return crossings(points, facets, (self.comm.rank, self.comm.size)) @ np.array([len(facets), 1])

    def _overlaps(self, mesh: "Mesh") -> bool:
        """Whether some cell lies on the same side of a facet as its neighbour.

        Cells come in both orientations, so a sign alone cannot tell. But if all are consistent, the sum of their
        signed volumes depends on the boundary alone: throw the inner nodes about, and see whether it changes.
        """
        keys = np.asarray(mesh.geometry.input_global_indices).astype(np.uint64)
        thrown, gathered = np.column_stack([uniform(keys, axis) for axis in range(self.dim)]), np.zeros_like(self.x)
        held = self._rows
        thrown[held] = gathered[held] = (self.x[held] - self.boundary.points.min(axis=0)) / self.size
        # With the inner nodes gathered in one point, only cells at the boundary have a volume.
        outer = self.outer
        volumes = self.orientation * _signed_volumes(self.cells, thrown)
        change = volumes.sum() - self.orientation[outer] @ _signed_volumes(self.cells.select(outer), gathered)
        total, squares = reduce_all(self.comm, np.array([change, volumes @ volumes]))
        return bool(abs(total) > 1e-11 * (1 + np.sqrt(squares)))


def _signed_volumes(cells: Cells, x: Array) -> Array:
    """Of the straight cells through the vertices, up to a common factor."""
    element = Element(cells.element.cell, 1, cells.element.variant)
    gauss = 0.5 + (element.points - 0.5) / np.sqrt(3)
    table, rows = element.gradients(gauss), components(x)
    volumes = np.empty(len(cells))
    for block in blocks(len(cells), 4096):
        corners = rows.take(cells.nodes[block, : element.vertices].T.astype(np.intp, order="C"), axis=1)
        if element.simplex:
            volumes[block] = determinant(corners[:, 1:] - corners[:, :1])
        else:
            volumes[block] = determinant(table[:, None] @ corners).sum(axis=0)
    return volumes
