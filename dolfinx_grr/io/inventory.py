"""What a mesh file or a shape holds, counted in the file's own cells and facets."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.patches import connect
from dolfinx_grr.io.mesh_file import MeshFile
from dolfinx_grr.io.raw_mesh import Block
from dolfinx_grr.io.tags import cell_members
from dolfinx_grr.io.topology import FacetIndex, renumbered, set_keys


@dataclass(frozen=True, eq=False)
class Group:
    """Some facets: their number, their connected pieces, and the corners of the box around them."""

    name: str
    count: int
    pieces: int
    lower: Array
    upper: Array
    remark: str = ""

    @classmethod
    def of(cls, name: str, points: Array, facets: list[Array]) -> "Group":
        """`facets` has an array of nodes for each type of facet."""
        first, second = np.concatenate([np.c_[rows[:, :-1].ravel(), rows[:, 1:].ravel()] for rows in facets]).T
        used = np.union1d(first, second)
        pieces = len(np.unique(connect(len(points), first, second)[used]))
        return cls(name, sum(map(len, facets)), pieces, points[used].min(axis=0), points[used].max(axis=0))


@dataclass(frozen=True, eq=False)
class Inventory:
    """A mesh file.

    Attributes:
        points: The nodes that its cells use, shape (n, d).
        cells: The number of cells of each type.
        edges: The lengths of the shortest and of the longest edge, from corner to corner.
        boundary: All facets that belong to one cell.
        facet_groups: One for each tag, and then one for the boundary that has none.
        cell_groups: The number of cells that have each tag.
        periodic: The number of pairs of sides that it declares periodic.
    """

    points: Array
    cells: dict[str, int]
    edges: tuple[float, float]
    boundary: Group
    facet_groups: list[Group]
    cell_groups: dict[str, int]
    periodic: int


def inventory(loaded: MeshFile) -> Inventory:
    """Call it on rank 0, which keeps the file."""
    prepared = loaded._prepared
    assert prepared is not None
    mesh = prepared.file if prepared.copies is None else renumbered(prepared.file, prepared.copies)
    dim, cells = mesh.dim, mesh.cells()
    points, facets, tagged = mesh.points[:, :dim], FacetIndex(cells), mesh.tagged(dim - 1)

    def label(level: int, tag: int) -> str:
        return f"{mesh.names[level, tag]} ({tag})" if (level, tag) in mesh.names else str(tag)

    def group(name: str, blocks: list[Block]) -> Group:
        # Where zones are joined, both list the facets of their interface.
        blocks = [block.take(np.unique(set_keys(block.corners), return_index=True)[1]) for block in blocks]
        sharing = np.bincount(np.concatenate([facets.sharing(block) for block in blocks]), minlength=3)
        remarks = [f"{sharing[k]} {words}" for k, words in ((2, "inside"), (0, "belong to no cell")) if sharing[k]]
        return replace(Group.of(name, points, [block.nodes for block in blocks]), remark=", ".join(remarks))

    groups = [
        group(label(dim - 1, tag), [block.take(np.asarray(block.tags) == tag) for block in tagged])
        for tag in mesh.tags(dim - 1)
    ]
    outer, keys = facets.outer(), np.concatenate([np.empty(0, np.uint64), *(set_keys(b.corners) for b in tagged)])
    untagged = [block.take(~np.isin(set_keys(block.corners), keys)) for block in outer]
    groups += [group("no tag", untagged)] if tagged and any(len(block.nodes) for block in untagged) else []
    edges = (lengths(points[b.nodes[:, i]] - points[b.nodes[:, j]]) for b in cells for i, j in b.element.edges())
    ranges = np.array([(values.min(), values.max()) for values in edges])
    return Inventory(
        points[mesh.used()],
        {str(block.element): len(block.nodes) for block in cells},
        (float(ranges.min()), float(ranges.max())),
        group("boundary", outer),
        groups,
        {label(dim, tag): len(members) for tag, members in cell_members(mesh).items()},
        len(np.unique(prepared.periodic[1])) // 2,
    )
