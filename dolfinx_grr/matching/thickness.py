"""How thick a body or a gap is at each node, which says how large a miss may be there."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.nearest import PointTree

# Walls are sought up to twice this far away, in units of the boundary's size. Thicker ones hide no accepted miss.
_REACH = 0.05
# Two walls face each other if their normals are opposed to within about 30°.
_OPPOSED = -0.87


def thickness(points: Array, normals: Array, spacing: Array, size: float = 1.0) -> Array:
    """The distance (n,) from each point across to the wall that faces it, or infinity if none is near."""
    tree = PointTree(np.hstack([points, _REACH * size * normals]))
    other = tree.query(np.hstack([points, -_REACH * size * normals]), distance_upper_bound=1.9 * _REACH * size)[1]
    found, other = other < len(points), other % len(points)
    offset = points[other] - points
    across = np.abs(np.einsum("ni,ni->n", offset, normals))
    found &= np.einsum("ni,ni->n", normals[other], normals) < _OPPOSED
    return np.where(found & (lengths(offset) < 1.5 * across + spacing[other]), across, np.inf)


def without_wedges(thicknesses: Array, facets: Array) -> Array:
    """The greatest thickness within three facets of each node. A wedge runs out to nothing, and is no thin wall."""
    for _ in range(3):
        widest, thicknesses = thicknesses[facets].max(axis=1), thicknesses.copy()
        np.maximum.at(thicknesses, facets.ravel(), widest.repeat(facets.shape[1]))
    return thicknesses
