"""The outputs of a problem: scalar forms, linear forms and values at points."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.pmor.forms import compile_derivative
from dolfinx_grr.pmor.layout import DofLayout
from dolfinx_grr.pmor.points import PointValue, functional
from dolfinx_grr.pmor.solver import assemble_vector, dot


class Output:
    """A number that depends on the solution `u`. Its methods are collective, and see the present shape and `u`.

    Attributes:
        form: A scalar form in `u`, or a linear form in the test function. None for a value at a point.
        linear: Whether the output is the product of `slope` and the unknowns.
    """

    def __init__(self, name: str, given: Any, u: fem.Function, layout: DofLayout) -> None:
        self._u, self._layout, self._comm = u, layout, layout.space.mesh.comm
        self.form, self.linear = None, True
        if isinstance(given, PointValue):
            self._vector = functional(given, layout)
            return
        if not isinstance(given, ufl.Form) or given.empty():
            raise InputError(f"the output {name!r} must be a UFL form, not yet compiled, or a pmor.PointValue")
        arguments = given.arguments()
        if any(argument.ufl_function_space() != layout.space for argument in arguments):
            raise InputError(f"the output {name!r} has a test or trial function of another space than the solution's")
        self.linear = [argument.number() for argument in arguments] == [0]
        self.form = given if self.linear or not arguments else ufl.replace(given, dict.fromkeys(arguments, u))

    @cached_property
    def compiled(self) -> fem.Form | None:
        """The form."""
        return None if self.form is None else compile_form(self.form, self._comm)

    @cached_property
    def derivative(self) -> fem.Form | None:
        """The derivative of a scalar form by the solution, if it depends on it."""
        return None if self.linear else compile_derivative(self.form, self._u)

    def value(self) -> float:
        """The output."""
        if self.linear:
            return float(dot(self._comm, self.slope(), self._u.x.array[: self._layout.owned]))
        return float(self._comm.allreduce(fem.assemble_scalar(self.compiled)))

    def slope(self) -> Array:
        """Its derivative by the owned unknowns."""
        if self.form is None:
            return self._vector
        form = self.compiled if self.linear else self.derivative
        return np.zeros(self._layout.owned) if form is None else assemble_vector(form)
