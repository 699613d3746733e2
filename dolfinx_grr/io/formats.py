"""Choosing a mesh format by the suffix of a path, and what each format can hold."""

import importlib
import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dolfinx_grr.errors import InputError
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import RawMesh


@dataclass(frozen=True)
class Format:
    """What a format can hold, as it is written here.

    Attributes:
        module: Has `read(path)`, `write(path, mesh)` and `holds(element)`.
        groups: Of what it has groups: "cell", "facet", "edge" and "point".
        names: Whether groups have names.
        overlaps: Whether a cell can be in several groups.
        fields: Whether it has data on nodes and cells.
        tags: Which tags it has: "any", "positive", or "nonzero" below the cells' dimension.
        needs_meshio: Whether it is read, and perhaps written, by meshio.
    """

    module: str
    groups: tuple[str, ...] = ("cell", "facet", "edge", "point")
    names: bool = True
    overlaps: bool = False
    fields: bool = False
    tags: str = "any"
    needs_meshio: bool = False


_VTK, _XDMF = Format("vtu", fields=True, tags="nonzero"), Format("xdmf", fields=True)
_MEDIT = Format("medit", ("cell", "facet", "edge"), names=False, tags="nonzero", needs_meshio=True)
_NASTRAN = Format("nastran", ("cell",), names=False, tags="positive", needs_meshio=True)
MESH_FORMATS = {
    ".msh": Format("msh", fields=True, tags="positive"),
    ".su2": Format("su2", ("facet",)),
    **dict.fromkeys((".vtu", ".vtk"), _VTK),
    **dict.fromkeys((".xdmf", ".xmf"), _XDMF),
    ".inp": Format("abaqus", overlaps=True, needs_meshio=True),
    **dict.fromkeys((".mesh", ".meshb"), _MEDIT),
    ".med": Format("med", overlaps=True, needs_meshio=True),
    **dict.fromkeys((".nas", ".bdf", ".fem"), _NASTRAN),
}
NO_MESHIO = "that format needs the extra 'meshio': pip install meshio"


def format_of(path: Path) -> str | None:
    """The name of the module for a path's suffix, or None if it is not that of a mesh."""
    found = MESH_FORMATS.get(path.suffix.lower())
    return found.module if found else None


def lacks_meshio(path: Path) -> bool:
    return MESH_FORMATS[path.suffix.lower()].needs_meshio and importlib.util.find_spec("meshio") is None


def read_raw(path: Path) -> RawMesh:
    """Read a mesh file. Call it inside `reading(path)`."""
    if format_of(path) is None:
        raise ValueError(f"a mesh file must end in one of {', '.join(MESH_FORMATS)}")
    if lacks_meshio(path):
        raise ValueError(NO_MESHIO)
    return module_for(path).read(path)


def check_element(path: Path, element: Element) -> None:
    """Raise an InputError unless the format of `path` has such cells."""
    if not module_for(path).holds(element):
        cells = f"cells of order {element.degree}" if element.degree > 1 else "cells"
        remedy = ".vtu" if element.degree > 5 else ".msh"
        raise InputError(f"cannot write {path}: that format cannot hold {cells} of this type ({element}); use {remedy}")


def module_for(path: Path) -> Any:
    return importlib.import_module(f"dolfinx_grr.io.{format_of(path)}")
