"""Running PDIPM, TAO's primal-dual interior-point method. Each of its limitations is noted beside the remedy."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.solvers.tao import (
    Layout,
    Minimum,
    Options,
    ValueAndGradient,
    apply_options,
    destroy_with,
    open_tao,
    run_tao,
)
from dolfinx_grr.spaces.basis import Matrix

_DEFAULTS = {
    "tao_type": "pdipm",
    "tao_max_it": 100,
    "tao_gatol": 1e-7,
    "tao_grtol": 0,
    "tao_catol": 1e-7,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Without these two, MUMPS may run out of room, and PDIPM then repeats the failed solve for ever.
    "ksp_error_if_not_converged": True,
    "mat_mumps_icntl_14": 400,
}
# How MUMPS reports a singular matrix. That is an iteration gone astray, from which the caller can recover.
_SINGULAR = "INFOG(1)=-10,"


@dataclass(frozen=True, eq=False)
class NonlinearProgram:
    """Minimize `function` with `constraints` ≥ 0, or = 0 if `equal`. All are scaled to be of size one.

    PDIPM lays out its KKT matrix once, so the Hessian must stay within `pattern`.
    """

    function: ValueAndGradient
    hessian: Callable[[Array], Matrix]
    pattern: Matrix
    constraints: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    equal: bool = False


class _DistributedMatrix:
    """A distributed PETSc matrix of a fixed pattern, filled from one that every rank holds whole."""

    def __init__(self, rows: Layout, columns: Layout, pattern: Matrix, stack: ExitStack) -> None:
        self._mine = rows.mine
        mine = sparse.csr_array(pattern)[rows.mine]
        mine.sort_indices()
        self._layout = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType)
        self.petsc = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), csr=self._layout, comm=rows.comm)
        stack.callback(self.petsc.destroy)

    def fill(self, matrix: Matrix) -> None:
        starts, columns = self._layout
        matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts)) + self._mine.start
        if len(rows):
            self.petsc.setValuesCSR(starts, columns, np.asarray(matrix[rows, columns]).ravel())
        self.petsc.assemble()


def _padded(comm: MPI.Comm, size: int) -> tuple[Layout, Matrix, Matrix]:
    """A layout with one more entry on each rank; and the matrices that pick out those entries, and all the others."""
    layout = Layout(comm, size + comm.size)
    added = np.isin(np.arange(layout.size), comm.allgather(layout.mine.start))
    identity = sparse.eye_array(layout.size, format="csr")
    return layout, identity[added], identity[~added]


def run_pdipm(comm: MPI.Comm, program: NonlinearProgram, near: Minimum, options: Options) -> Minimum:
    """PDIPM works on x, with a = near + x / √diag H, so that its tolerances mean the same in every space and unit."""
    metric, slopes = program.hessian(near.a), program.jacobian(near.a)
    # PDIPM cannot lay out a KKT matrix with a full row, and gets it wrong if a rank has no constraint. So each rank
    # gets a dummy unknown, and a dummy constraint on it.
    rows, dummy_rows, spread_rows = _padded(comm, slopes.shape[0])
    unknowns, dummy, spread = _padded(comm, slopes.shape[1])
    ties = dummy_rows.T @ dummy
    scaling = sparse.diags_array(np.abs(metric.diagonal()) ** -0.5) @ spread

    def point(x: Any) -> Array:
        return near.a + scaling @ unknowns.get(x)

    def scaled(matrix: Matrix) -> Matrix:
        return scaling.T @ matrix @ scaling + dummy.T @ dummy

    def tied(matrix: Matrix) -> Matrix:
        return spread_rows.T @ matrix @ scaling + ties

    def constrain(tao: Any, x: Any, out: Any) -> None:
        rest = dummy @ unknowns.get(x) + (not program.equal)
        rows.put(out, spread_rows.T @ program.constraints(point(x)) + dummy_rows.T @ rest)

    def evaluate(tao: Any, x: Any, gradient: Any) -> float:
        value, slope = program.function(point(x))
        unknowns.put(gradient, scaling.T @ slope)
        return value

    def update_hessian(tao: Any, x: Any, *_: Any) -> None:
        # PETSc does not raise for every failed linear solve, and PDIPM would repeat that solve for ever.
        if (reason := tao.getKSP().getConvergedReason()) < 0:
            raise InputError(f"PDIPM's linear solve has not converged (KSP reason {reason}): check the petsc_options")
        hessian.fill(scaled(program.hessian(point(x))))

    with open_tao(comm, _DEFAULTS, options) as (tao, stack):
        fills = 0, 0, PETSc.NINFINITY, PETSc.INFINITY
        x, gradient, lower, upper = (unknowns.create(np.full(unknowns.size, fill)) for fill in fills)
        values = rows.create(np.zeros(rows.size))
        destroy_with(stack, x, gradient, lower, upper, values)
        hessian = _DistributedMatrix(unknowns, unknowns, scaled(program.pattern), stack)
        jacobian = _DistributedMatrix(
            rows, unknowns, tied(slopes if sparse.issparse(slopes) else 1 + abs(slopes)), stack
        )
        hessian.fill(scaled(metric))
        jacobian.fill(tied(slopes))
        tao.setSolution(x)
        tao.setVariableBounds((lower, upper))  # It crashes without them.
        tao.setObjectiveGradient(evaluate, gradient)
        tao.setHessian(update_hessian, hessian.petsc)
        kind = "Equality" if program.equal else "Inequality"
        getattr(tao, f"set{kind}Constraints")(constrain, values)
        getattr(tao, f"setJacobian{kind}")(
            lambda _, x, *__: jacobian.fill(tied(program.jacobian(point(x)))), jacobian.petsc
        )
        apply_options(tao)
        tao.setUp()
        try:
            run_tao(tao)
        except PETSc.Error as error:
            if _SINGULAR not in str(error):
                raise
            return Minimum(near.a, near.iterations + tao.getIterationNumber(), False)
        return Minimum(point(x), near.iterations + tao.getIterationNumber(), tao.getConvergedReason() > 0)
