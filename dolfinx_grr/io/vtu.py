"""VTK's formats, through VTK itself: meshes in .vtu and .vtk, and surfaces in those and in .vtp."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element, element_with, from_vtk, to_vtk
from dolfinx_grr.io.polygons import triangulate
from dolfinx_grr.io.raw_mesh import Block, RawMesh, cell_tags, in_space, ragged
from dolfinx_grr.io.tags import with_cell_arrays
from dolfinx_grr.io.vtk_files import load, save

# VTK's cell types of degree 1, of degree 2, and of any degree.
_CODES = {
    "point": (1,),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
    "prism": (13, 32),
    "pyramid": (14,),
}
_INCOMPLETE = {"quadrilateral": 23, "hexahedron": 25, "prism": 26, "pyramid": 27}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes} | {c: k for k, c in _INCOMPLETE.items()}
_POLYVERTEX, _POLYLINE, _STRIP, _POLYGON = 2, 4, 6, 7
# Pixels and voxels are quadrilaterals and hexahedra whose corners are listed row by row.
_BOXES = {8: ("quadrilateral", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
# Field data: an array of this prefix and a name holds the tag and the dimension that the name stands for.
_NAME = "tag:"


def holds(element: Element) -> bool:
    return _code(element) is not None


def read(path: Path, as_surface: bool = False) -> RawMesh:
    """Read a grid or polygonal data. Only a surface may have polygons of more than four corners."""
    data = load(path)
    if not (data.IsA("vtkUnstructuredGrid") or data.IsA("vtkPolyData")):
        raise ValueError(f"it holds a {data.GetClassName()}: save it, or its surface, as an unstructured grid")
    if data.GetNumberOfPoints() == 0:
        raise ValueError("it has no list of points")
    points, names, others = in_space(_numpy(data.GetPoints().GetData())), {}, []
    for name, values in _arrays(data.GetFieldData()).items():
        if name.startswith(_NAME) and values.size == 2:
            tag, dim = values.ravel()
            names[int(dim), int(tag)] = name.removeprefix(_NAME)
        else:
            others.append(f"the field data {name}")

    def rewrite(target: Path, moved: Array) -> None:
        copy = data.NewInstance()
        copy.ShallowCopy(data)
        save(target, copy, moved)

    def fields(arrays: Any, count: int) -> dict[str, Array]:
        return {name: v for name, v in _arrays(arrays).items() if len(v) == count and not name.startswith("vtk")}

    mesh = RawMesh(
        points,
        _blocks(points, *_cells(data), as_surface),
        names,
        rewrite if data.IsA("vtkUnstructuredGrid") else None,
        point_data=fields(data.GetPointData(), len(points)),
        extras=tuple(others),
    )
    return with_cell_arrays(mesh, fields(data.GetCellData(), data.GetNumberOfCells()))


def write(path: Path, mesh: RawMesh) -> None:
    """Write the cells and then the tagged facets, edges and points, with their tags in the cell array "tags"."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid

    def add(data: Any, name: str, values: Array) -> None:
        array = numpy_to_vtk(values.reshape(len(values), -1), deep=True)
        array.SetName(re.sub(r'[<>&"]', "_", name))
        data.AddArray(array)

    cells, lower = mesh.cells(), [block for dim in reversed(range(mesh.dim)) for block in mesh.tagged(dim)]
    parts = [
        ragged(blocks, [np.c_[np.full(len(b.nodes), _code(b.element)), to_vtk(b.element, b.nodes)] for b in blocks])
        for blocks in filter(None, (cells, lower))
    ]
    codes = np.concatenate([flat[offsets[:-1]] for flat, offsets in parts])
    nodes = np.concatenate([np.delete(flat, offsets[:-1]) for flat, offsets in parts])
    offsets = np.r_[0, np.cumsum(np.concatenate([np.diff(offsets) - 1 for _, offsets in parts]))]
    connectivity, grid = vtkCellArray(), vtkUnstructuredGrid()
    connectivity.SetData(*(numpy_to_vtkIdTypeArray(array.astype(np.int64), deep=True) for array in (offsets, nodes)))
    grid.SetCells(numpy_to_vtk(codes.astype(np.uint8), deep=True), connectivity)
    count, tags = sum(len(block.nodes) for block in cells), cell_tags(cells)
    if tags is not None or lower:
        every = [np.zeros(count) if tags is None else tags, *(np.asarray(block.tags) for block in lower)]
        add(grid.GetCellData(), "tags", np.concatenate(every).astype(np.int32))
    for name, values in mesh.cell_data.items():
        padding = np.zeros((len(codes) - count, *values.shape[1:]), values.dtype)
        add(grid.GetCellData(), "tags_" if name == "tags" else name, np.concatenate([values, padding]))
    for (dim, tag), name in mesh.names.items():
        add(grid.GetFieldData(), _NAME + name, np.array([tag, dim], np.int32))
    for name, values in mesh.point_data.items():
        add(grid.GetPointData(), name, values)
        if values.shape[1:] == (3,):
            grid.GetPointData().SetActiveVectors(name)
    save(path, grid, mesh.points)


