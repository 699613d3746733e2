"""The error indicator of a reduced solution, and its calibration on errors that are known."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.pmor.basis import ReducedBasis
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.snapshots import RESOLUTION
from dolfinx_grr.pmor.system import ReducedRun

# The error of an output changes sign from shape to shape. This many times its root mean square covers nearly all.
_COVER = 3.0
# The probes are calibrated with so few modes that the error is this many tolerances, and not the quadrature's.
_TRUNCATED = 10


def estimate(recipe: Recipe, run: ReducedRun, novelty: float = 0.0) -> tuple[float, Array]:
    """The relative error of the solution, and the absolute error of each output.

    The `novelty` is the strain by which the shape differs from all that training could foresee. Neither the basis nor
    the quadrature knows of it, and it changes a solution by about as much.
    """
    size = recipe.norm(run.coefficients) or np.finfo(float).tiny ** 0.25
    known = np.hypot(recipe.calibration * _probed(recipe, run) / size, recipe.floor)
    known, unknown = _amplification(recipe, run) * np.array([known, np.hypot(novelty, run.misfit)])
    gains = recipe.output_gains if recipe.output_gains.size else np.ones(len(run.slopes))
    # Where the error of an output is of second order, calibration on small errors misses that.
    return float(np.hypot(known, unknown)), _scales(recipe, run) * (gains * known + min(known, 1) * known + unknown)


def leading_modes(basis: ReducedBasis, tolerance: float) -> int:
    """How many modes the probes are calibrated with."""
    energies = np.mean((basis.coefficients[:, :, basis.lifts :] / basis.norms[:, None, None]) ** 2, axis=(0, 1))
    error = max(_TRUNCATED * tolerance, 2 * _rms(basis.tails / basis.norms), basis.missed)
    return max(int(np.count_nonzero(np.cumsum(energies[::-1]) > error**2)) - 1, 0)


def calibrate(
    recipe: Recipe, basis: ReducedBasis, outputs: Array, solve: Callable[[int, int], ReducedRun], leading: int
) -> Recipe:
    """Fit the indicator to the true errors of the training samples. `solve` takes a sample and a number of modes.

    With all modes, these errors show the quadrature. With the `leading` ones, they are like those of a new sample.
    """
    runs = [solve(sample, recipe.modes) for sample in range(len(basis.norms))]
    rows = np.array([_typical(column) for column in np.transpose([run.rows for run in runs])])
    recipe = replace(recipe, rows=rows, sensitivity=float(np.median([run.sensitivity for run in runs])))
    amplified = np.array([_amplification(recipe, run) for run in runs])
    gaps = np.array([recipe.norm(run.coefficients - c) for run, c in zip(runs, basis.coefficients, strict=True)])

    truncated, ratios = [], []
    for sample, c in enumerate(basis.coefficients):
        # Too few modes may leave a nonlinear problem without a solution.
        with suppress(InputError):
            truncated.append((sample, run := solve(sample, leading)))
            error = np.hypot(recipe.norm(run.coefficients - c), basis.tails[sample])
            if error > RESOLUTION * basis.norms[sample] and (seen := _probed(recipe, run)):
                ratios.append(error / (seen * _amplification(recipe, run)))
    floor, expected = _rms(gaps / basis.norms / amplified), float(np.hypot(_rms(gaps / basis.norms), basis.missed))
    # The more the ratios scatter, as they do near resonances, the more the indicator leans to the safe side.
    calibration = float(np.exp(np.mean(np.log(ratios)) + np.std(np.log(ratios)))) if ratios else 1.0
    recipe = replace(recipe, calibration=calibration, floor=floor, expected_error=expected)

    def gains(pairs: list[tuple[int, ReducedRun]]) -> Array:
        misses = np.reshape([np.abs(run.outputs[-1] - outputs[k]) for k, run in pairs], (len(pairs), outputs.shape[1]))
        scales = np.reshape([_scales(recipe, run) * estimate(recipe, run)[0] for _, run in pairs], misses.shape)
        return np.array([_rms(column) for column in np.divide(misses, scales, out=0 * misses, where=scales > 0).T])

    return replace(recipe, output_gains=_COVER * np.maximum(gains(list(enumerate(runs))), gains(truncated)))


def _probed(recipe: Recipe, run: ReducedRun) -> float:
    """The size of the residual at the probes, each in units of its row, so that the scaling does not matter."""
    if not recipe.rows.size:
        return float(lengths(run.residuals))
    return float(
        lengths(run.residuals * np.divide(recipe.rows, run.rows, out=np.ones(len(run.rows)), where=run.rows > 0))
    )


def _amplification(recipe: Recipe, run: ReducedRun) -> float:
    return max(1.0, run.sensitivity / recipe.sensitivity) if recipe.sensitivity else 1.0


def _scales(recipe: Recipe, run: ReducedRun) -> Array:
    """How much each output can change if the solution does by 100%."""
    return np.abs(run.outputs[-1]) + lengths(run.slopes[:, recipe.lifts :]) * recipe.norm(run.coefficients)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _typical(values: Array) -> float:
    """The geometric mean of the positive values."""
    return float(np.exp(np.log(values[values > 0]).mean())) if (values > 0).any() else 0.0
