"""Measures of a moved mesh of simplices that use nothing of the package, so that they can judge it."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

# Cells are judged in blocks, so that the judge of a million needs little memory.
BLOCK = 50_000


def ring(count):
    """The segments of a closed polygon."""
    return np.column_stack([np.arange(count), (np.arange(count) + 1) % count])


def edges_of(corners):
    return corners[:, 1:] - corners[:, :1]


def radius_ratio(corners):
    """d times the inradius over the circumradius of simplices (n, d + 1, d): 1 if regular, 0 if flat."""
    edges, dim = edges_of(corners), corners.shape[2]
    # The columns are the gradients of the barycentric coordinates. Their lengths add up to 1 / inradius.
    slopes = np.linalg.inv(edges)
    inradius = 1 / (np.linalg.norm(slopes, axis=1).sum(axis=1) + np.linalg.norm(slopes.sum(axis=2), axis=1))
    centre = np.einsum("nij,nj->ni", slopes, (edges**2).sum(axis=2) / 2)
    return dim * inradius / np.linalg.norm(centre, axis=1)


def quality(before, after, cells):
    """The number of inverted cells, and the least radius ratio, which is negative in an inverted cell."""
    inverted, least = 0, np.inf
    for block in np.array_split(cells, len(cells) // BLOCK + 1):
        sign = np.sign(np.linalg.det(edges_of(before[block])) * np.linalg.det(edges_of(after[block])))
        ratios = np.zeros(len(block))
        ratios[sign != 0] = radius_ratio(after[block[sign != 0]])
        inverted, least = inverted + int((sign != 1).sum()), min(least, (sign * ratios).min(initial=np.inf))
    return {"inverted": inverted, "q_min": float(least)}


def stretch(before, after, cells):
    """The largest ratio of the singular values of a cell's deformation gradient."""
    values = np.linalg.svdvals(np.linalg.inv(edges_of(before[cells])) @ edges_of(after[cells]))
    return float((values[:, 0] / values[:, -1]).max())


def boundary_facets(cells):
    """The facets that belong to one cell only."""
    facets = np.vstack(list(map(np.column_stack, combinations(np.sort(cells, axis=1).T, cells.shape[1] - 1))))
    facets = facets[np.lexsort(facets.T)]
    differs = np.r_[True, (facets[1:] != facets[:-1]).any(axis=1), True]
    return facets[differs[:-1] & differs[1:]]


def distances(queries, points, facets):
    """From each query to the nearest segment or triangle, among the 32 with the nearest centres: never too small."""
    corners = points[facets]
    nearby = KDTree(corners.mean(axis=1)).query(queries, range(1, min(32, len(facets)) + 1))[1]
    return np.fmin.reduce([_to_facets(queries, corners[column]) for column in nearby.T])


def _to_facets(queries, corners):
    if corners.shape[1] == 3:
        from trimesh.triangles import closest_point

        return np.linalg.norm(closest_point(corners, queries) - queries, axis=1)
    along, offset = corners[:, 1] - corners[:, 0], queries - corners[:, 0]
    share = np.vecdot(offset, along) / np.vecdot(along, along).clip(np.finfo(float).tiny)
    return np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1)
