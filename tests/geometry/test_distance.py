"""Closest and farthest points against brute force."""

import itertools

import numpy as np
import pytest

from dolfinx_grr.arrays import unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator, facet_measures, facet_normals
from dolfinx_grr.geometry.farthest import farthest
from dolfinx_grr.geometry.vectors import largest_stretch

pytestmark = pytest.mark.serial


def soup(rng, dim, count):
    """Unconnected facets whose sizes differ a thousandfold."""
    corners = (
        rng.random((count, 1, dim)) + rng.normal(size=(count, dim, dim)) * np.geomspace(5e-4, 0.5, count)[:, None, None]
    )
    return corners.reshape(-1, dim), np.arange(count * dim).reshape(count, dim)


def brute_force(queries, points, facets):
    """Project on the plane of every face, edge and corner, and keep the feet that fall inside."""
    best = np.linalg.norm(queries[:, None] - points[np.unique(facets)], axis=2).min(axis=1)
    for facet, size in itertools.product(facets, (2, 3)):
        for origin, *others in itertools.combinations(points[facet], size):
            edges, offsets = (others - origin).T, (queries - origin).T
            weights = np.linalg.lstsq(edges, offsets)[0]
            inside = (weights >= 0).all(axis=0) & (weights.sum(axis=0) <= 1)
            best[inside] = np.minimum(best, np.linalg.norm(offsets - edges @ weights, axis=0))[inside]
    return best


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 5, 130])
def test_closest_points_are_those_of_brute_force(dim, count):
    rng = np.random.default_rng(count)
    points, facets = soup(rng, dim, count)
    facets[-1, 1] = facets[-1, 0]
    queries = np.vstack([rng.normal(0.5, 0.6, (300, dim)), points, np.full((1, dim), 1e3)])
    found = Locator(points, facets).closest(queries)
    np.testing.assert_allclose(found.distance, brute_force(queries, points, facets), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(np.linalg.norm(found.point - queries, axis=1), found.distance, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(
        np.einsum("qk,qkd->qd", found.weights, points[facets[found.facet]]), found.point, atol=1e-13
    )
    assert found.weights.min() >= 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("signed", [False, True])
def test_the_closest_facet_that_faces_a_query_is_that_of_brute_force(dim, signed):
    rng = np.random.default_rng(dim)
    points, facets = soup(rng, dim, 150)
    queries, normals, reach = rng.random((200, dim)), unit(rng.normal(size=(200, dim))), 0.3 * rng.random(200)
    table = np.array([brute_force(queries, points, facet[None]) for facet in facets]).T
    cosines = normals @ facet_normals(points, facets).T
    table[((cosines if signed else np.abs(cosines)) <= 0.8) | (table > reach[:, None])] = np.inf
    found, some = Locator(points, facets).closest_facing(queries, normals, reach, 0.8, signed), table.min(axis=1) < 1
    assert 20 < some.sum() < 190
    np.testing.assert_allclose(found.distance, table.min(axis=1), atol=1e-13)
    np.testing.assert_array_equal(found.facet, np.where(some, table.argmin(axis=1), -1))


def test_a_cloud_gives_its_nearest_point():
    points, queries = np.random.default_rng(0).random((2, 50, 3))
    nearest = np.linalg.norm(queries[:, None] - points, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(Locator(points).closest(queries).point, points[nearest])


def test_no_queries_are_fine_but_no_facets_are_not():
    points, facets = soup(np.random.default_rng(0), 3, 4)
    assert Locator(points, facets).closest(np.empty((0, 3))).point.shape == (0, 3)
    with pytest.raises(InputError, match="empty"):
        Locator(points, facets[:0])


def test_normals_and_measures():
    segment, triangle = (np.array([[0.0, 0], [3, 4]]), np.array([[0, 1]])), (np.eye(3), np.array([[0, 1, 2]]))
    np.testing.assert_allclose(facet_normals(*segment), [[0.8, -0.6]])
    np.testing.assert_allclose(facet_normals(*triangle), np.full((1, 3), 3**-0.5))
    np.testing.assert_allclose([*facet_measures(*segment), *facet_measures(*triangle)], [5, 3**0.5 / 2])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("cloud", [False, True])
def test_the_farthest_distance_is_just_above_dense_sampling(dim, cloud):
    rng, steps = np.random.default_rng(dim), 60 if dim == 3 else 2000
    points, facets = rng.random((2 * dim, dim)), np.arange(2 * dim).reshape(2, dim)
    others, their_facets = soup(rng, dim, 30)
    other = Locator(np.vstack([others, points]), None if cloud else their_facets)
    lattice = np.array([(*k, steps - sum(k)) for k in np.ndindex(*[steps + 1] * (dim - 1)) if sum(k) <= steps]) / steps
    sampled = other.closest((lattice @ points[facets]).reshape(-1, dim)).distance.max()
    assert sampled <= farthest(points, facets, other) <= sampled * 1.0001 + 1 / steps


@pytest.mark.parametrize("dim", [2, 3])
def test_the_largest_stretch_is_the_spectral_norm(dim):
    matrices = np.concatenate(
        [np.random.default_rng(0).normal(size=(100, dim, dim)), [np.eye(dim), np.zeros((dim, dim))]]
    )
    np.testing.assert_allclose(largest_stretch(matrices.T), np.linalg.norm(matrices, 2, axis=(1, 2)), rtol=1e-8)


def test_rounding_does_not_choose_between_the_facets_at_an_edge():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    roof = np.array([[0, 0, 0], [1, 0, 0], [0.3, 1, -1], [0.6, -1, -1]]) @ turn + 5
    above = np.column_stack([rng.uniform(0.1, 0.9, 200), rng.uniform(-0.005, 0.005, 200), np.full(200, 0.01)])
    assert not Locator(roof, np.array([[0, 1, 2], [3, 1, 0]])).closest(above @ turn + 5).facet.any()
