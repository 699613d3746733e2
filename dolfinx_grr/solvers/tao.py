"""Setting up TAO: its options, and its distributed vectors against our replicated arrays."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import share

type Options = Mapping[str, Any]

_PREFIXES = (f"grr{count}_" for count in itertools.count())


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients, the iterations that they took, and whether the solver's test was met."""

    a: Array
    iterations: int
    converged: bool


def as_options(given: Options | None) -> Options:
    """The user's `petsc_options`, whose names may have PETSc's leading dash."""
    return {str(name).lstrip("-"): value for name, value in (given or {}).items()}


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
def open_tao(comm: MPI.Comm, options: Options) -> Iterator[tuple[Any, ExitStack]]:
    """A TAO that finds `options` under a prefix of its own, and a stack for what must be destroyed with it.

    Collective objects cannot be left to the garbage collector, which runs at another time on each rank.
    """
    database = PETSc.Options(prefix := next(_PREFIXES))
    with ExitStack() as stack:
        for name, value in options.items():
            database[name] = value
            stack.callback(database.delValue, name)
        tao = PETSc.TAO().create(comm)
        stack.callback(tao.destroy)
        tao.setOptionsPrefix(prefix)
        try:
            yield tao, stack
        except PETSc.Error as error:
            # petsc4py wraps whatever a callback raises, Ctrl-C included.
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


def apply_options(tao: Any) -> None:
    """`setFromOptions`, with PETSc's complaint as an InputError."""
    try:
        tao.setFromOptions()
    except PETSc.Error as error:
        raise InputError(
            f"PETSc does not accept the petsc_options: {str(error).splitlines()[-1].lstrip('[0-9] ')}"
        ) from None
