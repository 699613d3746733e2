"""XDMF meshes, as DOLFINx and as meshio write them. Neither reads all of what the other writes."""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.io.elements import Element, element_with, from_vtk, to_vtk
from dolfinx_grr.io.parsing import run_of_rows
from dolfinx_grr.io.raw_mesh import Block, RawMesh, find_tags, in_space, set_keys, tagged_block
from dolfinx_grr.io.xdmf_items import Items, load_items, save

_KINDS = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
# The cell types in a "Mixed" topology.
_MIXED = {
    code: Element(kind, degree)
    for kind, codes in {
        "point": (1,),
        "interval": (2, 34),
        "triangle": (4, 36),
        "quadrilateral": (5, 35),
        "tetrahedron": (6, 38),
        "hexahedron": (9, 50),
    }.items()
    for degree, code in enumerate(codes, 1)
}
_OTHER_CELLS = "use one type of triangle, quadrilateral, tetrahedron or hexahedron"


def read(path: Path) -> RawMesh:
    try:
        root = ET.parse(path).getroot()
    except ET.ParseError as error:
        raise ValueError(f"it is cut off, or is not XML: {error}") from None
    data, heavy_files = load_items(root, path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    geometries = root.findall(".//Geometry/DataItem")
    if not grids or not geometries:
        raise ValueError("it has no Grid with a Topology and a Geometry")
    nodes = data[geometries[0]]
    # A time series repeats the geometry. Grids on other nodes are other meshes.
    if any(not np.array_equal(data[item], nodes, equal_nan=True) for item in geometries[1:]):
        raise ValueError("it holds several meshes: save the one to use in a file of its own")
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if "<map " in (information.text or "")
        for entry in ET.fromstring(information.text or "")
    }

    def rewrite(target: Path, moved: Array) -> None:
        tree = copy.deepcopy(root)
        twins = dict(zip(root.iter(), tree.iter(), strict=True))
        items = {twins[item]: values for item, values in data.items()}
        for item in geometries:
            items[twins[item]] = moved[:, : nodes.shape[1]]
            twins[item].attrib.pop("NumberType", None)
            twins[item].attrib.update(DataType="Float", Precision="8")
        save(target, tree, items)

    return RawMesh(in_space(nodes), _blocks(grids, data), names, rewrite, (path.resolve(), *heavy_files))


def write(path: Path, mesh: RawMesh, point_data: Mapping[str, Array] | None = None) -> None:
    """Write the grid "mesh" with its "cell_tags". The grid "facet_tags" lies inside its Information.

    There DOLFINx can still be pointed at it, and meshio, which refuses a second grid, does not look.
    """
    root, data = ET.Element("Xdmf", Version="3.0"), {}

    def add_item(parent: ET.Element, name: str, values: Array) -> None:
        kind, shape = "Float" if values.dtype.kind == "f" else "Int", " ".join(map(str, values.shape))
        attributes = {"DataType": kind, "Precision": str(values.itemsize), "Dimensions": shape, "Format": "HDF"}
        item = ET.SubElement(parent, "DataItem", attributes)
        item.text, data[item] = f":/{name}", values

    def add_grid(parent: ET.Element, name: str, block: Block, tags: str) -> ET.Element:
        element, grid = block.element, ET.SubElement(parent, "Grid", Name=name, GridType="Uniform")
        kind = element.kind.capitalize() if element.dim > 1 else "PolyLine" if element.degree == 1 else "Edge"
        topology = ET.SubElement(grid, "Topology", TopologyType=kind + f"_{element.size}" * (element.degree > 1))
        topology.attrib.update(NumberOfElements=str(len(block.nodes)), NodesPerElement=str(element.size))
        add_item(topology, f"{name}/topology", to_vtk(element, block.nodes))
        geometry = ET.SubElement(grid, "Geometry", GeometryType="XYZ"[: mesh.dim])
        add_item(geometry, "mesh/geometry", mesh.points[:, : mesh.dim])
        if block.tags is not None:
            attribute = ET.SubElement(grid, "Attribute", Name=tags, AttributeType="Scalar", Center="Cell")
            add_item(attribute, f"{name}/tags", block.tags.astype(np.int32))
        return grid

    grid, facets = add_grid(ET.SubElement(root, "Domain"), "mesh", mesh.cells(), "cell_tags"), mesh.tagged_facets()
    for name, values in (point_data or {}).items():
        add_item(ET.SubElement(grid, "Attribute", Name=name, AttributeType="Vector", Center="Node"), name, values)
    if mesh.names or len(facets.nodes):
        information, names = ET.SubElement(grid, "Information", Name="tags", Value=""), ET.Element("main")
        for (dim, tag), name in mesh.names.items():
            ET.SubElement(names, "map", key=name, dim=str(dim)).text = str(tag)
        information.text = ET.tostring(names, encoding="unicode")
        if len(facets.nodes):
            add_grid(information, "facet_tags", facets, "facet_tags")
    save(path, root, data)


