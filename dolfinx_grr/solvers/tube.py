"""The set of maps that meet the points within δ, and how to get into it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.quadratic import Programme, Step
from dolfinx_grr.solvers.statement import Infeasible, Task
from dolfinx_grr.spaces.basis import Matrix

# On the way into the tube: the most steps, and by how many times its model a value may exceed that model.
_ENTRY_STEPS, _SURPRISE = 40, 1.0


class Metrics:
    """The programmes of a task: one for the quadratic part, which serves for every target, and one for any point."""

    def __init__(self, task: Task) -> None:
        self.energy, self.table = task.energy, task.table
        metric, self.rest = self.energy.metric(None), self.energy(np.zeros(self.energy.space.size))[0]
        if not metric.diagonal().max() > 0:  # barriers alone
            metric = 1e-6 * self.energy.space.h2 + self.energy.metric(np.zeros(self.energy.space.size))
        normal = self.table.pull(sparse.eye_array(self.table.matrix.shape[0], format="csr"))
        diagonal = np.abs(metric.diagonal()) if metric.diagonal().any() else np.ones(metric.shape[0])
        self.stiffness = diagonal.sum() / (normal.diagonal().sum() or 1.0)
        # Weak springs hold the motions that cost nothing. They are in the metric only, so the minimizer is unchanged.
        self.spring = 1e-5 * self.stiffness
        self._springs = self.spring * normal + sparse.diags_array(1e-12 * diagonal, format="csr")
        self.quadratic = Programme(metric + self._springs, self.table, split=True)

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
        corners = space.frame.outward(np.array([space.box.lower, space.box.upper]))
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
            f"found no map in the space that meets all points within {self.delta:.3g}; a least-squares fit misses "
            f"point {np.argmax(misses)} by {misses.max():.3g}. Look for a source point with two targets or on a face "
            "that is held; or allow a larger delta, or take a richer space",
            closest,
        )

    def enter(self, start: Array) -> tuple[Step, Programme, int]:
        """A point of the tube to start from, as a step from zero; its programme; and the steps that it took.

        That is the smoothest point, unless it wakes a barrier or `start` leads to a better one. From `start`, steps
        are cut short where their model fails, so that they go round a fold and not into it.
        """
        energy, smoothest, programme = self.task.energy, self.smoothest, self.metrics.quadratic
        rival = energy(smoothest.d)[0]
        if not start.any() and rival <= smoothest.d @ (programme.metric @ smoothest.d) + abs(self.metrics.rest):
            return smoothest, programme, 0
        a, (value, gradient) = start, energy(start)
        for taken in range(1, _ENTRY_STEPS + 1):
            programme = self.metrics.at(a)
            step = self.step(programme, a, gradient, np.zeros(self.wanted.size), 1e-3 * abs(value))
            if step is None:
                break
            slope, bend = gradient @ step.d, step.d @ (programme.metric @ step.d) / 2
            for part in 0.5 ** np.arange(8):
                reached = energy(a + part * step.d)
                model = value + part * slope + part**2 * bend
                if taken == _ENTRY_STEPS or reached[0] - model <= _SURPRISE * abs(model) + self.noise:
                    break
            a, (value, gradient) = a + part * step.d, reached
            if part == 1:
                if value < rival:
                    return Step(a, step.multipliers), programme, taken
                break
        return smoothest, self.metrics.quadratic, taken
