"""A whole copy of a mesh for each rank."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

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
