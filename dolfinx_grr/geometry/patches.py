"""Cutting a boundary along its sharp edges."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.distance import facet_normals

# Facets that meet at a larger angle belong to different patches.
_SMOOTH = np.cos(np.radians(32))


def smooth_patches(points: Array, facets: Array) -> Array:
    """The patch of each oriented facet, counted from 0."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    dim = facets.shape[1]
    start, stop = facets.ravel(), np.roll(facets, -1, axis=1).ravel()
    joints = start if dim == 2 else np.minimum(start, stop) * len(points) + np.maximum(start, stop)
    order = np.argsort(joints, kind="stable")
    shared = np.flatnonzero(np.diff(joints[order]) == 0)
    one, other = order[shared] // dim, order[shared + 1] // dim
    normals = facet_normals(points, facets)
    smooth = np.einsum("ni,ni->n", normals[one], normals[other]) > _SMOOTH
    graph = coo_array((np.ones(smooth.sum(), bool), (one[smooth], other[smooth])), shape=(len(facets),) * 2)
    return connected_components(graph, directed=False)[1]
