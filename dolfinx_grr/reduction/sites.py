"""A fixed number of places on the moving boundary, which stand for it however fine the mesh is."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import facet_measures, facet_normals
from dolfinx_grr.geometry.patches import smooth_patches
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.shape import Shape

# By dimension. Between so many, a curved boundary leaves its tangents by less than a full registration misses.
_SITES = {2: 1200, 3: 8000}
# Steps of Roberts's sequence, which fills a segment or a square evenly.
_STRIDES = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}


@dataclass(frozen=True, eq=False)
class Sites:
    """Evenly spread `points` (n, d) on the smooth boundary through the nodes, with unit `tangents` (n, d - 1, d)."""

    points: Array
    tangents: Array

    @classmethod
    def on(cls, boundary: Shape) -> "Sites":
        """The facets must be oriented. Sharp edges stay sharp."""
        assert boundary.facets is not None
        dim, measures = boundary.dim, facet_measures(boundary.points, boundary.facets)
        points, normals = lifted(boundary, *spread(measures, 8 * _SITES[dim], dim))
        kept = thin(points, _SITES[dim])
        across = normals[kept]
        if dim == 2:
            return cls(points[kept], across[:, None, ::-1] * (-1, 1))
        first = unit(np.cross(across, np.eye(3)[np.abs(across).argmin(axis=1)]))
        return cls(points[kept], np.stack([first, np.cross(across, first)], axis=1))


def spread(measures: Array, count: int, dim: int) -> tuple[Array, Array]:
    """The facets (count,) and the barycentric weights (count, d) of places spread evenly over some facets."""
    facet = np.searchsorted(np.cumsum(measures), (np.arange(count) + 0.5) * measures.sum() / count)
    cuts = np.sort(np.outer(np.arange(1, count + 1), _STRIDES[dim]) % 1, axis=1)
    return facet, np.diff(cuts, axis=1, prepend=0, append=1)


def lifted(boundary: Shape, facet: Array, weights: Array) -> tuple[Array, Array]:
    """The points and the unit normals of the smooth boundary through the nodes, over some places on its facets."""
    assert boundary.facets is not None
    corners, normals = boundary.points[boundary.facets[facet]], _corner_normals(boundary.points, boundary.facets)[facet]
    flat = np.einsum("nk,nki->ni", weights, corners)
    # Half way from the facet to the tangent planes of its corners, the boundary is met to second order.
    lifts = weights * np.einsum("nki,nki->nk", corners - flat[:, None], normals) / 2
    return flat + (lifts[:, None] @ normals)[:, 0], unit((weights[:, None] @ normals)[:, 0])


def _corner_normals(points: Array, facets: Array) -> Array:
    """The normal at each corner of each facet, on the facet's own side of any sharp edge: shape (m, d, d)."""
    patches, corners = smooth_patches(points, facets), points[facets]
    sides = np.unique(facets * (patches.max() + 1) + patches[:, None], return_inverse=True)[1].reshape(facets.shape)
    # These weights are exact on a circle or a sphere (Max 1999).
    squares = lengths(np.roll(corners, -1, axis=1) - corners) ** 2
    products = squares if facets.shape[1] == 2 else squares * np.roll(squares, 1, axis=1)
    sums = np.zeros((sides.max() + 1, points.shape[1]))
    scaled = facet_measures(points, facets)[:, None] * facet_normals(points, facets)
    np.add.at(sums, sides, scaled[:, None] / products[:, :, None])
    return unit(sums)[sides]
