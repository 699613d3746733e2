"""The integrals of a compiled form, cell by cell or facet by facet, apart from the mesh."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import cell_keys, mix
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.problem import Problem

# Cells of the scratch mesh. DOLFINx takes quadratic time to number cells that do not touch.
_SCRATCH = 1024


class _Kernel:
    """Runs one compiled integral on any cells, and keeps their element tensors apart.

    DOLFINx's assembler does the looping, on a scratch mesh of loose cells. To it, each tensor is the value of a
    piecewise constant vector. So nothing is compiled again.
    """

    def __init__(self, scratch: Mesh, form: fem.Form, kind: Any, index: int, size: int) -> None:
        integral = form.ufcx_form.form_integrals[form.ufcx_form.form_integral_offsets[kind.value] + index]
        self._address = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        self._kind, self._shape, self._constants = kind, (size,) * form.rank, fem.pack_constants(form)
        self._space = fem.functionspace(scratch, ("DG", 0, (size**form.rank,)))
        self._cells = np.argsort(self._space.dofmap.list[:, 0]).astype(np.int32)
        self._x, self._rows = scratch.geometry.x, scratch.geometry.dofmaps[0][self._cells].astype(np.intp)
        self._last: tuple[bytes, fem.Form] | None = None

    def __call__(self, x: Array, coefficients: Array, facets: Array) -> Array:
        tensors = np.zeros((len(x), *self._shape))
        for block in blocks(len(x), _SCRATCH):
            for axis in range(x.shape[2]):
                self._x[:, axis][self._rows[: block.stop - block.start]] = x[block, :, axis]
            packed = {(self._kind, 0): coefficients[block]}
            fem.assemble_vector(tensors[block].reshape(-1), self._form(facets[block]), self._constants, packed)
        return tensors

    def _form(self, facets: Array) -> fem.Form:
        if self._last is None or self._last[0] != facets.tobytes():
            entities = self._cells[: len(facets)]
            if self._kind != fem.IntegralType.cell:
                entities = np.column_stack([entities, facets]).ravel()
            integrals = {self._kind: [(0, self._address, entities, np.empty(0, dtype=np.int8))]}
            spaces, mesh = [self._space._cpp_object], self._space.mesh._cpp_object
            form = fem.form_cpp_class(np.float64)(spaces, integrals, [], [], False, [], mesh)
            self._last = facets.tobytes(), fem.Form(form)
        return self._last[1]


@dataclass(frozen=True, eq=False)
class Term:
    """One integral over some entities, which are cells or boundary facets. Each array has a row for each entity.

    Attributes:
        kernel: Takes coordinates, coefficients and local facet numbers to element tensors.
        offset: Where the displacement starts among the coefficients; None if the cell's own nodes move instead.
            It is -1 if the integral does not depend on the shape.
        keys: Names that do not depend on the partition.
        cells: The local index of the cell.
        facets: The number of the facet within its cell.
        x: The geometry of the cell in the reference shape.
        coefficients: The values of the form's functions on the cell.
        nodes: The map's nodes in the cell, as indices.
        points: The same, as coordinates in the reference shape.
        dofs: The unknowns of the cell.
    """

    kernel: Callable[[Array, Array, Array], Array]
    offset: int | None
    keys: Array
    cells: Array
    facets: Array
    x: Array
    coefficients: Array
    nodes: Array
    points: Array
    dofs: Array

    def select(self, rows: Array | slice) -> "Term":
        """Some of the entities."""
        return self._with(lambda array: array[rows])

    def gather(self, comm: MPI.Comm) -> "Term":
        """The entities of all ranks. Their indices still count on the rank they came from. Collective."""
        return self._with(lambda array: gather_all(comm, array))

    def tensors(self, images: Array) -> Array:
        """The element matrices or vectors when the map's nodes lie at `images`."""
        moved = images.take(self.nodes, axis=0)
        if self.offset is None:
            return self.kernel(moved, self.coefficients, self.facets)
        coefficients = self.coefficients.copy()
        if self.offset >= 0:
            width = moved.shape[1] * moved.shape[2]
            coefficients[:, self.offset : self.offset + width] = (moved - self.points).reshape(-1, width)
        return self.kernel(self.x, coefficients, self.facets)

    def _with(self, change: Callable[[Array], Array]) -> "Term":
        changed: dict[str, Any] = {field.name: change(getattr(self, field.name)) for field in fields(self)[2:]}
        return replace(self, **changed)


def split(problem: Problem) -> list[list[Term]]:
    """The integrals of a, of L and of each output, over this rank's entities. Collective."""
    space, nodes = problem.function_space, problem._nodes
    mesh, size = space.mesh, space.dofmap.bs
    nodes.check_unmoved()
    geometry, keys = mesh.geometry.dofmaps[0], cell_keys(mesh)
    loose = np.arange(_SCRATCH * geometry.shape[1]).reshape(_SCRATCH, -1)
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    scratch = create_mesh(MPI.COMM_SELF, loose, domain, np.zeros((loose.size, mesh.geometry.dim)))

    def term(form: fem.Form, kind: Any, index: int, coefficients: Array) -> Term:
        entities = form._cpp_object.domains(kind, index)
        cells, facets = (entities, np.zeros_like(entities)) if kind == fem.IntegralType.cell else entities.T
        coefficients = coefficients if coefficients.size else np.empty((len(cells), coefficients.shape[1]))
        tag = form.ufcx_form.form_integral_ids[form.ufcx_form.form_integral_offsets[kind.value] + index]
        names = mix(mix(keys[cells] + facets.astype(np.uint64)) + np.uint64(2 * (tag + 1) + kind.value))
        width = size * space.dofmap.list.shape[1]
        dofs = (size * space.dofmap.list[cells, :, None] + np.arange(size, dtype=np.int32)).reshape(-1, width)
        kernel, x = _Kernel(scratch, form, kind, index, width), mesh.geometry.x[geometry[cells], : mesh.geometry.dim]
        corners = nodes.cells.nodes[cells]
        points = x if problem._pullback is None else nodes.points[corners]
        offset = _offset(problem, form)
        return Term(kernel, offset, names, cells, facets, x, coefficients, corners, points, dofs)

    for form in problem._forms:
        if other := set(form.integral_types) - {fem.IntegralType.cell, fem.IntegralType.exterior_facet}:
            raise InputError(f"a reduced model takes dx and ds integrals only, not {other.pop().name} integrals")
    packs = [fem.pack_coefficients(form) for form in problem._forms]
    return [
        [term(form, kind, index, packed) for (kind, index), packed in pack.items()]
        for form, pack in zip(problem._forms, packs, strict=True)
    ]


def _offset(problem: Problem, form: fem.Form) -> int | None:
    if problem._pullback is None:
        return None
    offset = 0
    for function in form._cpp_object.coefficients:
        if function is problem._pullback.displacement._cpp_object:
            return offset
        offset += function.function_space.element.space_dimension
    return -1
