"""What a map does to the first cells at a wall, which decide y⁺ in a flow solver."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths, unit
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.distance import facet_normals
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# An edge at a smaller angle to the wall than this, in sines, says nothing about a height. That happens at sharp edges.
_LEAST_SINE = 0.2


@dataclass(frozen=True, eq=False)
class FirstCells:
    """For some `rows` of a wall's points, the other end of the shortest edge that leaves the wall, in `tips`."""

    wall: Boundary
    rows: Array
    tips: Array

    @classmethod
    def of(cls, mesh: "Mesh", wall: Boundary) -> "FirstCells":
        """The same on every rank. Collective."""
        import basix

        reference = Reference.of(mesh)
        cells, place = reference.cells, np.full(len(reference.x), -1)
        local, rows = wall.local_nodes(mesh)
        place[local] = rows
        nodes = cells.nodes[reference.outer, : cells.element.vertices].T.copy()
        ends = np.array(basix.topology(basix.CellType[cells.element.cell])[1])
        ends, on_wall = np.vstack([ends, ends[:, ::-1]]), (place >= 0)[nodes]
        edges = np.hstack([nodes[pair].compress(on_wall[pair[0]] & ~on_wall[pair[1]], axis=1) for pair in ends])
        rows, tips = _shortest(wall.points, place[edges[0]], reference.x.take(edges[1], axis=0))
        return cls(wall, *_shortest(wall.points, gather_all(mesh.comm, rows), gather_all(mesh.comm, tips)))

    def changes(self, motion: Motion) -> tuple[tuple[float, float], float]:
        """The least and the greatest height after over before; and the largest change of an edge's angle, in degrees.

        The height is that of an edge along the wall's normal, and the angle is that between the two. All are NaN if
        no edge leaves the wall.
        """
        states = (self.wall.points, self.tips), (motion(self.wall.points), motion(self.tips))
        (before, sine), (after, moved_sine) = (self._measure(*state) for state in states)
        if not (kept := sine > _LEAST_SINE).any():
            return (np.nan, np.nan), np.nan
        ratios, turns = after[kept] / before[kept], np.arcsin(moved_sine[kept]) - np.arcsin(sine[kept])
        return (float(ratios.min()), float(ratios.max())), float(np.degrees(np.abs(turns).max()))

    def _measure(self, points: Array, tips: Array) -> tuple[Array, Array]:
        """The height of each edge, and the sine of its angle to the wall."""
        facets = self.wall.facets
        normals = unit(sums(facets.ravel(), facet_normals(points, facets).repeat(facets.shape[1], axis=0)))[self.rows]
        edges = tips - points[self.rows]
        heights = np.abs(np.einsum("ni,ni->n", edges, normals))
        return heights, np.minimum(heights / np.maximum(lengths(edges), np.finfo(float).tiny), 1)


def _shortest(points: Array, rows: Array, tips: Array) -> tuple[Array, Array]:
    """Of the edges from each row, the shortest. A slight skew of the lengths decides ties alike on any partition."""
    edges = tips - points.take(rows, axis=0)
    sizes = lengths(edges) + edges @ (1e-7 * np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]])
    least = np.full(len(points), np.inf)
    np.minimum.at(least, rows, sizes)
    chosen = np.flatnonzero(sizes == least[rows])
    rows, first = np.unique(rows[chosen], return_index=True)
    return rows, tips[chosen[first]]
