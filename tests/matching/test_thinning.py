import numpy as np
import pytest
from scipy.spatial import KDTree

from dolfinx_grr.arrays import unit
from dolfinx_grr.examples import bent_ellipsoid
from dolfinx_grr.matching.neighbours import strays
from dolfinx_grr.matching.thinning import scatter, thin

pytestmark = pytest.mark.serial


def cloud(count, bias=0.0):
    return bent_ellipsoid(unit(np.random.default_rng(0).normal(size=(count, 3)) + bias))


def test_thinning_evens_out_whatever_the_order_and_units():
    points = cloud(20_000, bias=0.6)
    kept = points[thin(points, 400)]
    gaps = KDTree(kept).query(kept, 2)[0][:, 1]
    assert len(kept) == pytest.approx(400, rel=0.1)
    assert gaps.max() < 2 * gaps.min()
    assert np.array_equal(points[::-1][thin(1e3 * points[::-1] + 5e3, 400)], kept)


def test_scatter_leaves_no_larger_holes_than_chance():
    points = cloud(300_000)
    holes = [KDTree(points[rows]).query(points[::10])[0].max() for rows in (scatter(points, 15_000), slice(15_000))]
    assert holes[0] < 1.3 * holes[1]


def test_strays_are_off_the_surface():
    found = strays(np.concatenate([cloud(2000), 2 * np.random.default_rng(1).normal(size=(60, 3))]))
    assert found[2000:].mean() > 0.85
    assert found[:2000].mean() < 0.01
