"""Bad input to `register` raises the same InputError on every rank, and changes nothing."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from morphs import SQUARE, facets, on_sphere

import dolfinx_grr as grr
from dolfinx_grr.geometry.partition import partitioner

HOLES = grr.examples.two_hole_points()


@pytest.fixture(scope="module")
def plate():
    return grr.examples.mesh("two_holes", size=0.3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": np.r_[HOLES, [[np.nan, 0]]]}, "NaN or infinite coordinate in row 200"),
        ({"target": np.empty((0, 2))}, "empty"),
        ({"target": np.ones((50, 2))}, "all points of the target are equal"),
        ({"target": on_sphere(50)}, "3D, but the mesh is 2D"),
        ({"target": HOLES.T}, "shape"),
        ({"target": 1e12 * HOLES}, "out of all proportion"),
        ({"target": 1.5 * HOLES}, "passes through a fixed wall"),
        ({"target": 1.5 * HOLES, "source": HOLES}, "passes through a fixed wall"),
        ({"target": HOLES[:100]}, "1 closed outline"),
        ({"target": HOLES, "source": HOLES[1:]}, "199 points, but the target has 200"),
        ({"target": HOLES, "source": 100 * HOLES}, "far outside the mesh"),
        ({"target": HOLES, "landmarks": HOLES[:3]}, "landmarks must be"),
        ({"target": HOLES, "tolerance": 0}, "positive"),
        ({"target": HOLES, "moving": []}, "no facet is moving"),
        ({"target": HOLES, "moving": [10**6]}, "facet indices"),
    ],
)
def test_bad_arguments(plate, arguments, cause):
    before = plate.mesh.geometry.x.copy()
    with pytest.raises(grr.InputError, match=cause):
        grr.register(plate.mesh, **{"moving": plate.facets("holes")} | arguments)
    assert np.array_equal(plate.mesh.geometry.x, before)


def test_facets_cannot_both_move_and_slide(plate):
    with pytest.raises(grr.InputError, match="both moving and sliding"):
        grr.register(plate.mesh, HOLES, moving=plate.facets("holes"), sliding=plate.facets("holes", "walls"))


def test_a_fault_on_one_rank_reaches_all(plate, comm):
    with pytest.raises(grr.InputError, match="NaN"):
        grr.register(plate.mesh, HOLES * (np.nan if comm.rank == comm.size - 1 else 1))
    if comm.size > 1:
        with pytest.raises(grr.InputError, match="differs between the ranks"):
            grr.register(plate.mesh, HOLES + comm.rank)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_folded_reference(comm, cell):
    kind, flat = meshes.CellType[cell], cell in ("triangle", "quadrilateral")
    mesh = meshes.create_unit_square(comm, 6, 6, kind) if flat else meshes.create_unit_cube(comm, 6, 6, 6, kind)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x[np.abs(x - 0.5).max(axis=1) < 1e-9, 0] += 0.2
    with pytest.raises(grr.InputError, match="already folded"):
        grr.register(mesh, SQUARE if flat else on_sphere(100))


def test_a_surface_mesh(comm):
    cells, x = np.array([[0, 1, 2]])[: comm.rank == 0], np.eye(3)[: 3 * (comm.rank == 0)]
    mesh = meshes.create_mesh(
        comm, cells, ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))), x, partitioner(comm)
    )
    with pytest.raises(grr.InputError, match="a surface mesh in 3D"):
        grr.register(mesh, on_sphere(100))


def test_a_lid_pushed_through_the_floor(comm):
    mesh, x = meshes.create_unit_square(comm, 6, 6), np.linspace(0, 1, 80)
    with pytest.raises(grr.InputError, match="passes through a fixed wall"):
        grr.register(mesh, np.c_[x, 1 - 1.2 * np.sin(np.pi * x)], moving=facets(mesh, lambda x: x[1] > 0.999))


@pytest.mark.serial
def test_another_number_of_bodies(comm):
    with pytest.raises(grr.InputError, match="2 closed pieces, but the moving boundary has 1"):
        grr.register(meshes.create_unit_cube(comm, 2, 2, 2), np.r_[on_sphere(1600), on_sphere(1600, 1) + 3])
