"""Cutting polygons into triangles that cover them, also where they are concave."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import Block


def triangulate(points: Array, nodes: Array, sizes: Array) -> Block:
    """Triangles for polygons whose `nodes` follow each other. Their `positions` are the numbers of the polygons."""
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise ValueError(f"a face refers to a node that is not among its {len(points)} nodes")
    if (sizes < 3).any():
        raise ValueError(f"face {(sizes < 3).argmax()} (counting from 0) has fewer than three nodes")
    starts, triangles, owners = np.cumsum(sizes) - sizes, [np.empty((0, 3), np.int64)], [np.empty(0, int)]
    for size in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes == size)
        polygons = nodes[starts[chosen, None] + np.arange(size)].astype(np.int64)
        pieces = split_quadrilaterals(points, polygons) if size == 4 else _split(points, polygons)
        triangles.append(pieces.reshape(-1, 3))
        owners.append(np.repeat(chosen, size - 2))
    order = np.argsort(polygon := np.concatenate(owners), kind="stable")
    return Block(Element("triangle"), np.concatenate(triangles)[order], positions=polygon[order])


def split_quadrilaterals(points: Array, nodes: Array) -> Array:
    """Two triangles for each quadrilateral, shape (m, 2, 3). The cut runs through the concave corner, if any."""
    turns = _turns(points[nodes])
    other_diagonal = turns[:, 1::2].min(axis=1) < np.minimum(turns[:, ::2].min(axis=1), 0)
    return np.where(other_diagonal[:, None], np.roll(nodes, -1, axis=1), nodes)[:, [[0, 1, 2], [0, 2, 3]]]


def _turns(x: Array) -> Array:
    """For polygons (m, k, 3): a number for each corner that is positive if it is convex."""
    x = x - x[:, :1]
    normal, edges = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1), np.roll(x, -1, axis=1) - x
    return np.einsum("mki,mi->mk", np.cross(np.roll(edges, 1, axis=1), edges), normal)


def _split(points: Array, polygons: Array) -> Array:
    """A fan for each convex polygon, and VTK's triangles for the others, shape (m, k - 2, 3)."""
    size = polygons.shape[1]
    triangles = polygons[:, [[0, i, i + 1] for i in range(1, size - 1)]]
    for row in np.flatnonzero((_turns(points[polygons]) <= 0).any(axis=1)) if size > 3 else ():
        x = points[polygons[row]]
        found = _cut_ears(x - x[0])
        area = lengths(np.cross(x - x[0], np.roll(x, -1, axis=0) - x[0]).sum(axis=0))
        if len(found) == 0 and area > 0:
            raise ValueError(f"its face of {size} corners at {x[0].tolist()} crosses itself: triangulate the file")
        # Repeated corners give fewer triangles. The rest collapse to a point, and are dropped later.
        triangles[row] = polygons[row, np.pad(found, ((0, size - 2 - len(found)), (0, 0)))]
    return triangles


def _cut_ears(x: Array) -> Array:
    """Triangles, as rows of indices, for the polygon through the points x. None of them if VTK fails."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkIdList
    from vtkmodules.vtkCommonDataModel import vtkPolygon

    from dolfinx_grr.io.vtk_files import messages

    polygon, found = vtkPolygon(), vtkIdList()
    polygon.GetPoints().SetData(numpy_to_vtk(x, deep=True))
    for corner in range(len(x)):
        polygon.GetPointIds().InsertNextId(corner)
    with messages():
        count = found.GetNumberOfIds() if polygon.TriangulateLocalIds(0, found) else 0
    return np.array([found.GetId(i) for i in range(count)], int).reshape(-1, 3)
