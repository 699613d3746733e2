"""Closest points, both ways, between one face of the mesh and its own surface on the target."""

from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.surface.base import AGREEMENT, Surface
from dolfinx_grr.matching.surface.skin import MovedSkin, Pulls, Skin, select
from dolfinx_grr.matching.surface.thin import ThinParts
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.thickness import thickness
from dolfinx_grr.matching.thinning import thin

# A detail of the target that no node reaches, but that lies within a facet's width of the mesh, is too fine for it.
# The rounds try to come this much nearer, since they see only a sample of the target.
_NEARER = 0.5


class Misses(NamedTuple):
    """How a face fits, in the target's lengths.

    Attributes:
        nodes: The face's nodes.
        to_target: The distance of each.
        over_gap: Which of them have no partner.
        from_target: The largest distance from a point of the target.
        uncovered: That, less the sag of the facets and the noise.
        coarse: That again, less what is finer than the facets.
    """

    nodes: Array
    to_target: Array
    over_gap: Array
    from_target: float
    uncovered: float
    coarse: float


class FaceMatcher:
    """Pairs the triangles `facets` between `nodes` with a `surface`. `given` are the points (q, 3) of a bare cloud.

    A node on a sharp edge is matched once for each side, with that side's normal. The planes of its partners then
    meet in the target's edge, along which it is free to slide.
    """

    def __init__(self, nodes: Array, facets: Array, surface: Surface, given: Array | None) -> None:
        self.nodes, renumbered = np.unique(facets, return_inverse=True)
        self.skin, self.surface = Skin(nodes[self.nodes], renumbered.reshape(-1, 3)), surface
        self._given = given
        self._thin: ThinParts | None = None
        self._samples: dict[int, tuple[Array, Array]] = {}

    def begin(self, points: Array, scale: float, open_ended: Array) -> None:
        """Learn from nodes that lie near the target where a cloud is too coarse to be read without the mesh.

        Where the face's rim is `open_ended` (n,), it goes as far as the cloud does.
        """
        if self._given is None:
            return
        moved, owners = self._moved(points, scale), self.skin.owners
        if noise := self.surface.noise:
            # The two sides of a thin wall, read as one, look like noise of half its thickness.
            across = thickness(moved.points[owners], moved.normals, scale * self.skin.spacing[owners], scale)
            self.surface.noise = noise if np.median(across) > 4 * noise else 0.0
        self._thin = ThinParts.of(moved, self.surface, self._given, open_ended[self.nodes])

    @property
    def outliers(self) -> int:
        """The number of points of a cloud that are ignored."""
        return 0 if self._given is None else int((self._thin or self.surface).outliers.sum())

    def pulls(self, points: Array, scale: float, chosen: Array, count: int, strict: bool) -> tuple[Pulls, Pulls]:
        """The pulls on the `chosen` nodes (n,) at `points` (n, 3), and those by about `count` points of the target."""
        moved, skin, noise = self._moved(points, scale), self.skin, self.surface.noise
        fans = np.flatnonzero((chosen[self.nodes] & self.readable)[skin.owners])
        feet, across, found = self.surface.project(moved.points[skin.owners[fans]], moved.normals[fans])
        # Over a gap in the scan a node has no partner, and follows its neighbours.
        forth = moved.pulls_at_nodes(skin.owners[fans[found]], feet[found], across[found], slack=2 * noise)
        theirs = moved.normals.copy()
        theirs[fans[found]] = across[found]

        samples, outward = self._spread(count)
        near = moved.locator.closest(samples)
        cosine = np.einsum("ni,ni->n", outward, unit(moved.between(moved.averaged, near)))
        excess = near.distance - moved.sags(theirs, near) - 2 * noise
        rows = (excess > 0) & ((cosine > -AGREEMENT) | (not self.surface.oriented))
        rows &= moved.between(self.readable.astype(float), near) > 0.5
        near = select(near, rows)
        fine = 0.0 if strict else _NEARER * scale * moved.between(skin.spacing, near)
        back = moved.pulls_between(near, excess[rows], unit(samples[rows] - near.point), fine)
        return (forth if self._thin is None else Pulls.join([forth, self._thin.pulls(moved)])), back

    def misses(self, points: Array, scale: float) -> Misses:
        """How well the nodes at `points` (n, 3) fit."""
        moved, surface = self._moved(points, scale), self.surface
        feet, across, found = surface.project(moved.points)
        to_target = lengths(feet - moved.points)
        if self._thin is not None:
            to_target[self._thin.nodes], found[self._thin.nodes] = self._thin.distances(moved)
        given = surface.points if self._given is None else self._given[~(self._thin or surface).outliers]
        near = moved.locator.closest(given)
        own = self.skin.sharp | ~(self.readable & found)[self.skin.owners]
        theirs = np.where(own[:, None], moved.normals, across[self.skin.owners])
        uncovered = near.distance - moved.sags(theirs, near) - 4 * surface.noise
        coarse = uncovered - scale * moved.between(self.skin.spacing, near)
        return Misses(self.nodes, to_target, ~found, near.distance.max(), uncovered.max(), coarse.max())

    @property
    def readable(self) -> Array:
        """The nodes at which the surface can be trusted."""
        return np.ones(len(self.nodes), bool) if self._thin is None else ~self._thin.nodes

    def _moved(self, points: Array, scale: float) -> MovedSkin:
        return MovedSkin(self.skin, points[self.nodes], scale)

    def _spread(self, count: int) -> tuple[Array, Array]:
        if count not in self._samples:
            self._samples[count] = even_points(self.surface, count)
        return self._samples[count]


def even_points(surface: Surface, count: int) -> tuple[Array, Array]:
    """About `count` points of a surface, and their normals. Of a cloud only its own: others may lie past its rim."""
    if isinstance(surface, TriangleSurface):
        return surface.mesh.spread(count)
    rows = thin(surface.points, count)
    return surface.points[rows], surface.normals[rows]
