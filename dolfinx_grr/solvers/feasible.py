"""Minimizing f(a) with |E a - r|_∞ ≤ δ, by TAO's line-search Newton method on steps that keep the constraints.

The constraints are linear, so all points between two feasible ones are feasible, and f is its own merit function.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.tao import Layout, Solution, apply_options, open_tao, run_tao
from dolfinx_grr.solvers.tube import Tube

# Iterate until a step promises less than this part of the value: at the target, and on the way to it.
_RTOL, _ROUGH_RTOL = 1e-6, 1e-2
# A metric is kept while each step promises at most this part of what the one before did.
_CONTRACTION = 0.3
# What a point outside the constraints is worth to the line search, in units of the first value.
_FORBIDDEN = 1e30
# TAO's tests on the gradient are switched off: the constraints keep it from vanishing.
_DEFAULTS = {
    "tao_type": "nls",
    "tao_ls_type": "armijo",
    "tao_nls_ksp_type": "preonly",
    "tao_max_it": 200,
    "tao_gatol": 0,
    "tao_grtol": 0,
}


class _Descent:
    """TAO's callbacks, and the context of its Hessian and preconditioner, which hands it the step."""

    def __init__(self, tube: Tube, start: Array) -> None:
        self.tube, self.energy, self.layout = tube, tube.task.energy, Layout(tube.task.energy.comm, len(start))
        entry, self.programme, self.taken = tube.enter(start)
        self.a, self.multipliers = entry.d, entry.multipliers
        self.last = self.a, self.energy(self.a)
        self.scale, self.promise = abs(self.last[1][0]) + tube.noise, np.inf
        self.d, self.stale = np.zeros(len(start)), False

    def value(self, a: Array) -> tuple[float, Array]:
        if not np.array_equal(a, self.last[0]):
            self.last = a, self.energy(a)
        return self.last[1]

    def evaluate(self, tao: Any, vector: Any, gradient: Any) -> float:
        a = self.layout.get(vector)
        value, slope = self.value(a)
        self.layout.put(gradient, slope / self.scale)
        return value / self.scale if self.tube.holds(a) else _FORBIDDEN

    def test(self, tao: Any) -> None:
        """Find the next step, and stop if it is not worth taking."""
        a, iteration, reasons = self.layout.get(tao.getSolution()), tao.getIterationNumber(), PETSc.TAO.Reason
        (value, gradient), before = self.value(a), self.promise
        shortened = iteration > 0 and np.abs(a - self.a - self.d).max() > 0.1 * np.abs(self.d).max()
        enough, self.a = (_ROUGH_RTOL if self.tube.task.rough else _RTOL) * abs(value) + 10 * self.tube.noise, a
        for fresh in (True,) if shortened or self.stale else (False, True):
            if fresh:
                self.programme = self.tube.metrics.at(a)
            step = self.tube.step(self.programme, a, gradient, self.multipliers, 0.1 * enough)
            self.promise = np.inf if step is None else -float(gradient @ step.d)
            if self.promise <= max(enough, min(_CONTRACTION * before, abs(value))):
                break
        self.stale = self.promise > max(_CONTRACTION * before, 0) or self.promise > 0.1 * abs(value)
        if step is None:
            tao.setConvergedReason(reasons.DIVERGED_USER)
        elif self.promise <= enough:
            tao.setConvergedReason(reasons.CONVERGED_USER)
        elif iteration >= tao.getMaximumIterations():
            tao.setConvergedReason(reasons.DIVERGED_MAXITS)
        else:
            self.d, self.multipliers = step.d, step.multipliers

    def apply(self, pc: Any, gradient: Any, step: Any) -> None:
        self.layout.put(step, -self.d)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.layout.put(y, self.programme.metric @ self.layout.get(x) / self.scale)

    def shift(self, mat: Any, alpha: float) -> None:
        """The factor shifts itself where it must."""


def descend(tube: Tube, start: Array) -> Solution:
    """Minimize the objective in the tube. Every iterate lies in it. Collective."""
    descent, comm = _Descent(tube, start), tube.task.energy.comm
    layout = descent.layout
    with open_tao(comm, _DEFAULTS, tube.task.options) as (tao, stack):
        a, gradient = layout.create(descent.a), layout.create(descent.a)
        matrix = PETSc.Mat().createPython((layout.sizes, layout.sizes), descent, comm=comm)
        stack.callback(a.destroy), stack.callback(gradient.destroy), stack.callback(matrix.destroy)
        tao.setSolution(a)
        tao.setObjectiveGradient(descent.evaluate, gradient)
        tao.setHessian(lambda *_: matrix.assemble(), matrix)
        apply_options(tao)
        tao.getKSP().getPC().setType("python")
        tao.getKSP().getPC().setPythonContext(descent)
        tao.setConvergenceTest(descent.test)
        run_tao(tao)
        return Solution(descent.a, descent.taken + tao.getIterationNumber(), tao.getConvergedReason() > 0)
