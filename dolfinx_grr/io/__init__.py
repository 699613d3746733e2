"""Files: meshes, shapes and archives."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dolfinx_grr.io.displacement import write_displacement
    from dolfinx_grr.io.mesh_file import MeshFile, read_mesh
    from dolfinx_grr.io.shapes import read_shape
    from dolfinx_grr.io.table import read_table

__all__ = ["MeshFile", "read_mesh", "read_shape", "read_table", "write_displacement"]

# Imported on first use, so that shapes and archives can be read without MPI or DOLFINx.
_MODULES = {
    "MeshFile": "mesh_file",
    "read_mesh": "mesh_file",
    "read_shape": "shapes",
    "read_table": "table",
    "write_displacement": "displacement",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
