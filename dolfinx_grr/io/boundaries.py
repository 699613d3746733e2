"""From the cells of a file to a shape: the boundary of a domain, or a surface or an outline as it is."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, is_planar, ranges
from dolfinx_grr.io.polygons import split_quadrilaterals
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.tags import cell_members, members_by_tag
from dolfinx_grr.io.topology import FacetIndex, filler_tag, look_up, set_keys
from dolfinx_grr.shape import Shape

_NO_BOUNDARY = "its cells have no boundary: they are all collapsed, or all listed twice"


def cloud(points: Array, notes: tuple[str, ...] = (), breaks: tuple[int, ...] = ()) -> Shape:
    """Bare points, which are 2D if they lie in the plane z = 0."""
    shape = Shape(points, notes=notes, breaks=breaks)
    if points.shape[1] == 3 and _at_zero_height(points):
        return replace(shape, points=np.ascontiguousarray(points[:, :2]), alternative=shape)
    return shape


def shape_of(mesh: RawMesh, is_domain: bool) -> Shape:
    """The shape that a file describes.

    Cells in a plane z = c are a region to a 2D mesh and a flat face to a 3D one, so both readings are kept. The outline
    comes first if c = 0, or if the format `is_domain`: one for meshes, rather than for surfaces.
    """
    if mesh.dim == 0:
        return cloud(mesh.points, mesh.notes)
    if mesh.dim == 3:
        return _boundary(mesh)
    if not mesh.is_planar():
        note = "the file's lines do not lie in a plane z = c: only its points are used"
        return _as_it_is(mesh) if mesh.dim == 2 else Shape(mesh.points, notes=(*mesh.notes, note))
    if mesh.dim == 1:
        return replace(_as_it_is(mesh), alternative=Shape(mesh.points, notes=mesh.notes))
    outline, face = _boundary(mesh), _as_it_is(mesh)
    if is_domain or _at_zero_height(face.points):
        return replace(outline, alternative=face)
    return replace(face, alternative=outline)


def _at_zero_height(points: Array) -> bool:
    """Whether the plane of the points, if they have one, holds the origin."""
    return is_planar(points) and is_planar(np.vstack([points, points[0] * [1, 1, 0]]))


def _as_it_is(mesh: RawMesh) -> Shape:
    cells = mesh.cells()
    places = np.argsort(np.concatenate([np.asarray(block.positions) for block in cells]))
    groups = {mesh.name(mesh.dim, tag): places[members] for tag, members in cell_members(mesh).items()}
    if mesh.names and (mesh.dim, 0) not in mesh.names:  # Beside named groups, these are the cells that have none.
        groups.pop("0", None)
    return _tessellated(mesh, cells, groups, 0)


def _boundary(mesh: RawMesh) -> Shape:
    """The outer facets, and after them the tagged inner ones."""
    facets, tagged = FacetIndex(mesh.of_dim(mesh.dim)), mesh.tagged(mesh.dim - 1)
    keys = np.concatenate([np.empty(0, np.uint64), *(set_keys(block.corners) for block in tagged)])
    tags = np.concatenate([np.empty(0, int), *(np.asarray(block.tags) for block in tagged)])
    interfaces = np.intersect1d(keys[tags != filler_tag(mesh, facets)], facets.keys[facets.counts == 2])
    blocks = [*facets.outer(), *(facets.select(interfaces) if len(interfaces) else [])]
    if not blocks:
        raise ValueError(_NO_BOUNDARY)
    rows = look_up(np.concatenate([set_keys(block.corners) for block in blocks]), keys)
    groups = {mesh.name(mesh.dim - 1, tag): rows[own][rows[own] >= 0] for tag, own in members_by_tag(tags).items()}
    return _tessellated(mesh, blocks, groups, len(interfaces))


def _tessellated(mesh: RawMesh, blocks: list[Block], groups: dict[str, Array], inner: int) -> Shape:
    """Segments or triangles through all nodes. `groups` count through the blocks; the last `inner` are inside."""
    pieces = [
        split_quadrilaterals(mesh.points, block.nodes)
        if block.element.size == block.element.corners == 4
        else block.nodes[:, block.element.simplices()]
        for block in blocks
    ]
    per_cell = np.repeat([piece.shape[1] for piece in pieces], [len(piece) for piece in pieces])
    facets = np.concatenate([piece.reshape(-1, piece.shape[2]) for piece in pieces])
    kept = (facets != np.roll(facets, 1, axis=1)).all(axis=1)
    if not kept.any():
        raise ValueError(_NO_BOUNDARY)
    facets, parent = facets[kept], np.repeat(np.arange(len(per_cell)), per_cell)[kept]
    used, inverse = np.unique(facets, return_inverse=True)
    parts = {name: _children(parent, np.unique(members)) for name, members in groups.items()}
    return Shape(
        mesh.points[used, : facets.shape[1]],
        inverse.reshape(facets.shape),
        notes=mesh.notes,
        parts={name: rows for name, rows in parts.items() if len(rows)},
        inner=parent >= len(per_cell) - inner if inner else None,
    )


def _children(parent: Array, members: Array) -> Array:
    """The rows of the ascending array `parent` that hold one of `members`."""
    starts, ends = np.searchsorted(parent, members), np.searchsorted(parent, members, side="right")
    return ranges(starts, ends - starts)
