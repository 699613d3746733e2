"""Coherent point drift (Myronenko and Song 2010), as in the appendix of Taddei (2022).

The moved source points are the centres of a Gaussian mixture that expectation-maximization fits to the target. Small
clouds follow that algorithm to the letter. In large ones, points much closer together than the mixture's σ cannot be
told apart, so each grid cell of about that width acts as one heavy point, and the grid is refined as σ falls.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, blocks, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.mixture import BLOCK, Mixture, outlier_term
from dolfinx_grr.matching.thinning import cells, grid, intrinsic, lottery, thin

# Heavy points on the coarsest grid: a pair of such clouds is about one block.
_COARSEST = 250
# A grid serves while its cells are narrower than this many σ: a Gaussian still spans several of them.
_WIDEST = 2.0
# Pivots are sought among this many points. A kernel that needs more is far past any affordable rank.
_PIVOT_CANDIDATES = 2000
# The kernel is approximated to this accuracy, which keeps its factor well clear of rounding.
_KERNEL_ERROR = 1e-10
# σ² in units of β² stays above this, where the target is met exactly.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Drift:
    """The result of coherent point drift.

    Attributes:
        points: The moved source points, shape (n, d).
        variance: The mixture's final σ², in the caller's units.
        iterations: Steps of expectation-maximization taken.
    """

    points: Array
    variance: float
    iterations: int


def coherent_point_drift(
    source: ArrayLike,
    target: ArrayLike,
    *,
    beta: float = 1.0,
    lam: float = 1.0,
    w: float = 0.0,
    rank: int = 200,
    tolerance: float = 1e-4,
    max_iterations: int = 300,
    resolution: int = 30_000,
) -> Drift:
    """Move `source` (n, d) smoothly onto `target` (q, d), assuming nothing about their order.

    If lengths are multiplied by s, then `beta * s` and `lam / s**2` give the same result.

    Args:
        source: The points to move.
        target: The points to reach.
        beta: Width of the Gaussian kernel, a length.
        lam: Weight of the displacement's norm, an inverse squared length.
        w: Share of outliers expected in the target, in [0, 1). Their density is 1 / (q β^d).
        rank: The most columns in the pivoted Cholesky factor of the kernel.
        tolerance: Stop when the kernel weights change by less than `tolerance * beta`, or every target point is within
            a tenth of that of a source point: the paper's two tests. Weights grow as 1/σ² and may never settle that
            far, so also stop when the points and σ move by less than `tolerance` times σ.
        max_iterations: Stop after this many steps at the latest.
        resolution: Clouds of more points are merged into about this many, which bounds memory and the cost of a step.
    """
    x, y = as_points(source, "the source"), as_points(target, "the target")
    if len(x) == 0 or len(y) == 0 or x.shape[1] != y.shape[1]:
        raise InputError(f"source and target must have points, of one dimension, not shapes {x.shape} and {y.shape}")
    sizes = {"beta": beta, "lam": lam, "rank": rank, "max_iterations": max_iterations, "resolution": resolution}
    for name, value in sizes.items():
        if not 0 < value < np.inf:
            raise InputError(f"{name} must be positive and finite, not {value}")
    if not 0 <= w < 1:
        raise InputError(f"the outlier weight w must be in [0, 1), not {w}")

    origin, dim = x.mean(axis=0), x.shape[1]
    xs, ys = (x - origin) / beta, (y - origin) / beta
    pivots, inverse = _factor(xs, rank)
    variance = max((xs.var(axis=0).sum() + np.mean(lengths(ys) ** 2)) / dim, _LEAST_VARIANCE)
    coefficients, iterations = np.zeros((len(pivots), dim)), 0
    for width, (centres, masses), (data, counts) in _levels(xs, ys, resolution):
        if variance < (width / _WIDEST) ** 2:
            continue
        basis = _kernel(centres, xs[pivots]) @ inverse
        moved, weights, settled = centres + basis @ coefficients, np.full(centres.shape, np.inf), False
        mixture = Mixture(masses, data, counts, truncated=len(centres) * len(data) > 2 * BLOCK)
        while iterations < max_iterations and not settled and variance >= (width / _WIDEST) ** 2:
            iterations += 1
            p1, pt1, py, gap = mixture.expect(moved, variance, outlier_term(w, len(x), len(y), variance, dim))
            if gap < tolerance / 10 and width == 0:
                break
            if p1.sum() == 0:
                raise InputError("every target point counts as an outlier: lower w")
            scaled = basis * np.sqrt(p1)[:, None]
            stiffness = max(lam * beta**2 * variance, 1e-15 * p1.sum())
            system = scaled.T @ scaled + stiffness * np.eye(len(pivots))
            coefficients = np.linalg.solve(system, basis.T @ (py - p1[:, None] * centres))
            before = moved, np.sqrt(variance), weights
            moved = centres + basis @ coefficients
            squares = pt1 @ lengths(data) ** 2 - 2 * np.vdot(py, moved) + p1 @ lengths(moved) ** 2
            variance = max(squares / (dim * p1.sum()), _LEAST_VARIANCE)
            weights = (py - p1[:, None] * moved) / stiffness
            step = max(np.sqrt(np.mean((moved - before[0]) ** 2)), abs(np.sqrt(variance) - before[1]))
            settled = bool(np.linalg.norm(weights - before[2]) < tolerance or step < tolerance * before[1])
        if variance >= (width / _WIDEST) ** 2:
            break
    weights = beta * inverse @ coefficients
    points = x + _field(x, x[pivots], weights, beta)
    return Drift(points, float(variance * beta**2), iterations)


def _levels(x: Array, y: Array, resolution: int) -> Iterator[tuple[float, tuple[Array, Array], tuple[Array, Array]]]:
    """The cell width and both clouds as (points, masses), from coarse to fine. The last level has width 0."""
    clouds = [(points, np.ones(len(points))) for points in (x, y)]
    if len(x) * len(y) > BLOCK:
        for i, (points, masses) in enumerate(clouds):
            if len(points) > 1.5 * resolution:
                clouds[i] = _merge(points, masses, grid(intrinsic(points), resolution)[1])
        radii = [np.sqrt(points.var(axis=0).sum()) for points, _ in clouds]
        frames = [intrinsic(points) * radius for (points, _), radius in zip(clouds, radii, strict=True)]
        width = max(grid(intrinsic(p), _COARSEST)[0] * radius for (p, _), radius in zip(clouds, radii, strict=True))
        while width > 1e-5 * max(radii):
            merged = [_merge(*cloud, cells(frame, width)) for cloud, frame in zip(clouds, frames, strict=True)]
            if all(len(few[0]) > 0.7 * len(many[0]) for few, many in zip(merged, clouds, strict=True)):
                break
            yield width, merged[0], merged[1]
            width /= np.sqrt(2)
    yield 0.0, clouds[0], clouds[1]


def _merge(points: Array, masses: Array, labels: Array) -> tuple[Array, Array]:
    """The centre of mass and the mass of each group of points."""
    total = np.bincount(labels, masses)
    return np.column_stack([np.bincount(labels, masses * column) / total for column in points.T]), total


def _kernel(x: Array, centres: Array) -> Array:
    from scipy.spatial.distance import cdist

    table = cdist(x, centres, "sqeuclidean")
    table *= -0.5
    return np.exp(table, out=table)


def _field(x: Array, centres: Array, weights: Array, beta: float) -> Array:
    values = np.empty_like(x)
    for rows in blocks(len(x), max(BLOCK // len(centres), 1)):
        values[rows] = _kernel((x[rows] - centres[0]) / beta, (centres - centres[0]) / beta) @ weights
    return values


def _factor(x: Array, rank: int) -> tuple[Array, Array]:
    """Pivots p and a matrix T for which `_kernel(·, x[p]) @ T` is orthonormal in the kernel's own norm."""
    from scipy.linalg import solve_triangular

    candidates = thin(x, max(_PIVOT_CANDIDATES, 2 * rank))
    points = x[candidates]
    # Symmetric clouds have equally good pivots; rounding must not be what chooses between them.
    preference = 1 + 0.1 * lottery(intrinsic(points))
    factor, residual = np.empty((min(rank, len(points)), len(points))), np.ones(len(points))
    pivots: list[int] = []
    while len(pivots) < len(factor) and residual.max() > _KERNEL_ERROR:
        done, pivot = len(pivots), int(np.argmax(residual * preference))
        column = _kernel(points[[pivot]], points)[0] - factor[:done, pivot] @ factor[:done]
        factor[done] = column / np.sqrt(residual[pivot])
        residual -= factor[done] ** 2
        pivots.append(pivot)
    return candidates[pivots], solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)))