def check_output(path: Path, mesh: RawMesh) -> None:
    """Raise an InputError unless the .h5 file beside `path` can be written. DOLFINx allows it no other name."""
    heavy = path.with_suffix(".h5")
    if heavy.resolve() in mesh.files[1:] and path.resolve() != mesh.files[0]:
        raise InputError(f"cannot write {path}: its {heavy.name} holds the data of the input; choose another name")
    if ":" in heavy.name:
        raise InputError(f"cannot write {path}: the name of an XDMF file cannot have a colon")
    check_writable(heavy)


def _blocks(grids: list[ET.Element], data: Items) -> list[Block]:
    found = []
    for grid in grids:
        topology = grid.findall("Topology")[0]
        on_cells = [a for a in grid.findall("Attribute[DataItem]") if a.get("Center") == "Cell"]
        tags = find_tags({a.get("Name", ""): data[a.findall("DataItem")[0]] for a in on_cells})
        parts = _cells(topology, data[topology.findall("DataItem")[0]].astype(np.int64))
        ends = np.cumsum([len(nodes) for _, nodes in parts])
        if tags is not None and len(tags) != ends[-1]:
            raise ValueError(f"it has {len(tags)} tags for {ends[-1]} cells")
        for (element, nodes), end in zip(parts, ends, strict=True):
            found.append((grid, Block(element, nodes, None if tags is None else tags[end - len(nodes) : end])))
    top = max(block.element.dim for _, block in found)
    main = next(grid for grid, block in found if block.element.dim == top)
    blocks = [
        tagged_block(block.element, block.nodes, block.tags, block.element.dim < top) if grid is main else block
        for grid, block in found
        if grid is main or block.element.dim < top
    ]
    # DOLFINx lists the tagged cells once more, in a grid of their own.
    again = [b for grid, b in found if grid is not main and b.element.dim == top and b.tags is not None]
    return [_with_tags(b, again[0]) if again and b.element.dim == top and b.tags is None else b for b in blocks]


def _with_tags(cells: Block, tagged: Block) -> Block:
    keys, wanted = (set_keys(block.nodes[:, : cells.element.corners]) for block in (tagged, cells))
    if len(keys) == 0:
        return cells
    order = np.argsort(keys)
    at = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return Block(cells.element, cells.nodes, np.where(keys[at] == wanted, np.asarray(tagged.tags)[at], 0))


def _cells(topology: ET.Element, nodes: Array) -> list[tuple[Element, Array]]:
    name = topology.get("TopologyType") or topology.get("Type", "")
    if name.lower() != "mixed":
        kind = next((kind for prefix, kind in _KINDS.items() if name.lower().startswith(prefix)), None)
        if kind is None:
            raise ValueError(f"it has cells of type {name!r}: {_OTHER_CELLS}")
        if nodes.ndim == 1:
            nodes = nodes.reshape(int(topology.get("NumberOfElements") or topology.attrib["Dimensions"]), -1)
        element = element_with(kind, nodes.shape[1])
        return [(element, from_vtk(element, nodes))]
    flat, at, parts = nodes.ravel(), 0, []
    while at < len(flat):
        if flat[at] not in _MIXED:
            raise ValueError(f"it has cells of XDMF's type {flat[at]}: {_OTHER_CELLS}")
        element = _MIXED[flat[at]]
        lead = 2 if flat[at] <= 2 else 1  # Points and lines also give their number of nodes.
        rows = run_of_rows(flat, at, lead + element.size, [0], len(flat))
        parts.append((element, from_vtk(element, rows[:, lead:])))
        at += rows.size
    return parts
