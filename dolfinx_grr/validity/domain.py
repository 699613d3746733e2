"""The region that a mesh fills, as every rank knows it: by the true shape of its boundary facets."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, lengths, mix
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.graph import connect
from dolfinx_grr.geometry.vectors import components, dot
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.crossing import ROUNDING
from dolfinx_grr.validity.surface import BezierSurface, basis, exponents, normal

# Points coincide when they are closer than this fraction of the shortest edge of a facet at either.
COINCIDENT = 1e-6


@dataclass(frozen=True, eq=False)
class _Sides:
    """Facets that are the same side of cells of one type and orientation. A quadrilateral is two Bézier triangles.

    Attributes:
        nodes: Rows of the domain's points, shape (m, facets).
        corners: Which of the m are the corners of each triangle or segment, shape (parts, d).
        matrices: From the nodes to the control points of each, shape (parts, k, m).
        growth: By how much computing the control points may magnify rounding.
    """

    nodes: Array
    corners: Array
    matrices: Array
    growth: float


@dataclass(frozen=True, eq=False)
class Domain:
    """The boundary facets of a mesh. It is the same on every rank, and no method communicates.

    Attributes:
        points: The boundary's nodes in the unmoved mesh, as in `Boundary.points`.
        sides: The facets.
        degree: That of the Bézier facets, which is enough for every kind of side.
    """

    points: Array
    sides: tuple[_Sides, ...]
    degree: int

    @classmethod
    def flat(cls, points: Array, facets: Array) -> "Domain":
        """What oriented segments or triangles enclose."""
        dim = points.shape[1]
        return cls(points, (_Sides(np.ascontiguousarray(facets.T), np.arange(dim)[None], np.eye(dim)[None], 0),), 1)

    @classmethod
    def of(cls, comm: MPI.Comm, boundary: Boundary, outer: Iterable[tuple[Cells, Array]]) -> "Domain":
        """From each rank's cells at the boundary, of each type, with their orientations. Collective.

        The nodes of these cells are rows of `boundary.points`, or -1.
        """
        outer = list(outer)
        if all(cells.element.affine for cells, _ in outer):
            return cls.flat(boundary.points, boundary.facets)
        degree = max(c.element.degree * (2 if c.element.dim == 3 and not c.element.simplex else 1) for c, _ in outer)
        sides = []
        for cells, signs in outer:
            for sign, closure, corners, matrices, growth in _reference_sides(cells.element, degree):
                nodes = cells.nodes[signs == sign][:, closure]
                nodes = gather_all(comm, nodes[(nodes >= 0).all(axis=1)])
                sides.append(_Sides(nodes[np.lexsort(nodes.T)].T.copy(), corners, matrices, growth))
        # The side between two cells may have all its nodes on the boundary too.
        domain = cls(boundary.points, tuple(sides), degree)
        single = domain._single(np.arange(len(boundary.points)), None)
        sides = [replace(s, nodes=s.nodes[:, mine]) for s, mine in zip(sides, single, strict=True) if mine.any()]
        return replace(domain, sides=tuple(sides))

    def surface(self, points: Array, names: Array | None = None) -> BezierSurface:
        """The boundary when its nodes are at `points`. Nodes of equal `names`, which are rows too, become one."""
        x, nets, vertices, spread = components(points), [], [], 0.0
        for sides in self.sides:
            nodes = sides.nodes if names is None else names[sides.nodes]
            at = x.take(nodes, axis=1)
            vertices += list(nodes[sides.corners])
            if self.degree == 1:
                nets += [at[:, corners] for corners in sides.corners]
                continue
            offsets = at - at[:, :1]
            nets += [at[:, :1] + matrix @ offsets for matrix in sides.matrices]
            spread = max(spread, sides.growth * np.abs(offsets).max())
        margin = ROUNDING * float(np.abs(x).max() + spread)
        return BezierSurface(np.concatenate(nets, axis=2), np.hstack(vertices), self.degree, margin)

    def welded(self, points: Array) -> tuple[BezierSurface, Array]:
        """`surface`, less the facets that lie node for node against another; and the numbers of those that remain.

        Such are the lips of a slit, and the wall between two zones. They bound nothing.
        """
        if self.has_twins:
            names = self._names(points)
            single = zip(self.sides, self._single(names, points), strict=True)
            kept = np.flatnonzero(np.concatenate([np.tile(mine, len(sides.corners)) for sides, mine in single]))
            return self.surface(points, names).select(kept), kept
        surface = self.surface(points)
        return surface, np.arange(len(surface))

    @functools.cached_property
    def vertices(self) -> Array:
        """The corners of the facets of `surface`, as rows of `points`, shape (d, n)."""
        return np.hstack([part for sides in self.sides for part in sides.nodes[sides.corners]])

    @functools.cached_property
    def has_twins(self) -> bool:
        """Whether some nodes coincide in the unmoved mesh."""
        return bool((self._names(self.points) != np.arange(len(self.points))).any())

    def _names(self, points: Array) -> Array:
        """For each point, the first that coincides with it."""
        from scipy.spatial import KDTree

        reach = np.full(len(points), np.inf)
        for sides in self.sides:
            corners = points[sides.nodes[sides.corners[0]]]
            shortest = lengths(corners - np.roll(corners, 1, axis=0)).min(axis=0)
            np.minimum.at(reach, sides.nodes.ravel(), np.tile(COINCIDENT * shortest, len(sides.nodes)))
        reach[np.isinf(reach)] = 0
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        one, other = tree.query_pairs(reach.max(), output_type="ndarray").T
        close = lengths(points[one] - points[other]) <= np.minimum(reach[one], reach[other])
        if not close.any():
            return np.arange(len(points))
        labels = connect(len(points), one[close], other[close])
        return np.unique(labels, return_index=True)[1][labels]

    def _single(self, names: Array, points: Array | None) -> list[Array]:
        """Which facets are not one of just two with the same `names` of nodes, back to back if `points` are given."""
        hashes = mix(names.astype(np.uint64))
        keys = np.concatenate([hashes[sides.nodes].sum(axis=0) for sides in self.sides])
        order = np.argsort(keys, kind="stable")
        _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
        twins = order[first[counts == 2] + np.arange(2)[:, None]]
        if points is not None:
            normals = np.hstack([normal(points.T[:, sides.nodes[sides.corners[0]]]) for sides in self.sides])
            twins = twins[:, dot(normals[:, twins[0]], normals[:, twins[1]]) < 0]
        single = np.ones(len(keys), bool)
        single[twins] = False
        return np.split(single, np.cumsum([sides.nodes.shape[1] for sides in self.sides])[:-1])


@functools.cache
def _reference_sides(element: Element, degree: int) -> list[tuple[int, list[int], Array, Array, float]]:
    """For each side of a cell of either orientation: that sign, the side's nodes, and the rest of a `_Sides`."""
    import basix

    cell, dim = basix.CellType[element.cell], element.dim
    shapes = basix.create_element(basix.ElementFamily.P, cell, element.degree, basix.LagrangeVariant(element.variant))
    vertices, lattice = basix.geometry(cell), exponents(dim, degree) / degree
    inverse, found = np.linalg.inv(basis(degree, lattice)), []
    for facet, closure in zip(basix.topology(cell)[dim - 1], shapes.entity_closure_dofs[dim - 1], strict=True):
        parts = np.array(facet)[[[0, 1, 3], [0, 3, 2]] if len(facet) == 4 else [list(range(dim))]]
        outward = np.dot(normal(vertices[parts[0]].T), vertices[facet[0]] - vertices.mean(axis=0)) > 0
        for sign in (1, -1):
            turned = parts if outward == (sign > 0) else parts[:, ::-1]
            values = np.array([shapes.tabulate(0, lattice @ vertices[part])[0, :, :, 0][:, closure] for part in turned])
            corners = np.array([[closure.index(vertex) for vertex in part] for part in turned])
            growth = float((np.abs(inverse) @ np.abs(values)).sum(axis=2).max())
            found.append((sign, closure, corners, inverse @ values, growth))
    return found
