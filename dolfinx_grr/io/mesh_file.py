"""A distributed DOLFINx mesh that remembers the file it came from."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import formats
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.elements import Element, locate
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.raw_mesh import RawMesh, set_keys
from dolfinx_grr.parallel import collective, reduce_all


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh with its tags, as `read_mesh` returns it.

    Attributes:
        mesh: The mesh. Its `geometry.input_global_indices` are the positions of the nodes in the file.
        facet_tags: The tags of the facets, or None. A facet in several groups has the lowest of their numbers
            here; `facets` knows them all.
        cell_tags: The tags of the cells, or None.
        tag_names: The number of each facet tag that has a name.
        notes: What the reader did that the user should know.
    """

    mesh: dolfinx.mesh.Mesh
    facet_tags: dolfinx.mesh.MeshTags | None
    cell_tags: dolfinx.mesh.MeshTags | None
    tag_names: dict[str, int]
    notes: tuple[str, ...]
    _groups: dict[int, Array] = field(repr=False)
    _loose: frozenset[int] = field(repr=False)  # Groups that list a facet which no cell has.
    _path: Path = field(repr=False)
    _raw: RawMesh | None = field(repr=False)  # On rank 0 only.

    def facets(self, *tags: str | int) -> Array:
        """The sorted local indices (int32) of the facets in any of these groups, given by name or by number."""
        found = [self._groups[self._number(tag)] for tag in tags]
        return np.unique(np.concatenate([np.empty(0, np.int32), *found]))

    def check_output(self, path: PathLike) -> tuple[str, ...]:
        """Raise an InputError if `write(path)` would fail, and return notes on what it would leave out. Collective."""
        with collective(self.mesh.comm):
            if self._raw is not None:
                formats.check_output(Path(path), self._raw, self._path)
        return ()

    def write(self, path: PathLike) -> None:
        """Write the mesh as it lies now, whole or not at all, in the format of the suffix. Collective.

        Nodes, cells, tags and names are those of the file that was read, in its order.
        """
        geometry, comm = self.mesh.geometry, self.mesh.comm
        owned = geometry.index_map().size_local
        parts = comm.gather((geometry.input_global_indices[:owned], geometry.x[:owned, : geometry.dim]))
        with collective(comm):
            if self._raw is not None:
                points = self._raw.points.copy()
                for positions, x in parts:
                    points[positions, : geometry.dim] = x
                if not np.isfinite(points).all():
                    raise InputError(f"cannot write {path}: the mesh has a NaN or infinite coordinate")
                formats.write_raw(Path(path), self._raw, self._path, points)

    def _number(self, tag: str | int) -> int:
        text = str(tag)
        number = self.tag_names.get(tag) if isinstance(tag, str) else None
        if number is None and text.removeprefix("-").isdecimal():
            number = int(text)
        if number in self._loose:
            raise InputError(f"the tag {tag!r} of {self._path} lists facets that belong to no cell: remesh it")
        if number in self._groups:
            return number
        names = {number: name for name, number in self.tag_names.items()}
        known = ", ".join(f"{names[n]} ({n})" if n in names else str(n) for n in self._groups)
        raise InputError(
            f"unknown tag {tag!r}: " + (f"the facet tags are {known}" if known else "the mesh has no facet tags")
        )


