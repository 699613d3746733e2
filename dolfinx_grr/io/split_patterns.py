"""All the ways to split a reference cell into simplices between its corners, and how good each is for a given cell."""

import functools
import itertools
from collections.abc import Iterator

import basix
import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element, locate

type _Simplex = tuple[int, ...]


class Patterns:
    """The splits of one type of cell. Its nodes on each simplex make a Lagrange simplex of the same degree.

    Attributes:
        simplex: The type of the simplices.
        faces: The corners of a solid's quadrilateral faces, shape (faces, 4).
        opposite: For a hexahedron: two faces, and whether the diagonals through their first corners cross.
        nodes: The nodes of every simplex that some split has, among the cell's, shape (simplices, simplex.size).
        splits: The simplices of each split, as rows of `nodes`.
        signatures: For each split, a bit for each face: set if its diagonal joins the second and the fourth corner.
    """

    def __init__(self, element: Element) -> None:
        self.simplex = Element("triangle" if element.dim == 2 else "tetrahedron", element.degree)
        corners, facets = Element(element.kind).lattice(), [nodes for _, nodes in Element(element.kind).facets()]
        self.faces = np.array([nodes for nodes in facets if len(nodes) == 4], int).reshape(-1, 4)
        self.opposite = []
        for i, j in itertools.combinations(range(len(self.faces)), 2):
            if not set(self.faces[i]) & set(self.faces[j]):
                diagonals = corners[self.faces[[i, j], 2]] - corners[self.faces[[i, j], 0]]
                self.opposite.append((i, j, bool(np.cross(*diagonals).any())))
        found = list(_splits(corners, [set(nodes.tolist()) for nodes in facets]))
        simplices = sorted({simplex for split in found for simplex in split})
        self.nodes = np.array([element.nodes_of(simplex, self.simplex) for simplex in simplices])
        self.splits = np.array([[simplices.index(simplex) for simplex in split] for split in found])
        self.signatures = np.array(
            [
                sum(any({b, d} <= set(s) for s in split) << i for i, (_, b, _, d) in enumerate(self.faces.tolist()))
                for split in found
            ]
        )
        self._gradients = _gradients(self.simplex)

    def qualities(self, x: Array, splits: Array) -> Array:
        """For cells with the nodes x (m, size, d), each split's least Jacobian over its average one, (m, splits)."""
        used, local = np.unique(self.splits[splits], return_inverse=True)
        jacobians = np.linalg.det(self._gradients @ (x - x[:, :1])[:, self.nodes[used][:, None]])[:, local]
        # The mean over all these splits has the cell's own orientation, even where one of them is folded.
        mean = jacobians.mean(axis=(1, 2, 3), keepdims=True)
        return np.divide(jacobians, mean, out=np.zeros_like(jacobians), where=mean != 0).min(axis=(2, 3))


@functools.cache
def patterns_of(element: Element) -> Patterns:
    return Patterns(element)


def _gradients(simplex: Element) -> Array:
    """The shape functions' derivatives at sample points, shape (points, d, size), for nodes in gmsh's order."""
    cell, degree = basix.CellType[simplex.kind], simplex.degree
    lagrange = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    samples = Element(simplex.kind, 2 * degree).lattice() / (2 * degree) if degree > 1 else lagrange.points[:1]
    order = locate(simplex.lattice(), lagrange.points * degree)
    return lagrange.tabulate(1, samples)[1:, :, order, 0].transpose(1, 0, 2)


def _splits(corners: Array, facets: list[set[int]]) -> Iterator[frozenset[_Simplex]]:
    """Every set of positive simplices of the least volume that fills the cell. Larger ones would miss inner nodes."""
    dim = corners.shape[1]
    inner_sides: dict[_Simplex, set[tuple[_Simplex, int]]] = {}
    for chosen in itertools.combinations(range(len(corners)), dim + 1):
        volume = round(np.linalg.det(corners[list(chosen[1:])] - corners[chosen[0]]))
        if abs(volume) == 1:
            sides = [(chosen[:i] + chosen[i + 1 :], volume * (-1) ** i) for i in range(dim + 1)]
            positive = chosen if volume > 0 else (chosen[1], chosen[0], *chosen[2:])
            inner_sides[positive] = {side for side in sides if not any(set(side[0]) <= facet for facet in facets)}
    count = {3: 1, 4: 2 if dim == 2 else 1, 5: 2, 6: 3, 8: 6}[len(corners)]

    def grow(split: frozenset[_Simplex], open_sides: set[tuple[_Simplex, int]]) -> Iterator[frozenset[_Simplex]]:
        """A split is complete when each inner side has a twin of the other orientation."""
        if not open_sides:
            yield split
        elif len(split) < count:
            side, sign = min(open_sides)
            for simplex, sides in inner_sides.items():
                if (side, -sign) in sides and not sides & open_sides:
                    both = open_sides | sides
                    yield from grow(split | {simplex}, {(s, o) for s, o in both if (s, -o) not in both})

    found = {split for simplex, sides in inner_sides.items() for split in grow(frozenset([simplex]), sides)}
    yield from sorted(found, key=sorted)
