"""Our node orders, held against gmsh's and VTK's own tables."""

import numpy as np
import pytest

from dolfinx_grr.io.elements import GMSH_CODES, Element

pytestmark = pytest.mark.serial


def test_gmsh_order():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        # gmsh writes prisms of order 3 and more, but cannot describe them.
        known = {e: code for e, code in GMSH_CODES.items() if e.dim and (e.kind != "prism" or e.degree < 3)}
        properties = {element: gmsh.model.mesh.getElementProperties(code) for element, code in known.items()}
    finally:
        gmsh.finalize()
    for element, (_, dim, degree, size, nodes, _) in properties.items():
        nodes = nodes.reshape(size, dim)
        if element.kind == "pyramid":  # gmsh has the apex over the centre of the base.
            nodes[:, :2] -= nodes[:, 2:]
        lattice = degree * (nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0)
        np.testing.assert_allclose(element.lattice(), lattice, atol=1e-12, err_msg=str(element))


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
