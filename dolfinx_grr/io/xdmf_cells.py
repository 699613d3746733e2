"""XDMF's names and numbers for the types of cell."""

import xml.etree.ElementTree as ET

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element, element_with, from_vtk, to_vtk
from dolfinx_grr.io.parsing import run_of_rows
from dolfinx_grr.io.raw_mesh import Block, by_element, ragged

# For each kind: how its names begin, and its numbers in a "Mixed" topology: straight, quadratic and incomplete.
_TYPES = {
    "point": (("polyvertex",), (1,)),
    "interval": (("polyline", "edge"), (2, 34)),
    "triangle": (("tri",), (4, 36)),
    "quadrilateral": (("quad",), (5, 35, 37)),
    "tetrahedron": (("tet",), (6, 38)),
    "hexahedron": (("hex",), (9, 50, 48)),
    "prism": (("wedge",), (8, 41, 40)),
    "pyramid": (("pyramid",), (7, None, 39)),
}
_CODES = {
    Element(kind, min(i + 1, 2), incomplete=i == 2): code
    for kind, (_, codes) in _TYPES.items()
    for i, code in enumerate(codes)
    if code
}
_ELEMENTS = {code: element for element, code in _CODES.items()}
_NAMES = {"point": "Polyvertex", "interval": "PolyLine", "prism": "Wedge"}
# Up to this number, a cell of a mixed topology also gives its number of nodes.
_POLYLINE = 2


def holds(element: Element) -> bool:
    return element in _CODES


def read_cells(topology: ET.Element, values: Array) -> list[Block]:
    """The cells of a Topology, with their places in it for `positions`."""
    name, nodes = topology.get("TopologyType") or topology.get("Type", ""), values.astype(np.int64)
    if nodes.size == 0:
        return []
    if name.lower() != "mixed":
        kind = next((kind for kind, (names, _) in _TYPES.items() if name.lower().startswith(names)), None)
        if kind is None:
            raise ValueError(f"it has cells of type {name!r}, which are not supported")
        if nodes.ndim == 1:
            nodes = nodes.reshape(int(topology.get("NumberOfElements") or topology.attrib["Dimensions"]), -1)
        element = element_with(kind, nodes.shape[1])
        return [Block(element, from_vtk(element, nodes), positions=np.arange(len(nodes)))]
    flat, at, count, runs = nodes.ravel(), 0, 0, []
    while at < len(flat):
        if flat[at] not in _ELEMENTS:
            raise ValueError(f"it has cells of XDMF's type {flat[at]}, which are not supported")
        element, lead = _ELEMENTS[flat[at]], 2 if flat[at] <= _POLYLINE else 1
        rows = run_of_rows(flat, at, lead + element.size, [0], len(flat))
        runs.append(Block(element, rows[:, lead:], positions=count + np.arange(len(rows))))
        at, count = at + rows.size, count + len(rows)
    return [Block(b.element, from_vtk(b.element, b.nodes), positions=b.positions) for b in by_element(runs)]


def topology_of(blocks: list[Block]) -> tuple[dict[str, str], Array]:
    """The attributes and the values of a Topology with these cells."""
    count, element = {"NumberOfElements": str(sum(len(block.nodes) for block in blocks))}, blocks[0].element
    if len(blocks) > 1:
        leads = [[_CODES[b.element], b.element.size][: 2 if _CODES[b.element] <= _POLYLINE else 1] for b in blocks]
        rows = [
            np.c_[np.tile(lead, (len(b.nodes), 1)), to_vtk(b.element, b.nodes)]
            for lead, b in zip(leads, blocks, strict=True)
        ]
        return {"TopologyType": "Mixed", **count}, ragged(blocks, rows)[0]
    name = _NAMES.get(element.kind, element.kind.capitalize())
    name = name if element.degree == 1 else f"{name.replace('PolyLine', 'Edge')}_{element.size}"
    nodes = ragged(blocks, [to_vtk(element, blocks[0].nodes)])[0].reshape(-1, element.size)
    return {"TopologyType": name, **count, "NodesPerElement": str(element.size)}, nodes
