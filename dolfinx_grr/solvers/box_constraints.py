"""The constraints |E a - r|_∞ ≤ δ of Morozov and Interpolation, and how to find coefficients that meet them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.quadratic import QuadraticProgram, Step
from dolfinx_grr.solvers.statement import Infeasible, Subproblem
from dolfinx_grr.spaces.basis import Matrix

# The most steps from an infeasible start to the constraints.
_ENTRY_STEPS = 40
# Motions that cost nothing make the Hessian singular. Springs at the points, with this part of its stiffness, and
# this part of its diagonal hold them. Neither is in the gradient, so the minimizer is unchanged.
_SPRING, _SHIFT = 1e-5, 1e-12
# The error of solving for a displacement, as a part of the box's diagonal.
_ROUNDING = 1e-11
# The solvers aim inside the constraints by this part of δ, so that their own tolerance cannot take a point outside.
_MARGIN = 1e-4


class QuadraticModels:
    """The quadratic programs of a subproblem.

    Attributes:
        quadratic: That of the objective without its barriers, at the identity. It serves for every target.
        identity_value: The objective at the identity.
        stiffness: The mean force that moving a point by one unit takes, if only the nearest functions give way.
        spring: The stiffness of the springs that keep the Hessians definite.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.energy, self.table = subproblem.energy, subproblem.table
        metric, self.identity_value = self.energy.metric(None), self.energy(np.zeros(self.energy.space.size))[0]
        if not metric.diagonal().max() > 0:  # Barriers alone have no quadratic part, so a little H² stands in.
            metric = 1e-6 * self.energy.space.h2 + self.energy.metric(np.zeros(self.energy.space.size))
        normal = self.table.pull(sparse.eye_array(self.table.matrix.shape[0], format="csr"))
        diagonal = np.abs(metric.diagonal()) if metric.diagonal().any() else np.ones(metric.shape[0])
        self.stiffness = diagonal.sum() / (normal.diagonal().sum() or 1.0)
        self.spring = _SPRING * self.stiffness
        self._springs = self.spring * normal + sparse.diags_array(_SHIFT * diagonal, format="csr")
        self.quadratic = QuadraticProgram(metric + self._springs, self.table, split=True)

    def hessian(self, a: Array) -> Matrix:
        """The Gauss-Newton matrix at `a`, with the springs. Collective."""
        return self.energy.metric(a) + self._springs

    def at(self, a: Array) -> QuadraticProgram:
        """The program with the Hessian at `a`. Collective."""
        return QuadraticProgram(self.hessian(a), self.table)


class BoxConstraints:
    """The coefficients that move the source points by `wanted`, to within `delta` in each coordinate.

    Attributes:
        delta: δ. If 0 was given, it is ten times the rounding error.
        radius: What the solvers aim at, a little less than δ. With 0 they treat the constraints as equations.
        noise: Changes of the objective below this are rounding.
    """

    def __init__(self, subproblem: Subproblem, wanted: Array, delta: float) -> None:
        self.subproblem, self.wanted = subproblem, wanted
        self.models = subproblem.cached(QuadraticModels, lambda: QuadraticModels(subproblem))
        space = subproblem.energy.space
        corners = space.frame.outward(np.array([space.box.lower, space.box.upper]))
        rounding = _ROUNDING * np.linalg.norm(corners[1] - corners[0]) + 4 * np.spacing(np.abs(corners).max())
        self.delta = delta or 10 * rounding
        self.radius = delta - max(_MARGIN * delta, rounding) if delta > 10 * rounding else 0.0
        self._limit = self.delta - min(rounding, self.delta) / 2
        self.noise = 1e-15 * self.models.stiffness * (np.vdot(wanted, wanted) + wanted.size * self.delta**2)

    def miss(self, a: Array) -> Array:
        """E a - r, flattened."""
        return (self.subproblem.table.apply(a) - self.wanted).ravel()

    def hold_at(self, a: Array) -> bool:
        """Whether `a` is feasible, with room for the rounding of evaluating its map."""
        return bool(np.abs(self.miss(a)).max() <= self._limit)

    def step(self, program: QuadraticProgram, a: Array, gradient: Array, multipliers: Array, gap: float) -> Step | None:
        """The step from `a` to the feasible minimizer of a quadratic model, or None if none was found."""
        step = program.solve(gradient, self.miss(a), self.radius, multipliers, gap + self.noise)
        if not self.hold_at(a + step.d) and np.isfinite(step.d).all():
            # Large multipliers cancel each other, and leave rounding that a second, short step removes.
            rest = program.solve(0 * a, self.miss(a + step.d), self.radius, 0 * multipliers, gap + self.noise)
            step = Step(step.d + rest.d, step.multipliers)
        return step if self.hold_at(a + step.d) else None

    @cached_property
    def smoothest(self) -> Step:
        """The feasible point that minimizes the quadratic part. Raises Infeasible if no point is feasible."""
        zero, models = np.zeros(self.subproblem.energy.space.size), self.models
        gradient = -models.spring * self.subproblem.table.adjoint(self.wanted)
        step = self.step(models.quadratic, zero, gradient, np.zeros(self.wanted.size), 1e4 * self.noise)
        if step is not None:
            return step
        closest = models.quadratic.least_squares(self.miss(zero))
        misses = np.abs(self.miss(closest)).reshape(self.wanted.shape).max(axis=1)
        raise Infeasible(
            f"found no map in the space that meets all points within {self.delta:.3g}; a least-squares fit misses "
            f"point {np.argmax(misses)} by {misses.max():.3g}. Look for a source point with two targets or on a face "
            "that is held; or allow a larger delta, or take a richer space",
            closest,
        )

    def feasible_start(self, start: Array) -> tuple[Step, QuadraticProgram, int]:
        """A feasible point, as a step from zero; the program that led to it; and the steps that it took. Collective.

        That is the smoothest point, unless a barrier is active there or `start` leads to a better one. From `start`,
        steps are halved until the value is at most twice its model, so that they go round a fold and not into it.
        """
        energy, smoothest, program = self.subproblem.energy, self.smoothest, self.models.quadratic
        smoothest_value = energy(smoothest.d)[0]
        # Twice the quadratic part, and the value at the identity: only an active barrier adds more.
        expected = smoothest.d @ (program.metric @ smoothest.d) + abs(self.models.identity_value)
        if not start.any() and smoothest_value <= expected:
            return smoothest, program, 0
        a, (value, gradient) = start, energy(start)
        for taken in range(1, _ENTRY_STEPS + 1):
            program = self.models.at(a)
            step = self.step(program, a, gradient, np.zeros(self.wanted.size), 1e-3 * abs(value))
            if step is None:
                break
            slope, curvature = gradient @ step.d, step.d @ (program.metric @ step.d) / 2
            for part in 0.5 ** np.arange(8):
                reached = energy(a + part * step.d)
                model = value + part * slope + part**2 * curvature
                if taken == _ENTRY_STEPS or reached[0] - model <= abs(model) + self.noise:
                    break
            a, (value, gradient) = a + part * step.d, reached
            if part == 1:
                if value < smoothest_value:
                    return Step(a, step.multipliers), program, taken
                break
        return smoothest, self.models.quadratic, taken
