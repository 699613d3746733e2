"""Solving z + u(z) = y for z."""

from collections.abc import Callable

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.spaces.basis import TensorBasis

# A displacement at (n, d) points, or its derivative along an axis.
type Field = Callable[[Array, int | None], Array]

# Newton's method starts from the seed whose image is nearest, and then from the next ones.
_STARTS = 12
_STEPS = 40


def invert(basis: TensorBasis, field: Field, y: Array) -> Array:
    """Preimages (n, d). Where the map folds there are several, and one with a positive Jacobian is preferred."""
    from scipy.spatial import KDTree

    seeds = _seeds(basis)
    unfolded = np.linalg.det(_gradient(field, seeds)) > 0
    seeds = seeds[unfolded] if unfolded.sum() >= _STARTS else seeds
    tree = KDTree(seeds + field(seeds, None))
    size = np.subtract(basis.box.upper, basis.box.lower).max()
    tolerance = 1e-13 * (size + np.abs(y).max(axis=1, initial=0))
    z, found, unsettled = y.copy(), np.zeros(len(y), bool), np.arange(len(y))
    for start in range(1, _STARTS + 1):
        if len(unsettled) == 0:
            break
        nearest = tree.query(y[unsettled], [start])[1][:, 0]
        trial, miss = _newton(field, seeds[nearest], y[unsettled], tolerance[unsettled])
        met = miss <= 100 * tolerance[unsettled]
        settled = met & (np.linalg.det(_gradient(field, trial)) > 0)
        keep = settled | (met & ~found[unsettled])
        z[unsettled[keep]], found[unsettled[keep]] = trial[keep], True
        unsettled = unsettled[~settled]
    if not found.all():
        raise RegistrationError(f"found no preimage of {(~found).sum()} points, the first in row {np.argmin(found)}")
    return z


def _seeds(basis: TensorBasis) -> Array:
    """A grid that follows the knots, with a few points in each cell."""
    least = 64 if basis.dim == 2 else 20
    lines = []
    for axis in basis.axes:
        cells = len(axis.breaks) - 1
        count = max(least, (5 - basis.dim) * cells)
        lines.append(np.interp(np.linspace(0, cells, count + 1), np.arange(cells + 1), axis.breaks))
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, basis.dim)


def _gradient(field: Field, z: Array) -> Array:
    return np.eye(z.shape[1]) + np.stack([field(z, k) for k in range(z.shape[1])], axis=2)


def _newton(field: Field, z: Array, y: Array, tolerance: Array) -> tuple[Array, Array]:
    """Newton's method, with a step length of its own for each point. Returns the points and their misses."""
    residual = z + field(z, None) - y
    damping = np.ones(len(z))
    for _ in range(_STEPS):
        live = np.flatnonzero((lengths(residual) > tolerance) & (damping > 1e-4))
        if len(live) == 0:
            break
        gradient = _gradient(field, z[live])
        gradient[np.abs(np.linalg.det(gradient)) < 1e-14] = np.eye(z.shape[1])
        trial = z[live] - damping[live, None] * np.linalg.solve(gradient, residual[live, :, None])[..., 0]
        left = trial + field(trial, None) - y[live]
        better = lengths(left) < lengths(residual[live])
        z[live[better]], residual[live[better]] = trial[better], left[better]
        damping[live] = np.where(better, np.minimum(2 * damping[live], 1), damping[live] / 4)
    return z, lengths(residual)
