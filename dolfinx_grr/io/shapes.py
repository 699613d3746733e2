"""Reading a target shape from any file that can hold one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from dolfinx_grr.io import formats, scans, vtu
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.boundaries import shape_of
from dolfinx_grr.io.cad import CAD_FORMATS, read_cad
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.ply import read_ply
from dolfinx_grr.io.point_lists import read_points
from dolfinx_grr.io.raw_mesh import RawMesh
from dolfinx_grr.io.seams import join_seams
from dolfinx_grr.io.topology import first_copies, renumbered
from dolfinx_grr.shape import Shape

_SURFACES: dict[str, Callable[[Path], RawMesh]] = {
    ".stl": scans.read_stl,
    ".obj": scans.read_obj,
    ".ply": read_ply,
    ".pcd": scans.read_pcd,
    ".vtk": partial(vtu.read, as_surface=True),
    ".vtp": partial(vtu.read, as_surface=True),
}


def read_shape(path: PathLike, *, as_listed: bool = False) -> Shape:
    """Read points on a boundary, with the facets between them if the file has any. Needs neither MPI nor DOLFINx.

    The suffix chooses the format: a surface (.stl, .obj, .ply, .pcd, .vtk, .vtp); a CAD model (.step, .iges); any mesh
    that `read_mesh` reads, which gives its boundary and its tagged inner facets; .npy; or a table of text, which keeps
    the order of its rows and may be an airfoil. Data in the plane z = 0 is 2D. With `as_listed`, an airfoil is a table
    like any other, for row-by-row matching.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in _SURFACES:
            mesh = _SURFACES[suffix](path)
            # STL repeats every vertex, and OBJ those on seams.
            return shape_of(renumbered(mesh, first_copies(mesh.points)) if mesh.dim else mesh, is_domain=False)
        if suffix in formats.MESH_FORMATS:
            mesh = vtu.read(path, as_surface=True) if suffix == ".vtu" else formats.read_raw(path)
            return shape_of(join_seams(mesh)[0], is_domain=True)
        if suffix in CAD_FORMATS:
            return read_cad(path)
        return read_points(path, as_listed, known=[*dict.fromkeys([*_SURFACES, *CAD_FORMATS, *formats.MESH_FORMATS])])
