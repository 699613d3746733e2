"""The map, and what it does to meshes and files."""

import pickle
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.spatial.transform import Rotation

import dolfinx_grr as grr
from dolfinx_grr.geometry.frame import Frame


def random_map(dim, strength=0.02, kind=grr.SplineSpace, boundary="free"):
    """In a turned frame whose box holds the unit square or cube."""
    space = kind(grr.Box((-1,) * dim, (1,) * dim), 4, boundary=boundary)
    a = strength * np.random.default_rng(dim).normal(size=space.size)
    rotation = Rotation.from_rotvec([0.2 * (dim == 3), 0, 0.5]).as_matrix()[:dim, :dim]
    return grr.Map(space.basis, space.expand(a), Frame(np.full(dim, 0.5), 0.9, rotation))


def unit_mesh(comm, cell):
    kind = meshes.CellType[cell]
    flat = cell in ("triangle", "quadrilateral")
    return meshes.create_unit_square(comm, 5, 5, kind) if flat else meshes.create_unit_cube(comm, 3, 3, 3, kind)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boundary", ["free", "slip"])
@pytest.mark.parametrize("kind", [grr.SplineSpace, grr.PolynomialSpace])
def test_gradient_and_inverse_inside_and_outside_the_box(dim, boundary, kind):
    map, x = random_map(dim, 0.02, kind, boundary), np.random.default_rng(0).uniform(-0.6, 1.6, (200, dim))
    differences = np.stack([map(x + 1e-6 * step) - map(x - 1e-6 * step) for step in np.eye(dim)], axis=2) / 2e-6
    assert np.abs(map.gradient(x) - differences).max() < 1e-7
    assert np.abs(map.inverse(map(x)) - x).max() < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_many_points_give_what_few_give(dim):
    map, x = random_map(dim), np.random.default_rng(0).uniform(-0.6, 1.6, (30_000, dim))
    assert np.abs(map(x)[::100] - map(x[::100])).max() < 1e-14


@pytest.mark.serial
def test_points_come_back_in_the_shape_that_they_had():
    map = random_map(2)
    assert map([0.2, 0.3]).shape == (2,) and map(np.empty((0, 2))).shape == (0, 2)
    assert map.gradient([]).shape == (0, 2, 2)
    assert np.array_equal(map([[0.2, 0.3, 0]]), [[*map([0.2, 0.3]), 0]])
    for bad, cause in (([[0.2, 0.3, 0.1]], "3D"), ([[np.nan, 0]], "NaN")):
        with pytest.raises(grr.InputError, match=cause):
            map(bad)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_deform_moves_every_node_and_a_fold_moves_none(comm, cell):
    mesh = unit_mesh(comm, cell)
    dim, before = mesh.topology.dim, mesh.geometry.x.copy()
    with pytest.raises(grr.RegistrationError, match="cells would be inverted"):
        random_map(dim, 1.0).deform(mesh)
    assert np.array_equal(mesh.geometry.x, before)
    random_map(dim).deform(mesh)
    assert np.array_equal(mesh.geometry.x, random_map(dim)(before))


def test_applied_restores_the_mesh_after_an_error(comm):
    mesh, map = unit_mesh(comm, "triangle"), random_map(2)
    before = mesh.geometry.x.copy()
    with pytest.raises(ZeroDivisionError), map.applied(mesh):
        assert np.array_equal(mesh.geometry.x, map(before))
        raise ZeroDivisionError
    assert np.array_equal(mesh.geometry.x, before)


def test_a_second_deform_starts_from_where_the_mesh_lies(comm):
    mesh, map = unit_mesh(comm, "triangle"), random_map(2)
    before = mesh.geometry.x.copy()
    map.deform(mesh)
    map.deform(mesh)
    assert np.array_equal(mesh.geometry.x, map(map(before)))


def test_displacement_is_a_function(comm):
    mesh, map = unit_mesh(comm, "triangle"), random_map(2)
    space = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    x = space.tabulate_dof_coordinates()[:, :2]
    assert np.allclose(map.displacement(space).x.array.reshape(-1, 2), map(x) - x, atol=1e-14)
    with pytest.raises(grr.InputError, match="shape"):
        map.displacement(fem.functionspace(mesh, ("Lagrange", 1)))


@pytest.mark.parametrize("kind", [grr.SplineSpace, grr.PolynomialSpace])
def test_save_and_load(folder, kind):
    map, x = random_map(3, kind=kind), np.random.default_rng(0).random((20, 3))
    map.save(folder / "map.npz")
    assert np.array_equal(grr.Map.load(folder / "map.npz")(x), map(x))


def test_a_file_of_format_2_opens_with_its_correction():
    """The corners and the midpoints of the unit square's sides have partners, which only the correction meets."""
    map = grr.Map.load(Path(__file__).parents[1] / "data" / "map_format_2.npz")
    source = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [0.5, 1], [0, 0.5], [1, 0.5]])
    np.testing.assert_allclose(map(source), source + 0.1 * np.sin(3 * source[:, ::-1]), rtol=0, atol=1e-14)
    stored = [[0.042192704836, 0.032189313082], [0.437758889465, 0.740953587077], [0.539343207425, 1.061663937617]]
    np.testing.assert_allclose(map([[0.03, 0.02], [0.4, 0.7], [0.52, 0.97]]), stored, rtol=0, atol=1e-11)


@pytest.mark.serial
def test_a_damaged_or_newer_file_is_refused(tmp_path):
    random_map(2).save(path := tmp_path / "map.npz", MPI.COMM_SELF)
    arrays = dict(np.load(path))
    changes = {"newer": {"format_version": 99}, "damaged": {"breaks_0": arrays["breaks_0"][::-1]}}
    for cause, change in changes.items():
        np.savez(path, **arrays | change)
        with pytest.raises(grr.InputError, match=cause):
            grr.Map.load(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(grr.InputError, match="damaged"):
        grr.Map.load(path)


@pytest.mark.serial
def test_a_result_can_be_sent_to_another_process():
    mesh, x = unit_mesh(MPI.COMM_SELF, "triangle"), np.random.default_rng(0).random((9, 2))
    result = grr.register(mesh, x + 0.1 * x**2, source=x)
    assert pickle.loads(pickle.dumps(result)).report.as_dict() == result.report.as_dict()


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_sub_mesh_is_registered_certified_and_moved(comm, cell):
    parent = unit_mesh(comm, cell)
    dim = parent.topology.dim
    cells = dolfinx.mesh.locate_entities(parent, dim, lambda x: x[0] < 0.7)
    mesh, x = dolfinx.mesh.create_submesh(parent, dim, cells)[0], np.random.default_rng(0).random((12, dim)) / 2
    result = grr.register(mesh, x + 0.05 * x**2, source=x)
    assert result.report.valid and result.report.certified
    expected = result.map(mesh.geometry.x)
    result.map.deform(mesh)
    assert np.allclose(mesh.geometry.x, expected)
