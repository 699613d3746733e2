"""VTK's formats, through VTK itself: meshes in .vtu, and surfaces in .vtk and .vtp."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element, element_with, from_vtk, to_vtk
from dolfinx_grr.io.raw_mesh import Block, RawMesh, find_tags, in_space, tagged_block
from dolfinx_grr.io.vtk_files import load, messages, save

# VTK's cell types of degree 1, of degree 2, and of any degree.
_CODES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes} | {23: "quadrilateral", 25: "hexahedron"}
_VERTICES = (1, 2)
_UNSUPPORTED = {4: "polylines", 7: "polygons", 13: "prisms", 14: "pyramids", 42: "polyhedra"}
# Field data: an array of this prefix and a name holds the tag and the dimension that the name stands for.
_NAME = "tag:"


def read(path: Path) -> RawMesh:
    grid = load(path)
    blocks, names = _blocks(grid), {}
    for name, values in _arrays(grid.GetFieldData()).items():
        if name.startswith(_NAME) and values.size == 2:
            tag, dim = values.ravel()
            names[int(dim), int(tag)] = name.removeprefix(_NAME)

    def rewrite(target: Path, moved: Array) -> None:
        copy = grid.NewInstance()
        copy.ShallowCopy(grid)
        save(target, copy, moved)

    return RawMesh(_points(grid), blocks, names, rewrite)


def read_surface(path: Path) -> RawMesh:
    """Read polygons as triangles and polylines as segments, or the cells of a grid."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter

    data = load(path)
    points = _points(data)
    if data.IsA("vtkUnstructuredGrid"):
        return RawMesh(points, _blocks(data))
    if not data.IsA("vtkPolyData"):
        raise ValueError(f"it holds a {data.GetClassName()}: extract its surface, and save that")
    for cells in (data.GetVerts(), data.GetLines(), data.GetPolys(), data.GetStrips()):
        # The filter below trusts these numbers, and would crash on a wrong one.
        RawMesh(points, [Block(Element("point"), vtk_to_numpy(cells.GetConnectivityArray()))])
        if not cells.IsValid():
            raise ValueError("its list of cells is damaged")
    triangulate = vtkTriangleFilter()
    triangulate.SetInputData(data)
    with messages():
        triangulate.Update()
    result = triangulate.GetOutput()
    parts = ((Element("interval"), result.GetLines()), (Element("triangle"), result.GetPolys()))
    return RawMesh(
        points, [Block(e, vtk_to_numpy(c.GetConnectivityArray()).astype(int).reshape(-1, e.size)) for e, c in parts]
    )


def write(path: Path, mesh: RawMesh, point_data: Mapping[str, Array] | None = None) -> None:
    """Write the cells and then the tagged facets, with their tags in the cell array "tags"."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid

    def add(data: Any, name: str, values: Array) -> None:
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        data.AddArray(array)

    blocks = [mesh.cells(), mesh.tagged_facets()]
    counts = [len(block.nodes) for block in blocks]
    codes = [_CODES[block.element.kind][min(block.element.degree, 3) - 1] for block in blocks]
    offsets = np.r_[0, np.cumsum(np.repeat([block.element.size for block in blocks], counts))]
    nodes = np.concatenate([to_vtk(block.element, block.nodes) for block in blocks], axis=None)
    cells, grid = vtkCellArray(), vtkUnstructuredGrid()
    cells.SetData(*(numpy_to_vtkIdTypeArray(array.astype(np.int64), deep=True) for array in (offsets, nodes)))
    grid.SetCells(numpy_to_vtk(np.repeat(codes, counts).astype(np.uint8), deep=True), cells)
    if blocks[0].tags is not None or counts[1]:
        tags = [np.zeros(len(block.nodes)) if block.tags is None else block.tags for block in blocks]
        add(grid.GetCellData(), "tags", np.concatenate(tags).astype(np.int32))
    for (dim, tag), name in mesh.names.items():
        add(grid.GetFieldData(), _NAME + re.sub(r'[<>&"]', "_", name), np.array([tag, dim], np.int32))
    for name, values in (point_data or {}).items():
        add(grid.GetPointData(), name, values)
        grid.GetPointData().SetActiveVectors(name)
    save(path, grid, mesh.points)


def _points(data: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not data.IsA("vtkPointSet") or data.GetNumberOfPoints() == 0:
        raise ValueError("it has no list of points")
    return in_space(vtk_to_numpy(data.GetPoints().GetData()))


def _arrays(data: Any) -> dict[str, Array]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {array.GetName() or "": vtk_to_numpy(array) for array in arrays if array is not None}


def _blocks(grid: Any) -> list[Block]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if grid.GetNumberOfCells() == 0:
        return []
    codes = vtk_to_numpy(grid.GetCellTypes())
    offsets, flat = (
        vtk_to_numpy(a) for a in (grid.GetCells().GetOffsetsArray(), grid.GetCells().GetConnectivityArray())
    )
    tags, sizes, found = find_tags(_arrays(grid.GetCellData())), np.diff(offsets), []
    for code in np.setdiff1d(codes, _VERTICES).tolist():
        if code not in _KINDS:
            cells = _UNSUPPORTED.get(code, f"cells of VTK's type {code}")
            raise ValueError(f"it has {cells}: use one type of triangle, quadrilateral, tetrahedron or hexahedron")
        for size in np.unique(sizes[codes == code]).tolist():
            found.append((element_with(_KINDS[code], size), np.flatnonzero((codes == code) & (sizes == size))))
    top = max((element.dim for element, _ in found), default=0)
    return [
        tagged_block(
            element,
            from_vtk(element, flat[offsets[rows, None] + np.arange(element.size)].astype(np.int64)),
            None if tags is None else tags[rows],
            element.dim < top,
        )
        for element, rows in found
    ]
