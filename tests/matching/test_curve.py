"""Interpolation of ordered points, and their corners."""

import numpy as np
import pytest

from dolfinx_grr.matching.planar.tracing import find_corners
from dolfinx_grr.matching.planar.tracing.curve import interpolate

pytestmark = pytest.mark.serial


def ellipse(count, width=1.0):
    t = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(t), width * np.sin(t)]


def smooth_curve(points, closed, corners=None):
    corners = find_corners(points, closed) if corners is None else corners
    return interpolate(points, closed, corners, np.zeros(len(points), bool))


def test_interpolation_converges_at_fourth_order_or_better():
    curves = [smooth_curve(ellipse(count, 0.5), True) for count in (16, 32)]
    coarse, fine = (np.abs(np.hypot(*(curve.points / (1, 0.5)).T) - 1).max() for curve in curves)
    assert fine < coarse / 16 < 2e-4


def test_given_points_are_vertices_and_a_clockwise_loop_is_reversed():
    points = ellipse(20, 0.5)[::-1]
    curve = smooth_curve(points, True)
    at = [np.flatnonzero((curve.points == point).all(axis=1)).item() for point in points]
    assert at[0] == 0
    assert at[1:] == sorted(at[1:], reverse=True)


@pytest.mark.parametrize(("count", "corners"), [(3, 3), (4, 4), (6, 6), (8, 0), (12, 0), (200, 0)])
def test_regular_polygons_are_circles_from_the_octagon_on(count, corners):
    assert len(find_corners(ellipse(count), True)) == corners


def test_a_half_disc_keeps_its_corners_and_its_straight_side():
    curve = smooth_curve(ellipse(40)[:21], True)
    np.testing.assert_allclose(curve.points[curve.corners], [[1, 0], [-1, 0]], atol=1e-12)
    np.testing.assert_allclose(curve.points[curve.corners[1] :, 1], 0, atol=1e-12)
    np.testing.assert_allclose(np.hypot(*curve.points[: curve.corners[1]].T), 1, atol=1e-5)


def test_given_corners_replace_those_found():
    square = ellipse(4)
    curve = smooth_curve(square, True, corners=[1])
    np.testing.assert_array_equal(curve.points[curve.corners], square[[1]])


def test_an_open_curve_ends_at_its_end_points_which_are_no_corners():
    points = ellipse(40)[:15]
    curve = smooth_curve(points, False)
    np.testing.assert_array_equal(curve.points[[0, -1]], points[[0, -1]])
    assert len(curve.corners) == 0
