"""The nodes at which a map is interpolated, and the proof that the interpolant does not fold."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.parallel import collective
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


class Nodes:
    """The nodes of a mesh's geometry, or of a Lagrange `space` on it.

    Attributes:
        reference: The unmoved mesh.
        points: Where they lie in the reference shape, ghosts included, shape (n, d).
        cells: Their indices in each cell, ghosts included.
    """

    def __init__(self, mesh: Mesh, space: fem.FunctionSpace | None = None) -> None:
        self.mesh, self.reference, element = mesh, Reference.of(mesh), Element.of(mesh)
        if space is None:
            self.points, self.cells = self.reference.x, Cells(mesh.geometry.dofmaps[0], element)
        else:
            lagrange = space.ufl_element().basix_element
            element = Element(element.cell, lagrange.degree, int(lagrange.lagrange_variant))
            self.points = np.ascontiguousarray(space.tabulate_dof_coordinates()[:, : element.dim])
            self.cells = Cells(space.dofmap.list, element)

    def check_unmoved(self) -> None:
        """Refuse to go on if the mesh has left the reference shape. Collective."""
        with collective(self.mesh.comm):
            if not np.array_equal(self.mesh.geometry.x[:, : self.reference.dim], self.reference.x):
                raise InputError("the mesh has moved since the problem was set up: put it back in the reference shape")

    def images(self, map: MapLike) -> Array:
        """Where `map` takes the nodes, or an InputError if that folds a cell or overlaps the domain. Collective."""
        self.check_unmoved()
        with collective(self.mesh.comm):
            images, boundary = evaluate(map, self.points), evaluate(map, self.reference.boundary.points)
        signs = self.cells.select(slice(len(self.reference.cells))).orientation(images)
        if folded := self.mesh.comm.allreduce(np.count_nonzero(signs != self.reference.orientation)):
            raise InputError(f"the map folds {folded} cells of the mesh")
        if self.reference.crosses(boundary):
            raise InputError("the map makes the boundary of the mesh cross itself")
        return images
