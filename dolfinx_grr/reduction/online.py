"""Closest-point rounds in a reduced space. Nothing here grows with the mesh, and nothing communicates.

Each round pairs the points of the target with the nearest sites of the model's own boundary, so the target is never
traced. It then takes a Gauss-Newton step on

    Σ miss² / (2 σ²)  +  Σ (a_m - mean_m)² / (2 size_m²)  +  weight · barrier(a),

where the means and sizes are those of the training shapes. σ falls with the misses, down to the target's noise.
Lengths are in the frame's coordinates, in which the moving boundary has size 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.thinning import scatter
from dolfinx_grr.reduction.barrier import ReducedBarrier
from dolfinx_grr.reduction.cloud import Cloud, quantile
from dolfinx_grr.reduction.sites import SiteTable, area_vectors, combined

# By dimension: sites whose distance from the target is looked at.
_PROBES = {2: 100, 3: 400}
# Shapes are told apart by their distances from about so many places.
_STATIONS = 24
# The weight of the barrier, which is scaled to be about 1 on the training shapes.
_BARRIER_WEIGHT = 10.0
# The rounds end when one changes the misses by less than this part of them, or than the second figure.
_SETTLED, _FINEST, _MOST_ROUNDS = 0.2, 1e-4, 30
# The radius of the disc at a site, in spacings of the sites.
_REACH = 1.25
# A gap in the target up to this size is ordinary, however dense the points are around it.
_LEAST_GAP = 0.05


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients, and the similarity that follows their map. Lengths are measured before that similarity.

    Attributes:
        typical: The distance from the boundary within which four in five points of the target lie.
        farthest: The largest such distance.
        shared: The largest that neighbouring points share, which leaves out lone outliers.
        miss: What the target's noise does not explain of that.
        gap: The largest distance from the boundary to a point of the target.
        uncovered: What the spacing of those points does not explain of `gap`.
        cloud: The points that were fitted.
        known: Whether the target was recognized as the training shape that has these coefficients.
    """

    a: Array
    placement: Similarity
    typical: float
    farthest: float
    shared: float
    miss: float
    gap: float
    uncovered: float
    rounds: int
    cloud: Cloud
    known: bool = False

    @property
    def residual(self) -> float:
        return max(self.miss, self.uncovered)

    @property
    def signature(self) -> Array:
        """The figures by which a training shape is recognized."""
        return np.array([self.typical, self.shared, self.farthest, self.uncovered])


