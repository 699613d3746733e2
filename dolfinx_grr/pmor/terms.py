"""The integrals of a compiled form, cell by cell or facet by facet, apart from the mesh."""

import ctypes
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_grr.arrays import Array, mix
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import cell_keys
from dolfinx_grr.native import compile_library
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.layout import DofLayout
from dolfinx_grr.pmor.nodes import MapNodes

# DOLFINx's assemblers add the element tensors up. This loop calls the same UFCx kernels, and keeps them apart.
_LOOP = """
#include <stdint.h>
typedef void kernel(double *, const double *, const double *, const double *, const int *, const uint8_t *, void *);
void tabulate(kernel *k, double *A, const double *w, const double *c, const double *x, const int *facets,
              const uint8_t *permutations, int64_t count, int64_t nA, int64_t nw, int64_t nx, int64_t sides) {
  for (int64_t e = 0; e < count; e++)
    k(A + e * nA, w + e * nw, c, x + e * nx, facets + e * sides, permutations + e * sides, 0);
}
"""


@functools.cache
def _tabulate() -> Any:
    function = compile_library(_LOOP).tabulate
    function.argtypes, function.restype = [ctypes.c_void_p] * 7 + [ctypes.c_int64] * 5, None
    return function


@dataclass(frozen=True, eq=False)
class Kernel:
    """One compiled integral.

    Attributes:
        form: The form that it belongs to, which holds the constants.
        kind: Its type, as UFL names it.
        address: That of its UFCx function.
        shape: That of an element tensor.
        sign: What its tensors are multiplied by.
        slots: Where the values of the functions that vary lie among the coefficients, by their role.
        pulled_back: Whether the shape enters by the "displacement", and not by the nodes of the cell.
    """

    form: fem.Form
    kind: str
    address: int
    shape: tuple[int, ...]
    sign: float
    slots: Mapping[str, slice]
    pulled_back: bool


@dataclass(frozen=True, eq=False)
class LocalIntegral:
    """One integral over some entities: cells, or facets with their one or two cells. Each array has a row for each.

    Attributes:
        kernel: The integral.
        keys: Names that do not depend on the partition. Integrals over one subdomain give an entity the same name.
        cells: The local indices of the cells, shape (entities, sides).
        facets: The number of the facet within each cell.
        permutations: How each cell sees the facet turned.
        x: The nodes of the cells' geometry, with three coordinates.
        coefficients: The values of the form's functions on the cells.
        nodes: The map's nodes in the cells, as indices.
        dofs: The unknowns of the cells.
    """

    kernel: Kernel
    keys: Array
    cells: Array
    facets: Array
    permutations: Array
    x: Array
    coefficients: Array
    nodes: Array
    dofs: Array

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def rank(self) -> int:
        """0, 1 or 2, if the element tensors are numbers, vectors or matrices."""
        return len(self.kernel.shape)

    def select(self, rows: Array | slice) -> "LocalIntegral":
        """Some of the entities."""
        return self._with(lambda array: array[rows])

    def gather(self, comm: MPI.Comm) -> "LocalIntegral":
        """The entities of all ranks. Their indices still count on the rank they came from. Collective."""
        return self._with(lambda array: gather_all(comm, array))

    def moved(self, images: Array, points: Array) -> "LocalIntegral":
        """A copy in the shape that takes the map's nodes from `points` to `images`."""
        return self.placed(images.take(self.nodes, axis=0), points)

    def placed(self, corners: Array, points: Array) -> "LocalIntegral":
        """Likewise, given the images of each entity's own nodes, shape (entities, nodes, d)."""
        x, coefficients, slot = self.x, self.coefficients.copy(), self.kernel.slots.get("displacement")
        if not self.kernel.pulled_back:
            x = np.zeros(x.shape)
            x[:, :, : corners.shape[2]] = corners
        elif slot is not None:
            coefficients[:, slot] = (corners - points.take(self.nodes, axis=0)).reshape(-1, slot.stop - slot.start)
        return replace(self, x=x, coefficients=coefficients)

    def tensors(self, **functions: Array | None) -> Array:
        """The element tensors. Values of functions at `dofs`, by their role, are first stored in place."""
        kernel = self.kernel
        for role, values in functions.items():
            if values is not None and role in kernel.slots:
                self.coefficients[:, kernel.slots[role]] = values
        tensors, constants = np.zeros((len(self), *kernel.shape)), fem.pack_constants(kernel.form)
        if len(self):
            inputs = (self.coefficients, constants, self.x, self.facets, self.permutations)
            arrays = [tensors, *(np.ascontiguousarray(array) for array in inputs)]
            sizes = (array[0].size for array in (tensors, self.coefficients, self.x, self.facets))
            _tabulate()(kernel.address, *(array.ctypes.data for array in arrays), len(self), *sizes)
        return tensors if kernel.sign == 1 else kernel.sign * tensors

    def vectors(self, u: Array, **functions: Array | None) -> Array:
        """The element vectors at the solution `u`. Element matrices act on it."""
        tensors = self.tensors(u=u, **functions)
        return (tensors @ u[:, :, None])[:, :, 0] if self.rank == 2 else tensors

    def _with(self, change: Callable[[Array], Array]) -> "LocalIntegral":
        return LocalIntegral(self.kernel, *(change(getattr(self, field.name)) for field in fields(self)[1:]))


