"""Surfaces, outlines and clouds, written by other libraries."""

import numpy as np
import pytest

from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_shape

pytestmark = pytest.mark.serial

# An octahedron: 6 vertices, 8 faces, and an area of 4√3.
VERTICES = np.r_[np.eye(3), -np.eye(3)]
FACES = np.array([[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)])
KINDS = ["stl", "text.stl", "ply", "text.ply", "obj", "vtk", "text.vtk", "vtp", "text.vtp", "pcd", "text.pcd"]


def area(shape):
    a, b, c = shape.points[shape.facets].swapaxes(0, 1)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def write(folder, kind):
    path, binary = folder / f"shape.{kind}", "text" not in kind
    if path.suffix == ".pcd":
        from pypcd4 import Encoding, PointCloud

        PointCloud.from_xyz_points(VERTICES).save(path, Encoding.BINARY if binary else Encoding.ASCII)
    elif path.suffix in (".vtk", ".vtp"):
        from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML

        surface, points = vtkCommonDataModel.vtkPolyData(), vtkCommonCore.vtkPoints()
        surface.SetPoints(points)
        surface.AllocateEstimate(8, 3)
        for vertex in VERTICES:
            points.InsertNextPoint(vertex)
        for face in FACES.tolist():
            surface.InsertNextCell(vtkCommonDataModel.VTK_TRIANGLE, 3, face)
        if path.suffix == ".vtk":
            writer = vtkIOLegacy.vtkPolyDataWriter(file_type=2 if binary else 1)
        else:
            writer = vtkIOXML.vtkXMLPolyDataWriter(data_mode=2 if binary else 0)
        writer.SetFileName(str(path))
        writer.SetInputData(surface)
        writer.Write()
    else:
        import meshio

        options = {} if kind == "obj" else {"binary": binary}
        meshio.write_points_cells(path, VERTICES, [("triangle", FACES.astype(np.int32))], **options)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_every_format(tmp_path, kind):
    path = write(tmp_path, kind)
    shapes = [read_shape(path)]
    if "text" in kind:
        text = path.read_text()
        for encoding in ("utf-8-sig", "utf-16"):
            path.write_bytes(text.replace("\n", " \r\n").encode(encoding))
            shapes.append(read_shape(path))
    for shape in shapes:
        assert sorted(shape.points.tolist()) == sorted(VERTICES.tolist())
        assert shape.facets is None if "pcd" in kind else area(shape) == pytest.approx(4 * np.sqrt(3))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "obj"])  # OBJ announces no counts.
def test_a_cut_off_file_is_refused_quietly(tmp_path, capfd, kind):
    path = write(tmp_path, kind)
    whole, points = path.read_bytes(), read_shape(path).points
    capfd.readouterr()
    for size in np.linspace(1, 0.99 * len(whole) - 2, 20, dtype=int):
        path.write_bytes(whole[:size])
        try:
            shape = read_shape(path)
        except InputError:
            continue
        # What is left may be a valid file: without its last zeros, or a .vtk cloud that ends after its points.
        assert np.array_equal(shape.points, points), size
        assert path.suffix in (".vtk", ".pcd") if shape.facets is None else len(shape.facets) == 8, size
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("binary", [False, True])
def test_ply_with_faces_of_several_sizes(tmp_path, binary):
    import meshio

    cells = [("triangle", np.int32([[0, 1, 2]])), ("quad", np.int32([[0, 1, 3, 4]]))]
    meshio.write_points_cells(tmp_path / "tent.ply", VERTICES + 5e6 + 0.1, cells, binary=binary)
    shape = read_shape(tmp_path / "tent.ply")
    assert np.array_equal(shape.points, VERTICES[:5] + 5e6 + 0.1) and area(shape) == pytest.approx(2 + np.sqrt(3) / 2)


def test_obj_with_polygons_seams_and_relative_indices(tmp_path):
    path = tmp_path / "roof.obj"
    path.write_text("v 0 0 1\nv 1 0 1\nv 1 1 1\nv 0 1 1\nf 1/1/1 2/1/1 3//1 4\nv 1 0 1\nv 1 1 1\nv 1 0 2\nf -3 -2 -1\n")
    shape = read_shape(path)
    assert len(shape.points) == 5 and area(shape) == pytest.approx(1.5)


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".vtk", ".vtu"])
def test_concave_faces_are_covered_once(tmp_path, suffix):
    """An L of area 3 and a dart of area 1, tilted so that their areas grow by √2."""
    flat = np.array([[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [5, 0], [6, 1], [7, 0], [6, 2]], float)
    cells = [("polygon", np.int32([range(6)])), ("quad", np.int32([range(6, 10)]))]
    import meshio

    meshio.write_points_cells(tmp_path / f"faces{suffix}", flat[:, [0, 1, 1]], cells)
    assert area(read_shape(tmp_path / f"faces{suffix}")) == pytest.approx(4 * np.sqrt(2))


def test_a_planar_surface_or_polyline_is_an_outline(tmp_path):
    path = tmp_path / "square.obj"
    for cells in ("f 1 2 3 4", "l 1 2 3 4 1"):
        path.write_text(f"v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\n{cells}\n")
        shape = read_shape(path)
        assert shape.dim == 2 and sorted(np.sort(shape.facets).tolist()) == [[0, 1], [0, 3], [1, 2], [2, 3]]


def test_published_scans(data):
    sizes = {"bun0.pcd": 397, "milk.pcd": 13704, "cloud.00002.vtk": 24154, "2D_oneBox.csv": 361, "cow.vtp": 2903}
    for path in [*data.glob("clouds/*"), *data.glob("cpd/*/*")]:
        shape = read_shape(path)
        assert len(shape.points) == sizes.get(path.name, len(shape.points))
        assert (shape.facets is not None) == (path.suffix in (".ply", ".obj", ".stl", ".vtp")), path
    for path in [*data.glob("small_bodies/*"), data / "femurs/C02RFE.stl"]:
        shape = read_shape(path)
        assert len(shape.points) - len(shape.facets) / 2 == 2, f"{path} is not a closed sphere"
    hand = read_shape(data / "hands/hand-1.vtk")
    assert hand.points.shape == hand.facets.shape == (1590, 2)
    far = data / "clouds/points_agisoft.xyz"
    assert np.array_equal(read_shape(far).points, np.loadtxt(far)[:, :3])
