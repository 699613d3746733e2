"""Handing the mesh that rank 0 has read to DOLFINx, with its tags. `prepared` is None on other ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.partition import partitioner
from dolfinx_grr.io.elements import Element, locate
from dolfinx_grr.io.prepared import PreparedMesh
from dolfinx_grr.io.raw_mesh import Block, cell_tags
from dolfinx_grr.io.tags import members_by_tag
from dolfinx_grr.io.topology import look_up, set_keys
from dolfinx_grr.validity import true_cells
from dolfinx_grr.validity.cells import Cells


def create_mesh(comm: MPI.Comm, prepared: PreparedMesh | None) -> dolfinx.mesh.Mesh:
    """The distributed mesh. If it is a split, the checks are told of the file's own cells. Collective."""
    element, is_split = comm.bcast(prepared and (prepared.cells.element, prepared.is_split))
    mesh = dolfinx.mesh.create_mesh(
        comm,
        basix_nodes(prepared.cells) if prepared else np.empty((0, element.size), np.int64),
        ufl.Mesh(_coordinate_element(element)),
        prepared.points if prepared else np.empty((0, element.dim)),
        partitioner(comm),
    )
    if is_split:
        blocks = prepared.true_cells if prepared else []
        listed = [true_cells.Block(b.element.kind, b.element.degree, basix_nodes(b), b.positions) for b in blocks]
        true_cells.declare_true_cells(mesh, listed)
    return mesh


def folded_without_centres(mesh: dolfinx.mesh.Mesh, prepared: PreparedMesh, moved: Array) -> int:
    """How many incomplete cells turn over when only the file's own nodes go to `moved`.

    A map was checked with the added centre nodes moved by it, but in the file they follow from the other nodes.
    """
    if prepared.completion is None:
        return 0
    written, declared = prepared.completion.extended(moved[: len(prepared.file.points)]), true_cells.true_cells(mesh)
    elements = [cells.element for cells in declared.cells] if declared else [Cells.of(mesh).element]
    count = 0
    for block in prepared.true_cells:
        cells = Cells(basix_nodes(block), next(element for element in elements if element.cell == block.element.kind))
        with_centres = cells.orientation(moved)
        count += int(((cells.orientation(written) != with_centres) & (with_centres != 0)).sum())
    return count


def reference_nodes(element: Element) -> Array:
    """What `element.lattice()` is to gmsh's order of the nodes, this is to DOLFINx's."""
    return _coordinate_element(element).basix_element.points * element.degree


def basix_nodes(cells: Block) -> Array:
    """The nodes of the cells in DOLFINx's order."""
    return cells.nodes[:, locate(reference_nodes(cells.element), cells.element.lattice())]


def facet_groups(mesh: dolfinx.mesh.Mesh, corners: Array, tags: Array) -> dict[int, Array]:
    """The local facets of each tag, by rising tag. `corners` are positions in the file. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    if len(tags) == 0:
        return {}
    per_cell = Element(topology.cell_type.name).corners
    vertices = topology.connectivity(dim, 0).array.reshape(-1, per_cell)
    position = np.zeros(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, np.int64)
    position[vertices] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:, :per_cell]]
    facet_vertices = topology.connectivity(dim - 1, 0).array.reshape(-1, corners.shape[1])
    candidates = np.flatnonzero(np.isin(position, corners)[facet_vertices].all(axis=1)).astype(np.int32)
    found = look_up(set_keys(position[facet_vertices[candidates]]), set_keys(corners))
    return {tag: np.unique(candidates[found[rows][found[rows] >= 0]]) for tag, rows in members_by_tag(tags).items()}


def facet_tags(mesh: dolfinx.mesh.Mesh, groups: dict[int, Array]) -> dolfinx.mesh.MeshTags:
    """Each facet with the lowest of its tags."""
    numbers = sorted(groups)
    facets, first = np.unique(np.concatenate([groups[tag] for tag in numbers]), return_index=True)
    values = np.repeat(numbers, [len(groups[tag]) for tag in numbers])[first]
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values.astype(np.int32))
    tags.name = "facet_tags"
    return tags


def cell_groups(
    mesh: dolfinx.mesh.Mesh, prepared: PreparedMesh | None
) -> tuple[dolfinx.mesh.MeshTags | None, dict[int, Array]]:
    """From the tags of the file's cells to those of the mesh's, and the local cells of each group. Collective."""
    comm = mesh.comm
    numbers = comm.bcast(prepared and prepared.file.tags(prepared.file.dim))
    if not numbers:
        return None, {}
    wanted, shares = comm.gather(np.asarray(mesh.topology.original_cell_index)), []
    if prepared is not None:
        values, groups = cell_tags(prepared.file.cells()), prepared.file.cell_groups
        for places in (np.asarray(prepared.cells.positions)[cells] for cells in wanted):
            overlapping = {tag: np.flatnonzero(np.isin(places, group)) for tag, group in groups.items()}
            shares.append((np.zeros(len(places), np.int32) if values is None else values[places], overlapping))
    local, overlapping = comm.scatter(shares or None)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, np.arange(len(local), dtype=np.int32), local.astype(np.int32))
    tags.name = "cell_tags"
    members = members_by_tag(local) | overlapping
    return tags, {tag: members.get(tag, np.empty(0)).astype(np.int32) for tag in numbers}


def _coordinate_element(element: Element) -> ufl.AbstractFiniteElement:
    variant = basix.LagrangeVariant.equispaced if element.degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", element.kind, element.degree, variant, shape=(element.dim,))
