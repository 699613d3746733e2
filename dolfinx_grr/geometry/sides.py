"""Facets of a mesh as sides of its cells: pairs of a local cell and the number of a facet of the reference cell."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.graph import lone_sides
from dolfinx_grr.parallel import collective, gather_all

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


def exterior_sides(mesh: "Mesh") -> tuple[Array, Array]:
    """The sides of owned cells that no other cell has. Collective.

    DOLFINx would first number every facet of the mesh, which takes longer than all else in a large registration.
    """
    import basix

    comm, topology, dim = mesh.comm, mesh.topology, mesh.topology.dim
    reference = basix.topology(basix.CellType[topology.cell_name()])
    corners, vertex_map = np.array(reference[dim - 1]), topology.index_map(0)
    vertices = topology.connectivity(dim, 0).array.reshape(-1, len(reference[0]))[: topology.index_map(dim).size_local]
    cells, sides = lone_sides(vertices, corners, vertex_map.size_local + vertex_map.num_ghosts)
    local = vertices[cells[:, None], corners[sides]]
    mine = np.sort(vertex_map.local_to_global(local.ravel()).reshape(local.shape), axis=1)
    rows, start = gather_all(comm, mine), comm.scan(len(mine)) - len(mine)
    order = np.lexsort(rows.T)
    twins = np.flatnonzero(~np.diff(rows.take(order, axis=0), axis=0).any(axis=1))
    single = np.ones(len(rows), dtype=bool)
    single[order[twins]] = single[order[twins + 1]] = False
    single = single[start : start + len(mine)]
    return cells[single], sides[single]


def chosen_sides(mesh: "Mesh", facets: ArrayLike) -> tuple[Array, Array, Array]:
    """A cell and its side for each of the distinct local `facets`, and whether it is interior. Collective."""
    from dolfinx.cpp.mesh import cell_num_entities
    from dolfinx.mesh import exterior_facet_indices

    comm, topology, dim = mesh.comm, mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    index_map = topology.index_map(dim - 1)
    with collective(comm):
        chosen = _checked(facets, index_map.size_local + index_map.num_ghosts)
    # Only its owner knows whether a facet is exterior.
    exterior = gather_all(comm, index_map.local_to_global(exterior_facet_indices(topology)))
    cells_of, facets_of = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    cells = cells_of.array[cells_of.offsets[chosen]]
    count = cell_num_entities(topology.cell_type, dim - 1)
    sides = (facets_of.array.reshape(-1, count)[cells] == chosen[:, None]).argmax(axis=1)
    return cells, sides, ~np.isin(index_map.local_to_global(chosen), exterior)


def _checked(facets: ArrayLike, count: int) -> Array:
    given = np.asarray(facets)
    if given.size and (given.ndim != 1 or given.dtype.kind not in "iu"):
        raise InputError(f"facets must be a list of facet indices, not {given.dtype} of shape {given.shape}")
    if given.size and (given.min() < 0 or given.max() >= count):
        raise InputError(f"facet indices reach {given.min()}..{given.max()}, but this rank has {count} facets")
    chosen = np.zeros(count, bool)
    chosen[given.astype(np.intp).ravel()] = True
    return np.flatnonzero(chosen).astype(np.int32)
