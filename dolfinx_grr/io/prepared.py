"""From the content of a file to cells of one type that DOLFINx can take. All of it runs on one rank."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array, extent
from dolfinx_grr.io import formats
from dolfinx_grr.io.completion import Completion, complete
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.periodic import periodic_sides
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.seams import join_seams
from dolfinx_grr.io.split import split_cells
from dolfinx_grr.io.topology import FacetIndex, set_keys

# The files of a mesh and of its facets may differ in their nodes by this much of the size: single precision.
_SAME_NODES = 1e-6


@dataclass(frozen=True, eq=False)
class PreparedMesh:
    """A file's mesh that has passed the checks, in the form that DOLFINx takes.

    Attributes:
        file: As it was read.
        points: The file's nodes and then those that `completion` adds, shape (n, d).
        cells: For DOLFINx. Their `positions` are those of the file's cells that they are, or are part of.
        true_cells: The file's cells, completed.
        copies: For each node of the file, the one that stands for it in `cells`. None if each stands for itself.
        completion: None unless the file has incomplete cells.
        facets: The corners of the tagged facets of `cells`, and their tags.
        loose: The tags that list a facet which no cell has.
        periodic: The corners of the facets of the periodic sides, and their numbers. Sides 2i and 2i + 1 are a pair.
        notes: What the user should know.
    """

    file: RawMesh
    points: Array
    cells: Block
    true_cells: list[Block]
    copies: Array | None
    completion: Completion | None
    facets: tuple[Array, Array]
    loose: frozenset[int]
    periodic: tuple[Array, Array]
    notes: tuple[str, ...]

    @property
    def is_split(self) -> bool:
        return [block.element for block in self.true_cells] != [self.cells.element]

    def file_points(self, moved: Array) -> Array:
        """The nodes of the file, shape (n, 3), from new places of `points`."""
        points, dim = self.file.points.copy(), moved.shape[1]
        points[:, :dim] = moved[: len(points)]
        if self.copies is not None:
            points[:, :dim] = moved[self.copies] + (self.file.points - self.file.points[self.copies])[:, :dim]
        return points


def read_prepared(path: Path, facet_path: Path | None = None) -> PreparedMesh:
    """Read a mesh, and perhaps its facet tags from another file, or raise an InputError."""
    with reading(path):
        file = formats.read_raw(path)
    if facet_path is not None:
        with reading(facet_path):
            file = _with_facets(file, formats.read_raw(facet_path), path, facet_path)
    with reading(path):
        return _prepared(file)


def _prepared(file: RawMesh) -> PreparedMesh:
    mesh, copies = join_seams(file)
    cells, dim, notes = mesh.cells(), mesh.dim, list(mesh.notes)
    _check_cells(mesh, cells)
    facets = FacetIndex(cells)
    if facets.counts.max() > 2:
        raise ValueError("a facet belongs to more than two cells: some cells overlap or are listed twice")
    points, completion = mesh.points[:, :dim], None
    described = " and ".join(f"{len(block.nodes)} of type {block.element}" for block in cells)
    if any(block.element.incomplete for block in cells):
        cells, completion = complete(cells, len(points))
        points = completion.extended(points)
        notes.append("DOLFINx has no incomplete cells: it gets extra nodes at their centres, which are not written")
    single = cells[0]
    if len(cells) > 1 or single.element.kind in ("prism", "pyramid"):
        single, folded = split_cells(points, cells)
        notes.append(
            f"the cells ({described}) are split into {len(single.nodes)} simplices on the same nodes for DOLFINx; "
            "the checks judge the file's own cells, and those are written"
        )
        if folded:
            notes.append(f"{folded} cells are so twisted that no unfolded split of them was found")
    if shared := ", ".join(mesh.name(dim, tag) for tag in mesh.cell_groups):
        notes.append(f"some cells are in several groups ({shared}): cell_tags shows one of them, and cells() all")
    width, tagged = single.element.facets()[0][0].corners, mesh.tagged(dim - 1)
    sides = [side for pair in periodic_sides(mesh, facets) for side in pair]
    numbered = [replace(block, tags=np.full(len(block.nodes), i)) for i, side in enumerate(sides) for block in side]
    loose = frozenset(tag for block in tagged for tag in np.asarray(block.tags)[facets.sharing(block) == 0].tolist())
    listed, periodic = _as_facets(tagged, width), _as_facets(numbered, width)
    return PreparedMesh(file, points, single, cells, copies, completion, listed, loose, periodic, tuple(notes))


def _check_cells(mesh: RawMesh, cells: list[Block]) -> None:
    """Raise a ValueError unless the cells can make a domain in the plane or in space."""
    if mesh.dim < 2:
        raise ValueError(
            "it has no triangles, quadrilaterals or solid cells (once there are physical groups, gmsh saves only their "
            "cells: give the domain one too)"
        )
    if mesh.dim == 2 and not mesh.is_planar():
        raise ValueError("it is a surface mesh in 3D: mesh the volume, or put a planar mesh in a plane z = c")
    elements = [block.element for block in cells]
    with_quadrilaterals = [element for element in elements if element.kind not in ("triangle", "tetrahedron")]
    if len({e.degree for e in elements}) > 1 or len({e.incomplete for e in with_quadrilaterals}) > 1:
        raise ValueError(f"it mixes orders ({' and '.join(map(str, elements))}): remesh it with one order")
    for block in cells:
        corners = np.sort(block.corners, axis=1)
        collapsed = (corners[:, 1:] == corners[:, :-1]).any(axis=1)
        if collapsed.any():
            place = np.asarray(block.positions)[collapsed.argmax()]
            raise ValueError(f"cell {place} (counting from 0) has the same node twice")
    if elements[0].degree > 1:
        _check_edges(cells)


def _check_edges(cells: list[Block]) -> None:
    """Raise a ValueError unless curved cells agree on the nodes of their edges. DOLFINx would drop one of two."""
    ends, whole = [], []
    for block in cells:
        line = Element("interval", block.element.degree)
        nodes = block.nodes[:, np.array([block.element.nodes_of(edge, line) for edge in block.element.edges()])]
        ends.append(set_keys(nodes[..., :2]))
        whole.append(set_keys(nodes))
    if len(np.unique(np.concatenate(whole, axis=None))) != len(np.unique(np.concatenate(ends, axis=None))):
        raise ValueError(
            "neighbouring cells have different nodes on their common edge: merge the duplicate nodes, or export the "
            "mesh in another format, for this one may list the nodes of a cell in the wrong order"
        )


def _as_facets(blocks: list[Block], width: int) -> tuple[Array, Array]:
    """Corners (m, width) and tags (m,). A split quadrilateral gives all four triangles, of which the mesh has two."""
    corners, tags = [np.empty((0, width), int)], [np.empty(0, int)]
    for block in blocks:
        if block.element.corners >= width:
            pieces = [range(width)] if block.element.corners == width else [(0, 1, 2), (0, 2, 3), (0, 1, 3), (1, 2, 3)]
            corners.append(block.nodes[:, np.array(pieces)].reshape(-1, width))
            tags.append(np.repeat(np.asarray(block.tags), len(pieces)))
    return np.concatenate(corners), np.concatenate(tags)


def _with_facets(mesh: RawMesh, other: RawMesh, path: Path, facet_path: Path) -> RawMesh:
    """The mesh with the facet tags of another file in place of its own."""
    level = mesh.dim - 1
    if not (tagged := other.tagged(level)):
        raise ValueError(f"it has no tagged facets of dimension {level}, as those of {path} would be")
    if (numbers := _same_nodes(mesh.points, other.points, tagged)) is None:
        raise ValueError(f"its facets do not lie on the nodes of {path}: write both files from one mesh")
    kept = [block for block in mesh.blocks if block.element.dim != level]
    names = {key: name for key, name in mesh.names.items() if key[0] != level or not mesh.tagged(level)}
    names |= {key: name for key, name in other.names.items() if key[0] == level}
    note = f"the facet tags stay in {facet_path.name}, which fits this file too"
    return replace(
        mesh,
        blocks=[*kept, *(replace(block, nodes=numbers[block.nodes]) for block in tagged)],
        names=names,
        rewrite_notes=(*mesh.rewrite_notes, note),
    )


def _same_nodes(points: Array, others: Array, facets: list[Block]) -> Array | None:
    """The mesh's number for each node of the file of facets, or None if the files do not belong together."""
    from scipy.spatial import KDTree

    used, tolerance = np.unique(np.concatenate([b.nodes for b in facets], axis=None)), _SAME_NODES * extent(points)
    alike = points.shape == others.shape
    if alike and np.abs(points[used] - others[used]).max() <= tolerance:
        return np.arange(len(points))
    distances, numbers = KDTree(points).query(others)
    if distances[used].max() <= tolerance:
        return numbers
    # The mesh may have been morphed since. Whether the numbers still fit shows when the facets are looked up.
    return np.arange(len(points)) if alike else None
