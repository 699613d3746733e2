"""A few of the public shapes. benchmarks/bench_shapes.py runs them all."""

import numpy as np
import pytest
from morphs import least_quality, nodes, to_lines

import dolfinx_grr as grr
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.matching.planar.chains import chains

pytestmark = pytest.mark.serial


def outline(mesh, facets=None):
    boundary = gather_boundary(mesh, facets)
    return chains(boundary.points, boundary.facets)[0].points


@pytest.mark.parametrize(
    ("name", "shuffled", "gap"), [("s1223", False, 0), ("sd7037", True, 0), ("naca4412", False, 0.0026)]
)
def test_airfoils(data, name, shuffled, gap):
    loaded = grr.io.read_mesh(data / "meshes" / "mesh_NACA0012_inv.su2")
    mesh, airfoil, far = loaded.mesh, loaded.facets("airfoil"), nodes(loaded.mesh, loaded.facets("farfield"))
    shape = grr.io.read_shape(data / "airfoils" / "aerosandbox" / f"{name}.dat")
    map = grr.register(
        mesh, np.random.default_rng(0).permutation(shape.points) if shuffled else shape, moving=airfoil
    ).map
    moved = map(outline(mesh, airfoil))
    assert to_lines(shape.points, moved).max() <= 3e-4 + gap / 2
    assert to_lines(moved, shape.points).max() <= 5e-3 + gap / 2
    assert least_quality(mesh, map) >= 0.1 and np.abs(map(far) - far).max() < 1e-12


def test_a_hand_whose_thumb_has_moved_far(data):
    mesh, shape = (
        grr.io.read_mesh(data / "hands" / "reference.msh").mesh,
        grr.io.read_shape(data / "hands" / "hand-1.vtk"),
    )
    map = grr.register(mesh, np.random.default_rng(0).permutation(shape.points)[:800]).map
    moved, limit = map(outline(mesh)), 0.01 * np.ptp(shape.points, axis=0).max()
    assert to_lines(shape.points, moved).max() <= limit
    assert np.linalg.norm(moved[:, None] - shape.points, axis=2).min(axis=1).max() <= limit
    assert least_quality(mesh, map) >= 0.15
