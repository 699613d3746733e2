"""Coherent point drift among a few given displacements, as in the appendix of Taddei (2022)."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.mixture import posterior
from dolfinx_grr.matching.thinning import thin

# Each step meets every pair of points, and a few modes are settled by this many on each side.
_POINTS = 1500
# Stop when the points and σ move by less than this many σ, or after so many steps.
_TOLERANCE, _STEPS = 1e-4, 300


def reduced_drift(source: Array, target: Array, modes: Array, beta: float, lam: float, w: float) -> Array:
    """Move `source` (n, d) onto `target` (q, d) by `modes @ a`, shape (n, d, M), with the penalty `lam` |a|² / 2.

    `beta` is only the unit of length of the outliers' density.
    """
    rows, origin, dim = thin(source, _POINTS), source.mean(axis=0), source.shape[1]
    x, y = (source[rows] - origin) / beta, (target[thin(target, _POINTS)] - origin) / beta
    table = modes[rows].reshape(x.size, -1) / beta
    variance = (x.var(axis=0).sum() + np.mean(lengths(y - x.mean(axis=0)) ** 2)) / dim
    moved, a = x, np.zeros(table.shape[1])
    for _ in range(_STEPS):
        if variance < 1e-14:
            break
        p1, pt1, py = posterior(moved, y, variance, w)
        if p1.sum() == 0:
            raise InputError("every target point counts as an outlier: lower w")
        system = table.T * p1.repeat(dim) @ table + lam * variance * np.eye(len(a))
        a = np.linalg.solve(system, (py - p1[:, None] * x).ravel() @ table)
        before, sigma, moved = moved, np.sqrt(variance), x + (table @ a).reshape(x.shape)
        squares = pt1 @ lengths(y) ** 2 - 2 * np.vdot(py, moved) + p1 @ lengths(moved) ** 2
        variance = max(squares / (dim * p1.sum()), 0)
        if max(np.sqrt(np.mean((moved - before) ** 2)), abs(np.sqrt(variance) - sigma)) < _TOLERANCE * sigma:
            break
    return source + modes @ a
