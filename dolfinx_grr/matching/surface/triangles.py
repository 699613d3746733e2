"""A surface given by triangles, which are taken as exact."""

from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, compact, extent, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.matching.surface.base import AGREEMENT, DETOUR, Creases, Surface
from dolfinx_grr.matching.surface.edges import feature_edges
from dolfinx_grr.matching.surface.graph import weld
from dolfinx_grr.matching.surface.triangulation import Triangulation

# A point lies over a gap if the gap's rim is hardly farther from it than the surface is: by at most this factor.
_OVER_GAP = 1.2


class TriangleSurface(Surface):
    """The surface of a triangulation whose triangles agree with their neighbours.

    Args:
        mesh: The triangulation.
        oriented: Whether the side that they face has a meaning.
        gaps: The segments (s, 2) of the rims beyond which the surface is unknown. By default all rims.
        size: That of the whole shape, if this is a face of it.

    Attributes:
        drawn_faces: The CAD face of each triangle, if that is known.
    """

    drawn_faces: Array | None = None

    def __init__(self, mesh: Triangulation, oriented: bool, gaps: Array | None = None, size: float = 0.0) -> None:
        self.mesh, self.oriented, self.noise = mesh, oriented, 0.0
        self.gaps = mesh.sides[mesh.on_rim] if gaps is None else gaps
        self.outliers = np.zeros(len(mesh.points), dtype=bool)
        used = np.flatnonzero(np.bincount(mesh.facets.ravel()))
        self.points = mesh.points[used]
        self.normals = unit(sums(mesh.facets.ravel(), (mesh.normals * mesh.areas[:, None]).repeat(3, axis=0))[used])
        self._size, self.spacing = size or extent(self.points), float(np.sqrt(mesh.areas.sum() / len(used)))
        self.pieces = int(mesh.pieces.max()) + 1
        # Triangles without area join their neighbours, but have no normal to offer.
        self._solid = mesh[mesh.areas >= 1e-14 * mesh.areas.max()]

    @classmethod
    def of_soup(cls, points: Array, facets: Array, faces: Array | None = None) -> "TriangleSurface":
        """From triangles (m, 3) in any orientation, with or without seams and holes, and their CAD `faces` (m,)."""
        facets, rows = weld(points, facets)
        if not Triangulation(points, facets).areas.any():
            raise InputError("the surface has no area: all its triangles are degenerate")
        vertices, first, facets = np.unique(facets, return_index=True, return_inverse=True)
        order = np.argsort(first)
        surface = cls(*Triangulation(points[vertices[order]], np.argsort(order)[facets.reshape(-1, 3)]).outward())
        surface.outliers = np.zeros(len(points), dtype=bool)
        surface.drawn_faces = None if faces is None else faces[rows]
        return surface

    @cached_property
    def creases(self) -> Creases:
        """The sharp edges and their corners."""
        segments, corners = feature_edges(self.mesh)
        return Creases(*compact(self.mesh.points, segments), self.mesh.points[corners])

    def _cover(self, count: int) -> tuple[Array, Array]:
        return self._solid.spread(count)

    def _project(self, queries: Array, normals: Array | None) -> tuple[Array, Array, Array]:
        point, distance, facet, _ = self._locator.closest(queries)
        found = np.ones(len(queries), dtype=bool)
        if len(self.gaps):
            to_rim = self._rim_locator.closest(queries).distance
            found = (to_rim > _OVER_GAP * distance) | (to_rim < 0.1 * self.spacing)
        wrong = np.zeros_like(found) if normals is None else ~self._agree(self._solid.normals[facet], normals)
        if normals is not None and len(rows := np.flatnonzero(found & wrong)):
            reach = 2 * distance[rows] + DETOUR * self._size
            feet, _, other, _ = self._locator.closest_facing(
                queries[rows], normals[rows], reach, AGREEMENT, self.oriented
            )
            found[rows] = near = other >= 0
            facet[rows[near]], point[rows[near]] = other[near], feet[near]
        normal, offset = self._solid.normals[facet], queries - point
        height = np.einsum("qi,qi->q", offset, normal)
        aside = lengths(offset - height[:, None] * normal)
        # Over a blunt edge two triangles tie, and the direction to the query is the normal that lies between theirs.
        blunt = (aside > 1e-9 * self._size) & (np.abs(height) > 0.9 * lengths(offset))
        # Well past the triangles that agree, their plane has left the surface, and only that direction is of use.
        blunt |= aside > 0.1 * self.spacing
        normal[blunt] = unit(offset[blunt] * np.copysign(1, height[blunt, None]))
        return point, normal, found

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._solid.points, self._solid.facets)

    @cached_property
    def _rim_locator(self) -> Locator:
        return Locator(self.mesh.points, self.gaps)
