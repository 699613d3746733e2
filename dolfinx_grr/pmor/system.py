"""The small dense equations of a reduced model in one shape, and their solution. Nothing here communicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.sample import SampledIntegral, SampleMesh
from dolfinx_grr.pmor.solver import ConvergenceError

# Newton's method ends at a step this small, relative to the solution; or at the second size, if rounding stalls it.
_CONVERGED, _STALLED = 1e-9, 1e-6
# A Jacobian costs about ten residuals, so it is kept while each step is at most this part of the one before.
_CONTRACTION = 0.2
# It fails after so many steps, or if a step must be shortened by more than the second factor.
_ITERATIONS, _LEAST_DAMPING = 60, 1e-3


@dataclass(frozen=True, eq=False)
class ReducedRun:
    """A reduced solution, with what is needed to estimate its error.

    Attributes:
        coefficients: Shape (steps, basis functions).
        outputs: Shape (steps, outputs).
        slopes: The derivatives of the outputs by the last coefficients, shape (outputs, basis functions).
        residuals: The root mean square over the steps of the residual at each probe, times its gain.
        rows: The size of the Jacobian's row at each probe.
        misfit: The relative error in the Dirichlet data at the anchors.
        sensitivity: The relative change of the solution if each entity's part in the equations were off by 100%,
            independently of the others. It has no units, and grows without bound at a resonance.
    """

    coefficients: Array
    outputs: Array
    slopes: Array
    residuals: Array
    rows: Array
    misfit: float
    sensitivity: float


class System:
    """The equations for the first `modes` modes, when the sample's points lie at `images`.

    Residuals and Jacobians have a row for each mode of the model, and then one for each probe.
    """

    def __init__(self, sample: SampleMesh, recipe: Recipe, images: Array, modes: int) -> None:
        self._sample, self._recipe, self._images, self._modes = sample, recipe, images, modes
        self._active, self._size = slice(recipe.lifts, recipe.lifts + modes), len(recipe.gram)
        self._rows = recipe.modes + len(recipe.probes)
        self._terms = {
            part: part.term.moved(images, sample.points) for group in (*sample.parts, *sample.slopes) for part in group
        }
        self._previous: dict[SampledIntegral, Array] = {}
        self._matrices: dict[SampledIntegral, Array] = {}
        self._factor: Any = None

    def solve(self, start: Array, parameters: Array) -> ReducedRun:
        """Take all steps. Newton's method begins at the coefficients `start`."""
        sample, equation, c = self._sample, self._sample.equation, start.copy()
        steps, states, outputs, residuals, misfits = equation.clock.steps, [], [], [], np.zeros(2)
        c[self._active.stop :] = 0
        # A trial step of Newton's method may overflow. It is then damped, and the result is checked below.
        with equation.parameters.at(parameters), np.errstate(over="ignore", invalid="ignore"):
            for step in range(steps):
                if step:
                    self._previous = {
                        part: part.local(c) for part in self._terms if "previous" in part.term.kernel.slots
                    }
                with equation.clock.at(step):
                    data, c = sample.dirichlet.values(self._images), c.copy()
                    c[: self._active.start] = sample.fit @ data
                    c, residual = self._linear(c) if equation.linear else self._newton(c, step)
                    values, slopes = self._outputs(c, step == steps - 1)
                misfits += np.sum((sample.lifting @ c[: self._active.start] - data) ** 2), data @ data
                states.append(c)
                outputs.append(values)
                residuals.append(residual[self._recipe.modes :])
        if not (np.isfinite(c).all() and np.isfinite(outputs).all()):
            raise InputError("the problem's data or its outputs are not finite in this shape")
        misfit, rms = float(np.sqrt(misfits[0] / (misfits[1] or 1))), lengths(np.transpose(residuals)) / np.sqrt(steps)
        rows, sensitivity = self._conditioning(c)
        return ReducedRun(np.array(states), np.array(outputs), slopes, rms, rows, misfit, sensitivity)

    def jacobian(self, c: Array) -> Array:
        """With a column for each basis function."""
        self._matrices = {part: self._tensors(part, c) for part in self._sample.parts[0]}
        jacobian = np.zeros((self._rows, self._size))
        for part, tensors in self._matrices.items():
            jacobian += part.tested((tensors @ part.trial).reshape(-1, self._size))
        if self._modes:
            self._factor = lapack.dgetrf(jacobian[: self._modes, self._active])[:2]
        return jacobian

    def inverse(self, loads: Array, transposed: bool = False) -> Array:
        """Solve with the last Jacobian, for the leading rows of `loads`."""
        return (
            lapack.dgetrs(*self._factor, loads[: self._modes], trans=int(transposed))[0] if self._modes else loads[:0]
        )

    def _tensors(self, part: SampledIntegral, c: Array) -> Array:
        u = part.local(c) if "u" in part.term.kernel.slots else None
        return self._terms[part].tensors(u=u, previous=self._previous.get(part))

    def _vector(self, parts: list[SampledIntegral], c: Array, size: int) -> Array:
        return sum((part.tested(self._tensors(part, c).ravel()) for part in parts), np.zeros(size))

    def _residual(self, c: Array) -> Array:
        return self._vector(self._sample.parts[1], c, self._rows)

    def _linear(self, c: Array) -> tuple[Array, Array]:
        c[self._active] = 0
        matrix, vector = self.jacobian(c), self._residual(c)
        c[self._active] = -self.inverse(matrix @ c + vector)
        return c, matrix @ c + vector

    def _newton(self, c: Array, time_step: int) -> tuple[Array, Array]:
        """Damped until the next step is shorter than this one, a test that the scaling of the equations cannot sway."""
        residual, fresh, least = self._residual(c), self._factor is None, _CONVERGED * self._recipe.norm(c)
        for _ in range(_ITERATIONS):
            if fresh:
                self.jacobian(c)
            step, damping = self.inverse(residual), 1.0
            length, size = lengths(step), max(self._recipe.norm(c), least)
            if length <= _CONVERGED * size:
                return c, residual
            while damping >= (_LEAST_DAMPING if fresh else 1):
                trial = c.copy()
                trial[self._active] -= damping * step
                after = self._residual(trial)
                if (left := lengths(self.inverse(after))) <= (1 - damping / 4) * length:
                    c, residual, fresh = trial, after, bool(left > _CONTRACTION * length)
                    break
                damping /= 2
            else:
                if fresh and length <= _STALLED * size:
                    return c, residual
                if fresh:
                    break
                fresh = True
        raise ConvergenceError(
            "Newton's method failed in the reduced model"
            + (f", in step {time_step + 1}" if self._sample.equation.clock.steps > 1 else "")
            + ": train it nearer to this shape and these parameters, or solve in full"
        )

    def _outputs(self, c: Array, with_slopes: bool) -> tuple[Array, Array]:
        sample, values = self._sample, np.zeros(len(self._sample.slopes))
        slopes = np.reshape(sample.functionals, (len(values), self._size))
        for index, output in enumerate(sample.equation.outputs.values()):
            parts = sample.parts[2 + index]
            if output.linear:
                slopes[index] += self._vector(parts, c, self._size)
                values[index] = slopes[index] @ c
            else:
                values[index] = sum(part.weights @ self._tensors(part, c) for part in parts)
                slopes[index] = self._vector(sample.slopes[index] if with_slopes else [], c, self._size)
        return values, slopes

    def _conditioning(self, c: Array) -> tuple[Array, float]:
        """`ReducedRun.rows` and `ReducedRun.sensitivity`, from the element matrices of the last Jacobian."""
        rows, squares = np.zeros(len(self._recipe.probes)), 0.0
        for part, tensors in self._matrices.items():
            rows += part.hats @ np.einsum("eij,ej->ei", np.abs(tensors), part.sizes).ravel()
            count = len(part.weights)
            forces = np.einsum("eij,ej->ei", tensors[:count], part.local(c)[:count]) * part.weights[:, None]
            squares += np.sum(self.inverse((forces[:, None] @ part.trial[:count])[:, 0, self._active].T) ** 2)
        return rows, float(np.sqrt(squares) / (self._recipe.norm(c) or 1))
