"""From the known parameters of a shape to its coefficients and its placement."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.align import Similarity

# Parameters may lie this far outside their trained range, as a part of it.
_MARGIN = 0.25
# Lets two shapes have the same parameters.
_SMOOTHING = 1e-8


def check_parameters(parameters: ArrayLike, count: int) -> Array:
    """Return a row for each of `count` shapes, or raise an InputError if nothing could be learnt from them."""
    rows = _finite(parameters)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or len(rows) != count or rows.size == 0:
        raise InputError(f"the parameters need one row for each of the {count} shapes, not shape {rows.shape}")
    if count < rows.shape[1] + 2:
        raise InputError(f"{rows.shape[1]} parameters need at least {rows.shape[1] + 2} shapes, not {count}")
    if not np.ptp(rows, axis=0).all() or _degree(rows) == 0:
        raise InputError("one of the parameters is constant, or follows linearly from the others: leave it out")
    return rows


@dataclass(frozen=True, eq=False)
class Regression:
    """Cubic radial basis functions through the `outputs` of the training shapes, a row each, at their `parameters`.

    The outputs are the coefficients; then the placement's logarithm of scale, shift and rotation.
    """

    parameters: Array
    outputs: Array

    @classmethod
    def learn(cls, parameters: Array, family: Array, placements: list[Similarity]) -> "Regression":
        """A pose that the parameters do not explain is that of a scanner, and gives way to the reference's."""
        poses = np.array([[*pose.shift, *pose.rotation.ravel()] for pose in placements])
        dim, folds = len(placements[0].shift), np.arange(len(poses)) % 10
        errors = [
            cls(parameters[folds != k], poses[folds != k])._at(parameters[folds == k]) - poses[folds == k]
            for k in np.unique(folds)
        ]
        if np.sum(np.vstack(errors) ** 2) > 0.1 * np.sum((poses - poses.mean(axis=0)) ** 2):
            poses[:] = [*np.zeros(dim), *np.eye(dim).ravel()]
        return cls(parameters, np.column_stack([family, np.log([pose.scale for pose in placements]), poses]))

    def __call__(self, parameters: ArrayLike, dim: int) -> tuple[Array, Similarity]:
        row, low, high = np.atleast_1d(_finite(parameters)), self.parameters.min(axis=0), self.parameters.max(axis=0)
        if row.shape != low.shape:
            raise InputError(f"the model has {len(low)} parameters, not an array of shape {row.shape}")
        if (far := np.maximum(low - row, row - high) > _MARGIN * (high - low)).any():
            k = int(np.argmax(far))
            raise InputError(
                f"parameter {k} is {row[k]:.4g}, far outside its trained range {low[k]:.4g} to {high[k]:.4g}"
            )
        a, scale, shift, turn = np.split(self._at(row[None])[0], [-1 - dim - dim**2, -dim - dim**2, -(dim**2)])
        left, _, right = np.linalg.svd(turn.reshape(dim, dim))
        return a, Similarity(float(np.exp(scale[0])), left @ right, shift)

    def _at(self, rows: Array) -> Array:
        return self._interpolator(_scaled(rows, self.parameters))

    @cached_property
    def _interpolator(self) -> Any:
        from scipy.interpolate import RBFInterpolator

        points, degree = _scaled(self.parameters, self.parameters), _degree(self.parameters)
        kernel = "cubic" if degree else "linear"
        return RBFInterpolator(points, self.outputs, smoothing=_SMOOTHING, kernel=kernel, degree=degree)


def _finite(values: ArrayLike) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError("the parameters must be an array of finite numbers")
    return array


def _scaled(rows: Array, known: Array) -> Array:
    return (rows - known.mean(axis=0)) / np.maximum(np.ptp(known, axis=0), np.finfo(float).tiny)


def _degree(parameters: Array) -> int:
    """The highest, up to 2, of a polynomial that the rows determine; a quadratic needs some to spare."""
    linear = np.column_stack([np.ones(len(parameters)), _scaled(parameters, parameters)])
    terms = math.comb(linear.shape[1] + 1, 2)
    if len(linear) >= 1.5 * terms:
        products = np.einsum("ni,nj->nij", linear, linear).reshape(len(linear), -1)
        if np.linalg.matrix_rank(products, rtol=1e-8) == terms:
            return 2
    return int(np.linalg.matrix_rank(linear, rtol=1e-8) == linear.shape[1])
