"""Reading a target shape from any file that can hold one."""

import re
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array, extent, is_planar
from dolfinx_grr.io import formats, scans
from dolfinx_grr.io.airfoil import read_airfoil
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.raw_mesh import Block, RawMesh, facet_keys
from dolfinx_grr.io.table import Table, load_table
from dolfinx_grr.io.vtu import read_surface
from dolfinx_grr.shape import Shape

_SURFACES = {
    ".stl": scans.read_stl,
    ".obj": scans.read_obj,
    ".ply": scans.read_ply,
    ".pcd": scans.read_pcd,
    ".vtk": read_surface,
    ".vtp": read_surface,
}
# Their text is full of numbers, which must not be taken for points.
_OTHER_FORMATS = {".off", ".mesh", ".inp", ".geo", ".step", ".stp", ".iges", ".igs", ".dxf", ".svg", ".json", ".xml"}
# Vertices this close, relative to the size, are one: a seam's two copies differ by rounding at most.
_WELD = 1e-10
# Headers such as "x", "X/c", "pos_x", "x_mm", "CoordinateX", and ParaView's "Points:0".
_AXIS = re.compile(r"(?:(?:points?|pos|position|coords?|coordinates?)[ _.:-]?)?([xyz])(?:[ _./-].*)?|points[:_]([012])")


def read_shape(path: PathLike, *, as_listed: bool = False) -> Shape:
    """Read points on a boundary, with the facets between them if the file has any. Needs neither MPI nor DOLFINx.

    The suffix chooses the format: .stl, .obj, .ply, .pcd, .vtk, .vtp; a mesh (.msh, .su2, .xdmf, .vtu), which
    gives its boundary; an airfoil (.dat); .npy; or else a table of text. Tables keep the order of their rows.
    Data in the plane z = 0 is 2D. With `as_listed`, a .dat file is a table like any other, for row-by-row matching.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in _SURFACES:
            return _boundary(_weld(_SURFACES[suffix](path)))
        if suffix in formats.MESH_FORMATS:
            return _boundary(formats.read_raw(path))
        if suffix in _OTHER_FORMATS:
            known = ", ".join([*_SURFACES, *formats.MESH_FORMATS])
            raise ValueError(f"{suffix} is not supported: use text, CSV, .dat, .npy, {known}")
        table = load_table(path)
        columns, notes = _coordinate_columns(table)
        points = _flatten(table.columns(columns))
        airfoil = read_airfoil(table, points) if suffix == ".dat" and not as_listed and points.shape[1] == 2 else None
        return airfoil or Shape(points, notes=(*table.notes, *notes))


def _coordinate_columns(table: Table) -> tuple[list[int], list[str]]:
    """The columns that hold the coordinates, and a note if that was a guess."""
    count, width = table.values.shape
    axes: dict[int, int] = {}
    for column, name in enumerate(table.names or []):
        if match := _AXIS.fullmatch(name.lower()):
            axes.setdefault("xyz".index(match[1]) if match[1] else int(match[2]), column)
    if len(axes) > 1:
        return [axes[axis] for axis in sorted(axes)], []
    if width < 2 or (width > 3 and count <= 3 and width > 3 * count + 3):
        raise ValueError(f"it has {count} rows of {width} numbers: give one point in each row")
    numbered = bool(table.lines) and width > 2 and count > 3 and table.values[0, 0] in (0, 1)
    first = int(numbered and (np.diff(table.values[:, 0]) == 1).all())
    columns = list(range(first, min(width, first + 3)))
    if len(columns) == width:
        return columns, []
    return columns, [f"columns {first + 1} to {columns[-1] + 1} of {width} were taken for the coordinates"]


def _flatten(points: Array) -> Array:
    return np.ascontiguousarray(points[:, :2]) if points.shape[1] == 3 and is_planar(points) else points


def _weld(raw: RawMesh) -> RawMesh:
    """Let the facets use one copy of each vertex. STL repeats them all, and OBJ those on seams."""
    if raw.dim == 0 or extent(raw.points) == 0:
        return raw
    grid = np.rint((raw.points - raw.points[0]) / (_WELD * extent(raw.points)))
    order = np.lexsort(grid.T)
    starts = np.r_[True, np.diff(grid[order], axis=0).any(axis=1)]
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return RawMesh(raw.points, [Block(block.element, first[block.nodes]) for block in raw.blocks])


def _boundary(raw: RawMesh) -> Shape:
    """The boundary of a volume or of a planar region; a surface, an outline or a cloud as it is."""
    if raw.dim == 0:
        return Shape(_flatten(raw.points))
    blocks = raw.of_dim(raw.dim)
    planar = raw.is_planar()
    if raw.dim == 1 and not planar:
        return Shape(raw.points, notes=("the file's lines do not lie in the plane z = 0: only its points are used",))
    if raw.dim == 3 or (raw.dim == 2 and planar):
        blocks = _outer_facets(blocks)
    facets = np.concatenate([b.nodes[:, b.element.simplices()].reshape(-1, b.element.dim + 1) for b in blocks])
    facets = facets[(facets != np.roll(facets, 1, axis=1)).all(axis=1)]
    if len(facets) == 0:
        raise ValueError("its cells have no boundary: they are all collapsed, or all listed twice")
    used, inverse = np.unique(facets, return_inverse=True)
    return Shape(raw.points[used, : facets.shape[1]], inverse.reshape(facets.shape))


def _outer_facets(blocks: list[Block]) -> list[Block]:
    keys = [facet_keys(block) for block in blocks]
    values, counts = np.unique(np.concatenate(keys, axis=None), return_counts=True)
    outer = []
    for block, own in zip(blocks, keys, strict=True):
        cell, side = np.nonzero(np.isin(own, values[counts == 1]))
        outer.append(Block(block.element.facet, block.nodes[cell[:, None], block.element.facet_nodes()[side]]))
    return outer
