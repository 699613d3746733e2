"""The named constants of a problem, and the clock of an unsteady one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError

type Values = Mapping[str, ArrayLike] | None


@contextmanager
def restored(*arrays: Array) -> Iterator[None]:
    """Give the arrays their present values back after the block."""
    before = [array.copy() for array in arrays]
    try:
        yield
    finally:
        for array, values in zip(arrays, before, strict=True):
            array[...] = values


class Parameters:
    """Constants by name. Their values travel as one flat vector, in the order of the names.

    Attributes:
        constants: By name.
        labels: What to call each entry of the vector.
    """

    def __init__(self, constants: Mapping[str, fem.Constant] | None) -> None:
        if not isinstance(constants, Mapping | None):
            raise InputError("a problem's parameters are a dict from names to the fem.Constants of its forms")
        self.constants = dict(constants or {})
        for name, constant in self.constants.items():
            if not isinstance(name, str) or not isinstance(constant, fem.Constant):
                raise InputError(f"the parameter {name!r} must be a fem.Constant, not a {type(constant).__name__}")
        if len({id(constant) for constant in self.constants.values()}) < len(self.constants):
            raise InputError("one fem.Constant has two names among the parameters")
        self.labels = [
            name + (str(list(index)) if index else "")
            for name, constant in self.constants.items()
            for index in np.ndindex(constant.ufl_shape)
        ]

    def vector(self, values: Values) -> Array:
        """The given values, checked, and the present ones of the constants that are not given."""
        if not isinstance(values, Mapping | None):
            raise InputError(f"parameters must be a dict from names to values, not a {type(values).__name__}")
        if unknown := [name for name in values or {} if name not in self.constants]:
            raise InputError(f"the problem has no parameter {unknown[0]!r}: its parameters are {list(self.constants)}")
        parts = [np.empty(0)]
        for name, constant in self.constants.items():
            value = np.asarray((values or {}).get(name, constant.value))
            if value.dtype.kind not in "iuf" or value.shape != constant.ufl_shape or not np.isfinite(value).all():
                kind = f"array of shape {constant.ufl_shape}" if constant.ufl_shape else "number"
                raise InputError(f"the parameter {name!r} must be a real, finite {kind}, not {value.tolist()!r}")
            parts.append(value.ravel())
        return np.concatenate(parts)

    def named(self, vector: Array) -> dict[str, Any]:
        """A flat vector as a float or an array for each name."""
        found, start = {}, 0
        for name, constant in self.constants.items():
            part = vector[start : (start := start + constant.value.size)]
            found[name] = part.reshape(constant.ufl_shape) if constant.ufl_shape else float(part[0])
        return found

    @contextmanager
    def at(self, vector: Array) -> Iterator[None]:
        """Within the block, the constants have these values."""
        with restored(*(constant.value for constant in self.constants.values())):
            for name, value in self.named(vector).items():
                self.constants[name].value = value
            yield


@dataclass(frozen=True, eq=False)
class Clock:
    """The steps of a problem: one if it is steady. If there is a `time`, each step advances it by `dt`."""

    steps: int = 1
    time: fem.Constant | None = None
    dt: Any = None

    @contextmanager
    def at(self, step: int) -> Iterator[None]:
        """Within the block, it is the end of this step (counting from 0)."""
        if self.time is None:
            yield
            return
        with restored(self.time.value):
            self.time.value = float(self.time) + (step + 1) * float(self.dt)
            yield
