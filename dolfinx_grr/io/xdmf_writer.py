"""Writing a mesh from another format as XDMF, in the layout that DOLFINx reads."""

import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.io.raw_mesh import Block, RawMesh, cell_tags
from dolfinx_grr.io.xdmf_cells import topology_of
from dolfinx_grr.io.xdmf_items import Items, save


def write(path: Path, mesh: RawMesh) -> None:
    """Write the grid "mesh", and beside it "cell_tags", "facet_tags", "edge_tags" and "point_tags" as there are any."""
    root, dim, cells = ET.Element("Xdmf", Version="3.0"), mesh.dim, mesh.cells()
    data: Items = {}
    domain = ET.SubElement(root, "Domain")
    points = mesh.points if mesh.points[mesh.used(), 2].any() else mesh.points[:, :dim]

    def add_item(parent: ET.Element, name: str, values: Array) -> None:
        kind = {"f": "Float", "u": "UInt"}.get(values.dtype.kind, "Int")
        attributes = {"DataType": kind, "Precision": str(values.itemsize), "Format": "HDF"}
        item = ET.SubElement(parent, "DataItem", attributes, Dimensions=" ".join(map(str, values.shape)))
        item.text, data[item] = f":/{name}", values

    def add_field(grid: ET.Element, name: str, centre: str, dataset: str, values: Array) -> None:
        kind = {1: "Scalar", 2: "Vector", 3: "Vector", 6: "Tensor6", 9: "Tensor"}.get(values[0].size, "Matrix")
        add_item(ET.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre), dataset, values)

    def add_grid(parent: ET.Element, name: str, blocks: list[Block], label: str, tags: Array | None) -> ET.Element:
        grid, (attributes, nodes) = ET.SubElement(parent, "Grid", Name=name, GridType="Uniform"), topology_of(blocks)
        folder = "mesh" if blocks is cells else name
        add_item(ET.SubElement(grid, "Topology", attributes), f"{folder}/topology", nodes)
        add_item(ET.SubElement(grid, "Geometry", GeometryType="XYZ"[: points.shape[1]]), "mesh/geometry", points)
        if tags is not None:
            add_field(grid, label, "Cell", f"{folder}/tags", tags.astype(np.int32))
        return grid

    grid = add_grid(domain, "mesh", cells, "cell_tags", tags := cell_tags(cells))
    for centre, fields in (("Node", mesh.point_data), ("Cell", mesh.cell_data)):
        for i, (name, values) in enumerate(fields.items()):
            add_field(grid, name, centre, f"{centre.lower()}_fields/{i}", values)
    lower = {name: mesh.tagged(level) for level, name in {0: "point", 1: "edge", dim - 1: "facet"}.items()}
    if mesh.names or lower["facet"]:
        information, names = ET.SubElement(grid, "Information", Name="tags", Value=""), ET.Element("main")
        for (level, tag), name in mesh.names.items():
            ET.SubElement(names, "map", key=name, dim=str(level)).text = str(tag)
        information.text = ET.tostring(names, encoding="unicode")
    if tags is not None:
        add_grid(domain, "cell_tags", cells, "cell_tags", tags)
    for what, blocks in reversed(lower.items()):
        # Programs written for release 0.1 look for the facet tags inside the Information.
        for parent in ([information, domain] if what == "facet" else [domain]) if blocks else ():
            values = np.concatenate([np.asarray(block.tags) for block in blocks])
            add_grid(parent, f"{what}_tags", blocks, f"{what}_tags", values)
    save(path, root, data)


def check_output(path: Path, mesh: RawMesh) -> None:
    """Raise an InputError unless the .h5 file beside `path` can be written. DOLFINx allows it no other name."""
    heavy = path.with_suffix(".h5")
    if heavy.resolve() in mesh.files[1:] and path.resolve() != mesh.files[0]:
        raise InputError(f"cannot write {path}: its {heavy.name} holds the data of the input; choose another name")
    if ":" in heavy.name:
        raise InputError(f"cannot write {path}: the name of an XDMF file cannot have a colon")
    check_writable(heavy)
