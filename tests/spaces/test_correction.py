"""The local correction: exact at its nodes, linear, short in reach, and within its proven bounds."""

import numpy as np
import pytest

from dolfinx_grr.spaces.correction import Correction, Interpolant

pytestmark = pytest.mark.serial
WIDTH = 0.05


@pytest.fixture(params=[2, 3])
def correction(request):
    """On a sphere whose nodes cluster over five decades, with one node twice."""
    rng, dim = np.random.default_rng(0), request.param
    nodes = rng.normal(size=(800, dim)) * np.geomspace(1e-5, 3, 800)[:, None] + np.eye(dim)[0]
    nodes = (nodes / np.linalg.norm(nodes, axis=1, keepdims=True))[[0, *range(800)]] / 2
    return Correction(Interpolant(nodes, WIDTH), 1e-4 * np.sin(20 * nodes))


def probes(correction):
    nodes = correction.interpolant.nodes.repeat(20, axis=0)
    rng = np.random.default_rng(1)
    return nodes + rng.normal(size=nodes.shape) * 10 ** rng.uniform(-6, -1, (len(nodes), 1))


def test_it_is_exact_at_the_nodes_and_zero_far_away(correction):
    nodes = correction.interpolant.nodes
    assert np.abs(correction(nodes) - correction.values).max() < 1e-17
    assert not correction(nodes * (1 + 7 * WIDTH)).any()


def test_the_derivatives_are_those_of_the_values(correction):
    points = probes(correction)[-4000:]
    for axis, step in enumerate(1e-9 * np.eye(points.shape[1])):
        difference = (correction(points + step) - correction(points - step)) / 2e-9
        assert correction(points, axis) == pytest.approx(difference, abs=1e-5)


def test_the_table_and_the_adjoint(correction):
    grids, points = correction.interpolant, probes(correction)
    table, forces = grids.tabulate(points), np.random.default_rng(2).normal(size=points.shape)
    assert table @ grids.coefficients(correction.values) == pytest.approx(correction(points), abs=1e-17)
    work = np.vdot(grids.adjoint(table.T @ forces), correction.values)
    assert work == pytest.approx(np.vdot(forces, correction(points)), rel=1e-10)


def test_the_ranges_of_the_gradient_hold_and_close_in(correction):
    points, rng = probes(correction), np.random.default_rng(3)
    gradients = np.array([correction(points, axis).T for axis in range(points.shape[1])])
    below, above = rng.random((2, *points.shape)) * 10 ** rng.uniform(-8, 1, (len(points), 1))
    low, high = correction.bounds.on(points - below, points + above)
    assert (low <= gradients).all() and (gradients <= high).all()
    assert (np.abs(gradients).max(axis=2) <= correction.bounds.everywhere).all()
    assert correction.bounds.everywhere.max() < 0.1
    low, high = correction.bounds.on(points, points)
    assert (high - low).max() < 1e-9
