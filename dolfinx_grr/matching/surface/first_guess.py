"""A first guess of where the nodes of a 3D boundary go: closest points under an elastic map that softens step by step.

Points on each face, edge and corner of the mesh look for partners on its own counterpart only, and the other way
round. The map is x + Σ c_j φ(|x − x_j|) plus an affine part. It pays for bending, and for being no rotation locally,
which keeps thin walls as thick as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths, unit
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.surface.faces import even_points
from dolfinx_grr.matching.surface.graph import sums
from dolfinx_grr.matching.surface.pairing import Face, Pairing
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation
from dolfinx_grr.matching.thinning import thin

# Lengths are in units of the size of the boundary.
# Points on all faces of the mesh, the fewest on one face or edge, and how many times as many the target has.
_POINTS, _FEWEST, _DENSER = 1800, 8, 2
# Centres x_j that are spread evenly, and the most that are added on edges.
_CENTRES, _EDGE_CENTRES = 220, 180
# φ(r) = −√(r² + ε²) with this ε is the kernel of the bending energy in space, rounded off to have a gradient.
_ROUNDING = 0.04
# The weight of bending at each step, and that of stretching beside it.
_STIFFNESS, _STRETCHING = np.geomspace(0.1, 1e-5, 36), 1.0
# Below this stretch the map hardens.
_CRUSHED = 0.7
# At each step, a difference of unit normals counts like this distance.
_NORMAL_WEIGHT = np.geomspace(0.15, 0.03, len(_STIFFNESS))
# For this many steps each feature is first shifted onto its partner, so that a hole finds its own from afar.
_CENTRED_STEPS = 24
# Edges and corners are surer than faces, and their points weigh this many times as much.
_EDGE_WEIGHT = 5.0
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
    from scipy.spatial import KDTree

    mine, theirs = _sample(nodes, pairing, pose.inverse())
    on_face, their_face = (it.feature < len(pairing.faces) for it in (mine, theirs))
    signed = np.zeros(mine.feature[-1] + 1)
    signed[: len(pairing.faces)] = [_has_sure_normals(nodes, face) for face in pairing.faces]
    field = _Field(mine.places, mine.places[~on_face])
    moved, gradients = mine.places, np.tile(np.eye(3), (len(mine.places), 1, 1))
    for step in range(len(_STIFFNESS) // 2 * warm, len(_STIFFNESS)):
        if step < _CENTRED_STEPS and not lacking and not warm:
            gone = sums(mine.feature, moved - mine.places) / np.bincount(mine.feature)[:, None]
            moved = moved + (theirs.centres - mine.centres - gone)[mine.feature]
        columns = gradients.transpose(2, 0, 1)
        normals = unit(np.einsum("nk,kni->ni", mine.directions, np.cross(columns[[1, 2, 0]], columns[[2, 0, 1]])))
        here, there = (
            np.column_stack([x, _NORMAL_WEIGHT[step] * signed[it.feature, None] * n, _APART * it.feature])
            for it, x, n in ((mine, moved, normals), (theirs, theirs.places, theirs.directions))
        )
        some = np.arange(step % _DENSER, len(there), _DENSER)
        rows = np.concatenate([np.arange(len(here)), KDTree(here, balanced_tree=False).query(there[some], eps=0.3)[1]])
        partners = np.concatenate([KDTree(there, balanced_tree=False).query(here, eps=0.3)[1], some])
        forth = np.arange(len(rows)) < len(here)
        offsets, directions = theirs.places[partners] - moved[rows], theirs.directions[partners]
        along = np.einsum("ni,ni->n", offsets, directions)[:, None] * directions
        sliding = np.where(their_face[partners, None], offsets - along, along)
        reach = np.where(forth, theirs.reach[partners], mine.reach[rows])
        offsets -= sliding * np.minimum(_DISC * reach / np.maximum(lengths(sliding), 1e-30), 1)[:, None]
        distance = lengths(offsets)
        weights = np.where(on_face[rows], 1 / (1 + (distance / (4 * distance.mean() + 0.01)) ** 2), _EDGE_WEIGHT)
        if lacking:
            askew = np.abs(np.einsum("ni,ni->n", normals[rows], directions)) < 0.5
            weights[forth & on_face[rows] & ((lengths(sliding) > 1.5 * reach) | askew)] = 0
        total = np.bincount(rows, weights)
        pulls = sums(rows, weights[:, None] * (moved[rows] + offsets - mine.places[rows]))
        moved, gradients = field.fit(total / len(rows), pulls / len(rows), gradients, _STIFFNESS[step])
    return field(nodes)


def _has_sure_normals(nodes: Array, face: Face) -> bool:
    """Near a thin edge, those of a cloud may point to either side."""
    if isinstance(face.surface, TriangleSurface):
        return True
    return face.surface.oriented and len(Triangulation(nodes, face.facets).folds) == 0


def _sample(nodes: Array, pairing: Pairing, back: Similarity) -> tuple[_Points, _Points]:
    """Points on the faces, edges and corners of the mesh, and on their counterparts."""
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
    for edge in pairing.edges:
        count = max(int(lengths(np.diff(nodes[edge.mine], axis=1)).sum() / spacing + 0.37), _FEWEST)
        mine.append(_along(nodes[edge.mine], count))
        theirs.append(_along(back(edge.points[edge.segments]), _DENSER * count))
    for node, place in pairing.corners.items():
        mine.append((nodes[[node]], np.zeros((1, 3)), 0.0, nodes[node]))
        theirs.append((back(place)[None].repeat(_DENSER, axis=0), np.zeros((_DENSER, 3)), 0.0, back(place)))
    return _Points.join(mine), _Points.join(theirs)


def _along(ends: Array, count: int) -> tuple[Array, Array, float, Array]:
    """Points on segments with the given `ends` (s, 2, 3), the tangents there, their spacing and their centre."""
    spans = ends[:, 1] - ends[:, 0]
    arc = np.concatenate([[0], np.cumsum(lengths(spans))])
    rows, part = np.divmod(np.interp((np.arange(count) + 0.47) / count * arc[-1], arc, np.arange(len(arc))), 1)
    rows = np.minimum(rows.astype(int), len(ends) - 1)
    centre = np.diff(arc) @ ends.mean(axis=1) / arc[-1]
    return ends[rows, 0] + part[:, None] * spans[rows], unit(spans[rows]), arc[-1] / count, centre


class _Field:
    """The elastic map, known at `points`, with further centres among the points `detailed`."""

    def __init__(self, points: Array, detailed: Array) -> None:
        from scipy.linalg import null_space

        self._points = points
        self._centres = np.vstack([points[thin(points, _CENTRES)], detailed[thin(detailed, _EDGE_CENTRES)]])
        count = len(self._centres)
        # The kernel is an energy only for coefficients that no affine function sees.
        self._free = null_space(np.column_stack([self._centres, np.ones(count)]).T)
        self._values = self._tabulate(points)
        slopes = (points[:, None] - self._centres) / self._kernel(points)[:, :, None]
        self._slopes = np.array(
            [np.hstack([slopes[..., k] @ self._free, np.tile(np.eye(4)[k], (len(points), 1))]) for k in range(3)]
        )
        self._stiffness = (self._slopes.mT @ self._slopes).sum(axis=0) * _STRETCHING / len(points)
        self._stiffness[:-4, :-4] += self._free.T @ self._kernel(self._centres) @ self._free
        self._coefficients, self._hardening = np.zeros((len(self._stiffness), 3)), np.zeros(len(points))

    def __call__(self, points: Array) -> Array:
        moves = [self._tabulate(points[rows]) @ self._coefficients for rows in blocks(len(points), 2048)]
        return points + np.vstack(moves)

    def fit(self, weights: Array, pulls: Array, gradients: Array, stiffness: float) -> tuple[Array, Array]:
        """Fit the displacements `pulls / weights`, in place. Returns the moved points and the gradients (n, 3, 3)."""
        left, stretches, right = np.linalg.svd(gradients)
        left[:, :, 2] *= np.sign(np.linalg.det(gradients))[:, None]
        turns = (left @ right - np.eye(3)).transpose(2, 0, 1)
        # Like rubber, the map stiffens where it is crushed. Else it would fold ahead of a hole that moves.
        least = np.maximum(stretches[:, 2] * np.sign(np.linalg.det(gradients)), _CRUSHED / 6)
        self._hardening = (self._hardening + np.maximum(_CRUSHED / least, 1) ** 4 - 1) / 2
        share, hard = stiffness * _STRETCHING / len(pulls), np.flatnonzero(self._hardening > 0.1)
        extra = self._slopes[:, hard] * np.sqrt(self._hardening[hard])[:, None]
        turns[:, hard] *= 1 + self._hardening[hard, None]
        load = self._values.T @ pulls + share * (self._slopes.mT @ turns).sum(axis=0)
        scaled = self._values * np.sqrt(weights)[:, None]
        system = scaled.T @ scaled + stiffness * self._stiffness + 1e-10 * np.eye(len(load))
        self._coefficients = np.linalg.solve(system + share * (extra.mT @ extra).sum(axis=0), load)
        moved = self._points + self._values @ self._coefficients
        return moved, np.eye(3) + (self._slopes @ self._coefficients).transpose(1, 2, 0)

    def _kernel(self, points: Array) -> Array:
        from scipy.spatial.distance import cdist

        return -np.sqrt(cdist(points, self._centres, "sqeuclidean") + _ROUNDING**2)

    def _tabulate(self, points: Array) -> Array:
        return np.column_stack([self._kernel(points) @ self._free, points, np.ones(len(points))])
