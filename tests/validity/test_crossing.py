"""Self-intersections against a linear feasibility problem."""

import itertools

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from dolfinx_grr.validity.crossing import crossings

pytestmark = pytest.mark.serial


def meet(points, first, second):
    """Whether two facets have a common point that is not spanned by their shared corners.

    That is a feasible linear system in unnormalized barycentric weights, those of the unshared corners summing to 1.
    """
    own = [[corner not in other for corner in facet] for facet, other in ((first, second), (second, first))]
    homogeneous = np.c_[points, np.ones(len(points))]
    matrix = np.c_[np.r_[homogeneous[first], -homogeneous[second]], np.ravel(own)].T
    right = np.eye(len(matrix))[-1]
    return np.linalg.norm(matrix @ nnls(matrix, right, maxiter=200)[0] - right) < 1e-8


@pytest.mark.parametrize(("dim", "flat"), [(2, False), (3, False), (3, True)])
def test_facets_on_a_lattice_where_most_pairs_are_degenerate(dim, flat):
    rng = np.random.default_rng(dim)
    points = rng.permutation(np.indices([4, 4, 1 if flat else 3][:dim]).reshape(dim, -1).T)[:14].astype(float)
    facets = np.array(list(itertools.combinations(range(14), dim)))
    facets = facets[np.linalg.matrix_rank(points[facets[:, 1:]] - points[facets[:, :1]]) == dim - 1]
    facets = rng.permuted(rng.permutation(facets)[:60], axis=1)
    expected = [[i, j] for i, j in itertools.combinations(range(60), 2) if meet(points, facets[i], facets[j])]
    assert 100 < len(expected) < 1600
    assert crossings(points, facets).tolist() == expected
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7] if dim == 3 else [0, 0, 0.7]).as_matrix()[:dim, :dim]
    for scale in (1e-30, 1, 1e30):
        assert crossings(scale * (points @ turn + 5), facets).tolist() == expected
    shares = [crossings(points, facets, (rank, 3)).tolist() for rank in range(3)]
    assert sorted(sum(shares, [])) == expected


def test_a_figure_of_eight_crosses_once_and_a_thin_ellipse_never():
    t = (np.arange(1000) + 0.3) * 2 * np.pi / 1000
    loop = np.c_[np.arange(1000), np.roll(np.arange(1000), -1)]
    assert crossings(np.c_[np.cos(t), np.sin(2 * t)], loop).tolist() == [[249, 749]]
    assert len(crossings(np.c_[np.cos(t), 1e-9 * np.sin(t)], loop)) == 0


def test_a_sphere_crosses_itself_only_once_a_point_is_pushed_through():
    points = np.random.default_rng(0).normal(size=(3000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    facets = ConvexHull(points).simplices
    points[0] *= -0.9
    assert len(crossings(points, facets)) == 0
    points[0] *= 1.5
    pairs = crossings(points, facets)
    assert len(pairs) > 0 and (facets[pairs] == 0).any(axis=(1, 2)).all()
