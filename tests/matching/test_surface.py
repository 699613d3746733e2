import itertools

import numpy as np
import pytest
from scipy.spatial import ConvexHull, KDTree

from dolfinx_grr.arrays import lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.examples import bent_ellipsoid
from dolfinx_grr.geometry.distance import closest_on_facets
from dolfinx_grr.io.shapes import read_shape
from dolfinx_grr.matching.surface import surface_of
from dolfinx_grr.matching.surface.base import AGREEMENT
from dolfinx_grr.shape import Shape

pytestmark = pytest.mark.serial

HALF = np.array([1.0, 0.7, 0.5])
CORNERS = np.array(list(itertools.product((-1, 1), repeat=3))) * HALF
SIZE = 2.8  # of the bent ellipsoid


def ball(count, seed=0):
    return unit(np.random.default_rng(seed).normal(size=(count, 3)))


def ellipsoid(count, seed=0):
    return bent_ellipsoid(ball(count, seed))


def off_ellipsoid(points):
    """Distances to first order, and outward normals."""
    x, y, z = points.T
    z = z - 0.25 * x**2
    gradient = np.column_stack([2 * x / 1.96 - x * z / 0.49, 2 * y / 0.81, 2 * z / 0.49])
    return np.abs(x**2 / 1.96 + y**2 / 0.81 + z**2 / 0.49 - 1) / lengths(gradient), unit(gradient)


def box(count):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, 3))
    points[np.arange(count), rng.integers(3, size=count)] = rng.choice([-1, 1], count)
    return points * HALF


