"""Tracing of planar targets, against the curves that their points were drawn from."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from dolfinx_grr.errors import InputError
from dolfinx_grr.examples import two_hole_parameters, two_hole_points
from dolfinx_grr.io import read_shape
from dolfinx_grr.matching.planar.tracing import trace
from dolfinx_grr.matching.planar.tracing.polygon import crossing_edges, height
from dolfinx_grr.shape import Shape

pytestmark = pytest.mark.serial


def arc(count, radius=1.0, centre=(0, 0), angle=None):
    t = np.linspace(0, angle or 2 * np.pi, count, endpoint=angle is not None)
    return radius * np.c_[np.cos(t), np.sin(t)] + centre


SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
POLYGONS = {
    "square": SQUARE,
    "wedge": np.array([[0, 0], [1, 0], [0.3, 0.5]]),
    "L": np.array([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]),
    "star": arc(10) * np.tile([0.5, 0.22], 5)[:, None],
}


def along(loop, count, phase=0.0):
    ends = np.vstack([loop, loop[0]])
    length = np.r_[0, np.cumsum(np.hypot(*np.diff(ends, axis=0).T))]
    sites = (np.arange(count) + phase) / count * length[-1]
    return np.stack([np.interp(sites, length, x) for x in ends.T], axis=1)


def distance(points, loop):
    """The largest distance from points to a closed polygon."""
    if len(loop) < 400:
        edges = np.arange(len(loop)).repeat(len(points)).reshape(len(loop), -1)
    else:
        edges = KDTree((loop + np.roll(loop, 1, axis=0)) / 2).query(points, 6)[1].T
    return np.min([height(loop[edge - 1], points, loop[edge]) for edge in edges], axis=0).max()


def hausdorff(a, b):
    return max(distance(a, b), distance(b, a))


def cloud(*parts):
    return Shape(np.random.default_rng(0).permutation(np.vstack(parts)))


def ring(points):
    return Shape(points, np.c_[np.arange(len(points)), np.roll(np.arange(len(points)), -1)])


def hole_error(outline, parameters):
    curves = sorted(outline.curves, key=lambda curve: curve.points[0, 0])
    holes = two_hole_points(parameters, 1000).reshape(2, -1, 2)
    return max(hausdorff(curve.points, hole) for curve, hole in zip(curves, holes, strict=True))


def spoiled_holes(parameters, count, rng):
    """Noise of 0.2% of the size and a tenth of one hole missing, then 5% outliers. Also returns the size."""
    points = two_hole_points(parameters, count // 2)[count // 20 :]
    size = np.ptp(points[:, 0])
    litter = rng.uniform(points.min(axis=0), points.max(axis=0), (count // 20, 2))
    return np.vstack([points + rng.normal(0, 0.002 * size, points.shape), litter]), size


def naca(count, thickness, camber, blunt):
    x = (1 - np.cos(np.linspace(0, np.pi, count // 2))) / 2
    half = (
        5 * thickness * (0.2969 * x**0.5 + np.polyval([-0.1015 if blunt else -0.1036, 0.2843, -0.3516, -0.126, 0], x))
    )
    middle = x + 1j * camber * (1 - ((x - 0.4) / np.where(x < 0.4, 0.4, 0.6)) ** 2)
    normal = 1j * np.exp(1j * np.angle(np.gradient(middle)))
    z = np.r_[(middle + half * normal)[::-1], (middle - half * normal)[1 : None if blunt else -1]]
    return np.c_[z.real, z.imag]


def joukowski(count):
    centre = -0.08 + 0.1j
    circle = centre + (1 - centre) * np.exp(2j * np.pi * np.arange(count) / count)
    z = (circle + 1 / circle + 2) / 4
    return np.c_[z.real, z.imag]


def check_airfoil(shape, corners):
    ordered, shuffled = (trace(target, 1).curves[0] for target in (shape, cloud(shape.points)))
    assert hausdorff(ordered.points, shuffled.points) < 1e-4
    for curve in (ordered, shuffled):
        assert distance(shape.points, curve.points) < 1e-4
        assert distance(curve.points, shape.points) < 4e-3
        assert len(crossing_edges(curve.points, True)) == 0
        assert len(curve.corners) == corners
        assert curve.points[curve.corners, 0].min() > 0.99


def test_two_holes_from_four_fifths_of_their_points():
    rng, errors = np.random.default_rng(0), []
    for _ in range(8):
        parameters = two_hole_parameters(rng)
        outline = trace(Shape(rng.permutation(two_hole_points(parameters))[:160]), 2)
        assert outline.noise == outline.outliers.sum() == sum(len(curve.corners) for curve in outline.curves) == 0
        errors.append(hole_error(outline, parameters))
    assert np.mean(errors) < 5e-5


@pytest.mark.parametrize("count", [160, 400, 3000])
def test_noise_is_smoothed_outliers_are_flagged_and_a_gap_is_bridged(count):
    rng = np.random.default_rng(count)
    parameters = two_hole_parameters(rng)
    points, size = spoiled_holes(parameters, count, rng)
    outline = trace(Shape(points), 2)
    assert hole_error(outline, parameters) < 0.007 * size
    assert outline.noise == pytest.approx(0.002 * size, rel=0.25)
    assert outline.outliers[-count // 20 :].mean() > 0.7
    assert outline.outliers[: -count // 20].mean() < 0.01
    assert 0.05 < max(curve.bridged.mean() for curve in outline.curves) < 0.15


@pytest.mark.parametrize("noisy", [False, True])
def test_order_units_offset_and_rotation_do_not_matter(noisy):
    rng = np.random.default_rng(1)
    parameters = two_hole_parameters(rng)
    points = spoiled_holes(parameters, 600, rng)[0] if noisy else two_hole_points(parameters)
    turn, offset = np.array([[0.6, 0.8], [-0.8, 0.6]]), (5e3, -7e4)
    plain, moved = trace(Shape(points), 2), trace(cloud(1000 * points @ turn + offset), 2)
    for a, b in zip(plain.curves, moved.curves, strict=True):
        np.testing.assert_allclose((b.points - offset) @ turn.T / 1000, a.points, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("points", "corners"),
    [
        (naca(50, 0.12, 0.0, False).round(4), 1),
        (naca(80, 0.06, 0.06, True).round(4), 2),
        (naca(300, 0.24, 0.04, True).round(5), 2),
        (joukowski(100).round(5), 1),
    ],
)
def test_generated_airfoils(points, corners):
    check_airfoil(ring(points), corners)


@pytest.mark.parametrize(("name", "corners"), [("rae2822", 1), ("e387", 1), ("s1223", 1), ("naca4412", 2)])
def test_published_airfoils(data, name, corners):
    check_airfoil(read_shape(data / "airfoils" / "aerosandbox" / f"{name}.dat"), corners)


@pytest.mark.parametrize("name", ["hand-10", "hand-14"])
def test_hands_keep_their_fingers_apart(data, name):
    hand = read_shape(data / "hands" / f"{name}.vtk")
    whole, part = (trace(shape, 1).curves[0].points for shape in (hand, Shape(cloud(hand.points).points[:800])))
    size = np.ptp(hand.points, axis=0).max()
    assert distance(hand.points, whole) < 0.006 * size
    assert hausdorff(part, whole) < 0.006 * size
    assert len(crossing_edges(whole, True)) == len(crossing_edges(part, True)) == 0


@pytest.mark.parametrize("name", POLYGONS)
@pytest.mark.parametrize("count", [60, 500])
def test_corners_between_samples_are_restored(name, count):
    (curve,) = trace(cloud(along(POLYGONS[name], count, 0.37)), 1).curves
    assert len(curve.corners) == len(POLYGONS[name])
    assert hausdorff(curve.points, POLYGONS[name]) < 1e-9


@pytest.mark.parametrize("name", POLYGONS)
def test_a_polygon_may_be_given_by_its_corners_alone(name):
    (curve,) = trace(ring(POLYGONS[name]), 1).curves
    np.testing.assert_array_equal(curve.points[curve.corners], POLYGONS[name])


@pytest.mark.parametrize(
    "circles",
    [
        [(60, 3, (0, 0)), (40, 0.5, (1, 0)), (40, 0.5, (-1, 0))],
        [(200, 1, (0, 0)), (200, 1.06, (0, 0))],
        [(200, 1, (0, 0)), (200, 1, (2.06, 0))],
        [(30, 20, (0, 0)), (20_000, 0.5, (0, 0))],
    ],
    ids=["nested", "concentric", "adjacent", "far field"],
)
def test_several_loops_with_every_point_twice(circles):
    outline = trace(cloud(*(arc(*circle) for circle in 2 * circles)), len(circles))
    assert not outline.outliers.any()
    for _, radius, centre in circles:
        assert min(np.abs(np.hypot(*(c.points - centre).T) / radius - 1).max() for c in outline.curves) < 1e-4


def test_a_loop_and_an_open_chain():
    loop, chain = trace(cloud(arc(50, angle=3), arc(30, 0.3)), 1, open=1).curves
    assert (loop.closed, chain.closed) == (True, False)
    np.testing.assert_allclose(np.hypot(*chain.points.T), 1, atol=1e-5)
    np.testing.assert_allclose(np.sort(chain.points[[0, -1], 0]), [np.cos(3), 1])


def test_missing_segments_are_bridged():
    shape = ring(arc(100))
    (curve,) = trace(Shape(shape.points[:91], shape.facets[:90]), 1).curves
    assert curve.bridged.mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(np.hypot(*curve.points.T), 1, atol=1e-3)


LINE = np.linspace([0, 0], [1, 2], 200)
JITTER = np.random.default_rng(0).normal(0, 0.004, (200, 2))


@pytest.mark.parametrize(
    ("shape", "closed", "cause"),
    [
        (cloud(two_hole_points()), 1, "has 2 closed outlines"),
        (cloud(two_hole_points() + JITTER), 1, "has 2 closed outlines"),
        (cloud(arc(60), arc(60, 0.4)), 1, "has 2 closed outlines"),
        (cloud(two_hole_points()), 3, "has 2 closed outlines"),
        (cloud(arc(200) + JITTER), 2, "has 1 closed outline"),
        (ring(arc(50)), 2, "has 1 closed outline"),
        (cloud(arc(50, angle=3)), 1, "open curve"),
        (Shape(arc(50, angle=3), ring(arc(50)).facets[:-1]), 1, "open curve"),
        (cloud(LINE), 1, "collinear"),
        (ring(LINE), 1, "collinear"),
        (cloud(LINE + JITTER), 1, "collinear|open curve"),
        (cloud(SQUARE), 2, "too few"),
        (Shape(np.ones((9, 2))), 1, "equal"),
        (Shape(np.random.default_rng(0).uniform(size=(500, 2))), 1, "fill an area"),
    ],
)
def test_a_wrong_target_is_refused_with_the_cause(shape, closed, cause):
    with pytest.raises(InputError, match=cause):
        trace(shape, closed)
