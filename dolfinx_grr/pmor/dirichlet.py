"""Dirichlet data, which may depend on parameters and on where the map takes the boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective, gather_all
from dolfinx_grr.pmor.layout import DofLayout
from dolfinx_grr.pmor.nodes import MapNodes


@dataclass(frozen=True, eq=False)
class DataSource:
    """Where one condition takes its values from. One of `numbers`, `function` and `bc` is given.

    Attributes:
        size: The number of components that it prescribes.
        numbers: One for all components or one for each. Those of a `fem.Constant` are a view, which follows it.
        function: Of the mapped points.
        bc: A condition whose values are those of a `fem.Function`.
    """

    size: int
    numbers: Array | None = None
    function: Any = None
    bc: Any = None

    def __call__(self, x: Array) -> Array:
        """The function at points (n, d), shape (size, n)."""
        padded = np.zeros((3, len(x)))
        padded[: x.shape[1]] = x.T
        found = np.asarray(self.function(padded), dtype=float)
        if found.size != self.size * len(x) or found.shape[-1:] != (len(x),):
            wanted = (self.size, len(x)) if self.size > 1 else (len(x),)
            raise InputError(f"the Dirichlet data at {len(x)} points have shape {found.shape}, not {wanted}")
        return found.reshape(self.size, -1)


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Some constrained unknowns. Each array has one row for each.

    Attributes:
        sources: One for each condition.
        dofs: The local index of the unknown.
        source: The condition that holds there.
        entry: Which of that condition's components it is.
        stored: Its value as `refreshed` last read it, if that comes from a `fem.Function`.
        nodes: The map's nodes in a cell around it.
        weights: What combines their images into its mapped position.
    """

    sources: Sequence[DataSource]
    dofs: Array
    source: Array
    entry: Array
    stored: Array
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, layout: DofLayout, bcs: Sequence[Any], nodes: MapNodes) -> "Dirichlet":
        """The owned unknowns that `bcs` constrain. Where conditions overlap, the last holds. Collective."""
        space, sources, firsts = layout.space, [], []
        owner = np.full(layout.owned, -1)
        for index, bc in enumerate(bcs):
            dofs, source, first = _located(layout, bc)
            dofs = np.flatnonzero(_sum_on_owner(space, dofs, 1.0))
            if not space.mesh.comm.allreduce(len(dofs)):
                raise InputError("a Dirichlet condition holds on no unknown: its list of facets is empty")
            owner[dofs] = index
            sources.append(source)
            firsts.append(first)
        dofs = np.flatnonzero(owner >= 0)
        cells, places = layout.locate(dofs)
        element, points = nodes.cells.element, layout.points()
        variant = basix.LagrangeVariant(element.variant)
        lagrange = basix.create_element(basix.ElementFamily.P, space.mesh.basix_cell(), element.degree, variant)
        weights = lagrange.tabulate(0, np.nan_to_num(points))[0, places, :, 0]
        by_position = np.array([source.function is not None for source in sources], dtype=bool)[owner[dofs]]
        with collective(space.mesh.comm):
            if np.isnan(points[places[by_position]]).any():
                raise InputError("this element takes no function of x as Dirichlet data: use a fem.DirichletBC")
        sizes = np.array([source.size for source in sources], dtype=int)
        entry = (layout.components[places] - np.array(firsts, dtype=int)[owner[dofs]]) % sizes[owner[dofs]]
        found = cls(sources, dofs, owner[dofs], entry, np.zeros(len(dofs)), nodes.cells.nodes[cells], weights)
        return found.refreshed(space)

    def refreshed(self, space: fem.FunctionSpace) -> "Dirichlet":
        """With the present values of the conditions that take a `fem.Function`. Collective."""
        stored = np.zeros(len(self.dofs))
        for index, source in enumerate(self.sources):
            if source.bc is not None:
                values, dofs = fem.Function(space).x.array, source.bc.dof_indices()[0]
                source.bc.set(values)
                total, count = _sum_on_owner(space, dofs, values[dofs]), _sum_on_owner(space, dofs, 1.0)
                mine = self.dofs[self.source == index]
                stored[self.source == index] = total[mine] / count[mine]
        return replace(self, stored=stored)

    def gather(self, comm: MPI.Comm, rows: Array) -> "Dirichlet":
        """The chosen rows of all ranks. Their indices still count on the rank they came from. Collective."""
        return Dirichlet(self.sources, *(gather_all(comm, getattr(self, f.name)[rows]) for f in fields(self)[1:]))

    def values(self, images: Array, shift: Array | float = 0.0) -> Array:
        """The data when the map's nodes lie at `images`, plus `shift`."""
        values = self.stored.copy()
        for index, source in enumerate(self.sources):
            if source.bc is not None or not len(rows := np.flatnonzero(self.source == index)):
                continue
            if source.numbers is not None:
                values[rows] = source.numbers.ravel()[self.entry[rows] % source.numbers.size]
            else:
                x = np.einsum("nk,nkd->nd", self.weights[rows], images[self.nodes[rows]]) + shift
                values[rows] = source(x)[self.entry[rows], np.arange(len(rows))]
        if not np.isfinite(values).all():
            raise InputError("the Dirichlet data are not finite")
        return values


