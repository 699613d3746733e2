"""Nodes on an edge of the mesh keep to the target's edge, along which they slide; those on a corner keep to that."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.surface.edges import feature_edges, kinks
from dolfinx_grr.matching.surface.pairing import Edge, Pairing
from dolfinx_grr.matching.surface.triangulation import Triangulation

# A thin edge or a corner that no layout pairs is still taken by one of the target within this share of the size.
_CREASE_REACH, _CORNER_REACH = 0.02, 0.1


class CurveMatcher:
    """Pairs edges and corners: those of a `pairing`, and then thin edges and corners that lie near each other.

    Args:
        pairing: What is known to belong together.
        guess: The nodes (n, 3) near their places on the target.
        nodes: Where they are on the reference.
        barred: Nodes to leave alone, as bool (n,). A node on a wall keeps to that, and not to the target's rim.
        scale: The size of the target.

    Attributes:
        nodes: Which nodes (n,) are matched here, and need no face.
    """

    def __init__(self, pairing: Pairing, guess: Array, nodes: Array, barred: Array, scale: float) -> None:
        self._corners = {node: place for node, place in pairing.corners.items() if not barred[node]}
        self._edges = [(np.unique(edge.mine), edge) for edge in pairing.edges]
        taken = barred.copy()
        taken[list(self._corners)] = True
        paired = taken.copy()
        for on_edge, _ in self._edges:
            paired[on_edge] = True
        for edge in pairing.edges:
            self._add_corners(
                guess, kinks(nodes, edge.mine), edge.points[kinks(edge.points, edge.segments)], taken, scale
            )
        for facets, surface in pairing.faces:
            segments, corners = feature_edges(face := Triangulation(nodes, facets))
            if len(segments) and len((creases := surface.creases).points):
                self._add_corners(guess, corners, creases.corners, taken, scale)
                # On a blunter crease the planes of the two sides meet clearly, and need no help.
                if creases.segments is not None and len(face.folds):
                    edge = Edge(face.sides[face.folds[:, 0]], creases.points, creases.segments)
                    self._edges.append((np.setdiff1d(_on_crease(guess, edge, scale), np.flatnonzero(paired)), edge))
        self._edges = [(rows[~taken[rows]], edge) for rows, edge in self._edges if not taken[rows].all()]
        self._locators = [Locator(edge.points, edge.segments) for _, edge in self._edges]
        self.nodes = np.zeros(len(nodes), bool)
        self.nodes[np.concatenate([list(self._corners), *(rows for rows, _ in self._edges)]).astype(int)] = True

    def feet(self, points: Array) -> tuple[Array, Array, Array]:
        """Nodes, their partners and normals. A node on an edge comes twice, for two normals; a corner has none."""
        places = np.reshape(list(self._corners.values()), (-1, 3))
        found = [(np.array(list(self._corners), int), places, np.zeros_like(places))]
        for (rows, edge), locator in zip(self._edges, self._locators, strict=True):
            near = locator.closest(points[rows])
            ends = edge.points[edge.segments[near.facet]]
            tangent, offset = unit(ends[:, 1] - ends[:, 0]), near.point - points[rows]
            first = unit(np.cross(tangent, np.eye(3)[np.abs(tangent * (1, 1.01, 1.02)).argmin(axis=1)]))
            # Past a bend or an end of the edge, the whole offset is a miss.
            past = np.abs(np.einsum("ni,ni->n", offset, tangent)) > 0.5 * near.distance + 1e-9 * lengths(
                ends[:, 1] - ends[:, 0]
            )
            found += [(rows, near.point, normal * ~past[:, None]) for normal in (first, np.cross(tangent, first))]
        nodes, feet, normals = (np.concatenate(column) for column in zip(*found, strict=True))
        return nodes, feet, normals

    def _add_corners(self, guess: Array, corners: Array, places: Array, taken: Array, scale: float) -> None:
        """Pair the corner nodes and the target's corners that are nearest to each other, and mark them `taken`."""
        if len(corners) == 0 or len(places) == 0:
            return
        there, here = Locator(places).closest(guess[corners]), Locator(guess[corners]).closest(places)
        mutual = (here.facet[there.facet] == np.arange(len(corners))) & (there.distance < _CORNER_REACH * scale)
        mutual &= ~taken[corners]
        self._corners |= dict(zip(corners[mutual].tolist(), there.point[mutual], strict=True))
        taken[corners[mutual]] = True


def _on_crease(guess: Array, edge: Edge, scale: float) -> Array:
    """The nodes of the mesh's creases that run beside one of the target's, with no other crease in between."""
    nodes = np.unique(edge.mine)
    there = Locator(edge.points, edge.segments).closest(guess[nodes])
    here = Locator(guess, edge.mine).closest(there.point)
    spans = (
        np.diff(edge.points[edge.segments[there.facet]], axis=1)[:, 0],
        np.diff(guess[edge.mine[here.facet]], axis=1)[:, 0],
    )
    parallel = np.abs(np.einsum("ni,ni->n", *map(unit, spans))) > 0.8
    inner = ((np.bincount(edge.segments.ravel()) > 1)[edge.segments[there.facet]] | (there.weights < 0.99)).all(axis=1)
    return nodes[
        parallel & inner & (there.distance < np.minimum(_CREASE_REACH * scale, 1.5 * here.distance + 1e-6 * scale))
    ]
