"""Setting up TAO: its options, and its distributed vectors against our replicated arrays."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective, share
from dolfinx_grr.solvers.options import as_options

type Options = Mapping[str, Any]
type ValueAndGradient = Callable[[Array], tuple[float, Array]]

_PREFIXES = (f"grr{count}_" for count in itertools.count())
# PETSc's error codes that ask for another choice of solver: PETSC_ERR_SUP, _ARG_UNKNOWN_TYPE and _MISSING_FACTOR.
_UNAVAILABLE = (56, 86, 92)


@dataclass(frozen=True, eq=False)
class Minimum:
    """Coefficients, the iterations that they took, and whether the solver's test was met."""

    a: Array
    iterations: int
    converged: bool


def unit_of(first_value: float) -> float:
    """What to divide a function by, so that TAO meets values near 1. It is never zero."""
    return max(abs(first_value), 1e-280)


class Layout:
    """A vector of `size` entries, shared out over the ranks."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.size, self.mine = comm, size, share(comm, size)
        self.sizes = (self.mine.stop - self.mine.start, size)
        self._counts = np.diff(size * np.arange(comm.size + 1) // comm.size)

    def create(self, values: Array) -> Any:
        """A PETSc vector. The caller destroys it."""
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        self.put(vector, values)
        return vector

    def put(self, vector: Any, values: Array) -> None:
        vector.array_w[:] = values[self.mine]

    def get(self, vector: Any) -> Array:
        """The whole vector on every rank. Collective."""
        if self.comm.size == 1:
            return vector.array_r.copy()
        whole = np.empty(self.size)
        self.comm.Allgatherv(vector.array_r, [whole, self._counts])
        return whole


@contextmanager
def prefixed(comm: MPI.Comm, defaults: Options, options: Options) -> Iterator[tuple[str, ExitStack]]:
    """A prefix with the user's `options` over our `defaults`, and a stack for what must be destroyed. Collective.

    The options are in PETSc's database only meanwhile. Collective objects cannot be left to the garbage collector,
    which runs at another time on each rank.
    """
    database = PETSc.Options(prefix := next(_PREFIXES))
    with ExitStack() as stack:
        for name, value in {**defaults, **options}.items():
            database[name] = value
            stack.callback(database.delValue, name)
        yield prefix, stack
        as_options(options).record(comm, [name for name in options if PETSc.Options().used(prefix + name)])


@contextmanager
def open_tao(comm: MPI.Comm, defaults: Options, options: Options) -> Iterator[tuple[Any, ExitStack]]:
    """A TAO under such a prefix, and the stack. Collective."""
    with prefixed(comm, defaults, options) as (prefix, stack):
        tao = PETSc.TAO().create(comm)
        stack.callback(tao.destroy)
        tao.setOptionsPrefix(prefix)
        yield tao, stack


def destroy_with(stack: ExitStack, *objects: Any) -> None:
    """Have these PETSc objects destroyed when the stack closes."""
    for made in objects:
        stack.callback(made.destroy)


def apply_options(solver: Any) -> None:
    """`setFromOptions`, with PETSc's complaint as an InputError on all ranks. Collective."""
    with collective(solver.comm.tompi4py()):
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not accept the petsc_options: {_message(error)}") from None


@contextmanager
def petsc_errors(comm: MPI.Comm) -> Iterator[None]:
    """Around a call of a PETSc solver. Collective.

    Raises:
        InputError: With PETSc's message, if it lacks the solver or the package that was chosen.
        PETSc.Error: For any other error in PETSc. What a callback raises comes out as it is.
    """
    with collective(comm):
        try:
            yield
        except PETSc.Error as error:
            # petsc4py wraps whatever a callback raises, Ctrl-C included.
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, PETSc.Error) and cause.ierr in _UNAVAILABLE:
                raise InputError(f"PETSc lacks a solver; choose another in petsc_options: {_message(cause)}") from None
            raise cause from None


def run_tao(tao: Any) -> None:
    """`solve`, which raises as `petsc_errors` says. Collective."""
    with petsc_errors(tao.comm.tompi4py()):
        tao.solve()


def _message(error: Exception) -> str:
    """What PETSc said, without its call stack and the rank before each line."""
    lines = [re.sub(r"^\[ *\d+\] ", "", line) for line in str(error).splitlines()]
    said = [line for line in lines[1:] if not re.search(r"\(\) at .*:\d+$", line)]
    return ". ".join(said or lines[:1])
