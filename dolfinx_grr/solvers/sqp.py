"""Sequential quadratic programming (SQP) for min f(a) with |E a - r|_∞ ≤ δ: the method of Morozov and Interpolation.

Each iteration minimizes a quadratic model of f under the constraints, and searches along the step to that minimizer.
The constraints are linear, so every point of the step is feasible, and f is its own merit function.

TAO has no such method. Ours is a TAO of type "python", so that TAO's monitors, limits and line searches apply to it.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.box_constraints import BoxConstraints
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.solvers.quadratic import Step
from dolfinx_grr.solvers.tao import Layout, Minimum, apply_options, destroy_with, open_tao, run_tao

# Iterate until the predicted decrease is less than this part of the value: at the target, and on the way to it.
_RTOL, _ROUGH_RTOL = 1e-6, 1e-2
# Factoring is costly, so a Hessian is kept while each predicted decrease is at most this part of the one before.
_CONTRACTION = 0.3
# A step that changes the value, or is cut by the line search, by more than this part has left its model's range.
_MODEL_RANGE = 0.1
# The value outside the constraints, in units of the first value. Some line searches look beyond the full step.
_FORBIDDEN = 1e30
# TAO's own tolerances are off unless the user sets them. They see the root of the predicted decrease as the residual.
_DEFAULTS = {"tao_ls_type": "armijo", "tao_max_it": 200, "tao_gatol": 0, "tao_grtol": 0}


class SQP:
    """The context of the TAO. `a` is the iterate, which is feasible throughout."""

    def __init__(self, constraints: BoxConstraints, start: Array) -> None:
        self._constraints, self._energy = constraints, constraints.subproblem.energy
        self.layout = Layout(self._energy.comm, len(start))
        first, self._program, self.entry_steps = constraints.feasible_start(start)
        self.a, self._multipliers = first.d, first.multipliers
        self._last = self.a, self._energy(self.a)
        self._value = self._last[1][0]
        self._scale = abs(self._value) + constraints.noise

    def solve(self, tao: Any) -> None:
        """The iteration. TAO calls it once."""
        reasons, rtol = PETSc.TAO.Reason, _ROUGH_RTOL if self._constraints.subproblem.intermediate else _RTOL
        previous, length, outdated = np.inf, 1.0, False
        while True:
            value, gradient = self._evaluate(self.a)
            negligible = rtol * abs(value) + 10 * self._constraints.noise

            # Try the Hessian that is factored already, and renew it if its step converges too slowly.
            step, decrease = (None, np.inf) if outdated else self._step(gradient, negligible)
            if decrease > max(negligible, min(_CONTRACTION * previous, abs(value))):
                self._program = self._constraints.models.at(self.a)
                step, decrease = self._step(gradient, negligible)
            if step is None:
                return tao.setConvergedReason(reasons.DIVERGED_USER)

            tao.monitor(f=value / self._scale, res=np.sqrt(max(decrease, 0) / self._scale), cnorm=0, step=length)
            if decrease <= negligible:
                return tao.setConvergedReason(reasons.CONVERGED_USER)
            if tao.checkConverged() != reasons.CONTINUE_ITERATING:
                return None

            length = self._line_search(tao, step.d)
            if length == 0:
                return tao.setConvergedReason(reasons.DIVERGED_LS_FAILURE)
            outdated = (
                decrease > min(_CONTRACTION * previous, _MODEL_RANGE * abs(value)) or abs(length - 1) > _MODEL_RANGE
            )
            previous, self._multipliers = decrease, step.multipliers
            tao.setIterationNumber(tao.getIterationNumber() + 1)

    def objective(self, tao: Any, vector: Any, gradient: Any) -> float:
        """f less its value at the iterate, and the gradient, in units of the first value.

        petsc4py starts every line search from the value 0.
        """
        a = self.layout.get(vector)
        value, slope = self._evaluate(a)
        self.layout.put(gradient, slope / self._scale)
        return (value - self._value) / self._scale if self._constraints.hold_at(a) else _FORBIDDEN

    def _step(self, gradient: Array, negligible: float) -> tuple[Step | None, float]:
        """The solution of the quadratic program, to a tenth of what is `negligible`, and its predicted decrease."""
        step = self._constraints.step(self._program, self.a, gradient, self._multipliers, negligible / 10)
        return step, np.inf if step is None else -float(gradient @ step.d)

    def _line_search(self, tao: Any, d: Array) -> float:
        """Move the iterate along `d`, in place. Returns the step length, which is 0 if the search failed."""
        search, vector, gradient = tao.getLineSearch(), tao.getSolution(), tao.getGradient()[0]
        self.objective(tao, vector, gradient)
        direction = self.layout.create(d)
        try:
            search.setInitialStepLength(1.0)
            change, length, reason = search.apply(vector, gradient, direction)
        finally:
            direction.destroy()
        reached = self.layout.get(vector)
        if not (self._constraints.hold_at(reached) and (change < 0 or reason == search.Reason.SUCCESS)):
            return 0.0
        self.a, self._value = reached, self._evaluate(reached)[0]
        return length

    def _evaluate(self, a: Array) -> tuple[float, Array]:
        """The line search and the iteration ask for the same points, so the last one is remembered."""
        if not np.array_equal(a, self._last[0]):
            self._last = a, self._energy(a)
        return self._last[1]


def minimize_by_sqp(constraints: BoxConstraints, start: Array) -> Minimum:
    """Minimize the subproblem's objective under the constraints, from any `start`. Collective."""
    sqp, subproblem = SQP(constraints, start), constraints.subproblem
    # The only type that gets here is "nls", Newton's method with a line search, which under constraints is SQP.
    options = as_options(subproblem.options).without("tao_type")
    with open_tao(subproblem.energy.comm, _DEFAULTS, options) as (tao, stack):
        a, gradient = sqp.layout.create(sqp.a), sqp.layout.create(sqp.a)
        destroy_with(stack, a, gradient)
        tao.setType("python")
        tao.setPythonContext(sqp)
        tao.setSolution(a)
        tao.setObjectiveGradient(sqp.objective, gradient)
        apply_options(tao)
        run_tao(tao)
        return Minimum(sqp.a, sqp.entry_steps + tao.getIterationNumber(), tao.getConvergedReason() > 0)
