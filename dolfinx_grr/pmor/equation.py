"""What all problems share: a residual R(u; previous, parameters) = 0 on the image of a mesh, solved in full."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.parallel import agree, collective
from dolfinx_grr.pmor.dirichlet import Dirichlet
from dolfinx_grr.pmor.forms import check_forms, compile_derivative, warn_unless_pulled_back
from dolfinx_grr.pmor.layout import DofLayout
from dolfinx_grr.pmor.nodes import MapLike, MapNodes
from dolfinx_grr.pmor.outputs import Output
from dolfinx_grr.pmor.parameters import Clock, Parameters, Values, restored
from dolfinx_grr.pmor.pullback import Pullback
from dolfinx_grr.pmor.solver import ConvergenceError, Solver, assemble_vector, constrain, hold, multiply
from dolfinx_grr.pmor.terms import LocalIntegral, can_split, split
from dolfinx_grr.reduction.whole import whole_copy


class Equation:
    """The residual is `vector` if there is no `matrix` form, and else `matrix` u - `vector`. All is collective.

    Attributes:
        forms: The UFL forms: that of the matrix or None, that of the vector, and then those of the outputs.
        names: What a message calls each of these.
        compiled: The same, with the Jacobian first.
        roles: The functions of the forms that a solver sets: "u", "previous" and "displacement", where they exist.
    """

    def __init__(
        self,
        matrix: ufl.Form | None,
        vector: ufl.Form,
        roles: Mapping[str, fem.Function],
        bcs: Sequence[Any],
        clock: Clock,
        parameters: Mapping[str, fem.Constant] | None,
        outputs: Mapping[str, Any] | None,
        pullback: Pullback | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError("dolfinx_grr.pmor needs a PETSc with real numbers in double precision")
        self.u, self.linear, self.clock, self.pullback = roles["u"], matrix is not None, clock, pullback
        self.space, self.roles = self.u.function_space, dict(roles)
        self.comm, self.layout, self.parameters = self.space.mesh.comm, DofLayout(self.space), Parameters(parameters)
        self.outputs = {name: Output(name, given, self.u, self.layout) for name, given in (outputs or {}).items()}
        self.forms = [matrix, vector, *(output.form for output in self.outputs.values())]
        self.names = [*(["a", "L"] if self.linear else ["F", "F"]), *(f"the output {n!r}" for n in self.outputs)]
        given = {name: form for name, form in zip(self.names, self.forms, strict=True) if form is not None}
        check_forms(given, self.space.mesh, pullback)
        self.nodes = MapNodes(self.space.mesh) if pullback is None else pullback._nodes
        self.dirichlet = Dirichlet.of(self.layout, bcs, self.nodes)
        self._check_parameters()

        jacobian = compile_form(matrix, self.comm) if self.linear else compile_derivative(vector, self.u)
        if jacobian is None:
            raise InputError("F does not depend on u")
        self.compiled = [jacobian, compile_form(vector, self.comm), *(o.compiled for o in self.outputs.values())]
        self.matrix = petsc.create_matrix(jacobian)
        self.solver = Solver(self.comm, petsc_options, symmetry=self.linear)
        self.petsc_options = dict(petsc_options or {})
        if pullback is not None:
            self.roles["displacement"] = pullback.displacement
            for index, (name, form) in enumerate(zip(self.names, self.forms, strict=True)):
                if form is not None and can_split(self.compiled[index]):
                    warn_unless_pulled_back(name, form, self.terms(index), self.nodes.points, self.comm)

    @cached_property
    def whole_nodes(self) -> MapNodes:
        """The map's nodes on a copy of the whole mesh that this rank has to itself."""
        if self.comm.size == 1:
            return self.nodes
        mesh, pullback = whole_copy(self.space.mesh), self.pullback
        return MapNodes(
            mesh, None if pullback is None else fem.functionspace(mesh, pullback.displacement.ufl_element())
        )

    def terms(self, index: int, form: fem.Form | None = None, **roles: fem.Function) -> list[LocalIntegral]:
        """The integrals of one of the forms, with the sign that it has in the residual; or of one derived from it."""
        self.nodes.check_unmoved()
        sign = -1.0 if self.linear and index == 1 else 1.0
        return split(form or self.compiled[index], self.layout, self.nodes, self.roles | roles, sign)

    def read(self, map: MapLike, parameters: Values) -> tuple[Array, Array]:
        """The images of the map's nodes and the vector of parameters, both checked. The Dirichlet data are read too."""
        with collective(self.comm):
            vector = self.parameters.vector(parameters)
        agree(self.comm, "a parameter", vector)
        self.dirichlet = self.dirichlet.refreshed(self.space)
        return self.nodes.images(map), vector

    @contextmanager
    def placed(self, images: Array, parameters: Array) -> Iterator[None]:
        """Within the block, the forms see this shape and these parameters."""
        geometry, pullback = self.space.mesh.geometry, self.pullback
        with (
            restored(geometry.x if pullback is None else pullback.displacement.x.array),
            self.parameters.at(parameters),
        ):
            if pullback is None:
                geometry.x[:, : geometry.dim] = images
            else:
                pullback._place(images)
            yield

    @contextmanager
    def at(self, images: Array, parameters: Array) -> Iterator[None]:
        """Like `placed`, and the functions that a solver sets are restored too."""
        with restored(*(function.x.array for function in self.roles.values())), self.placed(images, parameters):
            yield

    def assign(self, values: Array, role: str = "u") -> None:
        """Give one of the solver's functions these owned values, in place."""
        self.roles[role].x.array[: len(values)] = values
        self.roles[role].x.scatter_forward()

    def function(self, values: Array) -> fem.Function:
        """A new function with these owned values."""
        u = fem.Function(self.space, name="u")
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        return u

    def jacobian(self) -> Any:
        """The Jacobian at `u`, without Dirichlet conditions. The next call overwrites it."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.compiled[0]).assemble()
        return self.matrix

    def residual(self) -> Array:
        """The residual at `u`, without Dirichlet conditions. That of a linear problem needs `jacobian` called first."""
        vector = assemble_vector(self.compiled[1])
        return multiply(self.matrix, self.u.x.array[: self.layout.owned]) - vector if self.linear else vector

    def boundary_values(self, images: Array) -> Array:
        """The Dirichlet data."""
        with collective(self.comm):
            return self.dirichlet.values(images)

    def solve(self, images: Array) -> tuple[Array, Array]:
        """Inside `at`: the owned values and the outputs, with a column for each step. `u` is left at the last."""
        steps = self.clock.steps
        states, outputs = np.empty((self.layout.owned, steps), order="F"), np.empty((len(self.outputs), steps))
        if "previous" in self.roles:
            self.assign(self.roles["previous"].x.array[: self.layout.owned])
        for step in range(steps):
            if step:
                self.assign(states[:, step - 1], "previous")
            with self.clock.at(step):
                try:
                    states[:, step] = self._step(self.boundary_values(images), step == 0)
                except InputError as error:
                    raise type(error)(f"in step {step + 1} of {steps}, {error}" if steps > 1 else error) from None
                self.assign(states[:, step])
                outputs[:, step] = [output.value() for output in self.outputs.values()]
        if not np.isfinite(outputs).all():
            raise InputError(f"{self.names[2 + np.argmin(np.isfinite(outputs).all(axis=1))]} is not finite")
        return states, outputs

    def _step(self, data: Array, first: bool) -> Array:
        """One Newton step takes up the Dirichlet data, which imposed on the guess would leave a jump. SNES goes on."""
        dofs, owned = self.dirichlet.dofs, self.layout.owned
        values = np.zeros(owned) if self.linear else self.roles.get("previous", self.u).x.array[:owned].copy()
        self.assign(values)
        matrix, size = self.matrix, 0.0
        if self.linear or self.solver.norm(data - values[dofs]):
            load = constrain(self.jacobian(), -self.residual(), dofs, data - values[dofs])
            try:
                values += self.solver.solve(matrix, load, check_rank=first)
            except InputError as error:
                raise error if self.linear else ConvergenceError(f"Newton's method cannot start: {error}") from None
            # An iterative solver meets the Dirichlet data only to its tolerance.
            values[dofs], load[dofs] = data, 0
            if self.linear:
                return values
            size, first = self.solver.norm(load), False

        def residual(x: Array) -> Array:
            self.assign(x)
            vector = self.residual()
            vector[dofs] = 0
            return vector

        def jacobian(x: Array) -> None:
            self.assign(x)
            hold(self.jacobian(), dofs)

        values = self.solver.newton(matrix, values, residual, jacobian, size)
        values[dofs] = data
        if first:
            if not self.solver.iterations:
                jacobian(values)
            self.solver.solve(matrix, np.zeros(owned), check_rank=True)
        return values

    def _check_parameters(self) -> None:
        """A parameter that nothing reads is a mistake, unless a Python function in the Dirichlet data may read it."""
        sources = self.dirichlet.sources
        read = [c.value for form in self.forms if form is not None for c in form.constants()]
        read += [source.numbers for source in sources if source.numbers is not None]
        read += [self.clock.dt.value] if isinstance(self.clock.dt, fem.Constant) else []
        for name, constant in self.parameters.constants.items():
            if not any(np.shares_memory(constant.value, v) for v in read) and not any(s.function for s in sources):
                raise InputError(f"the parameter {name!r} occurs neither in the forms nor in the Dirichlet data")
