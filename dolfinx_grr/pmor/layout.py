"""Which field and which component each unknown of a function space belongs to."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError


class DofLayout:
    """A space as a list of scalar components. A field is a part of a mixed element, or all of any other element.

    Attributes:
        scalars: The Basix element of each component.
        field_of: The field of each component.
        fields: The number of fields.
        components: The component of each unknown of a cell.
        places: Its number within that component's element.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, leaves = space, list(_leaves(space.ufl_element()))
        for leaf in leaves:
            if leaf.pullback is not ufl.identity_pullback and not leaf.is_symmetric or leaf.is_quadrature:
                raise InputError(f"the unknowns must be in Lagrange elements, continuous or not, and {leaf} is not one")
        if space.element.needs_dof_transformations:
            raise InputError(f"the unknowns of {space.ufl_element()} depend on the orientation of each cell")
        sizes = [leaf.block_size for leaf in leaves]
        self.scalars = [leaf.basix_element for leaf in leaves for _ in range(leaf.block_size)]
        self.fields, self.field_of = len(leaves), np.repeat(np.arange(len(leaves)), sizes)
        starts = np.cumsum([0, *sizes])
        split = [np.divmod(np.arange(leaf.dim), leaf.block_size) for leaf in leaves]
        self.components = np.concatenate([start + rest for start, (_, rest) in zip(starts, split, strict=False)])
        self.places = np.concatenate([place for place, _ in split])
        self.owned = space.dofmap.bs * space.dofmap.index_map.size_local

    def dofs(self, cells: Array) -> Array:
        """The local unknowns of some cells, with one more axis than `cells`."""
        size = self.space.dofmap.bs
        unrolled = size * self.space.dofmap.list[cells, :, None] + np.arange(size, dtype=np.int32)
        return unrolled.reshape(*cells.shape, len(self.components))

    def locate(self, dofs: Array) -> tuple[Array, Array]:
        """For local unknowns: a cell that has each, and its position among the unknowns of that cell."""
        dofmap = self.space.dofmap
        place = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.intp)
        place[dofmap.list.ravel()] = np.arange(dofmap.list.size)
        cells, blocks = np.divmod(place[dofs // dofmap.bs], dofmap.list.shape[1])
        return cells, blocks * dofmap.bs + dofs % dofmap.bs

    def owned_fields(self) -> Array:
        """The field of each owned unknown."""
        return self.field_of[self.components[self.locate(np.arange(self.owned))[1]]]

    def components_of(self, subspace: Any) -> range:
        """The components that make up the space itself, or a part such as `space.sub(0)`."""
        if not isinstance(subspace, fem.FunctionSpace) or not self.space._cpp_object.contains(subspace._cpp_object):
            raise InputError("a subspace must come from the space of the solution, as W.sub(0) does from W")
        element, first = self.space.ufl_element(), 0
        for index in subspace.component():
            first += sum(_count(part) for part in element.sub_elements[:index])
            element = element.sub_elements[index]
        return range(first, first + _count(element))

    def points(self) -> Array:
        """Where in the reference cell each unknown is a value, shape (n, d). NaN for one that is not a value."""
        rows = [
            self.scalars[component].points[place]
            if self.scalars[component].interpolation_is_identity
            else np.full(self.space.mesh.topology.dim, np.nan)
            for component, place in zip(self.components, self.places, strict=True)
        ]
        return np.array(rows)

    def tabulate(self, point: Array, component: int) -> Array:
        """What each unknown of a cell adds to one component, at a point of the reference cell."""
        values, mine = np.zeros(len(self.components)), self.components == component
        values[mine] = self.scalars[component].tabulate(0, point[None])[0, 0, self.places[mine], 0]
        return values

    def split(self, function: Any) -> list[Any]:
        """The fields of a UFL function of this space."""
        if not self.space.ufl_element().is_mixed:
            return [function]
        return [
            ufl.as_vector([function[int(c)] for c in np.flatnonzero(self.field_of == f)]) for f in range(self.fields)
        ]

    @property
    def is_plain(self) -> bool:
        """Whether this is one field of continuous Lagrange elements."""
        first = self.scalars[0]
        return self.fields == 1 and first.family == basix.ElementFamily.P and not first.discontinuous


def _leaves(element: Any) -> Iterator[Any]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _leaves(part)
    else:
        yield element


def _count(element: Any) -> int:
    return sum(leaf.block_size for leaf in _leaves(element))
