"""`register` in space."""

import numpy as np
import pytest
from dolfinx import mesh as meshes
from morphs import facets, gradients, nodes, on_sphere
from scipy.spatial.transform import Rotation

import dolfinx_grr as grr

AXES, BEND = np.array([1.4, 0.9, 0.7]), 0.25


def on_cube(count):
    rng = np.random.default_rng(0)
    points = rng.random((count, 3))
    points[np.arange(count), rng.integers(0, 3, count)] = rng.integers(0, 2, count)
    return points


@pytest.mark.serial
def test_a_ball_goes_onto_a_sparse_cloud_of_a_bent_ellipsoid():
    mesh = grr.examples.mesh("ball", size=0.3).mesh
    result = grr.register(mesh, grr.examples.bent_ellipsoid(on_sphere(1000), AXES, BEND))
    moved = result.map(nodes(mesh))
    straight = (moved - np.outer(BEND * moved[:, 0] ** 2, (0, 0, 1))) / AXES
    partners = grr.examples.bent_ellipsoid(straight / np.linalg.norm(straight, axis=1, keepdims=True), AXES, BEND)
    assert np.linalg.norm(moved - partners, axis=1).max() < 1e-3 * 2.8
    assert np.linalg.det(gradients(mesh, result.map)).min() > 0


@pytest.mark.serial
def test_corners_and_edges_of_a_cube_find_those_of_a_cloud(comm):
    def warp(p):
        return np.c_[1.4 * p[:, 0] + 0.2 * p[:, 2] ** 2, p[:, 1] * (1 + 0.3 * p[:, 0]), p[:, 2]]

    result = grr.register(meshes.create_unit_cube(comm, 5, 5, 5), warp(on_cube(4000)))
    corners, t = np.indices((2, 2, 2)).reshape(3, -1).T, np.linspace(0, 1, 6)
    assert np.abs(result.map(corners) - warp(corners)).max() < 5e-3
    assert np.abs(result.map(np.c_[t, 0 * t, 0 * t])[:, 1:]).max() < 2e-3


def test_the_lid_of_hexahedra_moves_between_sliding_walls(comm):
    def height(p):
        return 1.2 + 0.1 * np.cos(np.pi * p[:, 0]) * np.cos(np.pi * p[:, 1])

    mesh, plan = (
        meshes.create_unit_cube(comm, 4, 4, 4, meshes.CellType.hexahedron),
        np.random.default_rng(0).random((1500, 2)),
    )
    top = facets(mesh, lambda x: x[2] > 0.999)
    sides = np.concatenate([facets(mesh, lambda x, k=k: np.abs(x[k] - 0.5) > 0.499) for k in (0, 1)])
    before = nodes(mesh)
    grr.register(mesh, np.c_[plan, height(plan)], moving=top, sliding=sides).map.deform(mesh)
    after, lid = nodes(mesh), nodes(mesh, top)
    assert np.abs(lid[:, 2] - height(lid)).max() < 1e-3
    held = np.c_[np.abs(before[:, :2] - 0.5) > 0.499, np.zeros(len(before), bool)] | (before[:, 2:] == 0)
    assert np.abs(after - before)[held].max() < 1e-13


def test_matched_points_may_turn_and_scale_the_whole_mesh(comm):
    mesh, source = meshes.create_unit_cube(comm, 3, 3, 3), on_cube(200)
    target = 50 * Rotation.from_rotvec([2, 1, 1.5]).apply(source + 0.1 * source[:, ::-1] ** 2) + 1e3
    result = grr.register(mesh, target, source=source)
    assert np.abs(result.map(source) - target).max() < 50 * 5e-4
    assert np.abs(result.map.inverse(result.map(source)) - source).max() < 1e-9 and result.report.certified
