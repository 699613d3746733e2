"""The full-order problems on the image of a mesh under a map: linear, nonlinear and unsteady."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array, positive, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.gradient import Derivatives, Gradient
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Clock, Values
from dolfinx_grr.pmor.pullback import Pullback
from dolfinx_grr.pmor.solver import assemble_vector, constrain


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution for one shape. A steady problem has one step.

    Attributes:
        u: A function on the reference mesh, after the last step. Its value at X is the solution at Φ(X).
        outputs: The value of each output after the last step, by name.
        trajectory: The function after each step.
        history: Each output after each step, shape (steps,).
    """

    u: fem.Function
    outputs: dict[str, float]
    trajectory: list[fem.Function] = field(default_factory=list)
    history: dict[str, Array] = field(default_factory=dict)


class FullProblem:
    """What can be done with any problem. It is compiled once and solved for many maps. All methods are collective.

    A map is a `Map` or a function of points (n, d). Parameters are given by name, and one that is left out has the
    present value of its constant. The mesh, the constants and the functions of the forms are left as they were.

    Attributes:
        function_space: The space of the solution.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self.function_space = equation, equation.space

    def solve(self, map: MapLike, parameters: Values = None) -> Solution:
        """Solve on the image of the mesh under `map`.

        Raises:
            InputError: If the map folds the mesh, or the problem is singular.
            ConvergenceError: If Newton's method fails.
        """
        equation = self._equation
        images, vector = equation.read(map, parameters)
        with equation.at(images, vector):
            states, values = equation.solve(images)
        trajectory = [equation.function(state) for state in states.T]
        history = dict(zip(equation.outputs, values, strict=True))
        return Solution(trajectory[-1], {name: float(row[-1]) for name, row in history.items()}, trajectory, history)

    def gradient(self, map: MapLike, output: str, parameters: Values = None) -> Gradient:
        """The derivatives of an output by the moved nodes and by the parameters, from one solve and one adjoint."""
        return self._derivatives.in_full(output, map, parameters)

    @contextmanager
    def applied(self, map: MapLike, parameters: Values = None) -> Iterator[None]:
        """Within the block, the mesh (or the pull-back) is in the mapped shape, for integrals of your own."""
        with self._equation.placed(*self._equation.read(map, parameters)):
            yield

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._equation)


class Problem(FullProblem):
    """A linear problem: find u with a(u, v) = L(v).

    Args:
        a: The bilinear form, on Lagrange elements: scalar, vector or mixed, continuous or not.
        L: The linear form.
        bcs: Dirichlet conditions. Each is a `fem.DirichletBC`, whose values ride along with the boundary, or a pair
            (facets, value), or a triple (facets, value, subspace). The value is a number, a vector, a `fem.Constant`,
            or a function of the mapped points x, shape (3, n), which may read the values of parameters.
        parameters: The `fem.Constant`s that vary from one solve to the next, by name.
        outputs: By name. Each is a `PointValue` or a form, in which the solution takes the place of the test
            function, the trial function and `u`.
        u: A function that stands for the solution in the outputs.
        pullback: The `Pullback` that the forms are written with (map-then-discretize). Without it, the forms are
            plain UFL and the mesh is deformed while they are assembled (discretize-then-map).
        petsc_options: For the linear solver, by default MUMPS.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[Any] = (),
        *,
        parameters: Mapping[str, fem.Constant] | None = None,
        outputs: Mapping[str, Any] | None = None,
        u: fem.Function | None = None,
        pullback: Pullback | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
            raise InputError("a must be a bilinear UFL form, not yet compiled")
        space, trial = (argument.ufl_function_space() for argument in a.arguments())
        if trial != space:
            raise InputError("the trial and the test function of a must come from one function space")
        if not isinstance(L, ufl.Form) or [v.ufl_function_space() for v in L.arguments()] != [space]:
            raise InputError(
                "L must be a linear UFL form in the test function of a (for zero, multiply it by a fem.Constant)"
            )
        data = {*a.coefficients(), *L.coefficients()}
        if u is not None and (not isinstance(u, fem.Function) or u.function_space != space or u in data):
            raise InputError("u must be a fem.Function in the space of a, which a and L do not use")
        for name, form in (outputs or {}).items():
            scalar = isinstance(form, ufl.Form) and not form.arguments()
            if u is None and scalar and any(f.function_space == space and f not in data for f in form.coefficients()):
                raise InputError(f"the output {name!r} does not say which function is the solution: pass that as `u`")
        roles = {"u": fem.Function(space) if u is None else u}
        super().__init__(Equation(a, L, roles, bcs, Clock(), parameters, outputs, pullback, petsc_options))

    def assemble(self, map: MapLike, parameters: Values = None) -> tuple[Any, Any]:
        """A new PETSc matrix and vector for `map`. The Dirichlet rows and columns are those of the identity."""
        equation = self._equation
        images, values = equation.read(map, parameters)
        with equation.at(images, values):
            matrix, load = equation.jacobian(), assemble_vector(equation.compiled[1])
            load = constrain(matrix, load, equation.dirichlet.dofs, equation.boundary_values(images))
        vector = matrix.createVecLeft()
        vector.array[:] = load
        return matrix.copy(), vector


