"""Finding the translation or the rotation that carries the nodes of one side onto those of another."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, lengths, unit
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.graph import sums

# Nodes match if they are this close, in units of a side's size: files keep six digits or so.
_MATCH = 1e-4
# A smaller rotation, in radians, is the rounding of a translation.
_LEAST_TURN = 1e-5


@dataclass(frozen=True, eq=False)
class PeriodicPair:
    """An isometry with this `rotation` takes point i of the `first` side to point `partners[i]` of the `second`."""

    first: Boundary
    second: Boundary
    partners: Array
    rotation: Array

    @classmethod
    def find(cls, first: Boundary, second: Boundary) -> "PeriodicPair | None":
        """Of the isometries that match the nodes and turn the outward normals against each other, the least turn."""
        from scipy.spatial import KDTree

        if len(first.points) != len(second.points) or len(first.facets) == 0 or len(second.facets) == 0:
            return None
        x, y = (side.points - side.points.mean(axis=0) for side in (first, second))
        slack = _MATCH * extent(x)
        if np.abs(np.sort(lengths(x)) - np.sort(lengths(y))).max() > slack:
            return None
        tree, outward = KDTree(y), [_node_normals(side) for side in (first, second)]
        for rotation in _candidates(x, y, slack):
            distances, partners = tree.query(x @ rotation.T, distance_upper_bound=3 * slack)
            if not np.isfinite(distances).all() or np.vdot(outward[0] @ rotation.T, outward[1][partners]) >= 0:
                continue
            if np.abs(rotation - np.eye(len(rotation))).max() > _LEAST_TURN:
                # All nodes tell the rotation better than the two that suggested it.
                rotation = _best_rotation(x, y[partners])
                partners = tree.query(x @ rotation.T)[1]
            else:
                rotation = np.eye(len(rotation))
            if len(np.unique(partners)) == len(partners):
                return cls(first, second, partners, rotation)
        return None

    @property
    def turns(self) -> bool:
        return not np.array_equal(self.rotation, np.eye(len(self.rotation)))

    def carry(self, points: Array) -> Array:
        """The isometry itself."""
        return (points - self.first.points.mean(axis=0)) @ self.rotation.T + self.second.points.mean(axis=0)

    def inward(self, frame: Frame) -> "PeriodicPair":
        """The pair in a frame's coordinates."""
        first, second = (replace(side, points=frame.inward(side.points)) for side in (self.first, self.second))
        rotation = frame.rotation.T @ self.rotation @ frame.rotation if self.turns else self.rotation
        return PeriodicPair(first, second, self.partners, rotation)

    def parting(self, motion: Motion) -> float:
        """How far a motion takes some node of the second side from where its partner would put it."""
        x, y = self.first.points, self.second.points[self.partners]
        return float(lengths((motion(x) - x) @ self.rotation.T - (motion(y) - y)).max())


def _candidates(x: Array, y: Array, slack: float) -> Iterator[Array]:
    """The identity; then, by their angle, the rotations that take one or two outlying points of x to some of y."""
    dim = x.shape[1]
    yield np.eye(dim)
    anchors = [x[lengths(x).argmax()]]
    if dim == 3:
        anchors.append(x[lengths(np.cross(x, unit(anchors[0]))).argmax()])
    images = itertools.product(*(y[np.abs(lengths(y) - lengths(anchor)) <= slack] for anchor in anchors))
    span = lengths(anchors[0] - anchors[-1])
    alike = (image for image in images if abs(lengths(image[0] - image[-1]) - span) <= 2 * slack)
    yield from sorted(
        (_best_rotation(np.array(anchors), np.array(image)) for image in alike), key=lambda r: -np.trace(r)
    )


def _best_rotation(x: Array, y: Array) -> Array:
    """Kabsch's: the rotation about the origin that takes the rows of x nearest to those of y."""
    left, _, right = np.linalg.svd(y.T @ x)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def _node_normals(side: Boundary) -> Array:
    return sums(side.facets.ravel(), (side.measures[:, None] * side.normals).repeat(side.facets.shape[1], axis=0))
