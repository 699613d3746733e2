"""Our node orders, held against gmsh's and VTK's own tables."""

import numpy as np
import pytest

from dolfinx_grr.io import msh
from dolfinx_grr.io.elements import Element

pytestmark = pytest.mark.serial


def test_gmsh_order():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        properties = {code: gmsh.model.mesh.getElementProperties(code) for code in msh._ELEMENTS if code != 15}
    finally:
        gmsh.finalize()
    for code, (_, dim, degree, size, nodes, _) in properties.items():
        nodes = nodes.reshape(size, dim)
        lattice = degree * (nodes - nodes.min()) / np.ptp(nodes)
        np.testing.assert_allclose(msh._ELEMENTS[code].lattice(), lattice, atol=1e-12)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_vtk_order(kind, degree):
    from vtkmodules import vtkCommonDataModel

    element = Element(kind, degree)
    cell = getattr(vtkCommonDataModel, "vtkLagrange" + kind.replace("tetrahedron", "tetra").capitalize())()
    cell.GetPointIds().SetNumberOfIds(element.size)
    cell.GetPoints().SetNumberOfPoints(element.size)
    if kind in ("quadrilateral", "hexahedron"):
        cell.SetUniformOrderFromNumPoints(element.size)
    cell.Initialize()
    nodes = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, : element.dim]
    np.testing.assert_allclose(element.lattice("vtk"), degree * nodes, atol=1e-6)