class NonlinearProblem(FullProblem):
    """Find u with F(u; v) = 0 by Newton's method, in PETSc's SNES with a line search.

    Args:
        F: The residual, a form that is linear in its test function.
        u: The unknown function in F and in the outputs. Every solve starts from its values, and leaves them alone.
        bcs: As for `Problem`, like the other arguments. `petsc_options` may also be those of SNES.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Sequence[Any] = (),
        *,
        parameters: Mapping[str, fem.Constant] | None = None,
        outputs: Mapping[str, Any] | None = None,
        pullback: Pullback | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        _check_residual(F, {"u": u})
        super().__init__(Equation(None, F, {"u": u}, bcs, Clock(), parameters, outputs, pullback, petsc_options))


class TransientProblem(FullProblem):
    """Solve F(u, previous; v) = 0 again and again, each time with the last solution as `previous`.

    Args:
        F: The residual of one step of any one-step scheme, linear or not.
        u: The unknown function.
        previous: The state before a step. Its values are the initial state, and are left alone.
        bcs: As for `Problem`, like the arguments after `dt`. The outputs are evaluated after each step.
        steps: How many steps to take.
        time: A constant that the forms or the Dirichlet data read. It holds the initial time, and during each step
            the time at the end of that step.
        dt: What each step adds to `time`: a number or a `fem.Constant`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        previous: fem.Function,
        bcs: Sequence[Any] = (),
        *,
        steps: int,
        time: fem.Constant | None = None,
        dt: float | fem.Constant | None = None,
        parameters: Mapping[str, fem.Constant] | None = None,
        outputs: Mapping[str, Any] | None = None,
        pullback: Pullback | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        roles = {"u": u, "previous": previous}
        _check_residual(F, roles)
        if previous is u:
            raise InputError("u and previous must be two functions")
        is_scalar = isinstance(time, fem.Constant) and not time.ufl_shape
        if (time is not None or dt is not None) and not (is_scalar and dt is not None):
            raise InputError("time must be a scalar fem.Constant, and come with dt")
        if dt is not None:
            positive(float(dt) if isinstance(dt, fem.Constant) else dt, "dt")
        clock = Clock(whole_number(steps, "the number of steps", 1), time, dt)
        super().__init__(Equation(None, F, roles, bcs, clock, parameters, outputs, pullback, petsc_options))


def equation_of(problem: Any) -> Equation:
    """The equation behind what the user passed as a problem."""
    if not isinstance(problem, FullProblem):
        raise InputError(
            f"this needs a pmor.Problem, NonlinearProblem or TransientProblem, not a {type(problem).__name__}"
        )
    return problem._equation


def _check_residual(F: Any, functions: Mapping[str, Any]) -> None:
    if not isinstance(F, ufl.Form) or [argument.number() for argument in F.arguments()] != [0]:
        raise InputError("F must be a UFL form with a test function and no trial function, not yet compiled")
    for name, function in functions.items():
        if not isinstance(function, fem.Function) or function.function_space != F.arguments()[0].ufl_function_space():
            raise InputError(f"{name} must be a fem.Function in the space of F's test function")
        if not any(function is coefficient for coefficient in F.coefficients()):
            raise InputError(f"F does not depend on {name}")
