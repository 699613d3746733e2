"""Exporting a displacement for ParaView."""

from pathlib import Path

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.errors import InputError
from dolfinx_grr.io import formats
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.distribute import reference_nodes
from dolfinx_grr.io.elements import Element, locate
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space
from dolfinx_grr.parallel import collective
from dolfinx_grr.validity.reference import input_numbers


def write_displacement(path: PathLike, mesh: dolfinx.mesh.Mesh, displacement: ArrayLike) -> None:
    """Write the mesh with the point vector "displacement", for ParaView's Warp By Vector. Collective.

    Args:
        path: A .vtu or .xdmf file.
        mesh: The undeformed mesh.
        displacement: One row for each row of `mesh.geometry.x`, shape (n, d).
    """
    path, geometry, comm = Path(path), mesh.geometry, mesh.comm
    element, kind = Element(mesh.topology.cell_type.name, geometry.cmaps[0].degree), formats.format_of(path)
    with collective(comm):
        values = np.asarray(displacement, dtype=float)
        if kind not in ("vtu", "xdmf"):
            raise InputError(f"cannot write {path}: a displacement goes in a .vtu or .xdmf file")
        formats.check_element(path, element)
        if values.shape not in ((len(geometry.x), geometry.dim), geometry.x.shape):
            raise InputError(f"the displacement must have shape {len(geometry.x), geometry.dim}, not {values.shape}")
    owned, cells = geometry.index_map().size_local, mesh.topology.index_map(element.dim).size_local
    positions = geometry.input_global_indices
    order = locate(element.lattice(), reference_nodes(element))
    local = (
        positions[:owned],
        geometry.x[:owned],
        values[:owned],
        input_numbers(mesh),
        positions[geometry.dofmaps[0][:cells, order]],
    )
    parts = comm.gather(local)
    with collective(comm):
        if comm.rank == 0:
            numbers, x, values, cell_numbers, nodes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            rows = np.argsort(numbers)
            block = Block(element, np.searchsorted(numbers[rows], nodes[np.argsort(cell_numbers)]))
            raw = RawMesh(in_space(x[rows]), [block], point_data={"displacement": in_space(values[rows])})
            formats.module_for(path).write(path, raw)
