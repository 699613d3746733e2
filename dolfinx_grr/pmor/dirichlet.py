"""Dirichlet data, which may depend on where the map takes the boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective, gather_all
from dolfinx_grr.pmor.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Some constrained unknowns. Each array has one row for each.

    Attributes:
        functions: The data that depend on the mapped position.
        size: The number of components of the solution.
        dofs: The local index of the unknown.
        source: Which function gives its value, or -1 if `constant` does.
        constant: Its value in every shape.
        nodes: The map's nodes in a cell around it.
        weights: What combines their images into its mapped position.
    """

    functions: Sequence[Any]
    size: int
    dofs: Array
    source: Array
    constant: Array
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, space: fem.FunctionSpace, bcs: Sequence[Any], nodes: Nodes) -> "Dirichlet":
        """The owned unknowns that `bcs` constrain. Where conditions overlap, the last holds. Collective."""
        size, index_map, mesh = space.dofmap.bs, space.dofmap.index_map, space.mesh
        owned = size * index_map.size_local
        source, constant = np.full(owned, -2), np.zeros(owned)
        functions: list[Any] = []
        for bc in bcs:
            dofs, value = _located(space, bc)
            # The owner of an unknown may hold none of the facets that touch it.
            count, total = la.vector(index_map, size), la.vector(index_map, size)
            count.array[dofs] = 1
            if not callable(value):
                total.array[dofs] = value
            count.scatter_reverse(la.InsertMode.add)
            total.scatter_reverse(la.InsertMode.add)
            dofs = np.flatnonzero(count.array[:owned])
            if not mesh.comm.allreduce(len(dofs)):
                raise InputError("a Dirichlet condition holds on no unknown: its list of facets is empty")
            source[dofs] = len(functions) if callable(value) else -1
            constant[dofs] = total.array[dofs] / count.array[dofs]
            functions += [value] if callable(value) else []

        dofs, table = np.flatnonzero(source > -2), space.dofmap.list
        place = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.intp)
        place[table.ravel()] = np.arange(table.size)
        cell, corner = np.divmod(place[dofs // size], table.shape[1])
        element = nodes.cells.element
        lagrange = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), element.degree, basix.LagrangeVariant(element.variant)
        )
        weights = lagrange.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
        return cls(functions, size, dofs, source[dofs], constant[dofs], nodes.cells.nodes[cell], weights[corner])

    def gather(self, comm: MPI.Comm, rows: Array) -> "Dirichlet":
        """The chosen rows of all ranks. Their `nodes` are numbered afresh, row by row. Collective."""
        arrays = (self.dofs, self.source, self.constant, self.weights)
        dofs, source, constant, weights = (gather_all(comm, array[rows]) for array in arrays)
        nodes = np.arange(weights.size).reshape(weights.shape)
        return Dirichlet(self.functions, self.size, dofs, source, constant, nodes, weights)

    def values(self, images: Array) -> Array:
        """The data when the map's nodes lie at `images`."""
        values = self.constant.copy()
        for index, function in enumerate(self.functions):
            if len(rows := np.flatnonzero(self.source == index)):
                x = np.zeros((3, len(rows)))
                x[: images.shape[1]] = np.einsum("nk,nkd->dn", self.weights[rows], images[self.nodes[rows]])
                found = np.asarray(function(x), dtype=float)
                if found.size != self.size * len(rows) or found.shape[-1:] != rows.shape:
                    raise InputError(
                        f"the Dirichlet data at {len(rows)} points have shape {found.shape}, "
                        f"not {(self.size, len(rows)) if self.size > 1 else rows.shape}"
                    )
                values[rows] = found.reshape(self.size, -1)[self.dofs[rows] % self.size, np.arange(len(rows))]
        if not np.isfinite(values).all():
            raise InputError("the Dirichlet data are not finite")
        return values


def _located(space: fem.FunctionSpace, bc: Any) -> tuple[Array, Any]:
    """The local unknowns of one condition, with their values or a function that gives them. Collective."""
    size, mesh = space.dofmap.bs, space.mesh
    if isinstance(bc, fem.DirichletBC):
        if not space._cpp_object.contains(bc._cpp_object.function_space):
            raise InputError("a DirichletBC belongs to another function space than the forms")
        values, dofs = fem.Function(space).x.array, bc.dof_indices()[0]
        bc.set(values)
        return dofs, values[dofs]
    if not isinstance(bc, tuple) or len(bc) != 2:
        raise InputError(f"a Dirichlet condition is a DirichletBC or a pair (facets, value), not a {type(bc).__name__}")
    facets, value, dim = np.asarray(bc[0]), bc[1], mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    index_map = mesh.topology.index_map(dim - 1)
    with collective(mesh.comm):
        count = index_map.size_local + index_map.num_ghosts
        if facets.size and (facets.ndim != 1 or facets.dtype.kind not in "iu" or (facets // max(count, 1)).any()):
            raise InputError(f"the facets of a Dirichlet condition must be a list of local indices below {count}")
    blocks = fem.locate_dofs_topological(space, dim - 1, facets.astype(np.int32))
    dofs = (size * blocks[:, None] + np.arange(size)).ravel()
    # UFL expressions are callable too, but mean something else by it.
    if callable(value) and not hasattr(value, "ufl_shape"):
        return dofs, value
    if hasattr(value, "ufl_shape") or np.asarray(value).dtype.kind not in "iuf" or np.size(value) not in (1, size):
        raise InputError(f"a Dirichlet value must be a number, one for each component, or a function of x: {value!r}")
    return dofs, np.resize(np.asarray(value, dtype=float), len(dofs))
