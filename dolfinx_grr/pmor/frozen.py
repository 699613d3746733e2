"""The data that a reduced model takes for fixed: all functions and constants that are not its parameters."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.pmor.equation import Equation


class FrozenData:
    """This rank's copy of the data as they are now. Only making it is collective."""

    def __init__(self, equation: Equation) -> None:
        forms, clock = [form for form in equation.forms if form is not None], equation.clock
        varying = [function for role, function in equation.roles.items() if role != "previous"]
        functions = {f: None for form in forms for f in form.coefficients() if not any(f is g for g in varying)}
        constants = {c: None for form in forms for c in form.constants()}
        constants |= {c: None for c in (clock.time, clock.dt) if isinstance(c, fem.Constant)}
        arrays = [(f"the fem.Function {f.name!r} of the problem", f.x.array) for f in functions]
        arrays += [("a fem.Constant of the problem", constant.value) for constant in constants]
        self._readers: list[tuple[str, Callable[[], Array]]] = []
        for source in equation.dirichlet.sources:
            if source.numbers is not None:
                arrays.append(("a fem.Constant of the Dirichlet data", source.numbers))
            elif source.bc is not None:
                self._readers.append(("a fem.Function of the Dirichlet data", _reader(source.bc, equation.space)))
        named = [constant.value for constant in equation.parameters.constants.values()]
        self._readers += [(name, a.view) for name, a in arrays if not any(np.may_share_memory(a, n) for n in named)]
        self._copies = [read().copy() for _, read in self._readers]

    def check(self) -> None:
        """Raise an InputError if any of this rank's values has changed."""
        for (name, read), copy in zip(self._readers, self._copies, strict=True):
            if not np.array_equal(read().view(np.int64), copy.view(np.int64)):
                remedy = "name it among the parameters and reduce again" if "Constant" in name else "reduce again"
                raise InputError(f"{name} has changed since training: restore it, or {remedy}")


def _reader(bc: fem.DirichletBC, space: fem.FunctionSpace) -> Callable[[], Array]:
    values, dofs = fem.Function(space).x.array, bc.dof_indices()[0]

    def read() -> Array:
        bc.set(values)
        return values[dofs]

    return read
