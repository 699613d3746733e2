"""Choosing a mesh format by the suffix of a path."""

import importlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.io.raw_mesh import RawMesh

# The module that has `read(path)` and `write(path, mesh)` for each suffix.
MESH_FORMATS = {".msh": "msh", ".su2": "su2", ".vtu": "vtu", ".xdmf": "xdmf", ".xmf": "xdmf"}
# The highest degree of geometry for which each format has cell types.
_DEGREES = {"msh": 5, "su2": 1, "vtu": 10, "xdmf": 2}


def format_of(path: Path) -> str | None:
    return MESH_FORMATS.get(path.suffix.lower())


def read_raw(path: Path) -> RawMesh:
    """Read a mesh file. Call it inside `reading(path)`."""
    if format_of(path) is None:
        raise ValueError(f"a mesh file must end in one of {', '.join(MESH_FORMATS)}")
    return module_for(path).read(path)


def check_output(path: Path, mesh: RawMesh, source: Path) -> None:
    """Raise an InputError unless `mesh`, which was read from `source`, can be written to `path`."""
    kind, degree = format_of(path), mesh.of_dim(mesh.dim)[0].element.degree
    if kind is None:
        raise InputError(f"cannot write {path}: a mesh file must end in one of {', '.join(MESH_FORMATS)}")
    if kind != format_of(source):
        check_degree(path, degree)
    check_writable(path)
    if kind == "xdmf":
        module_for(path).check_output(path, mesh)


def check_degree(path: Path, degree: int) -> None:
    if degree > _DEGREES[MESH_FORMATS[path.suffix.lower()]]:
        raise InputError(f"cannot write {path}: that format cannot hold cells of order {degree}; use .vtu")


def write_raw(path: Path, mesh: RawMesh, source: Path, points: Array) -> None:
    """Write `mesh`, which was read from `source`, with other points (n, 3)."""
    check_output(path, mesh, source)
    if mesh.rewrite is not None and format_of(path) == format_of(source):
        mesh.rewrite(path, points)
    else:
        module_for(path).write(path, replace(mesh, points=points))


def module_for(path: Path) -> Any:
    return importlib.import_module(f"dolfinx_grr.io.{format_of(path)}")
