"""The nodes at which a map is interpolated, and the proof that the interpolant does not fold."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.fingerprint import cell_keys
from dolfinx_grr.parallel import collective, gather_all, reduce_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference

type MapLike = Callable[[Array], Array]


def evaluate(map: MapLike, points: Array) -> Array:
    """The images of points (n, d), checked. The map gets a copy, which it may overwrite."""
    if not callable(map):
        raise InputError(f"a map must be a Map or a function of points (n, d), not a {type(map).__name__}")
    if not len(points):
        return points
    images = as_points(map(points.copy()), "the map's result", points.shape[1])
    if images.shape != points.shape:
        raise InputError(f"the map returned shape {images.shape} for points of shape {points.shape}")
    return images


class MapNodes:
    """The nodes of a mesh's geometry, or of a Lagrange `space` on it.

    Attributes:
        reference: The unmoved mesh.
        points: Where they lie in the reference shape, ghosts included, shape (n, d).
        cells: Their indices in each cell, ghosts included.
        index_map: Which rank owns each, and its number among all.
    """

    def __init__(self, mesh: Mesh, space: fem.FunctionSpace | None = None) -> None:
        self.mesh, self.reference, element = mesh, Reference.of(mesh), Element.of(mesh)
        if space is None:
            self.points, self.cells = self.reference.x, Cells(mesh.geometry.dofmaps[0], element)
            self.index_map = mesh.geometry.index_map()
        else:
            lagrange = space.ufl_element().basix_element
            element = Element(element.cell, lagrange.degree, int(lagrange.lagrange_variant))
            self.points = np.ascontiguousarray(space.tabulate_dof_coordinates()[:, : element.dim])
            self.cells, self.index_map = Cells(space.dofmap.list, element), space.dofmap.index_map

    def numbers(self, indices: Array) -> Array:
        """The numbers among all ranks of local nodes."""
        return self.index_map.local_to_global(indices.ravel().astype(np.int32)).reshape(indices.shape)

    def owned(self, numbers: Array) -> tuple[Array, Array]:
        """Which of the nodes with these numbers this rank owns, and their local indices."""
        first, end = self.index_map.local_range
        mine = (first <= numbers) & (numbers < end)
        return mine, numbers[mine] - first

    def collect(self, numbers: Array, values: Array) -> Array:
        """Give all ranks the rows of `values`, which has one for each local node, at these numbers. Collective."""
        (mine, rows), found = self.owned(numbers), np.zeros((len(numbers), values.shape[1]))
        found[mine] = values[rows]
        return reduce_all(self.mesh.comm, found)

    def named_cells(self, keys: Array) -> Array:
        """The numbers of the nodes of the cells with these ascending keys, on all ranks. Collective."""
        names = cell_keys(self.mesh)
        rows = np.flatnonzero(np.isin(names, keys))
        order = np.argsort(gather_all(self.mesh.comm, names[rows]))
        return gather_all(self.mesh.comm, self.numbers(self.cells.nodes[rows]))[order]

    def check_unmoved(self) -> None:
        """Refuse to go on if the mesh has left the reference shape. Collective."""
        with collective(self.mesh.comm):
            if not np.array_equal(self.mesh.geometry.x[:, : self.reference.dim], self.reference.x):
                raise InputError("the mesh has moved since the problem was set up: put it back in the reference shape")

    def images(self, map: MapLike) -> Array:
        """Where `map` takes the nodes, or an InputError if that folds a cell or overlaps the domain. Collective."""
        self.check_unmoved()
        return self.checked(map)

    def checked(self, map: MapLike) -> Array:
        """Like `images`, wherever the mesh itself lies now. Collective."""
        with collective(self.mesh.comm):
            images, boundary = evaluate(map, self.points), evaluate(map, self.reference.boundary.points)
        signs = self.cells.select(slice(len(self.reference.cells))).orientation(images)
        if folded := self.mesh.comm.allreduce(np.count_nonzero(signs != self.reference.orientation)):
            raise InputError(f"the map folds {folded} cells of the mesh")
        if self.reference.crosses(boundary):
            raise InputError("the map makes the boundary of the mesh cross itself")
        return images
