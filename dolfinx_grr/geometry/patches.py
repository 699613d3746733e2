"""How the facets of a boundary hang together: its pieces, its smooth patches and its rim."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.distance import facet_normals
from dolfinx_grr.geometry.graph import connect, joints

# Facets that meet at a larger angle belong to different patches, and do not share their normals.
SMOOTH = np.cos(np.radians(38))


def connected_pieces(facets: Array) -> Array:
    """The piece of each facet, counted from 0. A shared point connects."""
    labels = connect(facets.max(initial=-1) + 1, facets[:, 0].repeat(facets.shape[1] - 1), facets[:, 1:].ravel())
    return np.unique(labels[facets[:, 0]], return_inverse=True)[1]


def smooth_patches(points: Array, facets: Array) -> Array:
    """The patch of each oriented facet, counted from 0. Patches end at sharp edges."""
    keys, dim = _joints(facets), facets.shape[1]
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other = order[shared] // dim, order[shared + 1] // dim
    normals = facet_normals(points, facets)
    smooth = np.einsum("ni,ni->n", normals[one], normals[other]) > SMOOTH
    return connect(len(facets), one[smooth], other[smooth])


def rim(facets: Array) -> Array:
    """The points at which oriented facets have no neighbour. A closed boundary has none."""
    return np.unique(facets.ravel()[joints(facets)[1]])


def _joints(facets: Array) -> Array:
    """A number for each end of each segment, or each edge of each triangle, which neighbours share."""
    start, stop = facets.ravel(), np.roll(facets, -1, axis=1).ravel()
    return start if facets.shape[1] == 2 else np.minimum(start, stop) * (start.max() + 1) + np.maximum(start, stop)
