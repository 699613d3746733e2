"""A mesh before it is moved, and the verdict on where a map would put it."""

import weakref
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.domain import Domain
from dolfinx_grr.validity.overlap import Overlaps
from dolfinx_grr.validity.true_cells import true_cells
from dolfinx_grr.validity.verdict import Verdict, in_words

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# Qualities this close are equal, so that rounding does not decide which cell of a symmetric mesh is named.
_TIE = 1e-9
_INHERITED = "some cells overlap in the unmoved mesh already, as overset zones do; those overlaps were not judged"
_KNOWN: "weakref.WeakKeyDictionary[Mesh, Reference]" = weakref.WeakKeyDictionary()


class Reference:
    """What is worth knowing once about an unmoved mesh. Get one from `Reference.of`.

    Attributes:
        x: This rank's nodes, owned and ghost.
        cells: The owned cells; `orientation`, `qualities` and `numbers` (in the input) are theirs, and `outer` lists
            those at the boundary. In a mesh of several cell types these are the simplices of its split.
        boundary: The whole boundary, cut into flat facets; `domain` has their true shape.
        count: The number of `cells` on all ranks.
        size, quality: The extent of the whole mesh, and the least quality of its true cells.
        passed: The motions that were judged valid, for as long as they exist.
    """

    def __init__(self, mesh: "Mesh") -> None:
        _check_geometry(mesh)
        self.comm, self.dim, self.cells = mesh.comm, mesh.topology.dim, Cells.of(mesh)
        self.x = mesh.geometry.x[:, : self.dim].copy()
        self.count = mesh.topology.index_map(self.dim).size_global
        self.boundary = gather_boundary(mesh)
        self.size = extent(self.boundary.points)
        self.orientation, self.qualities = self.cells.inspect(self.x)
        self.numbers, self._true = input_numbers(mesh), true_cells(mesh)
        # Signs and quality are judged on the true cells: the declared blocks of a split mesh, or else its own cells.
        self._blocks, self._true_x = self._true.cells if self._true else [self.cells], self._true_nodes(self.x)
        self._numbers = self._true.numbers if self._true else self.numbers
        self._signs, qualities = self._inspect(self.x) if self._true else (self.orientation, self.qualities)
        self.quality = self.comm.allreduce(float(qualities.min(initial=1)), op=MPI.MIN)
        if flat := self.comm.allreduce(int((self._signs == 0).sum())):
            _, cell, centre = self._worst_cell(np.abs(self._signs))
            where = f"cell {cell} at {in_words(centre)}"
            raise InputError(
                f"the reference mesh is already folded: {flat} of its cells are flat or fold inside, such as {where}"
            )
        # The rows of `x` that are on the boundary, and which of its points they are.
        self._rows, self._places = self.boundary.local_nodes(mesh)
        places = np.full(len(self.x), -1)
        places[self._rows] = self._places
        self.outer, places = self.cells.touching(places >= 0), self._true_nodes(places)
        outer, start = [], 0  # For each block, its cells at the boundary with their signs.
        for cells in self._blocks:
            chosen = cells.touching(places >= 0) if self._true else self.outer
            outer.append((cells.select(chosen), self._signs[start + chosen]))
            start += len(cells)
        if self._is_folded(mesh, outer):
            raise InputError("the reference mesh is already folded: some of its cells are inverted")
        self.domain = Domain.of(self.comm, self.boundary, [(Cells(places[c.nodes], c.element), s) for c, s in outer])
        self._overlaps = Overlaps(self.comm, self.domain)
        self._last: tuple[weakref.ref[Motion], Verdict] | None = None
        self.passed: weakref.WeakSet[Motion] = weakref.WeakSet()

    @classmethod
    def of(cls, mesh: "Mesh") -> "Reference":
        """Check a mesh, or recall that it was checked if its nodes have not moved since. Collective."""
        if not hasattr(mesh, "topology"):
            raise InputError(f"the mesh must be a dolfinx.mesh.Mesh, not a {type(mesh).__name__}")
        known = _KNOWN.get(mesh)
        same = known is not None and np.array_equal(known.x, mesh.geometry.x[:, : known.dim])
        if not mesh.comm.allreduce(same, op=MPI.LAND) or _KNOWN[mesh]._true is not true_cells(mesh):
            _KNOWN[mesh] = cls(mesh)
        return _KNOWN[mesh]

    def judge(self, motion: Motion, x: Array | None = None) -> Verdict:
        """Check every cell and the boundary after a motion; `x` are the moved nodes, if known. Collective."""
        if self.comm.allreduce(self._last is not None and self._last[0]() is motion, op=MPI.LAND) and self._last:
            return self._last[1]
        x = motion(self.x) if x is None else x
        signs, qualities = self._inspect(x)
        inverted = self.comm.allreduce(int((flipped := signs != self._signs).sum()))
        if self._true and not inverted:  # The simplices are what `deform` hands over, so they must not fold either.
            turned = (self.cells.orientation(x) != self.orientation) & (self.orientation != 0)
            inverted = self.comm.allreduce(int(turned.sum()))
        quality, cell, centre = self._worst_cell(np.where(flipped, -1, qualities) if inverted else qualities)
        overlap = None if inverted else self._overlaps.find(self._outline(x))
        place = None if overlap is None else tuple(overlap.tolist())
        notes = (_INHERITED,) if self._overlaps.inherited else ()
        verdict = Verdict(x, inverted, place, 0.0 if inverted else quality, cell, centre, notes)
        self._last = weakref.ref(motion), verdict
        if verdict.valid:
            self.passed.add(motion)
        return verdict

    def judge_among(self, motion: Motion, chosen: Array) -> Verdict:
        """`judge`, given that all owned cells but the `chosen` are valid and of better quality than one of them.

        If the mesh is valid, the verdict has no `x`. The mesh must not be split. Collective.
        """
        used, nodes = np.unique(self.cells.nodes[chosen], return_inverse=True)
        x = motion(np.vstack([self.x[used], self.boundary.points]))
        signs, qualities = Cells(nodes.reshape(-1, self.cells.nodes.shape[1]), self.cells.element).inspect(x)
        flipped = self.comm.allreduce(bool((signs != self.orientation[chosen]).any()), op=MPI.LOR)
        if flipped or self.crosses(x[len(used) :]):
            return self.judge(motion)
        quality, cell, centre = self._worst_cell(qualities, chosen)
        notes = (_INHERITED,) if self._overlaps.inherited else ()
        self.passed.add(motion)
        return Verdict(self.x[:0], 0, None, quality, cell, centre, notes)

    def distortion(self, motion: Motion) -> Array:
        """That of each owned cell after a motion; infinite where one is inverted."""
        cells, x = self.cells, motion(self.x)
        # A curved cell may fold between its nodes, which only the proof of its sign finds.
        return (
            cells.distortion(self.x, x)
            if cells.element.affine
            else cells.survey(self.x, x, self.orientation).distortion
        )

    @property
    def is_split(self) -> bool:
        """Whether `cells` are the simplices into which the true cells were split."""
        return self._true is not None

    def crosses(self, points: Array) -> bool:
        """Whether cells would overlap, though none is inverted, were the boundary's nodes at `points`. Collective."""
        return self._overlaps.find(points) is not None

    def _outline(self, x: Array) -> Array:
        """The boundary's points among the nodes `x` of all ranks."""
        points = np.full(self.boundary.points.shape, -np.inf)
        points[self._places] = x[self._rows]
        return reduce_all(self.comm, points, MPI.MAX)

    def _true_nodes(self, values: Array) -> Array:
        """From values at this rank's nodes to values at those of `_blocks`. Collective."""
        return values if self._true is None else self._true.fetch(values)

    def _inspect(self, x: Array) -> tuple[Array, Array]:
        """The orientation and quality of the true cells, when this rank's nodes are at `x`. Collective."""
        x = self._true_nodes(x)
        signs, qualities = zip(*(cells.inspect(x) for cells in self._blocks), strict=True)
        return (signs[0], qualities[0]) if len(signs) == 1 else (np.concatenate(signs), np.concatenate(qualities))

    def _worst_cell(self, quality: Array, rows: Array | None = None) -> tuple[float, int, tuple[float, ...]]:
        """The least of a figure of the true cells or their `rows`, with that cell's number and centre. Collective."""
        mine: tuple[float, int, tuple[float, ...]] = (np.inf, 0, ())
        if len(quality):
            tied = np.flatnonzero(quality <= quality.min() + _TIE)
            tied = tied if rows is None else rows[tied]
            index = row = int(tied[self._numbers[tied].argmin()])
            for cells in self._blocks:
                if row < len(cells):
                    centre = self._true_x[cells.nodes[row, : cells.element.vertices]].mean(axis=0)
                    mine = float(quality.min()), int(self._numbers[index]), tuple(centre.tolist())
                    break
                row -= len(cells)
        found = self.comm.allgather(mine)
        least = min(found)[0]
        return least, *min(entry[1:] for entry in found if entry[0] <= least + _TIE)

    def _is_folded(self, mesh: "Mesh", outer: list[tuple[Cells, Array]]) -> bool:
        """Whether some cell lies on the same side of a facet as its neighbour.

        Cells come in both orientations, so a sign alone cannot tell. But if all are consistent, the sum of their
        signed volumes depends on the boundary alone: throw the inner nodes about, and see whether it changes.
        """
        keys = np.asarray(mesh.geometry.input_global_indices).astype(np.uint64)
        thrown, gathered = np.column_stack([uniform(keys, axis) for axis in range(self.dim)]), np.zeros_like(self.x)
        held = self._rows
        thrown[held] = gathered[held] = (self.x[held] - self.boundary.points.min(axis=0)) / self.size
        thrown, gathered = self._true_nodes(thrown), self._true_nodes(gathered)
        volumes = self._signs * np.concatenate([cells.straight_volumes(thrown) for cells in self._blocks])
        # With the inner nodes gathered in one point, only cells at the boundary have a volume.
        change = volumes.sum() - sum(signs @ cells.straight_volumes(gathered) for cells, signs in outer)
        total, squares = reduce_all(self.comm, np.array([change, volumes @ volumes]))
        return bool(abs(total) > 1e-11 * (1 + np.sqrt(squares)))


def _check_geometry(mesh: "Mesh") -> None:
    """Raise an InputError unless the mesh fills a domain and has finite double coordinates. Collective."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    if dim != mesh.geometry.dim:
        kind = "a surface" if dim == 2 else "a line"
        raise InputError(f"the mesh is {kind} mesh in {mesh.geometry.dim}D: it must fill a 2D or 3D domain")
    if x.dtype != np.float64:
        raise InputError(f"the mesh has {x.dtype} coordinates: create it with dtype float64")
    if mesh.topology.index_map(dim).size_global == 0:
        raise InputError("the mesh has no cells")
    if mesh.comm.allreduce(not np.isfinite(x[:, :dim]).all(), op=MPI.LOR):
        raise InputError("the mesh has a NaN or infinite coordinate")


def input_numbers(mesh: "Mesh") -> Array:
    """The numbers of the owned cells in the input. A sub-mesh has no input, so its cells go by their global indices."""
    owned = mesh.topology.index_map(mesh.topology.dim)
    try:
        return np.array(mesh.topology.original_cell_index[: owned.size_local])
    except (RuntimeError, IndexError):
        return np.arange(*owned.local_range)
