"""A boundary that lies on its target, or near it after an earlier fit, is paired with its closest points."""

import numpy as np
import pytest

from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.problem import MatchProblem, Part
from dolfinx_grr.shape import OrientedShape, Shape

pytestmark = pytest.mark.serial
NO_LANDMARKS = np.empty((0, 2)), np.empty((0, 2))


def matcher_of(wall, points, free, start=None):
    part = Part(np.arange(len(wall.facets)), Shape(points))
    return PlanarMatcher(MatchProblem(wall, [part], NO_LANDMARKS, free, start=start))


def outline(name):
    angle = 2 * np.pi * np.arange(120) / 120
    if name == "airfoil":
        z = -0.08 + 0.05j + (1.08 - 0.05j) * np.exp(1j * angle)
        z = (z + 1 / z) / 4
    else:
        z = np.exp(1j * angle) * (0.5 if name == "circle" else 0.5 / np.maximum(abs(np.cos(angle)), abs(np.sin(angle))))
    return OrientedShape(
        np.column_stack([z.real, z.imag]), np.column_stack([np.arange(120), np.roll(np.arange(120), -1)])
    )


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("name", ["airfoil", "circle", "square"])
def test_each_node_is_its_own_partner_on_its_own_boundary(name, free):
    wall = outline(name)
    matcher = matcher_of(wall, np.random.default_rng(0).permutation(wall.points), free)
    first = matcher.first()
    assert np.abs(matcher.placement(first.target) - first.source).max() < 1e-12


def test_matches_and_pose_carry_on_from_an_earlier_fit():
    def turned(points):
        return 1.2 * points @ np.array([[np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)]]) + 3

    wall = outline("circle")
    matcher = matcher_of(wall, turned(wall.points), True, turned)
    first = matcher.first()
    assert np.abs(matcher.placement(first.target) - turned(first.source)).max() < 1e-12
