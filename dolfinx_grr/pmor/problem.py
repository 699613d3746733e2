"""The full-order problem: find u with a(u, v) = L(v) on the image of the mesh under a map."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective
from dolfinx_grr.pmor.dirichlet import Dirichlet
from dolfinx_grr.pmor.linear import Solver, assemble_vector, constrain, dot
from dolfinx_grr.pmor.nodes import MapLike, Nodes
from dolfinx_grr.pmor.pullback import Displacement, Pullback


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution for one shape.

    Attributes:
        u: A function on the reference mesh. Its value at X is the solution at Φ(X).
        outputs: The value of each output, by name.
    """

    u: fem.Function
    outputs: dict[str, float]


class Problem:
    """A linear problem, compiled once and solved for many maps. Collective, as are all its methods.

    Args:
        a: The bilinear form, on a continuous Lagrange space of scalars or vectors.
        L: The linear form.
        bcs: Dirichlet conditions. Each is a `fem.DirichletBC`, whose values ride along with the boundary, or a pair
            (facets, value). The value is a number, a vector, or a function of the mapped points x, shape (3, n).
        outputs: Linear forms in the test function, by name. They are evaluated at the solution.
        pullback: The `Pullback` that the forms are written with (map-then-discretize). Without it, the forms are
            plain UFL and the mesh is deformed while they are assembled (discretize-then-map).
        petsc_options: For the linear solver, by default MUMPS.

    Attributes:
        function_space: The space of the solution.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[Any] = (),
        *,
        outputs: Mapping[str, ufl.Form] | None = None,
        pullback: Pullback | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        outputs = dict(outputs or {})
        self.function_space = space = _space_of(a, L, outputs)
        _check_approach([a, L, *outputs.values()], pullback)
        self._comm, self._pullback, self._names = space.mesh.comm, pullback, list(outputs)
        self._nodes = Nodes(space.mesh) if pullback is None else pullback._nodes
        self._dirichlet = Dirichlet.of(space, bcs, self._nodes)
        self._forms: list[fem.Form] = fem.form([a, L, *outputs.values()])
        self._matrix = petsc.create_matrix(self._forms[0])
        self._solver = Solver(self._comm, petsc_options)

    def solve(self, map: MapLike) -> Solution:
        """Solve on the image of the mesh under `map`, a `Map` or a function of points (n, d). The mesh stays put."""
        values, outputs = self._solve(self._nodes.images(map))
        return Solution(self._function(values), dict(zip(self._names, outputs, strict=True)))

    def assemble(self, map: MapLike) -> tuple[Any, Any]:
        """A new PETSc matrix and vector for `map`. The Dirichlet rows and columns are those of the identity."""
        matrix, load, _ = self._constrained(self._nodes.images(map))
        vector: PETSc.Vec = matrix.createVecLeft()
        vector.array[:] = load
        return matrix.copy(), vector

    @contextmanager
    def applied(self, map: MapLike) -> Iterator[None]:
        """Within the block, the mesh (or the pull-back) is in the mapped shape, for integrals of your own."""
        with self._placed(self._nodes.images(map)):
            yield

    @contextmanager
    def _placed(self, images: Array) -> Iterator[None]:
        pullback, geometry = self._pullback, self._nodes.mesh.geometry
        state = geometry.x[:, : geometry.dim] if pullback is None else pullback.displacement.x.array
        before = state.copy()
        try:
            if pullback is None:
                state[:] = images
            else:
                pullback._place(images)
            yield
        finally:
            state[:] = before

    def _assemble(self, images: Array) -> tuple[Any, list[Array]]:
        """The matrix, which the next call overwrites, and the vectors of L and the outputs, all unconstrained."""
        with self._placed(images):
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._forms[0]).assemble()
            return self._matrix, [assemble_vector(form) for form in self._forms[1:]]

    def _constrained(self, images: Array) -> tuple[Any, Array, list[Array]]:
        with collective(self._comm):
            values = self._dirichlet.values(images)
        matrix, (load, *outputs) = self._assemble(images)
        return matrix, constrain(matrix, load, self._dirichlet.dofs, values), outputs

    def _solve(self, images: Array) -> tuple[Array, list[float]]:
        matrix, load, outputs = self._constrained(images)
        values = self._solver.solve(matrix, load)
        # An iterative solver meets the Dirichlet data only to its tolerance.
        values[self._dirichlet.dofs] = load[self._dirichlet.dofs]
        return values, [float(dot(self._comm, output, values)) for output in outputs]

    def _function(self, values: Array) -> fem.Function:
        u = fem.Function(self.function_space, name="u")
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        return u


def _space_of(a: Any, L: Any, outputs: dict[str, Any]) -> fem.FunctionSpace:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError("dolfinx_grr.pmor needs a PETSc with real numbers in double precision")
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError("a must be a bilinear UFL form, not yet compiled")
    space, trial = (argument.ufl_function_space() for argument in a.arguments())
    if trial != space:
        raise InputError("the trial and the test function of a must come from one function space")
    for name, form in {"L": L, **{f"the output {name!r}": form for name, form in outputs.items()}}.items():
        if not isinstance(form, ufl.Form) or [v.ufl_function_space() for v in form.arguments()] != [space]:
            raise InputError(
                f"{name} must be a linear UFL form in the test function of a (for zero, multiply it by a fem.Constant)"
            )
    element = space.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise InputError(f"the function space must be continuous Lagrange, scalar or vector, not {element}")
    return space


def _check_approach(forms: list[ufl.Form], pullback: Pullback | None) -> None:
    """Mixing the approaches would give the answer for a wrong shape without a sign."""
    for form in forms:
        found = [f for f in form.coefficients() if isinstance(f, Displacement)]
        if pullback is None and found:
            raise InputError("the forms are written with a Pullback: pass it as `pullback`")
        if pullback is not None and any(f is not pullback.displacement for f in found):
            raise InputError("the forms are written with another Pullback than the one passed")
    if pullback is not None and not any(f is pullback.displacement for f in forms[0].coefficients()):
        raise InputError("a does not depend on the pull-back: write it with its grad and dx")
