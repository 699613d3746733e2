"""A mesh's boundary as oriented segments or triangles, the same on every rank."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, compact
from dolfinx_grr.geometry.distance import facet_measures, facet_normals
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.graph import connect, joints
from dolfinx_grr.geometry.patches import connected_pieces
from dolfinx_grr.geometry.vectors import determinant

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Boundary:
    """Part of a mesh's boundary.

    Attributes:
        points: Coordinates, shape (n, d).
        facets: Segments or triangles as rows of indices into `points`, shape (m, d), with outward normals.
        nodes: The index of each point in the mesh's input (`geometry.input_global_indices`), ascending, shape (n,).
    """

    points: Array
    facets: Array
    nodes: Array

    @cached_property
    def normals(self) -> Array:
        """Unit normals of the facets, shape (m, d)."""
        return facet_normals(self.points, self.facets)

    @cached_property
    def measures(self) -> Array:
        """Lengths or areas of the facets, shape (m,)."""
        return facet_measures(self.points, self.facets)

    @cached_property
    def pieces(self) -> Array:
        """The connected piece of each facet, counted from 0, shape (m,). A shared point connects."""
        return connected_pieces(self.facets)

    def local_nodes(self, mesh: "Mesh") -> tuple[Array, Array]:
        """The rows of `mesh.geometry.x`, owned or ghost, that are points of this boundary, and which points."""
        indices = np.asarray(mesh.geometry.input_global_indices)
        rows = np.flatnonzero(np.isin(indices, self.nodes))
        return rows, np.searchsorted(self.nodes, indices[rows])


def gather_boundary(mesh: "Mesh", facets: ArrayLike | None = None) -> Boundary:
    """Give every rank the `facets` of all ranks, by default the exterior ones. Collective.

    Curved facets and quadrilaterals are cut into straight ones through all their nodes. The result does not depend
    on how the mesh is distributed. Normals point out of the mesh; on an interface inside it they agree with their
    neighbours, and point out of what the interface encloses.

    Args:
        mesh: The mesh.
        facets: Local indices of facets. They may repeat, be ghosts or be empty. If None, then None on every rank.
    """
    from dolfinx_grr.geometry.sides import chosen_sides, exterior_sides
    from dolfinx_grr.parallel import gather_all

    element, comm, dim = Element.of(mesh), mesh.comm, mesh.topology.dim
    if facets is None:
        cells, sides = exterior_sides(mesh)
        inner = np.zeros(len(cells), dtype=bool)
    else:
        cells, sides, inner = chosen_sides(mesh, facets)

    tiles = _outward_tiles(mesh, element, cells, sides)
    inner = gather_all(comm, np.repeat(inner, tiles.shape[1]))
    rows, tiles = compact(np.arange(len(mesh.geometry.x)), tiles.reshape(-1, tiles.shape[2]))
    indices = np.asarray(mesh.geometry.input_global_indices)[rows]
    nodes, first = np.unique(gather_all(comm, indices), return_index=True)
    points = gather_all(comm, mesh.geometry.x[rows, :dim])[first].astype(float)
    tiles = gather_all(comm, np.searchsorted(nodes, indices)[tiles])

    simplices = _canonical(tiles[~inner], oriented=True)
    if inner.any():
        simplices = np.concatenate([simplices, _orient(points, _canonical(tiles[inner], oriented=False))])
    return Boundary(points, simplices, nodes)


def _outward_tiles(mesh: "Mesh", element: Element, cells: Array, sides: Array) -> Array:
    """Geometry nodes (sides, tiles, corners), running so that normals leave the cells."""
    dim, nodes = element.dim, mesh.geometry.dofmaps[0][cells]
    found = nodes[np.arange(len(cells))[:, None, None], element.facet_tiles()[sides]]
    x = mesh.geometry.x.take(nodes, axis=0)[:, :, :dim].astype(float)
    at_centre = element.gradients(element.points.mean(axis=0, keepdims=True))[:, 0]
    mirrored = determinant(np.tensordot(at_centre, (x - x[:, :1]).T, axes=(1, 1))) < 0
    found[mirrored] = found[mirrored, :, ::-1]
    return found


def _canonical(tiles: Array, oriented: bool) -> Array:
    """Tiles as sorted simplices without repeats, whichever corner each began at."""
    corners = tiles.shape[1]
    if corners > 2:
        tiles = np.take_along_axis(tiles, (tiles.argmin(axis=1)[:, None] + np.arange(corners)) % corners, axis=1)
    if corners == 4:
        tiles = np.concatenate([tiles[:, :3], tiles[:, [0, 2, 3]]])
    if not oriented:
        tiles = np.sort(tiles, axis=1)
    tiles = tiles.take(np.lexsort(tiles.T[::-1]), axis=0)
    return tiles[np.diff(tiles, axis=0, prepend=-1).any(axis=1)]


def _orient(points: Array, facets: Array) -> Array:
    """Turn facets to agree with their neighbours, and then each sheet to enclose a positive volume."""
    count, dim = facets.shape
    forward = np.tile([True, False], count) if dim == 2 else (facets < np.roll(facets, -1, axis=1)).ravel()
    one, other = joints(facets)[0].T
    # Vertex f of this graph is facet f as it is, and vertex f + count is that facet turned over.
    a, b = one // dim, other // dim + count * (forward[one] == forward[other])
    labels = connect(2 * count, np.concatenate([a, a + count]), np.concatenate([b, (b + count) % (2 * count)]))
    turn, sheet = labels[:count] > labels[count:], np.minimum(labels[:count], labels[count:])
    volumes = determinant((points[facets] - points.mean(axis=0)).transpose(1, 2, 0))
    turn ^= np.bincount(sheet, np.where(turn, -volumes, volumes))[sheet] < 0
    return np.where(turn[:, None], facets[:, ::-1], facets)
