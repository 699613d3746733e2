"""Giving incomplete quadratic cells the nodes that DOLFINx needs, without changing their shape."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import Block, by_element
from dolfinx_grr.io.topology import set_keys


@dataclass(frozen=True, eq=False)
class Completion:
    """Nodes at the centres of quadrilaterals and hexahedra, numbered after those of the file.

    Attributes:
        quadrilaterals: The 8 nodes round each new centre, corners first.
        hexahedra: Likewise 20.
    """

    quadrilaterals: Array
    hexahedra: Array

    def extended(self, points: Array) -> Array:
        """The file's points, and the centres where the serendipity shape functions put them."""
        faces, cells = points[self.quadrilaterals], points[self.hexahedra]
        centres = faces[:, 4:].sum(axis=1) / 2 - faces[:, :4].sum(axis=1) / 4
        return np.vstack([points, centres, (cells[:, 8:].sum(axis=1) - cells[:, :8].sum(axis=1)) / 4])


def complete(cells: list[Block], count: int) -> tuple[list[Block], Completion]:
    """Complete Lagrange cells in place of quadratic ones on `count` nodes, which are all incomplete or simplices."""
    faces = [block.nodes[:, _quadrilaterals(block.element)] for block in cells]
    every = np.concatenate([nodes.reshape(-1, 8) for nodes in faces])
    keys, first = np.unique(set_keys(every[:, :4]), return_index=True)
    completed, hexahedra = [], np.empty((0, 20), int)
    for block, own in zip(cells, faces, strict=True):
        columns = [block.nodes, count + np.searchsorted(keys, set_keys(own[..., :4]))]
        if block.element.kind == "hexahedron":
            hexahedra = block.nodes
            columns.append(count + len(keys) + np.arange(len(hexahedra))[:, None])
        completed.append(Block(Element(block.element.kind, 2), np.hstack(columns), block.tags, block.positions))
    return by_element(completed), Completion(every[first], hexahedra)


def _quadrilaterals(element: Element) -> Array:
    """The nodes of each quadrilateral that lacks its centre, in the order in which gmsh lists the centres."""
    parts = [(element, np.arange(element.size))] if element.dim == 2 else element.facets()
    return np.array([nodes for part, nodes in parts if part.incomplete], int).reshape(-1, 8)
