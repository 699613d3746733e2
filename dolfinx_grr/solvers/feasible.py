"""Minimizing f(a) with |E a - r|_∞ ≤ δ, by TAO's line-search Newton method on steps that keep the constraints.

The constraints are linear, so all points between two feasible ones are feasible, and f is its own merit function.
"""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.quadratic import Programme, Step
from dolfinx_grr.solvers.statement import Infeasible, Task
from dolfinx_grr.solvers.tao import Layout, Solution, apply_options, open_tao
from dolfinx_grr.spaces.basis import Matrix

# Iterate until a step promises less than this part of the value.
_RTOL = 1e-6
# A metric is kept while each step promises at most this part of what the one before did.
_CONTRACTION = 0.3
# What a point outside the constraints is worth to the line search, in units of the first value.
_FORBIDDEN = 1e30


class Metrics:
    """The programmes of a task: one for the quadratic part, which serves for every target, and one for any point."""

    def __init__(self, task: Task) -> None:
        self.energy, self.table = task.energy, task.table
        metric = self.energy.metric(None)
        if not metric.diagonal().max() > 0:  # barriers alone
            metric = 1e-6 * self.energy.space._h2 + self.energy.metric(np.zeros(self.energy.space.size))
        normal = self.table.pull(sparse.eye_array(self.table.matrix.shape[0], format="csr"))
        diagonal = np.abs(metric.diagonal()) if metric.diagonal().any() else np.ones(metric.shape[0])
        self.stiffness = diagonal.sum() / (normal.diagonal().sum() or 1.0)
        # Weak springs hold the motions that cost nothing. They are in the metric only, so the minimizer is unchanged.
        self.spring = 1e-5 * self.stiffness
        self._springs = self.spring * normal + sparse.diags_array(1e-12 * diagonal, format="csr")
        self.quadratic = Programme(metric + self._springs, self.table)

    def matrix(self, a: Array) -> Matrix:
        return self.energy.metric(a) + self._springs

    def at(self, a: Array) -> Programme:
        return Programme(self.matrix(a), self.table)


class Tube:
    """The coefficients that move the source points by `wanted`, to within `delta` in each coordinate."""

    def __init__(self, task: Task, wanted: Array, delta: float) -> None:
        if Metrics not in task.kept:
            task.kept[Metrics] = Metrics(task)
        self.task, self.metrics, self.wanted = task, task.kept[Metrics], wanted
        space = task.energy.space
        corners = space._frame.outward(np.array([space.box.lower, space.box.upper]))
        rounding = 1e-11 * np.linalg.norm(corners[1] - corners[0]) + 4 * np.spacing(np.abs(corners).max())
        self.delta = delta or 10 * rounding
        # The solvers aim a little inside, so that rounding cannot take a point outside.
        self.radius = delta - max(1e-4 * delta, rounding) if delta > 10 * rounding else 0.0
        self._limit = self.delta - min(rounding, self.delta) / 2
        # Changes of f below this are rounding.
        self.noise = 1e-15 * self.metrics.stiffness * (np.vdot(wanted, wanted) + wanted.size * self.delta**2)

    def miss(self, a: Array) -> Array:
        return (self.task.table.apply(a) - self.wanted).ravel()

    def holds(self, a: Array) -> bool:
        return bool(np.abs(self.miss(a)).max() <= self._limit)

    def step(self, programme: Programme, a: Array, gradient: Array, multipliers: Array, gap: float) -> Step | None:
        """The step from `a` to the minimizer of a quadratic model in the tube, or None if none was found."""
        step = programme.solve(gradient, self.miss(a), self.radius, multipliers, gap + self.noise)
        if not self.holds(a + step.d) and np.isfinite(step.d).all():
            # Large multipliers cancel each other, and leave rounding that a second, short step removes.
            rest = programme.solve(0 * a, self.miss(a + step.d), self.radius, 0 * multipliers, gap + self.noise)
            step = Step(step.d + rest.d, step.multipliers)
        return step if self.holds(a + step.d) else None

    @cached_property
    def smoothest(self) -> Step:
        """The point of the tube that minimizes the quadratic part. Raises Infeasible if the tube is empty."""
        zero, metrics = np.zeros(self.task.energy.space.size), self.metrics
        gradient = -metrics.spring * self.task.table.adjoint(self.wanted)
        step = self.step(metrics.quadratic, zero, gradient, np.zeros(self.wanted.size), 1e4 * self.noise)
        if step is not None:
            return step
        closest = metrics.quadratic.least_squares(self.miss(zero))
        misses = np.abs(self.miss(closest)).reshape(self.wanted.shape).max(axis=1)
        raise Infeasible(
            f"no map of the space meets all points within {self.delta:.3g}; a least-squares fit misses point "
            f"{np.argmax(misses)} by {misses.max():.3g}. Look for a source point with two targets or on a face that "
            "is held; or allow a larger delta, or take a richer space",
            closest,
        )

    def enter(self, start: Array) -> tuple[Array, Array, Programme]:
        """A point of the tube near `start`, or the smoothest if that is better; with multipliers and a programme."""
        energy, smoothest = self.task.energy, self.smoothest
        if start.any():
            programme, (value, gradient) = self.metrics.at(start), energy(start)
            step = self.step(programme, start, gradient, np.zeros(self.wanted.size), 1e-3 * abs(value))
            if step is not None and energy(start + step.d)[0] < energy(smoothest.d)[0]:
                return start + step.d, step.multipliers, programme
        return smoothest.d, smoothest.multipliers, self.metrics.quadratic


class _Descent:
    """TAO's callbacks, and the context of its Hessian and preconditioner, which hands it the step."""

    def __init__(self, tube: Tube, start: Array) -> None:
        self.tube, self.energy, self.layout = tube, tube.task.energy, Layout(tube.task.energy.comm, len(start))
        self.a, self.multipliers, self.programme = tube.enter(start)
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
        enough, self.a = _RTOL * abs(value) + 10 * self.tube.noise, a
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
    defaults = {"tao_type": "nls", "tao_ls_type": "armijo", "tao_max_it": 200, "tao_nls_ksp_type": "preonly"}
    with open_tao(comm, {**defaults, **tube.task.options}) as (tao, stack):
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
        tao.solve()
        return Solution(descent.a, tao.getIterationNumber(), tao.getConvergedReason() > 0)
