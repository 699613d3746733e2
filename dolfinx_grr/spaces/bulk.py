"""Evaluating a spline at many more points than it has cells: one small matrix product for each cell."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.axes import SplineAxis


def evaluate_by_cell(axes: Sequence[SplineAxis], coefficients: Array, points: Array) -> Array:
    """A displacement at (n, d) points of the box."""
    dim, counts = len(axes), [len(axis.breaks) - 1 for axis in axes]
    cells = np.zeros(len(points), np.min_scalar_type(int(np.prod(counts))))
    local = np.empty((dim, len(points)))
    for k, axis in enumerate(axes):
        # The cell's number, plus the coordinate in the cell.
        local[k] = np.interp(points[:, k], axis.breaks, np.arange(counts[k] + 1))
        cell = np.minimum(local[k].astype(cells.dtype), counts[k] - 1)
        local[k] -= cell
        cells = cells * counts[k] + cell
    order = np.argsort(cells, kind="stable")
    ends = np.concatenate([[0], np.cumsum(np.bincount(cells))])
    polynomials = _polynomials(axes, coefficients)
    values = np.empty_like(local)
    local = local.take(order, axis=1)
    for cell in np.flatnonzero(np.diff(ends)).tolist():
        rows = slice(ends[cell], ends[cell + 1])
        powers = np.ones((axes[0].degree + 1, dim, rows.stop - rows.start))
        for power in range(1, len(powers)):
            np.multiply(powers[power - 1], local[:, rows], out=powers[power])
        partial = polynomials[cell] @ (powers[:, None, -2] * powers[:, -1]).reshape(len(powers) ** 2, -1)
        values[:, rows] = (
            partial if dim == 2 else np.einsum("ipn,pn->in", partial.reshape(3, len(powers), -1), powers[:, 0])
        )
    result = np.empty((len(points), dim))
    result[order] = values.T
    return result


def _polynomials(axes: Sequence[SplineAxis], coefficients: Array) -> Array:
    """For each cell, a row for each component (and in 3D each power of x), and a column for the other monomials."""
    table, width = coefficients, axes[0].degree + 1
    for k, axis in enumerate(axes):
        windows = np.moveaxis(sliding_window_view(table, width, axis=k), k, 0)
        mixed = windows.reshape(len(windows), -1, width) @ axis.powers.mT
        table = np.moveaxis(mixed.reshape(windows.shape), 0, k)
    return table.reshape(-1, len(axes) * width ** (len(axes) - 2), width**2)
