import xml.etree.ElementTree as ET

import numpy as np
import pytest
from dolfinx import fem
from pmor.cases import distance, unit_mesh, wavy
from pmor.equations import Channel

from dolfinx_grr import pmor
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import vtk_files

FIRST, SECOND = np.array([[1.5, 0.3], [-0.2, 0.8]]), np.array([[0.7, -0.4], [0.1, 2.0]])


def on_shape(matrix, n, shape=(), **options):
    mesh = unit_mesh(2, n, **options)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ matrix.T
    return fem.Function(fem.functionspace(mesh, ("Lagrange", 2, shape)))


@pytest.mark.parametrize("piola", [False, True])
def test_a_field_moves_between_unlike_meshes_of_two_shapes(piola):
    def field(x):
        return np.array([x[0] * x[1], 1 - x[0] ** 2])

    u, expected, change = (
        on_shape(FIRST, 3, (2,), lopsided=True),
        on_shape(SECOND, 5, (2,)),
        SECOND @ np.linalg.inv(FIRST),
    )
    u.interpolate(field)
    turn = change / np.linalg.det(change) if piola else np.eye(2)
    expected.interpolate(lambda y: turn @ field(np.linalg.solve(change, y[:2])))
    found = pmor.transfer(u, expected.function_space, lambda x: x @ FIRST.T, lambda x: x @ SECOND.T, piola=piola)
    assert distance(found, expected) < 1e-8


def test_a_wrong_map_in_a_transfer_is_refused():
    with pytest.raises(InputError, match="outside the mesh"):
        pmor.transfer(on_shape(FIRST, 6), on_shape(SECOND, 3).function_space, target=lambda x: x @ SECOND.T)


def test_a_trajectory_of_a_mixed_space_is_written_on_its_true_shape(folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    steps = [fem.Function(space) for space in [Channel(3).W] * 2]
    steps[1].sub(0).interpolate(lambda x: x[:2] ** 2)
    steps[1].sub(1).interpolate(lambda x: x[0] - x[1])
    steps[1].x.scatter_forward()
    bent = wavy([1, 1])
    pmor.write_solution(folder / "flow.pvd", bent, steps, names=["velocity", "pressure"], times=[0.5, 1])
    last = ET.parse(folder / "flow.pvd").findall(".//DataSet")[-1]
    grid = vtk_files.load(folder / last.get("file"))
    velocity, pressure = (vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("velocity", "pressure"))
    x = np.sqrt(np.abs(velocity[:, :2]))
    assert (last.get("timestep"), grid.GetNumberOfCells(), grid.GetNumberOfPoints()) == ("1.0", 18, 49)
    np.testing.assert_allclose(vtk_to_numpy(grid.GetPoints().GetData())[:, :2], bent(x), atol=1e-7)
    np.testing.assert_allclose(pressure, x[:, 0] - x[:, 1], atol=1e-7)
    # VTK lists a cell's vertices, and then the middle of each edge from one to the next.
    corners = x[vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(18, 6)]
    np.testing.assert_allclose(corners[:, 3:], (corners[:, :3] + corners[:, [1, 2, 0]]) / 2, atol=1e-7)
    for message, path, map in [("folds", "a.vtu", lambda x: x[:, ::-1]), ("in a .vtu", "a.xdmf", bent)]:
        with pytest.raises(InputError, match=message):
            pmor.write_solution(folder / path, map, steps[0])
    assert not list(folder.glob("a.*"))
