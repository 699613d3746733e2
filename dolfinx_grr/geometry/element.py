"""The reference cell of a mesh's geometry."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass(frozen=True)
class Element:
    """A Lagrange element, by the name of its cell, its degree and the number of its Basix variant."""

    cell: str
    degree: int
    variant: int

    @classmethod
    def of(cls, mesh: "Mesh") -> "Element":
        """The element of a mesh's geometry, or an InputError if it is not one that can be registered."""
        if len(mesh.geometry.cmaps) != 1:
            raise InputError("the mesh mixes cell types, which is not supported: use one type throughout")
        cmap, cell = mesh.geometry.cmaps[0], mesh.topology.cell_name()
        if cell not in _DIMENSIONS:
            raise InputError(f"the mesh has {cell} cells, but the supported ones are {', '.join(_DIMENSIONS)}")
        element = cls(cell, int(cmap.degree), int(cmap.variant))
        if cmap.dim != len(element.points):
            raise InputError(f"the mesh has incomplete {cmap.dim}-node {cell} cells: use complete Lagrange cells")
        return element

    @property
    def dim(self) -> int:
        """2 or 3."""
        return _DIMENSIONS[self.cell]

    @property
    def simplex(self) -> bool:
        """Whether the cell is a triangle or a tetrahedron."""
        return self.cell in ("triangle", "tetrahedron")

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is constant in every cell."""
        return self.simplex and self.degree == 1

    @property
    def vertices(self) -> int:
        """How many vertices the cell has. They are its first nodes."""
        return self.dim + 1 if self.simplex else 2**self.dim

    @property
    def points(self) -> Array:
        """The nodes on the reference cell, shape (nodes, d)."""
        return _basix(self).points

    def gradients(self, points: Array) -> Array:
        """Derivatives of the shape functions at `points` (p, d) of the reference cell, shape (d, p, nodes)."""
        return np.ascontiguousarray(_basix(self).tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0])

    def facet_tiles(self) -> Array:
        """Each facet cut along its lattice of nodes, shape (facets, tiles, corners).

        The tiles are segments, triangles or quadrilaterals, and run so that their normals leave the reference cell.
        """
        import basix

        cell = basix.CellType[self.cell]
        even = _basix(Element(self.cell, self.degree, int(basix.LagrangeVariant.equispaced))).points
        node_at = {tuple(site): node for node, site in enumerate(np.rint(even * self.degree).astype(int))}
        vertices = basix.geometry(cell).astype(int)
        tiles = np.array(self._lattice_tiles())
        facets = []
        for facet in basix.topology(cell)[self.dim - 1]:
            origin = vertices[facet[0]]
            axes = vertices[facet[1 : self.dim]] - origin
            outward = np.linalg.det(np.vstack([origin - vertices.mean(axis=0), axes])) > 0
            sites = origin * self.degree + (tiles if outward else tiles[:, ::-1]) @ axes
            facets.append([[node_at[tuple(site)] for site in tile] for tile in sites])
        return np.array(facets)

    def _lattice_tiles(self) -> list[list[tuple[int, ...]]]:
        n = self.degree
        if self.dim == 2:
            return [[(i,), (i + 1,)] for i in range(n)]
        if not self.simplex:
            return [[(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)] for i in range(n) for j in range(n)]
        up: list[list[tuple[int, ...]]] = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i)]
        return up + [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i in range(n) for j in range(n - i - 1)]


@functools.cache
def _basix(element: Element) -> Any:
    import basix

    cell, variant = basix.CellType[element.cell], basix.LagrangeVariant(element.variant)
    return basix.create_element(basix.ElementFamily.P, cell, element.degree, variant)
