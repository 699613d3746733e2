"""A preconditioner that PETSc holds and solves across the ranks, for when two are too few to share a factor."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.solvers.cholesky import SHIFTS
from dolfinx_grr.solvers.tao import Layout, Options, apply_options, destroy_with, petsc_errors, prefixed

# The user's options for this solver begin with it, as in `metric_pc_factor_mat_solver_type`.
PREFIX = "metric_"
_DEFAULTS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# On two ranks MUMPS takes 1.7 times as long as a skyline factor on each at this many operations, and longer at fewer.
_WORTH_SHARING = 1e10
# Two halves of a skyline take about half of that, so MUMPS needs about this many ranks to draw level with them.
_FEWEST_RANKS = 8


def is_distributed(comm: MPI.Comm, operations: float, options: Options) -> bool:
    """Whether PETSc is to solve with a matrix whose skyline factor would take so many `operations`."""
    if any(name.startswith(PREFIX) for name in options):
        return True
    return comm.size >= _FEWEST_RANKS and operations > _WORTH_SHARING and PETSc.Sys.hasExternalPackage("mumps")


class Rows(NamedTuple):
    """This rank's share of the rows of a symmetric `matrix`, and the unknowns (vectors, all rows) that it acts on."""

    matrix: sparse.csr_array
    unknowns: Array


class DistributedInverse:
    """M⁻¹ on a space of this `size`, from a KSP for each matrix. Unknowns that none acts on get zero."""

    def __init__(self, comm: MPI.Comm, size: int, parts: Sequence[Rows], prefix: str, stack: ExitStack) -> None:
        self._size = size
        self._parts = [(part.unknowns, _Solver(comm, part, prefix, stack)) for part in parts]

    def __call__(self, b: Array) -> Array:
        """All ranks pass the whole of `b` and get the whole result. Collective."""
        result = np.zeros(self._size)
        for unknowns, solver in self._parts:
            result[unknowns] = solver(b[unknowns])
        return result


@contextmanager
def open_inverse(comm: MPI.Comm, size: int, parts: Sequence[Rows], options: Options) -> Iterator[DistributedInverse]:
    """PETSc's objects live only in this block. Collective."""
    with prefixed(comm, {PREFIX + name: value for name, value in _DEFAULTS.items()}, options) as (prefix, stack):
        yield DistributedInverse(comm, size, parts, prefix + PREFIX, stack)


class _Solver:
    """A KSP for several right-hand sides at once. A matrix that is not definite is shifted until it is."""

    def __init__(self, comm: MPI.Comm, rows: Rows, prefix: str, stack: ExitStack) -> None:
        self._comm, self._layout = comm, (layout := Layout(comm, rows.unknowns.shape[1]))
        mine, shape = rows.matrix, (layout.sizes, (None, len(rows.unknowns)))
        indices = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ((layout.sizes, layout.sizes), csr=(*indices, mine.data), comm=comm)
        self._ksp, diagonal = PETSc.KSP().create(comm), matrix.getDiagonal()
        self._right, self._result = (PETSc.Mat().createDense(shape, comm=comm).setUp() for _ in range(2))
        destroy_with(stack, matrix, self._ksp, diagonal, self._right, self._result)
        self._right.assemble()
        self._result.assemble()
        self._ksp.setOptionsPrefix(prefix)
        apply_options(self._ksp)
        self._factor(matrix, diagonal)

    def __call__(self, vectors: Array) -> Array:
        self._right.getDenseArray()[:] = vectors[:, self._layout.mine].T
        with petsc_errors(self._comm):
            self._ksp.matSolve(self._right, self._result)
        return np.vstack(self._comm.allgather(self._result.getDenseArray(readonly=True).copy())).T

    def _factor(self, matrix: Any, diagonal: Any) -> None:
        entries = self._layout.get(diagonal)
        if np.isfinite(entries).all():
            scale, pc = np.where(entries != 0, np.abs(entries), np.abs(entries).max() or 1.0), self._ksp.getPC()
            for shift in SHIFTS:
                self._layout.put(diagonal, entries + shift * scale)
                matrix.setDiagonal(diagonal)
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._ksp.setOperators(matrix)
                with petsc_errors(self._comm):
                    self._ksp.setUp()
                by_mumps = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
                # MUMPS goes on past a negative pivot, and counts them in INFOG(12).
                failed = pc.getFailedReason() != 0 or (by_mumps and pc.getFactorMatrix().getMumpsInfog(12) > 0)
                if not self._comm.allreduce(failed, op=MPI.LOR):
                    return
                pc.setFailedReason(0)
        raise RegistrationError("the second derivative of the objective is not finite")
