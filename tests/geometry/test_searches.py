"""The compiled searches against tables of all pairs, and against SciPy."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.graph import connect, joints
from dolfinx_grr.geometry.nearest import PointTree

pytestmark = pytest.mark.serial

CLOUDS = {
    "one": lambda rng: rng.random((1, 3)),
    "random": lambda rng: rng.random((700, 7)),
    "ties": lambda rng: rng.integers(6, size=(700, 2)).astype(float),
    "copies": lambda rng: np.ones((300, 3)),
    "halvings": lambda rng: 0.5 ** np.arange(480.0)[:, None] * [1, 0],
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("bound", [np.inf, 1.0])
def test_the_nearest_points_come_by_distance_and_then_by_index(name, bound):
    points = CLOUDS[name](np.random.default_rng(0))
    queries = np.vstack([points[::5], points[::7] + 0.5])
    table = np.pad(cdist(queries, points, "sqeuclidean"), [(0, 0), (0, 12)], constant_values=np.inf)
    table[table >= bound**2] = np.inf
    order = np.argsort(table, axis=1, kind="stable")[:, :12]
    expected = np.sqrt(np.take_along_axis(table, order, axis=1))
    distance, index = PointTree(points).query(queries, 12, distance_upper_bound=bound)
    np.testing.assert_allclose(distance, expected, rtol=1e-14)
    np.testing.assert_array_equal(index, np.where(np.isinf(expected), len(points), order))
    np.testing.assert_array_equal(PointTree(points).query(queries, [2, 5], bound)[1], index[:, [1, 4]])


def test_a_search_refuses_what_it_could_not_answer():
    with pytest.raises(ValueError, match="finite"):
        PointTree(np.eye(3)).query(np.full((1, 3), np.nan))
    with pytest.raises(ValueError, match="shape"):
        PointTree(np.eye(3)).query(np.eye(2))
    with pytest.raises(ValueError, match="graph"):
        connect(2, np.array([0]), np.array([2]))


def test_a_sweep_keeps_a_point_unless_an_earlier_one_that_it_kept_is_near():
    points = np.random.default_rng(0).random((600, 3))
    kept = PointTree(points).spaced(0.15)
    covered = ((cdist(points, points[kept]) <= 0.15) & (kept < np.arange(600)[:, None])).any(axis=1)
    np.testing.assert_array_equal(np.flatnonzero(~covered), kept)


@pytest.mark.parametrize("count", [0, 1, 9, 1500])
@pytest.mark.parametrize("size", [1, 3])
def test_each_pair_of_boxes_that_touch_is_in_just_one_share(count, size):
    rng = np.random.default_rng(count)
    lower = rng.integers(4, size=(3, count)) ** 3 + rng.integers(4, size=(3, count)) ** 2.0
    upper = lower + rng.integers(9, size=(3, count))
    below = (lower[:, :, None] <= upper[:, None]).all(axis=0)
    tree = BoxTree(lower, upper)
    pairs = np.sort(np.hstack([tree.overlaps(rank, size) for rank in range(size)]), axis=0)
    np.testing.assert_array_equal(np.sort(pairs[0] * count + pairs[1]), np.flatnonzero(np.triu(below & below.T, 1)))
    query, box = tree.meeting(lower, upper)
    np.testing.assert_array_equal(np.sort(query * count + box), np.flatnonzero(below & below.T))


def test_components_are_numbered_as_by_scipy():
    first, second = np.random.default_rng(0).integers(500, size=(2, 350))
    graph = coo_array((np.ones(350), (first, second)), shape=(500, 500))
    np.testing.assert_array_equal(connect(500, first, second), connected_components(graph, directed=False)[1])


def test_an_edge_of_three_triangles_is_neither_a_joint_nor_a_rim():
    pairs, single = joints(np.array([[0, 1, 2], [1, 0, 3], [0, 1, 4], [2, 1, 5]]))
    assert pairs.tolist() == [[1, 9]]
    assert np.flatnonzero(~single).tolist() == [0, 1, 3, 6, 9]
