"""The matched boundary of a 3D mesh: its normals on each side of an edge, and how it curves between its nodes."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, unit
from dolfinx_grr.geometry.distance import Closest, Locator
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.geometry.patches import SMOOTH
from dolfinx_grr.matching.surface.triangulation import Triangulation


class Pulls(NamedTuple):
    """Points of the reference that should move by an `offset` on the target, across `normal`.

    The other fields are those of `Matches`, but a node has the weight 1.
    """

    source: Array
    offset: Array
    normal: Array
    spacing: Array
    slack: Array
    weight: Array

    @classmethod
    def join(cls, parts: Sequence["Pulls"]) -> "Pulls":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class Skin:
    """Triangles (m, 3) between `nodes` (n, 3). A node on a sharp edge has one fan of triangles on each side.

    Attributes:
        bent: Which hinges are sharp.
        fans: The fan at each corner of each triangle, shape (m, 3).
        owners: The node of each fan.
        sharp: Whether a fan's node has others.
        spacing: The distance from each node to its neighbours.
    """

    def __init__(self, nodes: Array, facets: Array) -> None:
        self.nodes, self.facets = nodes, facets
        self.mesh = mesh = Triangulation(nodes, facets)
        normals = mesh.normals.take(mesh.hinges // 3, axis=0)
        self.bent = np.einsum("hi,hi->h", normals[:, 0], normals[:, 1]) < SMOOTH
        self.fans = mesh.fans(self.bent)
        self.owners = np.empty(self.fans.max() + 1, int)
        self.owners[self.fans] = facets
        self.sharp = np.bincount(self.owners)[self.owners] > 1
        # Six equilateral triangles of side h have the area 2.6 h².
        self.spacing = np.sqrt(np.bincount(facets.ravel(), mesh.areas.repeat(3), len(nodes)) / 2.6)


class MovedSkin:
    """A skin whose nodes are at `points` (n, 3), where all lengths are `scale` times those of the reference."""

    def __init__(self, skin: Skin, points: Array, scale: float) -> None:
        self.skin, self.points, self.scale = skin, points, scale
        self.mesh = Triangulation(points, skin.facets)

    @cached_property
    def normals(self) -> Array:
        """The unit normal of each fan."""
        return unit(sums(self.skin.fans.ravel(), (self.mesh.normals * self.mesh.areas[:, None]).repeat(3, axis=0)))

    @cached_property
    def averaged(self) -> Array:
        """The unit normal of each node."""
        return unit(sums(self.skin.owners, self.normals, len(self.points)))

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.points, self.skin.facets)

    def between(self, values: Array, near: Closest) -> Array:
        """Values at the nodes, interpolated. A closest point often lies on an edge, where rounding picks the facet."""
        return np.einsum("nk,nk...->n...", near.weights, values.take(self._corners(near), axis=0))

    def sags(self, other_normals: Array, near: Closest) -> Array:
        """How far a smooth surface through the nodes may stray from the facets, by these normals or the fans' own."""
        arms = self.points.take(self.skin.facets, axis=0) - self.mesh.centres[:, None]
        normals = (it.take(self.skin.fans, axis=0) for it in (self.normals, other_normals))
        heights = [np.abs(np.einsum("nki,nki->nk", arms, it)) for it in normals]
        sags = np.zeros(len(self.points))
        np.maximum.at(sags, self.skin.facets.ravel(), np.maximum(*heights).ravel())
        return self.between(sags, near)

    def heights(self, points: Array, near: Closest) -> tuple[Array, Array]:
        """How far points lie above the quadratic surface through the nodes and their normals; and its normals."""
        x = self.points.take(self._corners(near), axis=0)
        normals = self.normals.take(self.skin.fans.take(near.facet, axis=0), axis=0)
        bends = np.einsum("nki,nki->nk", normals - np.roll(normals, 1, axis=1), x - np.roll(x, 1, axis=1))
        bulge = (near.weights * np.roll(near.weights, 1, axis=1) * bends).sum(axis=1) / 2
        up = unit(np.einsum("nk,nki->ni", near.weights, normals))
        return np.einsum("ni,ni->n", points - near.point, up) - bulge, up

    def pulls_at_nodes(self, nodes: Array, feet: Array, normals: Array, *, slack: float) -> Pulls:
        """Pulls that carry `nodes` to their `feet`."""
        skin, slacks = self.skin, np.full(len(nodes), slack)
        return Pulls(
            skin.nodes[nodes], feet - self.points[nodes], normals, skin.spacing[nodes], slacks, np.ones(len(nodes))
        )

    def pulls_between(self, near: Closest, distances: Array, normals: Array, slack: Array | float) -> Pulls:
        """Pulls that move the closest points `near` by `distances` along `normals`."""
        source, spacing = (self.between(values, near) for values in (self.skin.nodes, self.skin.spacing))
        ones = np.ones(len(source))
        return Pulls(source, distances[:, None] * normals, normals, spacing, slack * ones, ones)

    def _corners(self, near: Closest) -> Array:
        return self.skin.facets.take(near.facet, axis=0)


def select(near: Closest, rows: Array) -> Closest:
    """Some of the closest points."""
    return Closest(*(column[rows] for column in near))
