import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dolfinx_grr.arrays import lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.examples import bent_ellipsoid
from dolfinx_grr.io.shapes import read_shape
from dolfinx_grr.matching.align import Similarity, align, fit_similarity

pytestmark = pytest.mark.serial


def ball(count, seed=0):
    return unit(np.random.default_rng(seed).normal(size=(count, 3)))


def turn(*degrees):
    return Rotation.from_rotvec(degrees, degrees=True).as_matrix()


def angle(rotation):
    return np.degrees(np.arccos(np.clip((np.trace(rotation) - len(rotation) + 2) / 2, -1, 1)))


@pytest.mark.parametrize("rotation", [turn(40, -100, 70), turn(0, 0, 160)[:2, :2]])
def test_fit_recovers_a_similarity(rotation):
    dim = len(rotation)
    x, exact = ball(9)[:, :dim], Similarity(30.0, rotation, np.arange(dim) * 1e3)
    y = exact(x)
    y[0] += 5
    fitted = fit_similarity(x, y, weights=np.arange(9))
    assert np.allclose(fitted(x), exact(x))
    assert np.allclose(fitted.inverse()(exact(x)), x)


def test_fit_never_reflects_and_turns_a_line_least():
    assert np.linalg.det(fit_similarity(ball(9), -ball(9)).rotation) == pytest.approx(1)
    assert np.allclose(fit_similarity([[0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 2, 0]]).rotation, turn(0, 0, 90))


def test_pose_is_found_despite_outliers_and_a_gap():
    def lopsided(points):
        return bent_ellipsoid(points) * (1 + 0.3 * points[:, :1] + 0.25 * points[:, :1] * points[:, 1:2])

    exact, x, y = Similarity(250.0, turn(100, 60, -90), np.array([1e4, 0, -3e3])), lopsided(ball(900)), ball(2000, 1)
    y = np.concatenate([lopsided(y[y[:, 1] < 0.85]), np.random.default_rng(2).uniform(-2, 2, (100, 3))])
    assert lengths(align(x, exact(y))(x) - exact(x)).max() < 0.03 * exact.scale


def test_a_ball_is_not_turned():
    assert angle(align(ball(500), bent_ellipsoid(ball(1500, 1))).rotation) == 0


@pytest.mark.parametrize(("axes", "given", "least"), [((1.4, 0.9, 0.7), 120, 60), ((2, 1, 1), 170, 10)])
def test_the_smallest_of_equal_rotations_wins(axes, given, least):
    found = align(ball(600) * axes, ball(900, 1) * axes @ turn(0, given, 0).T)
    assert angle(found.rotation) == pytest.approx(least, abs=1)


@pytest.mark.parametrize(("axes", "count"), [((1.4, 0.9, 0.7), 1), ((1, 1, 1), 3)])
def test_landmarks_decide_between_symmetric_poses(axes, count):
    exact, marks = Similarity(2.0, turn(20, 150, 30), np.ones(3)), ball(count, 5) * axes
    found = align(ball(600) * axes, exact(ball(900, 1) * axes), landmarks=(marks, exact(marks)))
    assert angle(found.rotation @ exact.rotation.T) < 2


@pytest.mark.parametrize(
    ("first", "second", "rotation", "distance"),
    [
        ("femurs/C02RFE.stl", "femurs/C24RFE.stl", turn(-130, 40, 100), 0.01),
        ("hands/hand-0.vtk", "hands/hand-4.vtk", turn(0, 0, 200)[:2, :2], 0.03),
    ],
)
def test_scans_align_under_any_rotation(data, first, second, rotation, distance):
    x, y = (read_shape(data / name).points[:, : len(rotation)] for name in (first, second))
    lying, turned = align(x, y), align(x, y[::-2] @ rotation.T / 1000)
    assert KDTree(y).query(lying(x))[0].mean() < distance * np.ptp(y, axis=0).max()
    assert angle(turned.rotation @ (rotation @ lying.rotation).T) < 3


@pytest.mark.parametrize(("target", "message"), [(np.ones((5, 3)), "two different"), (np.eye(2), "is 2D")])
def test_bad_input(target, message):
    with pytest.raises(InputError, match=message):
        align(ball(50), target)
