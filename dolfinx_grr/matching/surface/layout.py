"""A surface as faces, the edges between them and the corners where those meet; and the pairing of two such layouts."""

from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.graph import groups, sums
from dolfinx_grr.matching.surface.edges import COPLANAR
from dolfinx_grr.matching.surface.graph import component_labels
from dolfinx_grr.matching.surface.triangulation import Triangulation

# Coplanar triangles without an inner vertex are a face if this many times as wide as the strips beside them.
_WIDER = 3.0
# In the cost of a pair, a difference of unit normals counts like this distance, in units of the boundary's size.
_NORMAL_WEIGHT = 0.3
# Paired faces may differ by this much in their mean normals, on average; and no two may be more opposed than that.
_TURNED, _OPPOSED = 0.7, -0.25
# Layouts of more features are the steps of voxels, or the facets of a coarse scan.
_MOST_FEATURES = 5000


class FaceLayout(NamedTuple):
    """Features are numbered through: faces, then edges, then corners.

    Attributes:
        faces: The triangles of each face, as rows of the triangulation.
        edges: The segments (s, 2) of each edge, in order.
        corners: The point of each corner.
        links: The features that touch, shape (l, 2).
        kinds: For each feature 0 if it is a face, -1 if it is a corner, and else the number of triangles along it.
        centres: Of the features, shape (f, 3).
        normals: The mean unit normal of each face, and zero for the rest.
        radii: The root-mean-square distance of each feature from its centre.
        measures: Areas, lengths, and 1 for a corner.
    """

    faces: list[Array]
    edges: list[Array]
    corners: Array
    links: Array
    kinds: Array
    centres: Array
    normals: Array
    radii: Array
    measures: Array


