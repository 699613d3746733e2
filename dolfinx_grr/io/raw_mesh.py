"""A mesh as its file holds it: plain arrays in the file's own order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array, is_planar
from dolfinx_grr.io.elements import Element


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type.

    Attributes:
        element: The type.
        nodes: In gmsh's order, shape (m, element.size).
        tags: Shape (m,), or None.
        positions: Numbers that rise in the file's order of the cells, shape (m,). None if the blocks follow each other.
    """

    element: Element
    nodes: Array
    tags: Array | None = None
    positions: Array | None = None

    @property
    def corners(self) -> Array:
        """The vertices of the cells, shape (m, element.corners)."""
        return self.nodes[:, : self.element.corners]

    def take(self, rows: Array) -> "Block":
        """Some of the cells, by a mask or by their indices."""
        tags, positions = (None if values is None else values[rows] for values in (self.tags, self.positions))
        return Block(self.element, self.nodes[rows], tags, positions)


@dataclass(frozen=True, eq=False)
class PeriodicLink:
    """Pairs of nodes (n, 2) on entities of dimension `dim`. `affine` (4, 4), if known, takes second to first."""

    dim: int
    pairs: Array
    affine: Array | None


@dataclass(frozen=True, eq=False)
class RawMesh:
    """The content of a mesh file.

    Attributes:
        points: Every node of the file, used or not, shape (n, 3).
        blocks: The cells of every dimension. Those of the highest are listed once; a facet, an edge or a point is
            listed once for each of its groups.
        names: The name of each (dimension, tag) that has one.
        rewrite: Writes the file again, to a path, with other points (n, 3) and nothing else changed.
        files: The file that was read and those it refers to, if it refers to any.
        cell_groups: The places, in the file's order, of all cells of each group that shares cells with another.
        point_data: Fields with a row for each node.
        cell_data: Fields with a row for each cell of the highest dimension, in the file's order.
        periodic: The pairs of nodes that the file declares periodic.
        zones: The zone of each node, if the file holds several meshes that belong together.
        extras: What else the file holds, which only `rewrite` keeps.
        notes: What the reader did that the user should know.
        rewrite_notes: What `rewrite` does besides changing the points.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    rewrite: Callable[[Path, Array], None] | None = None
    files: tuple[Path, ...] = ()
    cell_groups: dict[int, Array] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    periodic: tuple[PeriodicLink, ...] = ()
    zones: Array | None = None
    extras: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    rewrite_notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.points) == 0:
            raise ValueError("it has no nodes")
        finite = np.isfinite(self.points).all(axis=1)
        if not finite.all():
            raise ValueError(f"node {finite.argmin()} (counting from 0) has a NaN or infinite coordinate")
        for nodes in [*(block.nodes for block in self.blocks), *(link.pairs for link in self.periodic)]:
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points):
                raise ValueError(f"it refers to a node that is not among its {len(self.points)} nodes")
        for block in self.blocks:
            if block.tags is not None and np.abs(block.tags).max(initial=0) > np.iinfo(np.int32).max:
                raise ValueError("a tag does not fit in 32 bits")

    @property
    def dim(self) -> int:
        """The highest dimension of a cell."""
        return max((block.element.dim for block in self.blocks if len(block.nodes)), default=0)

    def of_dim(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.element.dim == dim and len(block.nodes)]

    def cells(self) -> list[Block]:
        """The cells of the highest dimension, one block of each type, with positions that count them from 0.

        If any has a tag, those without one get 0.
        """
        blocks = self.of_dim(self.dim)
        counts = [len(block.nodes) for block in blocks]
        places = np.arange(sum(counts))
        if given := [block.positions for block in blocks if block.positions is not None]:
            places[np.argsort(np.concatenate(given), kind="stable")] = np.arange(len(places))
        if any(block.tags is not None for block in blocks):
            blocks = [replace(b, tags=np.zeros(len(b.nodes), int)) if b.tags is None else b for b in blocks]
        parts = np.split(places, np.cumsum(counts)[:-1])
        return by_element(replace(block, positions=part) for block, part in zip(blocks, parts, strict=False))

    def tagged(self, dim: int) -> list[Block]:
        """The facets, edges or points that have a tag, one block of each type."""
        return by_element(replace(block, positions=None) for block in self.of_dim(dim) if block.tags is not None)

    def tags(self, dim: int) -> list[int]:
        """The numbers of the groups of this dimension, ascending."""
        blocks = self.cells() if dim == self.dim else self.of_dim(dim)
        found = {tag for block in blocks if block.tags is not None for tag in np.unique(block.tags).tolist()}
        return sorted(found | set(self.cell_groups if dim == self.dim else ()))

    def name(self, dim: int, tag: int) -> str:
        """The name of a group, or else its number."""
        return self.names.get((dim, tag), str(tag))

    def used(self) -> Array:
        """Whether each node belongs to a cell of the highest dimension."""
        used = np.zeros(len(self.points), bool)
        for block in self.of_dim(self.dim):
            used[block.nodes] = True
        return used

    def coordinates(self) -> Array:
        """The points as a writer gives them: without z if the cells are 2D and it is zero throughout."""
        return self.points if self.points[:, 2].any() else self.points[:, : self.dim]

    def is_planar(self) -> bool:
        """Whether the cells lie in a plane z = c. Unused nodes, such as the centre of an arc, may lie anywhere."""
        return is_planar(self.points[self.used()])


def by_element(blocks: Iterable[Block]) -> list[Block]:
    """Join the blocks of each type. All or none of them have tags, and all or none have positions."""
    alike: dict[Element, list[Block]] = {}
    for block in blocks:
        alike.setdefault(block.element, []).append(block)

    def join(parts: list[Block], attribute: str) -> Array:
        arrays = [getattr(part, attribute) for part in parts]
        return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)

    return [Block(e, join(parts, "nodes"), join(parts, "tags"), join(parts, "positions")) for e, parts in alike.items()]


def in_order(cells: list[Block], values: Iterable[Array]) -> Array:
    """Values for each of the blocks that `RawMesh.cells` returns, as one array in the file's order."""
    joined = np.concatenate(list(values))
    result = np.empty_like(joined)
    result[np.concatenate([np.asarray(block.positions) for block in cells])] = joined
    return result


def cell_tags(cells: list[Block]) -> Array | None:
    """The tags of the blocks that `RawMesh.cells` returns, in the file's order."""
    return None if cells[0].tags is None else in_order(cells, (np.asarray(block.tags) for block in cells))


def ragged(blocks: list[Block], rows: list[Array]) -> tuple[Array, Array]:
    """A row for each cell of each block, flat and in the file's order, and the offsets of the rows, shape (m + 1,)."""
    widths = np.repeat([part.shape[1] for part in rows], [len(part) for part in rows])
    if blocks[0].positions is None:
        return np.concatenate(rows, axis=None), np.r_[0, np.cumsum(widths)]
    offsets = np.r_[0, np.cumsum(in_order(blocks, [widths]))]
    flat = np.empty(offsets[-1], np.int64)
    for block, part in zip(blocks, rows, strict=True):
        flat[offsets[block.positions][:, None] + np.arange(part.shape[1])] = part
    return flat, offsets


def in_space(points: Array) -> Array:
    """Points (n, 2) or (n, 3) as float64 of shape (n, 3)."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"its nodes have shape {points.shape}, not (n, 2) or (n, 3)")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
