"""Lagrange cells, and the order in which gmsh and VTK list their nodes.

A node is named by its integer position on the lattice of the reference cell, so any two orders, of any
degree, can be matched without tables of permutations.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[str, Sequence[tuple[int, ...]]] = {
    "point": [()],
    "interval": [(0,), (1,)],
    "triangle": [(0, 0), (1, 0), (0, 1)],
    "quadrilateral": _SQUARE,
    "tetrahedron": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
}
_KINDS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
# The edges, then the faces, by their corners, in the order in which their inner nodes are listed.
_PARTS = {
    "gmsh": {
        "triangle": "01 12 20",
        "quadrilateral": "01 12 23 30",
        "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
    },
    "vtk": {
        "triangle": "01 12 20",
        "quadrilateral": "01 12 32 03",
        "tetrahedron": "01 12 20 03 13 23 013 231 032 021",
        "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0374 1265 0154 3267 0123 4567",
    },
}


@dataclass(frozen=True)
class Element:
    """A kind of cell, by its DOLFINx name, and the degree of its geometry."""

    kind: str
    degree: int = 1

    def __str__(self) -> str:
        return self.kind if self.degree == 1 else f"{self.kind} of order {self.degree}"

    @property
    def dim(self) -> int:
        return len(_CORNERS[self.kind][0])

    @property
    def corners(self) -> int:
        """The number of vertices. They come first among the nodes, in every convention."""
        return len(_CORNERS[self.kind])

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.lattice())

    @property
    def facet(self) -> "Element":
        corners = 2 if self.dim == 2 else self.corners // 4 + 2
        return Element(_KINDS[corners], self.degree)

    def lattice(self, convention: str = "gmsh") -> Array:
        """The nodes' positions on the reference cell times the degree, shape (size, dim)."""
        return _lattice(self.kind, self.degree, convention)

    def facet_nodes(self) -> Array:
        """For each facet, its nodes among the cell's, shape (facets, facet.size). All in gmsh's order."""
        facets = [part for part in _parts(self.kind, "gmsh") if len(part) == self.facet.corners]
        return np.array([locate(_embed(self, part, self.facet.lattice()), self.lattice()) for part in facets])

    def simplices(self) -> Array:
        """Straight segments or triangles through all the nodes of a cell of dimension 1 or 2."""
        index = {tuple(node): i for i, node in enumerate(self.lattice().tolist())}
        if self.dim == 1:
            return np.array([[index[i,], index[i + 1,]] for i in range(self.degree)])
        halves = [((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1))]
        found = [[index.get((i + a, j + b), -1) for a, b in half] for i, j in index for half in halves]
        return np.array([triangle for triangle in found if -1 not in triangle])


def element_with(kind: str, size: int) -> Element:
    """The element of this kind with `size` nodes."""
    for degree in range(1, 11):
        if Element(kind, degree).size == size:
            return Element(kind, degree)
    raise ValueError(f"it has {kind} cells of {size} nodes, and only complete Lagrange cells are supported")


def locate(nodes: Array, lattice: Array) -> Array:
    """The row of `lattice` at which each of `nodes` is found."""
    return np.abs(nodes[:, None] - lattice[None]).sum(axis=2).argmin(axis=1)


def from_vtk(element: Element, cells: Array) -> Array:
    """Cells with their nodes put from VTK's order into gmsh's."""
    return cells[:, locate(element.lattice(), element.lattice("vtk"))]


def to_vtk(element: Element, cells: Array) -> Array:
    """Cells with their nodes put from gmsh's order into VTK's."""
    return cells[:, locate(element.lattice("vtk"), element.lattice())]


def _parts(kind: str, convention: str) -> list[list[int]]:
    return [[int(corner) for corner in part] for part in _PARTS[convention].get(kind, "").split()]


def _embed(element: Element, part: list[int], nodes: Array) -> Array:
    """Carry lattice nodes of an edge or a face into the cell."""
    corners = np.array(_CORNERS[element.kind])[part]
    axes = corners[[1] if len(part) == 2 else [1, -1]] - corners[0]
    return element.degree * corners[0] + nodes @ axes


@functools.cache
def _lattice(kind: str, degree: int, convention: str) -> Array:
    element, corners = Element(kind, degree), np.array(_CORNERS[kind], dtype=int)
    if degree <= 0 or kind == "point":
        return corners[: int(degree >= 0)]
    parts = _parts(kind, convention)
    on_parts = [_embed(element, part, _inner(_KINDS[len(part)], degree, convention)) for part in parts]
    return np.concatenate([degree * corners, *on_parts, _inner(kind, degree, convention)])


def _inner(kind: str, degree: int, convention: str) -> Array:
    dim, simplex = Element(kind).dim, kind in ("triangle", "tetrahedron")
    if kind == "interval" or (convention == "vtk" and not simplex):
        return np.array(list(itertools.product(range(1, degree), repeat=dim)), dtype=int).reshape(-1, dim)[:, ::-1]
    return 1 + _lattice(kind, degree - (dim + 1 if simplex else 2), convention)
