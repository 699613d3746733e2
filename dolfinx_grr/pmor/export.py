"""Writing a solution on its true shape, for ParaView."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, plot
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import vtk_files
from dolfinx_grr.io.atomic import PathLike, check_writable
from dolfinx_grr.io.raw_mesh import in_space
from dolfinx_grr.io.series import numbered, write_pvd
from dolfinx_grr.parallel import collective, gather_all, on_root
from dolfinx_grr.pmor.layout import DofLayout
from dolfinx_grr.pmor.nodes import MapLike, MapNodes, evaluate


def write_solution(
    path: PathLike,
    map: MapLike,
    u: fem.Function | Sequence[fem.Function],
    *,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
) -> None:
    """Write a function of the reference mesh on the image of that mesh, in cells of its own degree. Collective.

    Args:
        path: A .vtu file for one function. For a list, a .pvd file; each step goes to a .vtu file beside it.
        map: The shape. It is refused if it folds the mesh.
        u: The function, or the `trajectory` of an unsteady problem.
        names: What to call each field of a mixed space. By default they are numbered.
        times: That of each step. By default 1, 2, and so on.
    """
    path, series = Path(path), not isinstance(u, fem.Function)
    steps: list[Any] = list(u) if isinstance(u, list | tuple) else [u]
    if not steps or not all(isinstance(f, fem.Function) and f.function_space == steps[0].function_space for f in steps):
        raise InputError("write_solution takes a fem.Function, such as solution.u, or a list of them in one space")
    if path.suffix != (suffix := ".pvd" if series else ".vtu"):
        raise InputError(
            f"cannot write {path}: {'a list of functions' if series else 'a function'} goes in a {suffix} file"
        )
    layout, mesh, name = DofLayout(steps[0].function_space), steps[0].function_space.mesh, steps[0].name
    names = list(names or ([name] if layout.fields == 1 else [f"{name}_{k}" for k in range(layout.fields)]))
    times = np.arange(1.0, len(steps) + 1) if times is None else np.asarray(times, dtype=float)
    if len(set(names)) != layout.fields or len(names) != layout.fields or times.shape != (len(steps),):
        raise InputError(f"there must be {layout.fields} different names, and {len(steps)} times")
    on_root(mesh.comm, lambda: check_writable(path))
    MapNodes(mesh).images(map)

    degree = max(mesh.geometry.cmaps[0].degree, *(scalar.embedded_superdegree for scalar in layout.scalars))
    broken, even = any(scalar.discontinuous for scalar in layout.scalars), basix.LagrangeVariant.equispaced
    nodal = fem.functionspace(mesh, basix.ufl.element("P", mesh.basix_cell(), degree, even, discontinuous=broken))
    (topology, kinds, points), index_map = plot.vtk_mesh(nodal), nodal.dofmap.index_map
    with collective(mesh.comm):
        images = in_space(evaluate(map, points[: index_map.size_local, : mesh.geometry.dim]))
    corners = topology.reshape(len(kinds), 1 + nodal.dofmap.list.shape[1])[:, 1:]
    corners = index_map.local_to_global(corners.ravel()).reshape(corners.shape)
    images, corners, kinds = (gather_all(mesh.comm, array) for array in (images, corners, kinds))
    cells, places = DofLayout(nodal).locate(np.arange(index_map.size_local))
    tables = np.array(
        [[layout.tabulate(x, c) for c in range(len(layout.scalars))] for x in nodal.element.interpolation_points]
    )
    files = [numbered(path.with_suffix(".vtu"), k) for k in range(len(steps))] if series else [path]
    for file, function in zip(files, steps, strict=True):
        local = function.x.array[layout.dofs(cells)]
        values = np.column_stack([np.einsum("ni,ni->n", table[places], local) for table in tables.swapaxes(0, 1)])
        values = gather_all(mesh.comm, values)
        fields = {name: values[:, layout.field_of == field] for field, name in enumerate(names)}
        on_root(mesh.comm, partial(_write_grid, file, images, corners, kinds, fields))
    if series:
        on_root(mesh.comm, lambda: write_pvd(path, files, times.tolist()))


def _write_grid(path: Path, points: Array, corners: Array, kinds: Array, fields: dict[str, Array]) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid

    grid, cells = vtkUnstructuredGrid(), vtkCellArray()
    cells.SetData(corners.shape[1], numpy_to_vtkIdTypeArray(corners.ravel().astype(np.int64), deep=True))
    grid.SetCells(int(kinds[0]), cells)
    for name, values in fields.items():
        # ParaView takes only three components for a vector.
        array = numpy_to_vtk(np.ascontiguousarray(in_space(values) if values.shape[1] == 2 else values), deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    vtk_files.save(path, grid, points)
