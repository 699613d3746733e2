"""The compiled fits against NumPy's decompositions and against closed forms."""

import numpy as np
import pytest

from dolfinx_grr.matching.neighbours import Neighbours
from dolfinx_grr.matching.surface.elastic import ElasticMap, nearest_rotations
from dolfinx_grr.matching.surface.patches import CUBIC, QUADRATIC, QUARTIC, fit

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("flat", [False, True])
def test_principal_axes_diagonalize_the_covariance(dim, flat):
    points = np.random.default_rng(0).random((200, dim)) * np.r_[not flat, np.ones(dim - 1)]
    near = Neighbours.of(points, 7)
    variances, axes = near.axes()
    covariances = np.array([np.cov(points[rows].T, bias=True) for rows in near.index])
    np.testing.assert_allclose(variances, np.linalg.eigvalsh(covariances), atol=1e-15)
    np.testing.assert_allclose(covariances @ axes, axes * variances[:, None], atol=1e-15)
    np.testing.assert_allclose(np.abs(np.linalg.det(axes)), 1)


def test_nearest_rotations_are_those_of_the_singular_value_decomposition():
    matrices = np.concatenate([np.random.default_rng(0).normal(size=(200, 3, 3)), [np.eye(3), np.diag([2, 1, 0])]])
    left, values, right = np.linalg.svd(matrices)
    signs = np.linalg.det(left @ right)
    left[:, :, 2] *= signs[:, None]
    turns, least = nearest_rotations(matrices)
    np.testing.assert_allclose(turns, left @ right, atol=1e-11)
    np.testing.assert_allclose(least, signs * values[:, 2], atol=1e-12)


def test_the_elastic_map_returns_its_own_values_and_gradients():
    points = np.random.default_rng(0).random((300, 3))
    field, weights = ElasticMap(points, points[:0]), np.full(300, 1 / 300)
    moved, gradients = field.fit(weights, np.sin(3 * points[:, ::-1]) / 3000, np.tile(np.eye(3), (300, 1, 1)), 1e-3)
    differences = [(field(points + step) - field(points - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(moved, field(points), atol=1e-12)
    np.testing.assert_allclose(gradients, np.stack(differences, axis=2), atol=1e-7)


def test_a_rotation_costs_the_elastic_map_nothing():
    points, turn = np.random.default_rng(0).random((300, 3)), np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
    pulls = (points @ turn.T - points) / 300
    moved, _ = ElasticMap(points, points[:0]).fit(np.full(300, 1 / 300), pulls, np.tile(turn, (300, 1, 1)), 1.0)
    np.testing.assert_allclose(moved, points @ turn.T, atol=1e-7)


@pytest.mark.parametrize("terms", [QUADRATIC, CUBIC, QUARTIC])
def test_a_patch_is_the_weighted_least_squares_polynomial(terms):
    rng = np.random.default_rng(terms)
    points, weights = rng.normal(size=(60, 3)) * [1, 0.7, 0.1], rng.random((1, 60))
    patch = fit(points, np.arange(60)[None], np.array([2.0]), weights, terms)
    h, u, v = patch.axes[0] @ (points - np.average(points, axis=0, weights=weights[0])).T
    table = np.column_stack([u ** (degree - j) * v**j for degree in range(5) for j in range(degree + 1)])[:, :terms]
    left = h - table @ np.linalg.lstsq(table * np.sqrt(weights.T), h * np.sqrt(weights[0]))[0]
    np.testing.assert_allclose(patch.heights(points[None])[0], left, atol=1e-4)
    np.testing.assert_allclose(patch.misfit, np.sqrt(np.average(left**2, weights=weights[0]) * 60 / (60 - terms)), 1e-6)
    slope = np.array([patch.heights(np.array([[points[0] + s, points[0] - s]]))[0] @ [1, -1] for s in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(patch.level(points[:1])[1][0], slope / np.linalg.norm(slope), atol=1e-8)
