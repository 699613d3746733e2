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
    "prism": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
    "pyramid": [*((x, y, 0) for x, y in _SQUARE), (0, 0, 1)],
}
_KINDS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
# The edges, then the faces, by their corners, in the order in which their inner nodes are listed.
_PARTS = {
    "gmsh": {
        "triangle": "01 12 20",
        "quadrilateral": "01 12 23 30",
        "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
        "prism": "01 02 03 12 14 25 34 35 45 021 345 0143 0352 1254",
        "pyramid": "01 03 04 12 14 23 24 34 014 304 124 234 0321",
    },
    "vtk": {
        "triangle": "01 12 20",
        "quadrilateral": "01 12 32 03",
        "tetrahedron": "01 12 20 03 13 23 013 231 032 021",
        "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0374 1265 0154 3267 0123 4567",
        "prism": "01 12 20 34 45 53 03 14 25 012 345 0143 1254 2035",
        "pyramid": "01 12 23 30 04 14 24 34 014 124 234 304 0123",
    },
}


@dataclass(frozen=True)
class Element:
    """A kind of cell, by its DOLFINx name, and the degree of its geometry.

    An `incomplete` (serendipity) cell is of degree 2, and has nodes only at its corners and on its edges.
    """

    kind: str
    degree: int = 1
    incomplete: bool = False

    def __str__(self) -> str:
        if self.incomplete:
            return f"{self.kind} of {self.size} nodes"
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

    def lattice(self, convention: str = "gmsh") -> Array:
        """The nodes' positions on the reference cell times the degree, shape (size, dim)."""
        nodes = _lattice(self.kind, self.degree, convention)
        return nodes[: self.corners + len(self.edges())] if self.incomplete else nodes

    def edges(self) -> list[list[int]]:
        """The two corners of each edge of a cell of dimension 2 or 3, in gmsh's order."""
        return [part for part in _parts(self.kind, "gmsh") if len(part) == 2]

    def facets(self) -> list[tuple["Element", Array]]:
        """For each facet, its type and its nodes among the cell's. All in gmsh's order."""
        parts = [part for part in _parts(self.kind, "gmsh") if (len(part) == 2) == (self.dim == 2)]
        types = [Element(_KINDS[len(part)], self.degree, self.incomplete and len(part) == 4) for part in parts]
        return [(facet, self.nodes_of(part, facet)) for part, facet in zip(parts, types, strict=True)]

    def nodes_of(self, corners: Sequence[int], part: "Element") -> Array:
        """Among this cell's nodes, those of a facet or a simplex of the same degree between some of its corners."""
        return locate(_embed(self, corners, part.lattice()), self.lattice())

    def mirrored(self) -> Array:
        """An order of the nodes that gives the same cell the other orientation."""
        return locate(self.lattice()[:, [1, 0, *range(2, self.dim)]], self.lattice())

    def simplices(self) -> Array:
        """Straight segments or triangles through all the nodes of a cell of dimension 1 or 2."""
        if self.incomplete:
            return np.array([[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]])
        index = {tuple(node): i for i, node in enumerate(self.lattice().tolist())}
        if self.dim == 1:
            return np.array([[index[i,], index[i + 1,]] for i in range(self.degree)])
        halves = [((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1))]
        found = [[index.get((i + a, j + b), -1) for a, b in half] for i, j in index for half in halves]
        return np.array([triangle for triangle in found if -1 not in triangle])


# gmsh's numbers for the types of cell: by rising degree, and for the incomplete ones.
GMSH_CODES = {
    Element(kind, degree): code
    for kind, codes in {
        "point": (15,),
        "interval": (1, 8, 26, 27, 28),
        "triangle": (2, 9, 21, 23, 25),
        "quadrilateral": (3, 10, 36, 37, 38),
        "tetrahedron": (4, 11, 29, 30, 31),
        "hexahedron": (5, 12, 92, 93, 94),
        "prism": (6, 13, 90, 91, 106),
        "pyramid": (7, 14, 118, 119, 120),
    }.items()
    for degree, code in enumerate(codes, 1)
} | {
    Element(kind, 2, incomplete=True): code
    for code, kind in enumerate(("quadrilateral", "hexahedron", "prism", "pyramid"), 16)
}


def element_with(kind: str, size: int) -> Element:
    """The element of this kind with `size` nodes."""
    for element in (*(Element(kind, degree) for degree in range(1, 11)), Element(kind, 2, incomplete=True)):
        if element.size == size:
            return element
    raise ValueError(f"it has {kind} cells of {size} nodes, which are not supported: use complete Lagrange cells")


def locate(nodes: Array, lattice: Array) -> Array:
    """The row of `lattice` at which each of `nodes` is found."""
    return np.abs(nodes[:, None] - lattice[None]).sum(axis=2).argmin(axis=1)


def from_vtk(element: Element, cells: Array, mirror_prisms: bool = True) -> Array:
    """Cells with their nodes put from VTK's order into gmsh's.

    In the files of VTK, XDMF and SU2, a prism's first triangle faces away from the second. Abaqus and Nastran have
    VTK's order but gmsh's orientation.
    """
    return cells[:, _vtk_nodes(element, mirror_prisms)]


def to_vtk(element: Element, cells: Array, mirror_prisms: bool = True) -> Array:
    """The inverse of `from_vtk`."""
    return cells[:, np.argsort(_vtk_nodes(element, mirror_prisms))]


def _vtk_nodes(element: Element, mirror_prisms: bool) -> Array:
    order = locate(element.lattice(), element.lattice("vtk"))
    return order[element.mirrored()] if mirror_prisms and element.kind == "prism" else order


def _parts(kind: str, convention: str) -> list[list[int]]:
    return [[int(corner) for corner in part] for part in _PARTS[convention].get(kind, "").split()]


def _embed(element: Element, part: Sequence[int], nodes: Array) -> Array:
    """Carry lattice nodes of an edge, a face or a tetrahedron into the cell."""
    corners = np.array(_CORNERS[element.kind])[list(part)]
    axes = corners[[1, -1] if nodes.shape[1] == 2 else slice(1, None)] - corners[0]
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
    if kind == "prism":
        base, levels = _inner("triangle", degree, convention), _lattice("interval", degree - 2, convention) + 1
        return np.array([[*node, *level] for node in base for level in levels], dtype=int).reshape(-1, 3)
    if kind == "pyramid":
        return 1 + _lattice(kind, degree - 3, convention)
    if kind == "interval" or (convention == "vtk" and not simplex):
        return np.array(list(itertools.product(range(1, degree), repeat=dim)), dtype=int).reshape(-1, dim)[:, ::-1]
    return 1 + _lattice(kind, degree - (dim + 1 if simplex else 2), convention)
