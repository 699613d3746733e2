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


def quality_kept(before, after, cells):
    """The least ratio of a cell's radius ratio after to that before, for meshes whose cells are thin on purpose."""
    sign = np.sign(np.linalg.det(edges_of(before[cells])) * np.linalg.det(edges_of(after[cells])))
    return float((sign * radius_ratio(after[cells]) / radius_ratio(before[cells])).min())


def facet_normals(corners):
    """The unit normals and the areas of segments (n, 2, 2) or triangles (n, 3, 3)."""
    edges = edges_of(corners)
    normals = edges[:, 0, ::-1] * [1, -1] if corners.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
    areas = np.linalg.norm(normals, axis=1)
    return normals / areas.clip(np.finfo(float).tiny)[:, None], areas


def first_cells(before, after, cells, wall):
    """For the cells with a facet whose nodes are in `wall`: the height after over before, and the tilt in degrees.

    The tilt is the angle between the moved facet's normal and the image of a line that was normal to the facet.
    """
    on_wall = np.isin(cells, wall)
    touching = on_wall.sum(axis=1) == cells.shape[1] - 1
    cells = np.take_along_axis(cells[touching], np.argsort(~on_wall[touching], axis=1, kind="stable"), axis=1)
    old, new = (facet_normals(x[cells[:, :-1]])[0] for x in (before, after))
    lines = np.einsum("ni,nij->nj", old, np.linalg.inv(edges_of(before[cells])) @ edges_of(after[cells]))
    heights = np.vecdot(lines, new)
    return heights, np.degrees(np.arctan2(np.linalg.norm(lines - heights[:, None] * new, axis=1), heights))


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
        normals, offsets = facet_normals(corners)[0], queries[:, None] - corners
        sides = np.vecdot(np.cross(np.roll(corners, -1, axis=1) - corners, offsets), normals[:, None])
        to_edges = np.min([_to_facets(queries, corners[:, pair]) for pair in ([0, 1], [1, 2], [2, 0])], axis=0)
        return np.where((sides > 0).all(axis=1), np.abs(np.vecdot(offsets[:, 0], normals)), to_edges)
    along, offset = corners[:, 1] - corners[:, 0], queries - corners[:, 0]
    share = np.vecdot(offset, along) / np.vecdot(along, along).clip(np.finfo(float).tiny)
    return np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1)
