"""A mesh as its file holds it: plain arrays in the file's own order."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array, is_planar
from dolfinx_grr.io.elements import Element

# How meshio, gmsh, DOLFINx and their users name an array of tags, best first.
_TAG_ARRAYS = ("physical", "tag(?!e)", "marker|name_to_read|medit:ref|cellentityids|region|material|subdomain")
_NOT_TAGS = "vtk|gmsh:"


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one kind: their nodes (m, element.size) in gmsh's order, and their tags (m,) if they have any."""

    element: Element
    nodes: Array
    tags: Array | None = None


@dataclass(frozen=True, eq=False)
class RawMesh:
    """The content of a mesh file.

    Attributes:
        points: Every node of the file, used or not, shape (n, 3).
        blocks: The cells of every dimension. A facet in several groups is listed once for each.
        names: The name of each (dimension, tag) that has one.
        rewrite: Writes the file again, to a path, with other points (n, 3) and nothing else changed.
        files: The file that was read and those it refers to, if it refers to any.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    rewrite: Callable[[Path, Array], None] | None = None
    files: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if len(self.points) == 0:
            raise ValueError("it has no nodes")
        finite = np.isfinite(self.points).all(axis=1)
        if not finite.all():
            raise ValueError(f"node {finite.argmin()} (counting from 0) has a NaN or infinite coordinate")
        for block in self.blocks:
            if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(self.points):
                raise ValueError(f"a cell refers to a node that is not among its {len(self.points)} nodes")
            if block.tags is not None and np.abs(block.tags).max(initial=0) > np.iinfo(np.int32).max:
                raise ValueError("a tag does not fit in 32 bits")

    @property
    def dim(self) -> int:
        """The highest dimension of a cell."""
        return max((block.element.dim for block in self.blocks if len(block.nodes)), default=0)

    def of_dim(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.element.dim == dim and len(block.nodes)]

    def cells(self) -> Block:
        """The cells of the highest dimension, which must be of one kind. Those without a tag get 0."""
        blocks = self.of_dim(self.dim)
        kinds = sorted({str(block.element) for block in blocks})
        if len(kinds) > 1:
            raise ValueError(f"it mixes cell types ({' and '.join(kinds)}): remesh it with one type")
        tags = None
        if any(block.tags is not None for block in blocks):
            tags = _join(np.zeros(len(block.nodes), int) if block.tags is None else block.tags for block in blocks)
        return Block(blocks[0].element, _join(block.nodes for block in blocks), tags)

    def tagged_facets(self) -> Block:
        """The facets that have a tag, with as many nodes as the cells' facets have."""
        facet = self.of_dim(self.dim)[0].element.facet
        blocks = [block for block in self.of_dim(self.dim - 1) if block.tags is not None]
        blocks = [block for block in blocks if block.element.kind == facet.kind]
        if any(block.element != facet for block in blocks):
            facet = Element(facet.kind)
        return Block(
            facet,
            _join([np.empty((0, facet.size), int), *(block.nodes[:, : facet.size] for block in blocks)]),
            _join([np.empty(0, int), *(block.tags for block in blocks if block.tags is not None)]),
        )

    def check_domain(self) -> None:
        """Raise a ValueError unless this is the conforming mesh of a domain in the plane or in space."""
        if self.dim < 2:
            raise ValueError(
                "it has no triangles, quadrilaterals, tetrahedra or hexahedra (once there are physical groups, gmsh "
                "saves only their cells: give the domain one too)"
            )
        if self.dim == 2 and not self.is_planar():
            raise ValueError("it is a surface mesh in 3D: mesh the volume, or put a planar mesh in the plane z = 0")
        cells = self.cells()
        corners = np.sort(cells.nodes[:, : cells.element.corners], axis=1)
        collapsed = (corners[:, 1:] == corners[:, :-1]).any(axis=1)
        if collapsed.any():
            raise ValueError(f"cell {collapsed.argmax()} (counting from 0) has the same node twice")
        keys = np.sort(facet_keys(cells), axis=None)
        if (keys[2:] == keys[:-2]).any():
            raise ValueError("a facet belongs to more than two cells: some cells overlap or are listed twice")

    def is_planar(self) -> bool:
        """Whether the cells lie in the plane z = 0. Unused nodes, such as the centre of an arc, may lie anywhere."""
        used = np.zeros(len(self.points), bool)
        for block in self.of_dim(self.dim):
            used[block.nodes] = True
        return is_planar(self.points[used])


def in_space(points: Array) -> Array:
    """Points (n, 2) or (n, 3) as float64 of shape (n, 3)."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"its nodes have shape {points.shape}, not (n, 2) or (n, 3)")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def find_tags(arrays: Mapping[str, Array]) -> Array | None:
    """Among the data on the cells of a VTU or XDMF file, the array that holds their tags, if there is one."""
    scalars = {name: np.ravel(values) for name, values in arrays.items() if np.size(values) == len(values)}
    whole = {name: values for name, values in scalars.items() if np.array_equal(values, np.rint(values))}
    named = [name for pattern in _TAG_ARRAYS for name in whole if re.search(pattern, name.lower())]
    integers = [name for name in whole if whole[name].dtype.kind in "iu" and not re.match(_NOT_TAGS, name)]
    chosen = named[:1] or integers
    return whole[chosen[0]].astype(np.int64) if len(chosen) == 1 else None


def tagged_block(element: Element, nodes: Array, tags: Array | None, is_facet: bool) -> Block:
    """The block for cells of a VTU or XDMF file, where a facet with the tag 0 is one that has none."""
    if tags is None or not is_facet:
        return Block(element, nodes, tags if tags is not None and tags.any() else None)
    return Block(element, nodes[tags != 0], tags[tags != 0])


def set_keys(rows: Array) -> Array:
    """A 64-bit key for each row of node numbers, the same in any order: sorting keys is far cheaper than rows.

    Among ten million different rows, two share a key with a probability of 3e-6.
    """
    return _scramble(rows).sum(axis=-1)


def facet_keys(cells: Block) -> Array:
    """The key of each facet of each cell, shape (m, facets)."""
    element = cells.element
    corners = _scramble(cells.nodes[:, : element.corners])
    return np.stack([corners[:, facet[: element.facet.corners]].sum(axis=1) for facet in element.facet_nodes()], 1)


def _scramble(numbers: Array) -> Array:
    """SplitMix64's output function."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def _join(arrays: Iterable[Array]) -> Array:
    parts = list(arrays)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