def lay_out(mesh: Triangulation, face: Array, rims: Array) -> FaceLayout:
    """The layout with the given `face` (m,) of each triangle. Of its rims, only the sides `rims` (3 m,) are edges."""
    bounding = rims | ~mesh.on_rim
    bounding[mesh.hinges[~mesh.borders(face)]] = False
    sides = np.flatnonzero(bounding)
    _, first, segment, sharing = np.unique(
        mesh.keys(mesh.sides[sides]), return_index=True, return_inverse=True, return_counts=True
    )
    segments = mesh.sides[sides[first]]
    ends = segments.ravel()
    at_corner = np.bincount(ends)[ends] != 2
    through = np.flatnonzero(~at_corner)
    edge = component_labels(through[np.argsort(ends[through], kind="stable")].reshape(-1, 2) // 2, len(segments))
    corners, corner = np.unique(ends[at_corner], return_inverse=True)
    faces, edges = face.max() + 1, edge.max(initial=-1) + 1
    links = np.vstack(
        [
            np.unique(np.column_stack([face[sides // 3], faces + edge[segment]]), axis=0),
            np.column_stack([faces + edge.repeat(2)[at_corner], faces + edges + corner]),
        ]
    )
    feature = np.concatenate([face, faces + edge, faces + edges + np.arange(len(corners))])
    places = np.vstack([mesh.centres, mesh.points[segments].mean(axis=1), mesh.points[corners]])
    spans = lengths(mesh.points[segments[:, 1]] - mesh.points[segments[:, 0]])
    weights = np.concatenate([mesh.areas, spans, np.ones(len(corners))]) + np.finfo(float).tiny
    measures = np.bincount(feature, weights)
    centres = sums(feature, places * weights[:, None]) / measures[:, None]
    radii = np.sqrt(np.bincount(feature, weights * lengths(places - centres[feature]) ** 2) / measures)
    normals = sums(face, mesh.normals * mesh.areas[:, None], len(measures)) / measures[:, None]
    kinds = np.zeros(len(measures), int)
    kinds[faces + edge], kinds[faces + edges :] = sharing, -1
    return FaceLayout(
        groups(face),
        [_in_order(segments[rows]) for rows in groups(edge)],
        corners,
        links,
        kinds,
        centres,
        normals,
        radii,
        measures,
    )


def _in_order(segments: Array) -> Array:
    """The segments of one chain or loop, each beginning where the last has ended."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import depth_first_order

    used, ends = np.unique(segments, return_inverse=True)
    degree = np.bincount(ends.ravel())
    graph = coo_array((np.ones(len(segments)), tuple(ends.reshape(-1, 2).T)), shape=(len(used),) * 2)
    walk = used[depth_first_order(graph.tocsr(), degree.argmin(), directed=False, return_predecessors=False)]
    return np.column_stack([walk, np.roll(walk, -1)])[: len(segments)]


def flat_borders(mesh: Triangulation, creases: Array) -> Array:
    """The hinges at which a flat face ends, as it does at a fillet without any crease. `creases` (h,) are left out."""
    left, right = (mesh.hinges // 3).T
    bent = lengths(mesh.normals[left] - mesh.normals[right]) > COPLANAR
    plane = mesh.regions(bent)
    border, count = mesh.borders(plane), plane.max() + 1
    outline = np.concatenate([mesh.hinges[border].ravel(), np.flatnonzero(mesh.on_rim)])
    inner = np.ones(len(mesh.points), bool)
    inner[mesh.sides[outline]] = False
    spans = lengths(np.diff(mesh.points[mesh.sides[outline]], axis=1)[:, 0])
    widths = np.bincount(plane, mesh.areas) / (np.bincount(plane[outline // 3], spans, count) + np.finfo(float).tiny)
    beside, smooth = np.zeros(count), plane[mesh.hinges[border & ~creases] // 3]
    np.maximum.at(beside, smooth.ravel(), widths[smooth[:, ::-1].ravel()])
    flat = (np.bincount(plane, inner[mesh.facets].any(axis=1)) > 0) | (widths > _WIDER * beside)
    return border & ~creases & (flat[plane[left]] | flat[plane[right]])


def pair_layouts(mine: FaceLayout, theirs: FaceLayout) -> Array | None:
    """The feature of `theirs` for each of `mine`, such that the same ones touch; None if there is no such pairing.

    Features are told apart by what they touch (colour refinement). Where that leaves a choice, as among equal holes,
    position and direction decide. So the two must lie roughly on each other.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    count = len(mine.kinds)
    if count != len(theirs.kinds) or count > _MOST_FEATURES:
        return None
    links = np.vstack([mine.links, theirs.links + count])
    here, there = (np.column_stack([it.centres, _NORMAL_WEIGHT * it.normals, it.radii]) for it in (mine, theirs))
    colours = np.concatenate([mine.kinds, theirs.kinds])
    while True:
        colours = _refined(colours, links)
        sizes = np.bincount(colours[:count], minlength=colours.max() + 1)
        if (sizes != np.bincount(colours[count:], minlength=len(sizes))).any():
            return None
        if len(undecided := np.flatnonzero(sizes[colours[:count]] > 1)) == 0:
            break
        # The largest face goes first: its partner is the least in doubt, and settles those of its neighbours.
        faces = undecided[mine.kinds[undecided] == 0]
        first = faces[mine.measures[faces].argmax()] if len(faces) else undecided[0]
        rows, columns = (np.flatnonzero(half == colours[first]) for half in (colours[:count], colours[count:]))
        chosen = linear_sum_assignment(cdist(here[rows], there[columns], "sqeuclidean"))[1]
        colours[[first, count + columns[chosen[rows == first][0]]]] = len(sizes)
    partner = np.argsort(colours[count:])[colours[:count]]
    return partner if _face_alike(mine, theirs.normals[partner]) else None


def _refined(colours: Array, links: Array) -> Array:
    """Colours from 0 on, split until features of one colour touch as many of each colour."""
    colours = np.unique(colours, return_inverse=True)[1]
    # Sums of random numbers stand for the sets of the neighbours' colours.
    codes = np.random.default_rng(0).integers(2**62, size=(2, len(colours)), dtype=np.uint64)
    while True:
        signature = codes[0, colours]
        np.add.at(signature, links.ravel(), codes[1, colours[links[:, ::-1].ravel()]])
        finer = np.unique(signature, return_inverse=True)[1]
        if finer.max() == colours.max():
            return finer
        colours = finer


def _face_alike(mine: FaceLayout, normals: Array) -> bool:
    """Whether partners face the same way. A mirror image has the same layout, but with some faces reversed."""
    areas = mine.measures * (mine.kinds == 0)
    turned = areas @ lengths(normals - mine.normals) / areas.sum()
    return bool(turned < _TURNED and np.einsum("fi,fi->f", normals, mine.normals).min() > _OPPOSED)
