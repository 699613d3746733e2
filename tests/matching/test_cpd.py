import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dolfinx_grr.arrays import lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.examples import bent_ellipsoid
from dolfinx_grr.matching.cpd import coherent_point_drift
from dolfinx_grr.matching.mixture import posterior

pytestmark = pytest.mark.serial


def dense_posterior(moved, target, variance, w):
    (n, dim), q = moved.shape, len(target)
    table = np.exp(-cdist(moved, target, "sqeuclidean") / (2 * variance))
    return table / (table.sum(axis=0) + (2 * np.pi * variance) ** (dim / 2) * w / (1 - w) * n / q)


def dense_drift(x, y, lam, w, steps):
    """The paper's algorithm with full matrices, for β = 1."""
    kernel, dim = np.exp(-cdist(x, x, "sqeuclidean") / 2), x.shape[1]
    moved, variance = x, cdist(x, y, "sqeuclidean").mean() / dim
    for _ in range(steps):
        p = dense_posterior(moved, y, variance, w)
        p1 = p.sum(axis=1)
        moved = x + kernel @ np.linalg.solve(kernel + lam * variance * np.diag(1 / p1), p @ y / p1[:, None] - x)
        variance = (p * cdist(moved, y, "sqeuclidean")).sum() / (dim * p.sum())
    return moved, variance


def shape(count, dim, seed=0):
    return bent_ellipsoid(unit(np.random.default_rng(seed).normal(size=(count, 3)) * [1, dim - 2, 1]))[:, :: 4 - dim]


def warp(x):
    return x + 0.12 * np.sin(1.3 * np.roll(x, 1, axis=1) + 0.4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("w", [0.0, 0.2])
@pytest.mark.parametrize("steps", [1, 15])
def test_follows_the_dense_algorithm(dim, w, steps):
    x, y = shape(90, dim), warp(shape(130, dim, seed=1))
    moved, variance = dense_drift(x, y, 2.0, w, steps)
    drift = coherent_point_drift(x, y, lam=2.0, w=w, max_iterations=steps, tolerance=0)
    assert drift.iterations == steps
    assert np.abs(drift.points - moved).max() < 1e-6
    assert drift.variance == pytest.approx(variance, rel=1e-6)


def test_posterior_in_blocks_is_the_dense_one():
    x, y = shape(400, 3) + 50, shape(700, 3, seed=1) + 50
    p = dense_posterior(x, y, 0.02, 0.3)
    for ours, dense in zip(posterior(x, y, 0.02, 0.3), (p.sum(axis=1), p.sum(axis=0), p @ y), strict=True):
        assert np.allclose(ours, dense, rtol=1e-10)


def test_outlier_weight_ignores_outliers():
    x = shape(150, 3)
    y = np.concatenate([warp(x), np.random.default_rng(2).uniform(-2, 2, (40, 3))])
    plain, robust = (lengths(coherent_point_drift(x, y, w=w).points - warp(x)).mean() for w in (0, 0.2))
    assert robust < 1e-3
    assert plain > 0.03


def test_large_clouds_recover_the_field_whatever_the_order_and_units():
    x = shape(1500, 3)
    drift = coherent_point_drift(x, warp(x), beta=2, lam=2)
    assert lengths(drift.points - warp(x)).max() < 1e-3
    other = coherent_point_drift(1e3 * x[::-1] + 7e3, 1e3 * np.roll(warp(x), 99, axis=0) + 7e3, beta=2e3, lam=2e-6)
    assert np.abs((other.points[::-1] - 7e3) / 1e3 - drift.points).max() < 1e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": 1.0}, "outlier weight"),
        ({"beta": 0.0}, "beta"),
        ({"target": np.zeros((4, 2))}, "one dimension"),
        ({"target": np.full((4, 3), np.nan)}, "NaN"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        coherent_point_drift(**{"source": shape(9, 3), "target": shape(9, 3)} | change)