def prism(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    return np.array([(np.cos(a), np.sin(a), z) for a in angles for z in (-1, 1)])


def soup(points):
    """The convex hull as an STL file holds it: no shared vertices. Its triangles face either way."""
    corners = points[ConvexHull(points).simplices].reshape(-1, 3)
    return Shape(corners, np.arange(len(corners)).reshape(-1, 3))


def noisy(points, noise):
    return points + noise * np.random.default_rng(3).normal(size=points.shape)


def test_triangles_are_welded_and_turned_outward():
    one = soup(ball(200))
    surface = surface_of(
        Shape(np.vstack([one.points, one.points + 5]), np.vstack([one.facets, one.facets + len(one.points)]))
    )
    assert (len(surface.points), surface.pieces, surface.oriented, surface.noise) == (400, 2, True, 0)
    points, normals = surface.samples(500)
    assert len(points) == pytest.approx(500, rel=0.1)
    assert np.einsum("ni,ni->n", points - 5 * (points > 2), normals).min() > 0.8
    gaps = KDTree(points).query(points, 2)[0][:, 1]
    assert gaps.max() < 2 * gaps.min()


def test_projection_on_triangles_is_the_closest_point_that_agrees():
    shape = soup(ball(60) * [1, 1, 0.1])
    queries, normals = 0.7 * ball(200, 1) * [1, 1, 0.3], unit(ball(200, 2) * [1, 1, 5])
    point, _, found = surface_of(shape).project(queries, normals)
    corners = shape.points[shape.facets]
    feet = np.einsum("qfk,fki->qfi", closest_on_facets(queries[:, None], corners), corners)
    outward = ConvexHull(ball(60) * [1, 1, 0.1]).equations[:, :3]
    exact = np.where(normals @ outward.T > AGREEMENT, lengths(feet - queries[:, None]), np.inf).min(axis=1)
    assert found.mean() > 0.8
    assert np.allclose(lengths(point - queries)[found], exact[found])


@pytest.mark.parametrize("triangles", [True, False])
def test_nothing_is_found_in_a_gap_or_facing_away(triangles):
    points = ball(1500)
    facets = ConvexHull(points).simplices
    kept = points[:, 2] < 0.75
    surface = surface_of(Shape(points, facets[kept[facets].all(axis=1)]) if triangles else Shape(points[kept]))
    queries = ball(1000, 1)
    found = surface.project(queries, queries)[2]
    assert surface.oriented
    assert found[queries[:, 2] < 0.6].all()
    assert not found[queries[:, 2] > 0.9].any()
    assert not surface.project(queries, -queries)[2].any()


@pytest.mark.parametrize(
    ("points", "segments", "corners"),
    [(CORNERS, 12, 8), (CORNERS[[0, 3, 5, 6]], 6, 4), (prism(6), 18, 12), (prism(14), 28, 0), (ball(60), 0, 0)],
)
def test_creases_of_triangles(points, segments, corners):
    shape = soup(points)
    creases = surface_of(shape).creases
    assert (len(creases.segments), len(creases.corners)) == (segments, corners)


@pytest.mark.parametrize("name", ["femurs/C12RFE.stl", "small_bodies/4vesta.obj"])
def test_scans_have_no_creases(data, name):
    surface = surface_of(read_shape(data / name))
    assert (surface.oriented, surface.pieces, len(surface.creases.points)) == (True, 1, 0)


def test_a_clean_cloud_is_reproduced():
    surface, exact = surface_of(Shape(ellipsoid(2000))), ellipsoid(3000, 1)
    outward = off_ellipsoid(exact)[1]
    point, normal, found = surface.project(exact + 0.02 * outward, outward)
    assert (surface.oriented, surface.pieces, surface.noise, len(surface.creases.points)) == (True, 1, 0, 0)
    assert found.all()
    assert not surface.outliers.any()
    assert np.quantile(lengths(point - exact), 0.99) < 2e-4 * SIZE
    assert lengths(normal - outward).mean() < 2e-3
    samples = surface.samples(4000)[0]
    assert len(samples) == pytest.approx(4000, rel=0.1)
    assert off_ellipsoid(samples)[0].mean() < 2e-5 * SIZE


def test_noise_is_measured_and_smoothed_and_outliers_are_counted():
    points = np.concatenate([noisy(ellipsoid(4000), 0.01), np.random.default_rng(1).uniform(-2, 2, (300, 3))])
    surface = surface_of(Shape(points))
    assert surface.noise == pytest.approx(0.01, rel=0.15)
    assert (surface.oriented, surface.pieces) == (True, 1)
    assert surface.outliers[off_ellipsoid(points)[0] > 0.1].all()
    assert surface.outliers[:4000].mean() < 0.002
    assert off_ellipsoid(surface.project(ellipsoid(1000, 1))[0])[0].mean() < 0.0025


def test_pieces_copies_and_scan_lines():
    u, v = (a.ravel() for a in np.meshgrid(np.linspace(0, 2 * np.pi, 200), np.linspace(0, np.pi, 16)))
    rings = np.column_stack([np.cos(u) * np.sin(v), np.sin(u) * np.sin(v), np.cos(v)])
    surface = surface_of(Shape(np.concatenate([rings, ball(400) + 5, (ball(400) + 5).astype(np.float32)])))
    assert (surface.pieces, surface.oriented) == (2, True)
    assert np.einsum("ni,ni->n", surface.points - 5 * (surface.points > 2), surface.normals).min() > 0.99


def test_an_open_sheet_agrees_with_either_side():
    sheet = np.random.default_rng(0).random((400, 3)) * [1, 1, 0]
    surface, normals = surface_of(Shape(sheet)), np.array([[0, 0, 1.0], [0, 0, -1]])
    point, normal, found = surface.project(np.full((2, 3), 0.5), normals)
    assert not surface.oriented
    assert found.all()
    assert np.allclose(point, [0.5, 0.5, 0])
    assert np.allclose(normal, normals)


def test_the_cloud_of_a_box_keeps_its_edges():
    surface = surface_of(Shape(box(2000)))
    points, segments, corners = surface.creases
    assert surface.oriented
    assert segments is None
    assert len(corners) == 8
    assert KDTree(corners).query(CORNERS)[0].max() < 2e-3
    assert np.quantile(np.sort(np.abs(np.abs(points) - HALF))[:, 1], 0.95) < 1e-6
    queries = 1.05 * box(1000)
    assert np.quantile(lengths(surface.project(queries)[0] - queries.clip(-HALF, HALF)), 0.95) < 1e-6


@pytest.mark.parametrize("shape", [Shape(noisy(ellipsoid(1500), 0.005)), Shape(box(1000)), soup(ellipsoid(200))])
def test_order_units_and_offset_do_not_matter(shape):
    order = np.random.default_rng(0).permutation(len(shape.points))
    facets = None if shape.facets is None else np.argsort(order)[shape.facets[::-1, ::-1]]
    first, second = surface_of(shape), surface_of(Shape(1e3 * shape.points[order] + 4e4, facets))
    queries = ellipsoid(200, 1)
    assert np.allclose(first.samples(300)[0], (second.samples(300)[0] - 4e4) / 1e3)
    assert np.allclose(first.project(queries)[0], (second.project(1e3 * queries + 4e4)[0] - 4e4) / 1e3)
    assert second.noise == pytest.approx(1e3 * first.noise)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (Shape(np.ones((50, 3))), "different points"),
        (Shape(np.outer(np.arange(50), [1, 2, 3])), "one line"),
        (Shape(np.random.default_rng(0).random((1500, 3))), "fill a volume"),
        (Shape(np.ones((3, 3)), np.array([[0, 1, 2]])), "no area"),
        (Shape(np.eye(2)), "3D points"),
    ],
)
def test_bad_input(shape, message):
    with pytest.raises(InputError, match=message):
        surface_of(shape)
