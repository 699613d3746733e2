"""Matching the boundary of a 3D mesh to an unsorted target: coherent point drift, then closest points both ways."""

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Closest, Locator, facet_measures, facet_normals
from dolfinx_grr.geometry.patches import connected_pieces, rim, smooth_patches
from dolfinx_grr.matching.align import Similarity, align, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.surface.base import AGREEMENT, Surface
from dolfinx_grr.matching.surface.first_guess import first_guess
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.shape import Shape, Wall

# Points that stand for a boundary while it is aligned.
_SAMPLES = 2000
# The first round matches this many nodes; each further one twice as many, up to the second figure.
_FIRST_NODES, _MOST_NODES = 2000, 16_000


class SpatialMatcher(Matcher):
    """Pairs the nodes of `boundary` with the surface through `target`. Arguments and attributes as in PlanarMatcher.

    A node on a sharp edge is matched once for each side, with that side's normal. The planes of its partners then
    meet in the target's edge, along which it is free to slide.
    """

    def __init__(
        self, boundary: Wall, target: Shape, landmarks: tuple[Array, Array], free: bool, start: Motion | None = None
    ) -> None:
        self._nodes, self._facets = boundary.points, boundary.facets
        self._surface = surface = Surface.of(target)
        self._bare = target.facets is None
        pieces, edge = connected_pieces(self._facets), rim(self._facets)
        if surface.oriented and len(edge) == 0 and surface.pieces != pieces.max() + 1:
            raise InputError(
                f"the target has {surface.pieces} closed piece{'s' * (surface.pieces != 1)}, "
                f"but the moving boundary has {pieces.max() + 1}: "
                "no smooth map changes the number of holes"
            )
        patches = smooth_patches(self._nodes, self._facets)
        keys, self._sides = np.unique(self._facets * (patches.max() + 1) + patches[:, None], return_inverse=True)
        self._owners = keys // (patches.max() + 1)
        self._sharp = np.bincount(self._owners)[self._owners] > 1
        areas = np.bincount(self._facets.ravel(), facet_measures(self._nodes, self._facets).repeat(3))
        self._spacing = np.sqrt(areas / 2.6)

        here, there = self._nodes[thin(self._nodes, _SAMPLES)], self._samples(_SAMPLES)[0]
        pose = Similarity(1.0, np.eye(3), np.zeros(3))
        moved = None if start is None else start(self._nodes)
        if moved is not None:
            pose = fit_similarity(self._nodes, moved)
        elif free or len(edge) == 0:
            pose = align(here, there, landmarks=landmarks if len(landmarks[0]) else None)
        self.placement = pose if free else Similarity(1.0, np.eye(3), np.zeros(3))
        self._back = self.placement.inverse()
        self.cloud, self._points = self._back(there), self._back(target.points[~surface.outliers])
        self.outliers, self.noise = int(surface.outliers.sum()), surface.noise * self._back.scale

        places, self._first, self._corners = first_guess(self._nodes, self._facets, surface, there, pose, moved)
        self._drifted = self._back(places)
        self._count = _FIRST_NODES
        self._signs = self._facing(pieces)

    def first(self, motion: Motion | None = None) -> Matches:
        if motion is not None:
            moved, samples = self.placement(motion(self._nodes)), self.placement(self.cloud)
            guess = first_guess(self._nodes, self._facets, self._surface, samples, self.placement, moved)
            self._drifted, self._first, self._corners = self._back(guess.places), guess.trusted, guess.corners
        rows, ones = self._first, np.ones(len(self._first))
        source = self._nodes[rows]
        return Matches(source, self._drifted[rows], 0 * source, ones / len(rows), self._spacing[rows], 0 * ones)

    def match(self, motion: Motion) -> Matches:
        count, self._count = self._count, min(2 * self._count, _MOST_NODES)
        moved = motion(self._nodes)
        normals = self._normals(moved, self._signs)
        rows = np.flatnonzero(np.isin(self._owners, thin(self._nodes, count)) | self._sharp)
        nodes = self._owners[rows]
        feet, across, found = self._project(moved[nodes], normals[rows])
        weight, slack = np.full(len(rows), 1 / len(rows)), np.full(len(rows), 2 * self.noise)
        tips = np.isin(nodes, self._corners)
        theirs = normals.copy()
        theirs[rows[found]] = across[found]
        feet[tips], across[tips], found[tips] = self._drifted[nodes[tips]], 0, True
        # Over a gap in the scan a node has no partner, and follows its neighbours.
        forth = Matches(self._nodes[nodes], feet, across, weight, self._spacing[nodes], slack).select(found)

        points, outward = self._samples(count)
        points, outward = self._back(points), outward @ self.placement.rotation
        near = Locator(moved, self._facets).closest(points)
        averaged = unit(np.column_stack([np.bincount(self._owners, column) for column in normals.T]))
        cosine = np.einsum("ni,ni->n", outward, unit(self._between(averaged, near)))
        excess = near.distance - self._sags(moved, [normals, theirs], near) - 2 * self.noise
        pulls = (excess > 0) & ((cosine if self._surface.oriented else np.abs(cosine)) > -AGREEMENT)
        source, direction = self._between(self._nodes, near)[pulls], unit(points - near.point)[pulls]
        goal, zeros = motion(source) + excess[pulls, None] * direction, np.zeros(len(source))
        spacing = self._between(self._spacing, near)[pulls]
        back = Matches(source, goal, direction, zeros + 1 / len(points), spacing, zeros)
        return Matches.join([forth, back]) if found.any() else self.first()

    def distances(self, motion: Motion) -> Distances:
        moved = motion(self._nodes)
        feet, across, found = self._project(moved, None)
        to_target = lengths(feet - moved)
        if found.mean() > 0.7 and not found.all():
            self.notes = [f"a gap in the target was bridged: {(~found).sum()} nodes lie over it"]
            to_target = to_target[found]
        near = Locator(moved, self._facets).closest(self._points)
        normals = self._normals(moved, self._signs)
        theirs = np.where(self._sharp[:, None], normals, across[self._owners])
        uncovered = near.distance - self._sags(moved, [normals, theirs], near)
        residual = max(to_target.max() - 2 * self.noise, uncovered.max() - 4 * self.noise, 0)
        return Distances(float(to_target.max()), float(near.distance.max()), float(residual))

    def _samples(self, count: int) -> tuple[Array, Array]:
        """Even points of the target, and their normals. Of a cloud only its own: others may lie past its rim."""
        if not self._bare:
            return self._surface.samples(count)
        rows = thin(self._surface.points, count)
        return self._surface.points[rows], self._surface.normals[rows]

    def _project(self, points: Array, normals: Array | None) -> tuple[Array, Array, Array]:
        rotation = self.placement.rotation
        feet, across, found = self._surface.project(
            self.placement(points), None if normals is None else normals @ rotation.T
        )
        return self._back(feet), across @ rotation, found

    def _normals(self, moved: Array, signs: Array) -> Array:
        """The unit normal of each side of each node."""
        areas = (signs * facet_measures(moved, self._facets))[:, None] * facet_normals(moved, self._facets)
        return unit(np.column_stack([np.bincount(self._sides.ravel(), column.repeat(3)) for column in areas.T]))

    def _facing(self, pieces: Array) -> Array:
        """For each facet, -1 if its piece faces the other way than the target, as the wall of a cavity does."""
        some = np.arange(0, len(pieces), max(1, len(pieces) // 3000))
        across = self._project(self._drifted[self._facets[some]].mean(axis=1), None)[1]
        votes = np.einsum("ni,ni->n", across, facet_normals(self._drifted, self._facets[some]))
        return np.where(np.bincount(pieces[some], votes, pieces.max() + 1) < 0, -1.0, 1.0)[pieces]

    def _sags(self, moved: Array, normals: list[Array], near: Closest) -> Array:
        """How far a smooth surface through the nodes, with any of these normals, may stray from the facets `near`."""
        corners = moved[self._facets]
        arms = corners - corners.mean(axis=1, keepdims=True)
        heights = np.max([np.abs(np.einsum("nki,nki->nk", arms, each[self._sides])) for each in normals], axis=0)
        sags = np.zeros(len(moved))
        np.maximum.at(sags, self._facets.ravel(), heights.ravel())
        return self._between(sags, near)

    def _between(self, values: Array, near: Closest) -> Array:
        """Values at the nodes, interpolated. A closest point often lies on an edge, where rounding picks the facet."""
        return np.einsum("nk,nk...->n...", near.weights, values[self._facets[near.facet]])
