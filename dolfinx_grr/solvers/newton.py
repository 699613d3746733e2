"""Unconstrained minimization by TAO's Newton methods, with a stand-in for the Hessian."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.cholesky import factorize, solve
from dolfinx_grr.solvers.tao import (
    Layout,
    Minimum,
    Options,
    ValueAndGradient,
    apply_options,
    destroy_with,
    open_tao,
    run_tao,
    unit_of,
)
from dolfinx_grr.spaces.basis import Matrix


class _FactoredMetric:
    """The metric M as the context of a PETSc matrix, and its Cholesky factor as that of the preconditioner.

    `decrease` is gᵀ M⁻¹ g of the last Newton step: what that step was predicted to take off the value.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.decrease = layout, np.inf

    def update(self, matrix: Matrix) -> None:
        self.matrix, self.factor = matrix, factorize(matrix)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.layout.put(y, self.matrix @ self.layout.get(x))

    def shift(self, mat: Any, alpha: float) -> None:
        """The factor shifts itself where it must."""

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        gradient = self.layout.get(x)
        step = solve(self.factor, gradient)
        self.decrease = float(gradient @ step)
        self.layout.put(y, step)


def gauss_newton(
    comm: MPI.Comm,
    function: ValueAndGradient,
    metric: Callable[[Array], Matrix],
    start: Array,
    steps: int,
    rtol: float,
    options: Options,
) -> Minimum:
    """TAO's Newton method on `metric`, until the predicted decrease is below `rtol` of the value. Collective."""
    scale, layout = unit_of(function(start)[0]), Layout(comm, len(start))
    newton = _FactoredMetric(layout)

    def evaluate(tao: Any, a: Any, gradient: Any) -> float:
        value, slope = function(layout.get(a))
        layout.put(gradient, slope / scale)
        return value / scale

    def hessian(tao: Any, a: Any, matrix: Any, _: Any) -> None:
        newton.update(metric(layout.get(a)) / scale)
        matrix.assemble()

    def test(tao: Any) -> None:
        iteration, value, norm, *_ = tao.getSolutionStatus()
        if norm <= tao.getTolerances()[0] or newton.decrease <= rtol * abs(value):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
        elif iteration >= tao.getMaximumIterations():
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_MAXITS)

    defaults = {"tao_type": "nls", "tao_ls_type": "armijo", "tao_max_it": steps, "tao_gatol": 0}
    with open_tao(comm, {**defaults, "tao_nls_ksp_type": "preonly"}, options) as (tao, stack):
        a, gradient = layout.create(start), layout.create(start)
        matrix = PETSc.Mat().createPython((layout.sizes, layout.sizes), newton, comm=comm)
        destroy_with(stack, a, gradient, matrix)
        tao.setSolution(a)
        tao.setObjectiveGradient(evaluate, gradient)
        tao.setHessian(hessian, matrix)
        apply_options(tao)
        if ksp := tao.getKSP():
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(newton)
        tao.setConvergenceTest(test)
        run_tao(tao)
        return Minimum(layout.get(a), tao.getIterationNumber(), tao.getConvergedReason() > 0)
