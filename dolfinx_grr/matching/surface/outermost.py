"""Thin edges, rims and tips of the mesh go as far out as a cloud does: no surface through it could tell how far."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.surface.edges import kinks
from dolfinx_grr.matching.surface.skin import MovedSkin, Pulls, Skin
from dolfinx_grr.matching.surface.triangulation import FOLDED

# So many of the outermost points tell how densely the cloud is sampled; they are sought among that many.
FEWEST, _CANDIDATES = 4, 48
# The few nodes on a thin edge alone hold the chord, against the drag of all that slide. They weigh this much more.
_WEIGHT = 20.0
# The facets on a blunt edge are this many times narrower than those beside them. Unstructured ones never are by chance.
_NARROW = 5.0
# A corner is a tip in some direction if its neighbours lie ahead of it by no more than this slope.
_AHEAD = 0.05


class Outermost:
    """Matches the thin edges and tips among the `nodes` (n,) of a skin, and the sides `rims`, with a cloud.

    `radius` is the distance within which the `points` (q, 3) of the cloud are looked at.
    """

    def __init__(self, moved: MovedSkin, nodes: Array, rims: Array, points: Array, radius: float, noise: float) -> None:
        skin, width = moved.skin, radius / moved.scale
        self._tree, self._radius, self._noise, mesh = PointTree(points), radius, noise, skin.mesh
        # A rim is like a thin edge whose two sides are one.
        ends = np.concatenate([rims, _before_blunt_edges(skin, width)])
        folds = np.vstack([mesh.folds, np.c_[ends, ends]])
        self._folds = folds[nodes[mesh.sides[folds[:, 0]]].all(axis=1)]
        creases = mesh.sides[np.concatenate([mesh.hinges[skin.bent, 0], rims])]
        arms = np.vstack([creases, creases[:, ::-1]])
        arms = arms[np.isin(arms[:, 0], kinks(mesh.points, creases)) & nodes[arms[:, 0]]]
        self._arms = arms[[_is_tip(skin, *arm) for arm in arms]] if len(arms) else arms

    def pulls(self, moved: MovedSkin) -> tuple[Array, Pulls]:
        """The two nodes (s, 2) between which each pull acts, and the pulls."""
        skin, x = moved.skin, moved.points
        ends = skin.mesh.sides[self._folds[:, 0]]
        tangent = unit(x[ends[:, 1]] - x[ends[:, 0]])
        inward = x[skin.facets[self._folds // 3, (self._folds + 2) % 3]] - x[ends[:, :1]]
        inward -= np.einsum("ski,si->sk", inward, tangent)[..., None] * tangent[:, None]
        outward = np.vstack([-unit(unit(inward).sum(axis=1)), unit(x[self._arms[:, 0]] - x[self._arms[:, 1]])])
        ends, tangent = np.vstack([ends, self._arms[:, [0, 0]]]), np.vstack([tangent, np.zeros((len(self._arms), 3))])
        middle = x[ends].mean(axis=1)
        # Seen from a little beyond the edge, the outermost points are among the nearest.
        index = self._tree.query(middle + self._radius * outward, min(self._tree.n, _CANDIDATES))[1]
        offsets = self._tree.data[index] - middle[:, None]
        along, beyond = (np.einsum("ski,si->sk", offsets, direction) for direction in (tangent, outward))
        beside = (np.abs(along) < self._radius / 2) & (lengths(offsets) < 3 * self._radius)
        beyond = -np.sort(-np.where(beside, beyond, -np.inf), axis=1)[:, :FEWEST]
        rows = np.isfinite(beyond[:, -1])
        first, last, ends, ones = beyond[rows, 0], beyond[rows, -1], ends[rows], np.ones(rows.sum())
        # The edge may lie past the outermost point by about the distance between such points.
        distance = np.clip(0, first - 2 * self._noise, first + (first - last) / 2)
        source, spacing = skin.nodes[ends].mean(axis=1), skin.spacing[ends].mean(axis=1)
        offset = distance[:, None] * outward[rows]
        return ends, Pulls(source, offset, outward[rows], spacing, 2 * self._noise * ones, _WEIGHT * ones)


def _before_blunt_edges(skin: Skin, width: float) -> Array:
    """The sides at which a wide face ends squarely in one that is narrower than half of `width`."""
    mesh = skin.mesh
    pairs = mesh.hinges[skin.bent]
    heights = 2 * mesh.areas[pairs // 3] / lengths(np.diff(mesh.points[mesh.sides[pairs[:, 0]]], axis=1))
    cosines = np.einsum("hi,hi->h", mesh.normals[pairs[:, 0] // 3], mesh.normals[pairs[:, 1] // 3])
    blunt = (heights.min(axis=1) < np.minimum(width / 2, heights.max(axis=1) / _NARROW)) & (np.abs(cosines) < -FOLDED)
    return pairs[blunt, heights[blunt].argmax(axis=1)]


def _is_tip(skin: Skin, corner: int, neighbour: int) -> bool:
    """Whether a corner is the farthest of the nodes around it, in the direction away from one of them."""
    around = skin.nodes[skin.facets[(skin.facets == corner).any(axis=1)].ravel()] - skin.nodes[corner]
    return bool((unit(around) @ unit(skin.nodes[corner] - skin.nodes[neighbour])).max() < _AHEAD)
