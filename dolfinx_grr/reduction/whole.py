"""A whole copy of a mesh for each rank, and names by which the copy and the original know the same facets."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.fingerprint import cell_keys, mix
from dolfinx_grr.geometry.sides import chosen_sides
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference
from dolfinx_grr.validity.true_cells import declare_true_cells, true_cells

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


def whole_copy(mesh: "Mesh") -> "Mesh":
    """The mesh on `COMM_SELF`, numbered alike however the original is distributed. Collective."""
    import basix.ufl
    import dolfinx
    import ufl

    comm, cells, indices = mesh.comm, Cells.of(mesh), np.asarray(mesh.geometry.input_global_indices)
    order = np.argsort(gather_all(comm, Reference.of(mesh).numbers), kind="stable")
    used, first = np.unique(gather_all(comm, indices), return_index=True)
    nodes = np.searchsorted(used, gather_all(comm, indices[cells.nodes])[order])
    element = cells.element
    x = gather_all(comm, mesh.geometry.x[:, : element.dim])[first]
    variant = basix.LagrangeVariant(element.variant)
    geometry = basix.ufl.element("Lagrange", element.cell, element.degree, variant, shape=(element.dim,))
    whole = dolfinx.mesh.create_mesh(MPI.COMM_SELF, nodes, ufl.Mesh(geometry), x)
    if true := true_cells(mesh):
        blocks = [block for share in comm.allgather(true.blocks) for block in share]
        declare_true_cells(whole, [block._replace(nodes=np.searchsorted(used, block.nodes)) for block in blocks])
    return whole


def facet_names(mesh: "Mesh", facets: ArrayLike) -> Array:
    """Names of the local `facets` of all ranks: one for each cell that has the facet on a rank that gave it."""
    chosen_sides(mesh, facets)
    sides, names = _sides(mesh)
    return np.unique(gather_all(mesh.comm, names[np.isin(sides, facets)]))


def named_facets(mesh: "Mesh", names: Array) -> Array:
    """This rank's facets with these names. Collective."""
    sides, known = _sides(mesh)
    return np.unique(sides[np.isin(known, names)]).astype(np.int32)


def _sides(mesh: "Mesh") -> tuple[Array, Array]:
    """The facets of each local cell, and a name for each that depends on where the cell lies."""
    from dolfinx.cpp.mesh import cell_num_entities

    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = cell_num_entities(topology.cell_type, topology.dim - 1)
    sides = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)
    return sides, mix(cell_keys(mesh, ghosts=True)[:, None] + np.arange(count, dtype=np.uint64))
