"""A first guess of where the nodes of a 3D boundary go: closest points under an elastic map that softens step by step.

Points on each face, edge and corner of the mesh look for partners on its own counterpart only, and the other way
round.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.surface.creases import alike_creases, has_sure_normals, total_length
from dolfinx_grr.matching.surface.elastic import ElasticMap
from dolfinx_grr.matching.surface.faces import even_points
from dolfinx_grr.matching.surface.pairing import Edge, Pairing
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation
from dolfinx_grr.parallel import for_each

# Lengths are in units of the size of the boundary.
# Points on all faces of the mesh, the fewest on one face or edge, and how many times as many the target has.
_POINTS, _FEWEST, _DENSER = 1800, 8, 2
# The weight of the map's energy at each step, beside the mean squared distance.
_STIFFNESS = np.geomspace(0.1, 1e-5, 36)
# At each step, a difference of unit normals counts like this distance.
_NORMAL_WEIGHT = np.geomspace(0.15, 0.03, len(_STIFFNESS))
# For this many steps each feature is first shifted onto its partner, so that a hole finds its own from afar.
_CENTRED_STEPS = 24
# Edges and corners are surer than faces, and their points weigh this many times as much.
_EDGE_WEIGHT = 5.0
# What the target does not show is held where it was with this weight. Else noise would swing it about on a long lever.
_UNSEEN_WEIGHT = 0.01
# Creases that no layout has paired attract each other over about this distance.
_CREASE_REACH = 0.04
# A point stands for a disc or a rod of this radius, in units of the spacing. A wider one would let thin edges drift.
_DISC = 0.4
# Features are set this far apart along one more axis, so that one search serves them all.
_APART = 1e3


class _Points(NamedTuple):
    """Points on features. Each stands for a disc with the normal `direction`, or for a rod along it, within `reach`."""

    places: Array
    directions: Array
    reach: Array
    feature: Array
    centres: Array

    @classmethod
    def join(cls, parts: Sequence[tuple[Array, Array, float, Array]]) -> "_Points":
        """From the places, the directions, the reach and the centre of each feature."""
        places, directions, reach, centres = zip(*parts, strict=True)
        feature = np.repeat(np.arange(len(parts)), [len(each) for each in places])
        return cls(np.vstack(places), np.vstack(directions), np.array(reach)[feature], feature, np.array(centres))


def first_guess(nodes: Array, pairing: Pairing, pose: Similarity, lacking: bool, warm: bool) -> Array:
    """Where the nodes may go on the target, which is brought back by `pose`.

    Args:
        nodes: Of the mesh, shape (n, 3).
        pairing: What belongs together.
        pose: Carries the nodes roughly onto the target.
        lacking: Whether the target may show only some of the mesh.
        warm: Whether the nodes are near their places already, so that the first, stiff steps can be left out.
    """
    found = [alike_creases(nodes, face, pose.inverse()) for face in pairing.faces]
    networks, creases = ([edge for pair in found for edge in pair[k]] for k in (0, 1))
    mine, theirs = _sample(nodes, pairing, networks + creases, pose.inverse())
    doubtful = mine.feature >= len(mine.centres) - len(creases)
    on_face, their_face = (it.feature < len(pairing.faces) for it in (mine, theirs))
    signed = np.zeros(mine.feature[-1] + 1)
    signed[: len(pairing.faces)] = [has_sure_normals(nodes, face) for face in pairing.faces]
    field = ElasticMap(mine.places, mine.places[~on_face])
    moved, gradients = mine.places, np.tile(np.eye(3), (len(mine.places), 1, 1))
    for step in range(len(_STIFFNESS) // 2 * warm, len(_STIFFNESS)):
        if step < _CENTRED_STEPS and not lacking and not warm:
            gone = sums(mine.feature, moved - mine.places) / np.bincount(mine.feature)[:, None]
            moved = moved + (theirs.centres - mine.centres - gone)[mine.feature] * ~doubtful[:, None]
        columns = gradients.transpose(2, 0, 1)
        normals = unit(np.einsum("nk,kni->ni", mine.directions, np.cross(columns[[1, 2, 0]], columns[[2, 0, 1]])))
        here, there = (
            np.column_stack([x, _NORMAL_WEIGHT[step] * signed[it.feature, None] * n, _APART * it.feature])
            for it, x, n in ((mine, moved, normals), (theirs, theirs.places, theirs.directions))
        )
        some = np.arange(step % _DENSER, len(there), _DENSER)
        on_mesh, on_target = for_each(_nearest, (here, there), (there[some], here))
        rows, partners = np.concatenate([np.arange(len(here)), on_mesh]), np.concatenate([on_target, some])
        forth = np.arange(len(rows)) < len(here)
        offsets, directions = theirs.places[partners] - moved[rows], theirs.directions[partners]
        along = np.einsum("ni,ni->n", offsets, directions)[:, None] * directions
        sliding = np.where(their_face[partners, None], offsets - along, along)
        reach = np.where(forth, theirs.reach[partners], mine.reach[rows])
        offsets -= sliding * np.minimum(_DISC * reach / np.maximum(lengths(sliding), 1e-30), 1)[:, None]
        distance = lengths(offsets)
        weights = np.where(on_face[rows], 1 / (1 + (distance / (4 * distance.mean() + 0.01)) ** 2), _EDGE_WEIGHT)
        weights /= 1 + doubtful[rows] * (distance / _CREASE_REACH) ** 4
        if lacking:
            askew = np.abs(np.einsum("ni,ni->n", normals[rows], directions)) < 0.5
            unseen = forth & on_face[rows] & ((lengths(sliding) > 1.5 * reach) | askew)
            weights[unseen], offsets[unseen] = _UNSEEN_WEIGHT, (mine.places - moved)[rows[unseen]]
        total = np.bincount(rows, weights)
        pulls = sums(rows, weights[:, None] * (moved[rows] + offsets - mine.places[rows]))
        moved, gradients = field.fit(total / len(rows), pulls / len(rows), gradients, _STIFFNESS[step])
    return field(nodes)


def _nearest(points: Array, queries: Array) -> Array:
    return PointTree(points).query(queries)[1]


def _sample(nodes: Array, pairing: Pairing, creases: list[Edge], back: Similarity) -> tuple[_Points, _Points]:
    """Points on the faces, edges, corners and further `creases` of the mesh, and on their counterparts."""
    faces = [Triangulation(nodes, face.facets) for face in pairing.faces]
    spacing = np.sqrt(sum(face.areas.sum() for face in faces) / _POINTS)
    mine, theirs = [], []
    for face, (_, surface) in zip(faces, pairing.faces, strict=True):
        count = max(int(face.areas.sum() / spacing**2 + 0.37), _FEWEST)
        points, normals = even_points(surface, _DENSER * count)
        if isinstance(surface, TriangleSurface):
            middle, centre = face.centre, back(surface.mesh.centre)
        else:
            # The mean of a cloud depends on how it is sampled. Its bounding box does not.
            axes = np.linalg.eigh(np.cov(face.centres.T, aweights=face.areas) if len(face.areas) > 3 else np.eye(3))[1]
            turned = nodes[np.unique(face.facets)] @ axes, back(surface.points) @ axes
            middle, centre = (axes @ (each.min(axis=0) + each.max(axis=0)) / 2 for each in turned)
        mine.append((*face.spread(count), np.sqrt(face.areas.sum() / count), middle))
        reach = back.scale * surface.spacing * np.sqrt(len(surface.points) / len(points))
        theirs.append((back(points), normals @ back.rotation.T, reach, centre))
    for node, place in pairing.corners.items():
        mine.append((nodes[[node]], np.zeros((1, 3)), 0.0, nodes[node]))
        theirs.append((back(place)[None].repeat(_DENSER, axis=0), np.zeros((_DENSER, 3)), 0.0, back(place)))
    for edge in pairing.edges + creases:
        count = max(int(total_length(nodes[edge.mine]) / spacing + 0.37), _FEWEST)
        mine.append(_along(nodes[edge.mine], count))
        theirs.append(_along(back(edge.points[edge.segments]), _DENSER * count))
    return _Points.join(mine), _Points.join(theirs)


def _along(ends: Array, count: int) -> tuple[Array, Array, float, Array]:
    """Points on segments with the given `ends` (s, 2, 3), the tangents there, their spacing and their centre."""
    spans = ends[:, 1] - ends[:, 0]
    arc = np.concatenate([[0], np.cumsum(lengths(spans))])
    rows, part = np.divmod(np.interp((np.arange(count) + 0.47) / count * arc[-1], arc, np.arange(len(arc))), 1)
    rows = np.minimum(rows.astype(int), len(ends) - 1)
    centre = np.diff(arc) @ ends.mean(axis=1) / arc[-1]
    return ends[rows, 0] + part[:, None] * spans[rows], unit(spans[rows]), arc[-1] / count, centre
