"""The named parts and the faces of a target, from meshes, surfaces and CAD models."""

import numpy as np
import pytest

from dolfinx_grr import Shape, examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_shape
from dolfinx_grr.shape import as_shape

pytestmark = pytest.mark.serial


def measure(shape, rows=slice(None)):
    x = shape.points[shape.facets[rows]]
    edges = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)).clip(0)).sum() / (shape.dim - 1)


def measures(shape):
    return {name: round(measure(shape, rows), 9) for name, rows in shape.parts.items()}


@pytest.fixture
def gmsh():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.mark.parametrize("suffix", [".msh", ".su2", ".vtu", ".vtk", ".xdmf", ".inp", ".med"])
def test_the_groups_of_a_mesh_are_its_parts(tmp_path, suffix):
    examples.write_mesh("square_with_hole", tmp_path / f"mesh{suffix}", 0.3)
    assert measures(read_shape(tmp_path / f"mesh{suffix}")) == {"walls": 4, "hole": 0.8}


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tagged_interface_is_a_part_and_is_marked_inner(tmp_path, gmsh, dim):
    occ = gmsh.model.occ
    halves = [occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1) for x in (0, 1)]
    occ.removeAllDuplicates()
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, halves)
    for name, x in (("left", 0), ("joint", 1)):
        found = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
        gmsh.model.addPhysicalGroup(dim - 1, [tag for _, tag in found], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(tmp_path / "two.msh"))
    shape = read_shape(tmp_path / "two.msh")
    assert measures(shape) == {"left": 1, "joint": 1}
    assert np.array_equal(np.flatnonzero(shape.inner), shape.parts["joint"])
    assert measures(shape.outer()) == {"left": 1} and measure(shape.outer()) == pytest.approx(4 * dim - 2)


def test_obj_groups_and_stl_solids(tmp_path):
    corners = ["0 0 0", "2 0 0", "0 1 0", "0 0 3"]
    faces = {"Floor": [(1, 2, 3)], "Walls": [(1, 2, 4), (1, 3, 4)]}
    obj = [f"v {x}" for x in corners] + ["o corner"]
    stl = []
    for name, listed in faces.items():
        obj += [f"g {name} both", *("f {} {} {}".format(*face) for face in listed)]
        loops = ["".join(f"vertex {corners[i - 1]}\n" for i in face) for face in listed]
        stl += [f"solid {name}", *(f"facet normal 0 0 0\nouter loop\n{x}endloop\nendfacet" for x in loops), "endsolid"]
    (tmp_path / "a.obj").write_text("\n".join(obj))
    (tmp_path / "a.stl").write_text("\n".join(stl))
    assert measures(read_shape(tmp_path / "a.obj")) == {"Floor": 1, "both": 5.5, "Walls": 4.5}
    assert measures(read_shape(tmp_path / "a.stl")) == {"Floor": 1, "Walls": 4.5}


@pytest.mark.parametrize("z", [0, 2.5])
def test_a_flat_surface_is_an_outline_in_2d_and_a_face_in_3d(tmp_path, z):
    (tmp_path / "a.obj").write_text(f"v 0 0 {z}\nv 3 0 {z}\nv 3 1 {z}\nv 0 1 {z}\nf 1 2 3 4\n")
    shape = read_shape(tmp_path / "a.obj")
    assert measure(as_shape(shape, 2)) == pytest.approx(8) and measure(as_shape(shape, 3)) == pytest.approx(3)
    np.savetxt(tmp_path / "a.txt", as_shape(shape, 3).points)
    assert [as_shape(read_shape(tmp_path / "a.txt"), dim).dim for dim in (2, 3)] == [2, 3]


def test_parts_and_faces_must_fit_the_facets():
    for wrong in ({"parts": {"a": [1]}}, {"faces": [1, 2]}):
        with pytest.raises(InputError, match="1 facets"):
            Shape(np.eye(3), np.array([[0, 1, 2]]), **wrong)


@pytest.mark.parametrize("suffix", [".step", ".iges"])
def test_a_cad_model_is_closed_and_keeps_its_faces(tmp_path, gmsh, suffix):
    gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 3, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path := tmp_path / f"rod{suffix}"))
    text = path.read_text()
    for name in ("side", "cap", "cap"):
        text = text.replace("ADVANCED_FACE('',", f"ADVANCED_FACE('{name}',", 1)
    path.write_text(text)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    shape = read_shape(path)
    assert gmsh.option.getNumber("Mesh.ElementOrder") == 2 and len(gmsh.model.getEntities(3)) == 1
    assert len(shape.points) - len(shape.facets) / 2 == 2
    areas = sorted(measure(shape, shape.faces == face) / np.pi for face in np.unique(shape.faces))
    assert areas == pytest.approx([1, 1, 6], rel=2e-3)
    expected = {"side": 6 * np.pi, "cap": 2 * np.pi} if suffix == ".step" else {}
    assert measures(shape) == pytest.approx(expected, rel=2e-3)
    path.write_text(text[: len(text) // 2])
    with pytest.raises(InputError, match="cut off"):
        read_shape(path)


def test_inner_facets_may_be_marked_by_ones():
    shape = Shape([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1), (1, 2), (0, 2), (2, 3), (3, 0)], inner=[0, 0, 1, 0, 0])
    assert shape.outer().facets.tolist() == [[0, 1], [1, 2], [2, 3], [3, 0]]
