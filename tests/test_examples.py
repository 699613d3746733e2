"""The built-in meshes and shapes."""

import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.validity.cells import Cells


@pytest.mark.parametrize("quads", [False, True])
@pytest.mark.parametrize(
    ("name", "size", "volume", "tag", "measure"),
    [
        ("square", 0.2, 1, "top", 1),
        ("square_with_hole", 0.1, 0.96, "hole", 0.8),
        ("two_holes", 0.2, 16 - np.pi / 2, "holes", 2 * np.pi),
        ("ball", 0.45, 4 * np.pi / 3, "surface", 4 * np.pi),
    ],
)
def test_meshes_have_their_volumes_and_tags(comm, name, size, volume, tag, measure, quads):
    file = examples.mesh(name, size, order=2, comm=comm, quads=quads)
    mesh = file.mesh
    assert (mesh.topology.cell_type.name in ("quadrilateral", "hexahedron")) == quads
    assert comm.allreduce(Cells.of(mesh).measures(mesh.geometry.x).sum()) == pytest.approx(volume, rel=2e-3)
    assert gather_boundary(mesh, file.facets(tag)).measures.sum() == pytest.approx(measure, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["cube"], "choose from airfoil, ball, "), (["ball", -1], "positive"), (["ball", 1, 9], "1 to 5")],
)
def test_bad_requests(arguments, cause):
    with pytest.raises(InputError, match=cause):
        examples.mesh(*arguments)


@pytest.mark.serial
def test_a_callers_gmsh_session_survives(tmp_path):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
        examples.write_mesh("square", tmp_path / "square.msh", 0.5)
        assert gmsh.model.getCurrent() == "mine" and gmsh.option.getNumber("Mesh.MeshSizeMax") == 7
    finally:
        gmsh.finalize()


@pytest.mark.serial
def test_the_two_hole_family():
    centres = np.repeat([[-1, 0], [1, 0]], 100, axis=0)
    np.testing.assert_allclose(np.linalg.norm(examples.two_hole_points() - centres, axis=1), 0.5)
    points = examples.two_hole_points([0.2, 0.3, 0, 0.4, 0.1, 0], count=4)
    bump = 2e-3 * (3 * np.pi**2 / 4) ** 2
    np.testing.assert_allclose(points[[0, 1, 4]], [[-0.4, 0], [-1, (1.3 + bump) / 2], [1.7, 0]], atol=1e-15)
    drawn = examples.two_hole_parameters(np.random.default_rng(0)).reshape(2, 3)
    assert (drawn >= [0.1, 0.1, 0]).all() and (drawn <= [0.4, 0.4, np.pi / 4]).all()


@pytest.mark.serial
def test_the_bent_ellipsoid():
    np.testing.assert_allclose(examples.bent_ellipsoid(np.eye(3), (2, 3, 4), 0.5), [[2, 0, 2], [0, 3, 0], [0, 0, 4]])


@pytest.mark.serial
def test_a_naca_airfoil_has_the_camber_and_the_thickness_of_its_digits():
    points = examples.naca_points("2412", 400)
    upper, lower = points[1:200], points[:200:-1]
    middle = (upper + lower) / 2
    np.testing.assert_allclose(middle[middle[:, 1].argmax()], [0.4, 0.02], rtol=0.02)
    assert np.linalg.norm(upper - lower, axis=1).max() == pytest.approx(0.12, rel=1e-3) and (upper > lower)[:, 1].all()
    np.testing.assert_allclose(points[[0, 200]], [[1, 0], [0, 0]], atol=1e-15)
    with pytest.raises(InputError, match="four digits"):
        examples.naca_points(2412)
