"""The smooth pieces of a wall, and the surface on which the nodes of one may slide."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths, unit
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.graph import groups
from dolfinx_grr.geometry.patches import rim, smooth_patches
from dolfinx_grr.registration.walls.roles import part_of

# A patch whose nodes lie within this part of its size from a plane is flat.
FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Patch:
    """A smooth piece of wall, with the outward unit `normal` of its plane if it is flat."""

    shape: Boundary
    normal: Array | None

    @classmethod
    def all_of(cls, wall: Boundary) -> list["Patch"]:
        """Cut a wall along its sharp edges."""
        if len(wall.facets) == 0:
            return []
        parts = (part_of(wall, rows) for rows in groups(smooth_patches(wall.points, wall.facets)))
        return [cls(part, _plane(part)) for part in parts]

    def inward(self, frame: Frame) -> "Patch":
        """The patch in a frame's coordinates. A normal that is an axis up to rounding becomes that axis."""
        normal = None if self.normal is None else self.normal @ frame.rotation
        if normal is not None and np.sort(np.abs(normal))[-2] < FLAT:
            normal = np.rint(normal)
        return Patch(replace(self.shape, points=frame.inward(self.shape.points)), normal)

    @property
    def measure(self) -> float:
        return float(self.shape.measures.sum())

    def tangent_planes(self, moved: Array) -> tuple[Array, Array]:
        """A point and the unit normal of the wall near each of its `moved` nodes.

        Between its nodes a curved wall is rounded, so that nodes which slide on a circle stay on the circle.
        """
        points = self.shape.points
        if self.normal is not None:
            return points, np.broadcast_to(self.normal, points.shape)
        near = self._locator.closest(moved)
        corners = self.shape.facets[near.facet]
        normals = self._node_normals[corners]
        # Half way from the facet to the tangent planes of its corners, the wall is met to second order.
        heights = np.einsum("nki,nki->nk", points[corners] - near.point[:, None], normals)
        feet = near.point + np.einsum("nk,nki->ni", near.weights * heights, normals) / 2
        return feet, unit(np.einsum("nk,nki->ni", near.weights, normals))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.shape.points, self.shape.facets)

    @cached_property
    def _node_normals(self) -> Array:
        shape = self.shape
        corners = shape.points[shape.facets]
        # These weights give the exact normal at a node of a circle or a sphere (Max 1999).
        squares = lengths(np.roll(corners, -1, axis=1) - corners) ** 2
        weights = shape.measures[:, None] / (
            squares if corners.shape[1] == 2 else squares * np.roll(squares, 1, axis=1)
        )
        normals = np.zeros_like(shape.points)
        np.add.at(normals, shape.facets, weights[:, :, None] * shape.normals[:, None])
        normals = unit(normals)
        # At the rim they are one-sided. On a circle, the normals at the ends of a chord are mirror images.
        at_rim = np.isin(np.arange(len(normals)), rim(shape.facets))
        pairs = shape.facets[:, np.argwhere(~np.eye(corners.shape[1], dtype=bool))].reshape(-1, 2)
        outer, inner = pairs[at_rim[pairs[:, 0]] & ~at_rim[pairs[:, 1]]].T
        chords = unit(shape.points[outer] - shape.points[inner])
        normals[outer] = 0
        np.add.at(normals, outer, normals[inner] - 2 * np.einsum("ni,ni->n", normals[inner], chords)[:, None] * chords)
        return unit(normals)


def _plane(shape: Boundary) -> Array | None:
    normal = shape.measures @ shape.normals
    if not normal.any():
        return None
    normal /= lengths(normal)
    rounding = 16 * np.spacing(np.abs(shape.points).max())
    flat = np.ptp((shape.points - shape.points[0]) @ normal) <= FLAT * extent(shape.points) + rounding
    return normal if flat else None
