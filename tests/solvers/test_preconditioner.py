"""The compiled splines and their skyline factor, against the sparse matrices that they stand for."""

import numpy as np
import pytest
from scipy import sparse

import dolfinx_grr as grr
from dolfinx_grr.registration.walls.conditions import Conditions
from dolfinx_grr.solvers.cholesky import solve
from dolfinx_grr.solvers.penalty import Misfit
from dolfinx_grr.solvers.spline_metric import SplineFactor, SplineMetric
from dolfinx_grr.spaces.table import CombinedTable

pytestmark = pytest.mark.serial
SPACES = pytest.mark.parametrize(("cells", "degree"), [((30, 7), 3), ((5, 9), 2), ((3, 8, 4), 3), ((2, 3, 2), 4)])


def setup(cells, degree):
    dim, rng = len(cells), np.random.default_rng(0)
    space = grr.SplineSpace(grr.Box((0,) * dim, (1, 2, 3)[:dim]), cells, degree, "slip")
    roots = rng.normal(size=(200, dim, dim))
    return space, rng.uniform(-0.1, 1.1, (200, dim)) * space.box.upper, roots @ roots.mT, rng.normal(size=space.size)


def metric_of(space, table, weights, isotropic=False):
    metric = SplineMetric(space, isotropic, 1.0)
    metric.add_points(table, weights)
    return metric


def factor_of(metric, functions=None):
    return SplineFactor(metric.space.size, metric.systems(functions))


@SPACES
def test_the_table_is_its_matrix(cells, degree):
    space, points, _, a = setup(cells, degree)
    table = space.tabulate(points)
    assert table.apply(a).ravel() == pytest.approx(table.matrix @ a, abs=1e-13)
    assert table.adjoint(points) == pytest.approx(points.ravel() @ table.matrix, abs=1e-12)
    assert space.apply_h2(a) == pytest.approx(space.h2 @ a, rel=1e-10, abs=1e-10)


@SPACES
@pytest.mark.parametrize("isotropic", [False, True])
def test_the_factor_inverts_the_matrix(cells, degree, isotropic):
    space, points, weights, a = setup(cells, degree)
    table = space.tabulate(points)
    data = Misfit(table, points, weights).metric(isotropic)
    matrix = space.h2 + (space.restrict(data) if isotropic else data)
    assert solve(factor_of(metric_of(space, table, weights, isotropic)), matrix @ a) == pytest.approx(a, abs=1e-7)


def test_far_points_that_are_coupled_are_reordered():
    space, points, weights, a = setup((30, 7), 3)
    points[:100, 0], points[100:, 0] = 0.01, 0.99
    pairs = Conditions.periodic(np.arange(100), np.arange(100, 200), np.array([[0.6, -0.8], [0.8, 0.6]])).matrix(200)
    table = CombinedTable(sparse.vstack([pairs, sparse.eye_array(400)], format="csr"), space.tabulate(points), 2)
    weights = weights[np.arange(300) % 200]
    matrix = space.h2 + Misfit(table, np.zeros((300, 2)), weights).metric(False)
    assert solve(factor_of(metric := metric_of(space, table, weights)), matrix @ a) == pytest.approx(a, abs=1e-7)
    assert metric.systems()[0].operations < space.size**3 / 3 / 4  # a quarter of a dense factor's


def test_a_factor_on_some_functions_leaves_the_others_alone():
    space, points, weights, a = setup((3, 8, 4), 3)
    chosen = np.arange(space.basis.size) % 5 > 0
    moved = np.isin(np.arange(space.size), space.unknowns[chosen])
    table, a = space.tabulate(points), a * moved
    matrix = space.h2 + Misfit(table, points, weights).metric(False)
    assert solve(factor_of(metric_of(space, table, weights), chosen), matrix @ a) == pytest.approx(a, abs=1e-7)
