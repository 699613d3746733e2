"""Matching in 3D, where a boundary is a surface."""

from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.surface.base import Surface
from dolfinx_grr.matching.surface.cloud import CloudSurface
from dolfinx_grr.matching.surface.sparse import denser
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.shape import Shape

__all__ = ["Surface", "surface_of"]


def surface_of(shape: Shape) -> Surface:
    """The surface through the triangles of `shape` or, if it has none, through its points."""
    if shape.dim != 3:
        raise InputError("a surface needs 3D points, but these are 2D")
    if shape.facets is not None:
        return TriangleSurface.of_soup(shape.points, shape.facets, shape.faces)
    surface = CloudSurface(shape.points)
    if (more := denser(surface, shape.points)) is not None:
        outliers, surface = surface.outliers, CloudSurface(more)
        surface.outliers = outliers
    return surface