def read_mesh(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, facet_tags: PathLike | None = None) -> MeshFile:
    """Read a gmsh (.msh), XDMF, SU2 or VTU mesh on rank 0 and distribute it. Collective.

    A mesh in the plane z = 0 is 2D.
    """
    path = Path(path)
    with collective(comm):
        raw = _read_domain(path) if comm.rank == 0 else None
        if raw and facet_tags is not None:
            with reading(Path(facet_tags)):
                other = formats.read_raw(Path(facet_tags))
                if not np.array_equal(other.points, raw.points) or not other.of_dim(raw.dim - 1):
                    raise ValueError(f"it does not hold facets on the nodes of {path}")
            raw = replace(raw, blocks=[*raw.blocks, *other.of_dim(raw.dim - 1)], names=raw.names | other.names)
        cells = raw.cells() if raw else None
    element, facets, names, has_cell_tags = comm.bcast(
        (cells.element, raw.tagged_facets(), raw.names, cells.tags is not None) if raw and cells else None
    )
    dim, domain = element.dim, _coordinate_element(element)
    order = locate(reference_nodes(element), element.lattice())
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells.nodes[:, order] if cells else np.empty((0, element.size), np.int64),
        ufl.Mesh(domain),
        raw.points[:, :dim] if raw else np.empty((0, dim)),
    )
    groups, loose = _find_groups(mesh, facets.nodes[:, : facets.element.corners], facets.tags)
    return MeshFile(
        mesh,
        _facet_tags(mesh, groups) if groups else None,
        _cell_tags(mesh, cells.tags if cells else None) if has_cell_tags else None,
        {name: tag for (tag_dim, tag), name in names.items() if tag_dim == dim - 1 and tag in groups},
        (),
        groups,
        loose,
        path,
        raw,
    )


def convert(source: PathLike, path: PathLike) -> None:
    """Write a mesh file in another format, on this rank alone."""
    raw = _read_domain(Path(source))
    formats.write_raw(Path(path), raw, Path(source), raw.points)


def reference_nodes(element: Element) -> Array:
    """What `element.lattice()` is to gmsh's order of the nodes, this is to DOLFINx's."""
    return _coordinate_element(element).basix_element.points * element.degree


def _read_domain(path: Path) -> RawMesh:
    with reading(path):
        raw = formats.read_raw(path)
        raw.check_domain()
    return raw


def _coordinate_element(element: Element) -> ufl.AbstractFiniteElement:
    variant = basix.LagrangeVariant.equispaced if element.degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", element.kind, element.degree, variant, shape=(element.dim,))


def _find_groups(mesh: dolfinx.mesh.Mesh, corners: Array, tags: Array) -> tuple[dict[int, Array], frozenset[int]]:
    """The local facets of each tag, and the tags with a facet that no rank has. `corners` are positions in the file."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    if len(tags) == 0:
        return {}, frozenset()
    per_cell = Element(topology.cell_type.name).corners
    vertices = topology.connectivity(dim, 0).array.reshape(-1, per_cell)
    position = np.zeros(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, np.int64)
    position[vertices] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:, :per_cell]]
    facet_vertices = topology.connectivity(dim - 1, 0).array.reshape(-1, corners.shape[1])
    candidates = np.flatnonzero(np.isin(position, corners)[facet_vertices].all(axis=1)).astype(np.int32)
    keys, wanted = set_keys(position[facet_vertices[candidates]]), set_keys(corners)
    order = np.argsort(keys)
    here = np.isin(wanted, keys)
    local, local_tags = candidates[order[np.searchsorted(keys[order], wanted[here])]], tags[here]
    by_tag, numbers = np.argsort(local_tags), np.unique(tags)
    parts = np.split(local[by_tag], np.searchsorted(local_tags[by_tag], numbers[1:]))
    loose = tags[~reduce_all(mesh.comm, here, MPI.LOR)]
    return dict(zip(numbers.tolist(), parts, strict=True)), frozenset(loose.tolist())


def _facet_tags(mesh: dolfinx.mesh.Mesh, groups: dict[int, Array]) -> dolfinx.mesh.MeshTags:
    facets, first = np.unique(np.concatenate(list(groups.values())), return_index=True)
    values = np.repeat(list(groups), [len(group) for group in groups.values()])[first]
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values.astype(np.int32))
    tags.name = "facet_tags"
    return tags


def _cell_tags(mesh: dolfinx.mesh.Mesh, values: Array | None) -> dolfinx.mesh.MeshTags:
    wanted = mesh.comm.gather(np.asarray(mesh.topology.original_cell_index))
    local = mesh.comm.scatter(None if values is None else [values[cells].astype(np.int32) for cells in wanted])
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, np.arange(len(local), dtype=np.int32), local)
    tags.name = "cell_tags"
    return tags