def can_split(form: fem.Form) -> bool:
    """Whether all integrals are over cells or facets. DOLFINx does not list the entities of the others."""
    return {kind.name for kind in form.integral_types} <= {"cell", "exterior_facet", "interior_facet"}


def split(
    form: fem.Form | None, layout: DofLayout, nodes: MapNodes, roles: Mapping[str, fem.Function], sign: float = 1.0
) -> list[LocalIntegral]:
    """The integrals of a form over this rank's entities, with the present values of its functions. Collective."""
    if form is None:
        return []
    if not can_split(form):
        raise InputError("a gradient takes dx, ds and dS integrals, but none over vertices or edges")
    mesh, ufcx, terms = layout.space.mesh, form.ufcx_form, []
    keys = cell_keys(mesh, ghosts=True)
    for (kind, index), packed in fem.pack_coefficients(form).items():
        position = ufcx.form_integral_offsets[kind.value] + index
        integral, sides = ufcx.form_integrals[position], 1 + (kind == fem.IntegralType.interior_facet)
        entities = np.asarray(form._cpp_object.domains(kind, index), dtype=np.int32)
        if kind == fem.IntegralType.cell:
            cells, facets = entities.reshape(-1, 1), np.zeros((len(entities), 1), dtype=np.int32)
        else:
            cells, facets = np.ascontiguousarray(entities.reshape(-1, sides, 2).transpose(2, 0, 1))
        permutations = np.zeros(cells.shape, dtype=np.uint8)
        if integral.needs_facet_permutations:
            mesh.topology.create_entity_permutations()
            count = mesh.ufl_cell().num_facets
            permutations = mesh.topology.get_facet_permutations()[cells * count + facets]
        # A sum does not care which side of an interior facet comes first.
        names = mix(keys[cells] + facets.astype(np.uint64)).sum(axis=1, dtype=np.uint64)
        subdomain = 2 * (ufcx.form_integral_ids[position] + 1) + kind.value

        slots: dict[str, slice] = {}
        width = 0
        for function in form._cpp_object.coefficients:
            slot = slice(width, width := width + sides * function.function_space.element.space_dimension)
            slots |= {role: slot for role, known in roles.items() if known._cpp_object is function}
        address = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        shape = tuple(sides * space.element.space_dimension for space in form.function_spaces)
        kernel = Kernel(form, kind.name, address, shape, sign, slots, "displacement" in roles)
        tables = (mesh.geometry.dofmaps[0][cells], nodes.cells.nodes[cells], layout.dofs(cells))
        geometry, corners, dofs = (table.reshape(len(cells), sides * table.shape[2]) for table in tables)
        packed, names = packed.reshape(len(cells), width), mix(names + np.uint64(subdomain))
        terms.append(
            LocalIntegral(kernel, names, cells, facets, permutations, mesh.geometry.x[geometry], packed, corners, dofs)
        )
    return terms
