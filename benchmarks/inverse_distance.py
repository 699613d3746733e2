"""Inverse-distance weighting with rotations (IDW): the method of IDWarp, after Luke, Collins and Blades (2012).

Each boundary node carries the rigid motion that fits its facets best. An inner node takes the mean of these motions,
with the weights A ((L / r)³ + (α L / r)⁵): A is the boundary node's share of the area, r its distance, and L the radius
of the boundary. Far groups of boundary nodes act as one.
"""

from itertools import combinations

import numpy as np
from measures import facet_normals
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# IDWarp's default, as are the exponents 3 and 5.
ALPHA = 0.25
# A group acts as one node beyond so many of its radii. The tests bound what this changes.
FAR = 8
# Boundary nodes, or groups of them, in a group; and inner nodes that share one list of groups.
GROUP, BATCH = 4, 256


def rigid_motions(before, after, facets):
    """For each node, its share of the area and the rotation that fits the normals and edges of its facets best."""
    (old, areas), (new, _) = facet_normals(before[facets]), facet_normals(after[facets])
    dim, products = before.shape[1], new[:, :, None] * old[:, None]
    for a, b in combinations(facets.T, 2):
        old, new = (
            edge / np.linalg.norm(edge, axis=1)[:, None] for edge in (before[a] - before[b], after[a] - after[b])
        )
        products += new[:, :, None] * old[:, None]
    sums = np.zeros((len(before), dim, dim))
    np.add.at(sums, facets, (areas[:, None, None] * products)[:, None])
    left, _, right = np.linalg.svd(sums)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    return np.bincount(facets.ravel(), areas.repeat(dim)) / dim, left @ right


def levels(points, areas, motions):
    """Ever larger groups of neighbours, the largest first: their centres, radii and motions summed by area."""
    order = np.arange(len(points))
    for size in 2 ** np.arange(int(np.ceil(np.log2(len(points)))), 1, -1):
        # Sort each run of this size along its longest side, so that both of its halves are compact.
        starts, run = np.arange(0, len(order), size), np.arange(len(order)) // size
        sides = np.maximum.reduceat(points[order], starts) - np.minimum.reduceat(points[order], starts)
        order = order[np.lexsort([points[order, sides.argmax(axis=1)[run]], run])]
    points, areas, sums = points[order], areas[order], (areas[:, None] * motions)[order]
    found, size = [(points, np.zeros(len(points)), sums)], GROUP
    while len(found[-1][0]) > BATCH:
        starts = np.arange(0, len(points), size)
        centres = np.add.reduceat(areas[:, None] * points, starts) / np.add.reduceat(areas, starts)[:, None]
        reach = np.linalg.norm(points - centres[np.arange(len(points)) // size], axis=1)
        found.append((centres, np.maximum.reduceat(reach, starts), np.add.reduceat(sums, starts)))
        size *= GROUP
    return found[::-1]


def seen_from(batch, groups, far):
    """The centres and motions of the largest groups that are far from all points of the batch, and of other nodes."""
    lower, upper, chosen, rows = batch.min(axis=0), batch.max(axis=0), [], np.arange(len(groups[0][0]))
    for centres, radii, sums in groups:
        rows = rows[rows < len(centres)]
        gaps = centres[rows] - centres[rows].clip(lower, upper)
        distant = np.einsum("ni,ni->n", gaps, gaps) >= (far * radii[rows]) ** 2
        chosen.append((centres[rows[distant]], sums[rows[distant]]))
        rows = (GROUP * rows[~distant, None] + np.arange(GROUP)).ravel()
    return (np.vstack(part) for part in zip(*chosen, strict=True))


def warp(x, before, after, facets, far=FAR):
    """The images of the inner nodes `x`, when the nodes of the boundary's `facets` go from `before` to `after`."""
    (areas, rotations), (count, dim) = rigid_motions(before, after, facets), before.shape
    offsets = after - np.einsum("nij,nj->ni", rotations, before)
    groups = levels(before, areas, np.c_[np.ones(count), offsets, rotations.reshape(count, -1)])
    radius = np.linalg.norm(before - np.average(before, axis=0, weights=areas), axis=1).max()
    means = np.empty((len(x), 1 + dim + dim**2))
    for rows in np.array_split(KDTree(x, BATCH).indices, 2 ** int(np.log2(len(x) / BATCH + 1))):
        centres, sums = seen_from(x[rows], groups, far)
        squares = cdist(x[rows], centres, "sqeuclidean")
        np.divide(radius**2, squares, out=squares)
        weights = np.sqrt(squares)
        weights *= squares
        squares *= ALPHA**5
        squares += 1
        weights *= squares
        means[rows] = weights @ sums
    means /= means[:, :1]
    return means[:, 1 : 1 + dim] + np.einsum("nij,nj->ni", means[:, 1 + dim :].reshape(-1, dim, dim), x)