def _sum_on_owner(space: fem.FunctionSpace, dofs: Array, values: Array | float) -> Array:
    """Add up what the ranks say of each unknown: its owner may hold none of the facets that touch it. Collective."""
    vector = la.vector(space.dofmap.index_map, space.dofmap.bs)
    vector.array[dofs] = values
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: space.dofmap.bs * space.dofmap.index_map.size_local]


def _located(layout: DofLayout, bc: Any) -> tuple[Array, DataSource, int]:
    """The local unknowns of one condition, the source of their values, and its first component. Collective."""
    space, mesh = layout.space, layout.space.mesh
    if isinstance(bc, fem.DirichletBC):
        if not space._cpp_object.contains(bc.function_space):
            raise InputError("a DirichletBC belongs to another function space than the forms")
        if hasattr(bc.g, "x"):
            return bc.dof_indices()[0], DataSource(1, bc=bc), 0
        part = space
        for index in bc.function_space.component():
            part = part.sub(index)
        components = layout.components_of(part)
        return bc.dof_indices()[0], DataSource(len(components), numbers=bc.g.value), components.start
    if not isinstance(bc, tuple) or len(bc) not in (2, 3):
        raise InputError(
            "a Dirichlet condition is a DirichletBC or a pair (facets, value), to which a subspace may be added; "
            f"not a {type(bc).__name__}"
        )
    facets, components, dim = (
        np.asarray(bc[0]),
        layout.components_of(bc[2] if len(bc) == 3 else space),
        mesh.topology.dim,
    )
    if len(set(layout.field_of[components])) > 1 and np.size(bc[1]) == 1 and not callable(bc[1]):
        raise InputError("a number would prescribe every field of the mixed space: give (facets, value, W.sub(i))")
    mesh.topology.create_connectivity(dim - 1, dim)
    index_map = mesh.topology.index_map(dim - 1)
    with collective(mesh.comm):
        count = index_map.size_local + index_map.num_ghosts
        is_list = facets.ndim == 1 and facets.dtype.kind in "iu"
        if facets.size and not (is_list and facets.min() >= 0 and facets.max() < count):
            raise InputError(f"the facets of a Dirichlet condition must be a list of local indices below {count}")
    blocks, size = fem.locate_dofs_topological(space, dim - 1, facets.astype(np.int32)), space.dofmap.bs
    dofs = (size * blocks[:, None] + np.arange(size)).ravel()
    dofs = dofs[np.isin(layout.components[layout.locate(dofs)[1]], components)]
    return dofs, _source(bc[1], len(components)), components.start


def _source(value: Any, size: int) -> DataSource:
    if isinstance(value, fem.Constant) and value.value.size in (1, size):
        return DataSource(size, numbers=value.value)
    # UFL expressions are callable too, but mean something else by it.
    if callable(value) and not hasattr(value, "ufl_shape"):
        return DataSource(size, function=value)
    if hasattr(value, "ufl_shape") or np.asarray(value).dtype.kind not in "iuf" or np.size(value) not in (1, size):
        raise InputError(
            f"a Dirichlet value must be a number, one for each component, a fem.Constant or a function of x: {value!r}"
        )
    return DataSource(size, numbers=np.array(value, dtype=float))
