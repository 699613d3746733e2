"""The pieces and handles of a target, held against the mesh's. No smooth map changes their numbers."""

import numpy as np

from dolfinx_grr.arrays import Array, extent
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.surface.edges import feature_edges
from dolfinx_grr.matching.surface.graph import component_labels
from dolfinx_grr.matching.surface.triangulation import Triangulation
from dolfinx_grr.matching.thinning import cells, intrinsic

# A surplus piece with less than this share of the area is a speck.
_SPECK = 0.005
# A surplus handle is tiny if it fits into a cube of one of these widths, in units of the shape's size.
_HANDLE_WIDTHS = 0.02, 0.04, 0.08
# Grids tried for each width, each shifted against the last, since a grid may cut a handle in two.
_SHIFTS = 5
# Creases that part a surface into more faces than this are the steps of voxels, and not drawn.
_MOST_FACES = 1000


def reconcile(mesh: Triangulation, target: Triangulation, name: str, partial: bool) -> tuple[Array, list[str]]:
    """The rows of the target's triangles without specks and tiny handles, and notes on those.

    Raises:
        InputError: If the two still differ in their pieces or their handles.
    """
    notes, pieces = [], mesh.pieces.max() + 1
    areas = np.bincount(target.pieces, target.areas)
    specks = np.argsort(-areas, kind="stable")[pieces:]
    specks = specks[areas[specks] < _SPECK * areas.sum()]
    rows = np.flatnonzero(~np.isin(target.pieces, specks))
    if len(specks):
        notes.append(f"{_count(len(specks), 'speck')} beside {name} left out")
    kept = target[rows] if len(specks) else target
    closed = not partial and all(2 * len(each.hinges) == each.facets.size for each in (mesh, kept))
    if closed:
        check_pieces(mesh, len(areas) - len(specks), name)
    wanted, found = (int(_genera(each, np.zeros(len(each.hinges), bool))[1].sum()) for each in (mesh, kept))
    if found > wanted:
        tiny, dropped = _tiny_handles(kept, found - wanted)
        rows, found = rows[~tiny], found - dropped
        notes.append(f"{_count(dropped, 'tiny handle')} of {name} left out")
    # A gap in the target may hide a handle, and so may a rim or a junction of the mesh.
    if (found > wanted and 2 * len(mesh.hinges) + mesh.on_rim.sum() == mesh.facets.size) or (closed and found < wanted):
        raise InputError(
            f"{name} has genus {found}, but the moving boundary has genus {wanted}: "
            "no smooth map changes the number of handles or through holes"
        )
    return rows, notes


def check_pieces(mesh: Triangulation, count: int, name: str) -> None:
    """Raise an InputError if the mesh is closed, and has another number of pieces than this `count` of closed ones."""
    if 2 * len(mesh.hinges) == mesh.facets.size and count != (pieces := mesh.pieces.max() + 1):
        raise InputError(
            f"{name} has {_count(count, 'closed piece')}, but the moving boundary has {pieces}: "
            "no smooth map changes the number of holes"
        )


def _genera(mesh: Triangulation, cut: Array) -> tuple[Array, Array]:
    """The region of each triangle when the hinges `cut` are opened, and each region's genus by Euler's formula."""
    region, fans = mesh.regions(cut), mesh.fans(cut)
    count, owner = region.max() + 1, np.empty(fans.max() + 1, int)
    owner[fans] = region[:, None]
    open_sides = np.ones(fans.size, bool)
    open_sides[mesh.hinges[~cut]] = False
    segments = np.column_stack([fans.ravel(), np.roll(fans, -1, axis=1).ravel()])[open_sides]
    loops = np.unique(component_labels(segments, len(owner))[segments[:, 0]], return_index=True)[1]
    vertices, triangles = np.bincount(owner), np.bincount(region)
    edges = (3 * triangles + np.bincount(owner[segments[:, 0]], minlength=count)) // 2
    rims = np.bincount(owner[segments[loops, 0]], minlength=count)
    return region, np.maximum(2 - (vertices - edges + triangles) - rims, 0) // 2


def _tiny_handles(mesh: Triangulation, most: int) -> tuple[Array, int]:
    """Triangles whose removal takes up to `most` tiny handles away, and how many. A drilled hole is never one."""
    sharp = mesh.along(feature_edges(mesh)[0])
    faces = mesh.regions(sharp)
    drilled = np.zeros(len(mesh.facets), bool)
    drilled[mesh.hinges[mesh.borders(faces)] // 3] = faces.max() < _MOST_FACES
    frame = intrinsic(mesh.centres)
    frame, removed, dropped = frame / extent(frame), np.zeros(len(frame), bool), 0
    for width in _HANDLE_WIDTHS:
        for shift in np.arange(_SHIFTS) / _SHIFTS:
            cut = mesh.borders(cells(frame + shift * width, width)) | removed[mesh.hinges // 3].any(axis=1)
            region, genus = _genera(mesh, cut)
            for handle in np.flatnonzero((genus > 0) & (np.bincount(region, drilled) == 0)):
                if dropped + genus[handle] <= most:
                    removed, dropped = removed | (region == handle), dropped + int(genus[handle])
            if dropped == most:
                return removed, dropped
    return removed, dropped


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
