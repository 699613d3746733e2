"""Finding points in a mesh, and the value of the solution at one as an output."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.raw_mesh import in_space
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.pmor.layout import DofLayout

# A point of a curved boundary lies outside the straight cells, by less than this part of their size.
_OUTSIDE = 0.25


@dataclass(frozen=True)
class PointValue:
    """An output: the solution at a point that rides along with the map.

    Attributes:
        point: Where it lies in the reference shape.
        component: Which component, counted through all fields. A scalar solution needs none.
    """

    point: ArrayLike
    component: int | None = None


def functional(value: PointValue, layout: DofLayout) -> Array:
    """The owned entries of the vector whose product with the unknowns is this value. Collective."""
    space, count, component = layout.space, len(layout.scalars), value.component
    component = 0 if component is None and count == 1 else component
    if not isinstance(component, int | np.integer) or not 0 <= component < count:
        raise InputError(f"a PointValue needs a component from 0 to {count - 1}, not {component!r}")
    mesh, dim = space.mesh, space.mesh.geometry.dim
    point = as_points(np.array(value.point, ndmin=2), "the point of a PointValue", dim)
    if len(point) != 1:
        raise InputError(f"a PointValue takes one point, not {len(point)}")
    vector = la.vector(space.dofmap.index_map, space.dofmap.bs)
    for cell in locate(mesh, point)[1]:
        local = mesh.geometry.cmaps[0].pull_back(point, mesh.geometry.x[mesh.geometry.dofmaps[0][cell], :dim])[0]
        vector.array[layout.dofs(np.array(cell))] = layout.tabulate(local, int(component))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: layout.owned]


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Share out points that all ranks know: the rows that fall to this rank, and a cell for each. Collective."""
    comm, dim, x = mesh.comm, mesh.topology.dim, in_space(points)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim)
    tree = geometry.bb_tree(mesh, dim, entities=owned)
    cells, gaps = np.zeros(len(x), dtype=np.int32), np.full(len(x), np.inf)
    centres = geometry.create_midpoint_tree(mesh, dim, owned)
    if len(owned) and len(x):
        cells = geometry.compute_closest_entity(tree, centres, mesh, x)
        gaps = np.sqrt(geometry.squared_distance(mesh, dim, cells, x))
    nearest = gaps == reduce_all(comm, gaps, MPI.MIN)
    rows = np.flatnonzero(reduce_all(comm, np.where(nearest, comm.rank, comm.size), MPI.MIN) == comm.rank)
    outside = rows[gaps[rows] > _OUTSIDE * mesh.h(dim, cells[rows])]
    if (first := comm.allreduce(int(outside.min(initial=len(x))), op=MPI.MIN)) < len(x):
        raise InputError(f"the point {points[first].tolist()} lies outside the mesh")
    return rows, cells[rows]