class SiteFitter:
    """Fits the sites to targets.

    Args:
        table: The sites.
        barrier: The mesh barrier.
        family: The coefficients of the training shapes, shape (shapes, M).
        placed: Whether to fit a similarity too.
        shown: Which sites a whole target has points near, as bool (n,). An open one has none over its openings.
    """

    def __init__(self, table: SiteTable, barrier: ReducedBarrier, family: Array, placed: bool, shown: Array) -> None:
        self.table, self.barrier, self.family, self.placed, self.shown = table, barrier, family, placed, shown
        self._points, self._values = table.frames[:, 0].copy(), table.changes[:, 0].copy()
        self.dim = self._points.shape[1]
        self._spacing = quantile(KDTree(self._points).query(self._points, 2 * self.dim - 1)[0][:, -1], 0.5)
        probes = scatter(self._points, _PROBES[self.dim])
        self._probes = probes[shown[probes]]
        self.mean, self._precision = family.mean(axis=0), 1 / np.mean(family**2, axis=0)
        self._mean_tree, self._mean_pull = _tree(self.places(self.mean)), self._pull(self.mean)

    def places(self, a: Array) -> Array:
        """The moved sites."""
        return self._points + combined(self._values, a)

    def fit(self, cloud: Cloud, a: Array, placement: Similarity, partial: bool, frozen: bool = False) -> Fit:
        """The rounds from a start. If `frozen`, only the placement may change. A `partial` target may have gaps."""
        # The points are paired anew only when the pairs are `stale`: the sites have moved by more than their spacing.
        y, size, stale, before, count = placement.inverse()(cloud.points), len(a) * (not frozen), True, np.inf, 0
        settled, force, stiffness = frozen and not self.placed, np.empty(0), np.empty((0, 0))
        while True:
            if stale:
                near = self._nearest(cloud, a, y)
                if not frozen:
                    force, stiffness = self._mean_pull if a is self.mean else self._pull(a)
            moved = near.at(a)
            misses, normals, slid = self._measure(y, moved)
            if slid and not stale:
                stale = True
                continue
            # The largest misses may be those of outliers. While the misses fall fast, they are not noise.
            typical = max(quantile(np.abs(misses), 0.8), _FINEST / 10)
            if settled or count == _MOST_ROUNDS:
                break
            sigma, before = typical * (0.5 if typical > before / 2 else 0.15), typical
            rows = np.einsum("ni,nim->nm", normals, near.changes[:, 0, :, :size])
            rows = np.hstack([rows, _rigid_rows(moved[:, 0], normals)]) if self.placed else rows
            # Cauchy's weights keep outliers from pulling.
            weighted = rows.T * (sigma**-2 / (1 + (misses / (5 * typical)) ** 2))
            matrix, right = weighted @ rows, weighted @ misses
            matrix[:size, :size] += stiffness
            right[:size] += force - stiffness @ a[:size]
            if self.placed:  # This damps a motion that the shape hardly resists, such as the spin of a ball.
                matrix[size:, size:] += np.eye(len(right) - size) / typical
            step = lapack.dposv(matrix, right)[1]
            change = float(np.sqrt(np.mean((rows @ step) ** 2)))
            stale, settled = change > self._spacing, change < max(_SETTLED * typical, _FINEST)
            if not frozen:
                while stale and self.barrier.folds(a + step[:size]) and np.abs(step).max() > 1e-9:
                    step /= 2
                a = a + step[:size]
            if self.placed:
                placement = _after(placement, step[size:])
                y = placement.inverse()(cloud.points)
            count += 1
        distances, uncovered = self.gaps(cloud, a, placement, self._probes)
        gaps = float(distances.max(initial=0)), 0.0 if partial else float(uncovered.max(initial=0))
        return Fit(a, placement, typical, float(np.abs(misses).max()), *cloud.shared(misses), *gaps, count, cloud)

    def misses(self, cloud: Cloud, a: Array, placement: Similarity) -> Array:
        """The signed distance of each point from the boundary."""
        y, moved = placement.inverse()(cloud.points), self.table.at(a)
        near = _tree(cloud.keyed(moved[:, 0], cloud.site_parts)).query(cloud.keyed(y, cloud.parts))[1]
        return self._measure(y, moved[near])[0]

    def gaps(
        self, cloud: Cloud, a: Array, placement: Similarity, sites: Array, least: float = _LEAST_GAP
    ) -> tuple[Array, Array]:
        """The distance from each of some sites to the target, and what of it no ordinary gap explains."""
        distances, ordinary = (each / placement.scale for each in cloud.gaps(placement(self.places(a)[sites]), sites))
        return distances, np.maximum(distances - np.maximum(ordinary, least), 0)

    def family_misses(self, cloud: Cloud, placement: Similarity) -> Array:
        """The mean distance from some points of the target to each training shape."""
        y = placement.inverse()(cloud.points[:: 1 + len(cloud.points) // _PROBES[self.dim]])
        frames = np.concatenate([moved[tree.query(y)[1]] for moved, tree in self._members])
        return np.abs(self._measure(np.tile(y, (len(self.family), 1)), frames)[0]).reshape(-1, len(y)).mean(axis=1)

    def family_offsets(self, a: Array) -> Array:
        """About how far each training shape is from that of `a`, however their sites slide. It takes no search."""
        return np.abs(self._profiles - self._profile(a)).max(axis=1)

    def _profile(self, a: Array) -> Array:
        """The distances to a shape from a few fixed stations."""
        stations, places = self._stations, self.places(a)
        near = (np.einsum("ni,ni->n", places, places) - 2 * stations @ places.T).argmin(axis=1)
        return np.abs(self._measure(stations, self.table.select(near).at(a))[0])

    @cached_property
    def _profiles(self) -> Array:
        return np.array([self._profile(a) for a in self.family])

    @cached_property
    def _stations(self) -> Array:
        return self.places(self.mean)[self._probes[:: 1 + len(self._probes) // _STATIONS]]

    @cached_property
    def _members(self) -> list[tuple[Array, KDTree]]:
        return [(moved := self.table.at(a), _tree(moved[:, 0])) for a in self.family]

    def _nearest(self, cloud: Cloud, a: Array, y: Array) -> SiteTable:
        """The nearest site of its own part for each point."""
        at_mean = a is self.mean and cloud.site_parts is None
        tree = self._mean_tree if at_mean else _tree(cloud.keyed(self.places(a), cloud.site_parts))
        return self.table.select(tree.query(cloud.keyed(y, cloud.parts))[1])

    def _pull(self, a: Array) -> tuple[Array, Array]:
        """f and K for which all but the misses pull on coefficients b near `a` with f - K b."""
        slope, curvature = self.barrier.linearized(a)
        force = self._precision * self.mean + _BARRIER_WEIGHT * (curvature @ a - slope)
        return force, np.diag(self._precision) + _BARRIER_WEIGHT * curvature

    def _measure(self, y: Array, frames: Array) -> tuple[Array, Array, bool]:
        """Signed distances from small discs at the sites, the directions in which they grow, and if a disc was left."""
        offsets, areas = y - frames[:, 0], area_vectors(frames)
        sizes = np.maximum(lengths(areas), 1e-12)
        normals = areas / sizes[:, None]
        heights = np.einsum("ni,ni->n", offsets, normals)
        along = offsets - heights[:, None] * normals
        # A point past the rim of the nearest disc is past a corner or an end, and pulls that along.
        past = lengths(along) - _REACH * self._spacing * sizes ** (1 / (self.dim - 1))
        if len(out := np.flatnonzero(past > 0)):
            signs = np.copysign(1, heights[out])
            offsets = heights[out, None] * normals[out] + past[out, None] * unit(along[out])
            heights[out], normals[out] = signs * lengths(offsets), signs[:, None] * unit(offsets)
        return heights, normals, len(out) > 0


def _tree(points: Array) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def _rigid_rows(points: Array, normals: Array) -> Array:
    """How a shift, a change of scale and a turn move the points along their normals."""
    planes = [(0, 1)] if points.shape[1] == 2 else [(1, 2), (2, 0), (0, 1)]
    spins = [points[:, i] * normals[:, j] - points[:, j] * normals[:, i] for i, j in planes]
    return np.column_stack([normals, np.einsum("ni,ni->n", points, normals), *spins])


def _after(placement: Similarity, step: Array) -> Similarity:
    """`placement` after the small similarity whose parameters are the columns of `_rigid_rows`."""
    dim = len(placement.shift)
    half = np.cross(np.eye(3), np.append(np.zeros(4 + dim - len(step)), step[dim + 1 :]))[:dim, :dim] / 2
    turn = np.linalg.solve(np.eye(dim) - half, np.eye(dim) + half)  # Cayley's rotation
    scale = placement.scale * float(np.exp(np.clip(step[dim], -0.3, 0.3)))
    return Similarity(scale, placement.rotation @ turn, placement(step[:dim]))
