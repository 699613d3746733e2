"""The facets of a file's cells, found without DOLFINx, and the nodes that stand for one point."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, extent, mix
from dolfinx_grr.io.raw_mesh import Block, PeriodicLink, RawMesh, by_element

# Vertices this close, relative to the size, are one: a seam's two copies differ by rounding at most.
_WELD = 1e-10


def set_keys(rows: Array) -> Array:
    """A 64-bit key for each row of node numbers, the same in any order: sorting keys is far cheaper than rows.

    Among ten million different rows, two share a key with a probability of 3e-6.
    """
    return mix(rows).sum(axis=-1)


def look_up(keys: Array, wanted: Array) -> Array:
    """The index in `keys` of each wanted key, or -1."""
    if len(keys) == 0:
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def facet_keys(cells: Block) -> Array:
    """The key of each facet of each cell, shape (m, facets)."""
    corners = mix(cells.corners)
    return np.stack([corners[:, nodes[: facet.corners]].sum(axis=1) for facet, nodes in cells.element.facets()], 1)


class FacetIndex:
    """All facets of some cells.

    Attributes:
        keys: Their `set_keys`, ascending.
        counts: The number of cells that have each: 1 on the boundary, and 2 inside.
    """

    def __init__(self, cells: list[Block]) -> None:
        self._cells, self._own = cells, [facet_keys(block) for block in cells]
        self.keys, self.counts = np.unique(np.concatenate(self._own, axis=None), return_counts=True)

    def sharing(self, facets: Block) -> Array:
        """The number of cells that have each of these facets."""
        wanted = set_keys(facets.corners)
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[found] == wanted, self.counts[found], 0)

    def select(self, keys: Array) -> list[Block]:
        """The facets with these keys, once each, with all the nodes that the cells have on them."""
        found = []
        for block, own in zip(self._cells, self._own, strict=True):
            cells, sides = np.nonzero(np.isin(own, keys))
            facets = block.element.facets()
            for element in dict.fromkeys(facet for facet, _ in facets):
                alike = [side for side, (facet, _) in enumerate(facets) if facet == element]
                nodes, chosen = np.array([facets[side][1] for side in alike]), np.isin(sides, alike)
                local = nodes[np.searchsorted(alike, sides[chosen])]
                found.append(Block(element, block.nodes[cells[chosen, None], local]))
        joined = [block for block in by_element(found) if len(block.nodes)]
        return [block.take(np.sort(np.unique(set_keys(block.corners), return_index=True)[1])) for block in joined]

    def outer(self) -> list[Block]:
        """The boundary."""
        return self.select(self.keys[self.counts == 1])


def filler_tag(mesh: RawMesh, facets: FacetIndex) -> int | None:
    """The facet tag that only stands for "none": FEniCS programs often tag every facet, most of them with 0."""
    tagged = mesh.tagged(mesh.dim - 1)
    inner = np.concatenate([[], *(np.asarray(block.tags)[facets.sharing(block) == 2] for block in tagged)]).astype(int)
    if len(inner) == 0:
        return None
    tags, counts = np.unique(inner, return_counts=True)
    tag = int(tags[counts.argmax()]) if sum(len(block.nodes) for block in tagged) >= len(facets.keys) else 0
    return tag if tag in tags and mesh.name(mesh.dim - 1, tag).lstrip("-").isdecimal() else None


def first_copies(points: Array) -> Array:
    """For each point, the first one that lies in the same place."""
    if extent(points) == 0:
        return np.arange(len(points))
    grid = np.rint((points - points[0]) / (_WELD * extent(points)))
    order = np.lexsort(grid.T)
    starts = np.r_[True, np.diff(grid[order], axis=0).any(axis=1)]
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first


def renumbered(mesh: RawMesh, numbers: Array) -> RawMesh:
    """The mesh with node `numbers[i]` wherever it had node i."""
    return replace(
        mesh,
        blocks=[replace(block, nodes=numbers[block.nodes]) for block in mesh.blocks],
        periodic=tuple(PeriodicLink(link.dim, numbers[link.pairs], link.affine) for link in mesh.periodic),
    )