def _code(element: Element) -> int | None:
    codes, index = _CODES[element.kind], min(element.degree, 3) - 1
    return _INCOMPLETE[element.kind] if element.incomplete else codes[index] if index < len(codes) else None


def _numpy(array: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array)


def _arrays(data: Any) -> dict[str, Array]:
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {a.GetName() or "": _numpy(a) for a in arrays if a is not None and not a.IsA("vtkBitArray")}


def _cells(data: Any) -> tuple[Array, Array, Array]:
    """The type of each cell, its number of nodes, and all their nodes, flat."""
    if data.GetNumberOfCells() == 0:
        return np.empty(0, int), np.empty(0, int), np.empty(0, int)
    is_grid = data.IsA("vtkUnstructuredGrid")
    lists = [data.GetCells()] if is_grid else [data.GetVerts(), data.GetLines(), data.GetPolys(), data.GetStrips()]
    if not all(cells.IsValid() for cells in lists):
        raise ValueError("its list of cells is damaged")
    sizes = [np.diff(_numpy(cells.GetOffsetsArray())) for cells in lists]
    types = [_POLYVERTEX, _POLYLINE, _POLYGON, _STRIP]
    codes = _numpy(data.GetCellTypes()) if is_grid else np.repeat(types, [len(part) for part in sizes])
    flat = np.concatenate([_numpy(cells.GetConnectivityArray()) for cells in lists])
    return codes, np.concatenate(sizes).astype(int), flat.astype(np.int64)


def _blocks(points: Array, codes: Array, sizes: Array, flat: Array, as_surface: bool) -> list[Block]:
    """Blocks whose `positions` are the numbers of VTK's cells."""
    blocks, starts = [], np.cumsum(sizes) - sizes
    for code in np.setdiff1d(codes, [_POLYVERTEX]).tolist():
        for size in np.unique(sizes[codes == code]).tolist():
            rows = np.flatnonzero((codes == code) & (sizes == size))
            nodes = flat[starts[rows, None] + np.arange(size)]
            if code in (_POLYLINE, _STRIP):
                element = Element("interval" if code == _POLYLINE else "triangle")
                windows = np.arange(max(size - element.size + 1, 0))[:, None] + np.arange(element.size)
                blocks.append(
                    Block(element, nodes[:, windows].reshape(-1, element.size), None, rows.repeat(len(windows)))
                )
            elif code == _POLYGON and size > 4 and as_surface:
                triangles = triangulate(points, nodes.ravel(), sizes[rows])
                blocks.append(Block(triangles.element, triangles.nodes, positions=rows[triangles.positions]))
            elif code == _POLYGON and size <= 4:
                if size > 2:
                    blocks.append(Block(Element("triangle" if size == 3 else "quadrilateral"), nodes, positions=rows))
            elif code in _BOXES:
                blocks.append(Block(Element(_BOXES[code][0]), nodes[:, _BOXES[code][1]], positions=rows))
            elif code in _KINDS and holds(element := element_with(_KINDS[code], size)):
                blocks.append(Block(element, from_vtk(element, nodes), positions=rows))
            else:
                cells = {_POLYGON: "polygons", 42: "polyhedra"}.get(code, f"cells of VTK's type {code}")
                raise ValueError(f"it has {cells}, which are not supported: split them into simplices")
    return blocks
