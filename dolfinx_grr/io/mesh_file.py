"""A distributed DOLFINx mesh that remembers the file it came from."""

from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.periodic_pairs import declare_periodic
from dolfinx_grr.io import distribute, writing
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.prepared import PreparedMesh, read_prepared
from dolfinx_grr.parallel import collective, on_root


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh with its tags, as `read_mesh` returns it.

    Attributes:
        mesh: The mesh. Its `geometry.input_global_indices` are the positions of the nodes in the file. If the file
            has several types of cell, prisms or pyramids, this is their split into simplices.
        facet_tags: The tags of the facets, or None. A facet in several groups has the lowest of their numbers
            here; `facets` knows them all.
        cell_tags: The tags of the cells, or None. A cell has one; `cells` knows all its groups.
        tag_names: The number of each facet tag that has a name.
        notes: What the reader did that the user should know.
    """

    mesh: dolfinx.mesh.Mesh
    facet_tags: dolfinx.mesh.MeshTags | None
    cell_tags: dolfinx.mesh.MeshTags | None
    tag_names: dict[str, int]
    notes: tuple[str, ...]
    _facet_groups: dict[int, Array] = field(repr=False)
    _cell_groups: dict[int, Array] = field(repr=False)
    _cell_names: dict[str, int] = field(repr=False)
    _loose: frozenset[int] = field(repr=False)  # Groups that list a facet which no cell has.
    _path: Path = field(repr=False)
    _prepared: PreparedMesh | None = field(repr=False)  # On rank 0 only.

    def facets(self, *tags: str | int) -> Array:
        """The sorted local indices (int32) of the facets in any of these groups, given by name or by number."""
        numbers = [_number(tag, self.tag_names, self._facet_groups, "facet") for tag in tags]
        for tag, number in zip(tags, numbers, strict=True):
            if number in self._loose:
                raise InputError(f"the tag {tag!r} of {self._path} lists facets that belong to no cell: remesh it")
        return np.unique(np.concatenate([np.empty(0, np.int32), *(self._facet_groups[n] for n in numbers)]))

    def cells(self, *tags: str | int) -> Array:
        """The sorted local indices (int32) of the cells in any of these groups, given by name or by number."""
        found = [self._cell_groups[_number(tag, self._cell_names, self._cell_groups, "cell")] for tag in tags]
        return np.unique(np.concatenate([np.empty(0, np.int32), *found]))

    def check_output(self, path: PathLike) -> tuple[str, ...]:
        """Raise the error that `write(path)` would raise now, or return the notes that it would. Collective."""
        prepared, comm = self._prepared, self.mesh.comm
        if comm.bcast(prepared is not None and prepared.completion is not None):
            self._file_points(path)
        return on_root(comm, lambda: writing.check_output(Path(path), prepared.file, self._path) if prepared else ())

    def write(self, path: PathLike) -> tuple[str, ...]:
        """Write the mesh as it lies now, whole or not at all, in the format of the suffix. Collective.

        Nodes, cells, tags and names are those of the file that was read, in its order. Returns notes on what the
        format cannot hold.
        """
        prepared, points = self._prepared, self._file_points(path)
        return on_root(
            self.mesh.comm, lambda: writing.write_raw(Path(path), prepared.file, self._path, points) if prepared else ()
        )

    def _file_points(self, path: PathLike) -> Array:
        """Where the file's nodes lie now, if they can be written; none on ranks other than 0. Collective."""
        geometry, comm = self.mesh.geometry, self.mesh.comm
        owned = geometry.index_map().size_local
        parts = comm.gather((geometry.input_global_indices[:owned], geometry.x[:owned, : geometry.dim]))
        with collective(comm):
            if (prepared := self._prepared) is None:
                return np.empty((0, 3))
            moved = prepared.points.copy()
            for positions, x in parts:
                moved[positions] = x
            if not np.isfinite(moved).all():
                raise InputError(f"cannot write {path}: the mesh has a NaN or infinite coordinate")
            if folded := distribute.folded_without_centres(self.mesh, prepared, moved):
                raise RegistrationError(
                    f"cannot write {path}: {folded} cells are folded without the centre nodes that DOLFINx has and "
                    "the file lacks: use complete quadratic cells, or a finer mesh"
                )
            return prepared.file_points(moved)


def read_mesh(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, facet_tags: PathLike | None = None) -> MeshFile:
    """Read a mesh on rank 0 and distribute it. Collective.

    Args:
        path: A file of gmsh, XDMF, SU2, VTK, Abaqus, MEDIT, MED or Nastran. A mesh in a plane z = c is 2D.
        comm: The ranks that share the mesh.
        facet_tags: A second file on the same nodes, whose tagged facets replace those of the first.
    """
    path = Path(path)
    with collective(comm):
        prepared = read_prepared(path, None if facet_tags is None else Path(facet_tags)) if comm.rank == 0 else None
    mesh = distribute.create_mesh(comm, prepared)
    dim = mesh.topology.dim
    names, facets, loose, periodic, notes = comm.bcast(
        prepared and (prepared.file.names, prepared.facets, prepared.loose, prepared.periodic, prepared.notes)
    )
    groups = {tag: np.empty(0, np.int32) for tag in loose} | distribute.facet_groups(mesh, *facets)
    if sides := list(distribute.facet_groups(mesh, *periodic).values()):
        declare_periodic(mesh, list(zip(sides[::2], sides[1::2], strict=True)))
    tags, cell_groups = distribute.cell_groups(mesh, prepared)
    return MeshFile(
        mesh,
        distribute.facet_tags(mesh, groups) if groups else None,
        tags,
        {name: tag for (level, tag), name in names.items() if level == dim - 1 and tag in groups},
        notes,
        dict(sorted(groups.items())),
        cell_groups,
        {name: tag for (level, tag), name in names.items() if level == dim and tag in cell_groups},
        loose,
        path,
        prepared,
    )


def convert(source: PathLike, path: PathLike) -> None:
    """Write a mesh file in another format, on this rank alone."""
    file = read_prepared(Path(source)).file
    writing.write_raw(Path(path), file, Path(source), file.points)


def _number(tag: str | int, names: dict[str, int], groups: dict[int, Array], what: str) -> int:
    text = str(tag)
    number = names.get(tag) if isinstance(tag, str) else None
    if number is None and text.removeprefix("-").isdecimal():
        # A format that has no tag 0 keeps it as a name.
        number = int(text) if int(text) in groups else names.get(text)
    if number is not None:
        return number
    named = {number: name for name, number in names.items()}
    known = ", ".join(f"{named[n]} ({n})" if n in named else str(n) for n in groups)
    raise InputError(
        f"unknown tag {tag!r}: " + (f"the {what} tags are {known}" if known else f"the mesh has no {what} tags")
    )
