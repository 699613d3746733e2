"""Closest-point rounds in a reduced space. Nothing here grows with the mesh, and nothing communicates.

Each round pairs the points of the target with the nearest sites of the model's own boundary, so the target is never
traced. It then takes a Gauss-Newton step on

    Σ miss² / (2 σ²)  +  Σ (a_m - mean_m)² / (2 size_m²)  +  weight · barrier(a),

where the means and sizes are those of the training shapes. σ falls with the misses, down to the target's noise.
Lengths are in the frame's coordinates, in which the moving boundary has size 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import facet_measures
from dolfinx_grr.matching.align import Similarity, align
from dolfinx_grr.matching.thinning import scatter
from dolfinx_grr.reduction.barrier import Barrier
from dolfinx_grr.reduction.sites import Sites, spread
from dolfinx_grr.shape import Shape
from dolfinx_grr.spaces.reduced import ReducedSpace

# By dimension: points of the target that are fitted, and sites whose distance from it is looked at.
_POINTS, _PROBES = {2: 600, 3: 1500}, {2: 100, 3: 400}
# The barrier is about 1 on the training shapes.
_BARRIER_WEIGHT = 10.0
# The rounds end when one changes the misses by less than this part of them, or than the second figure.
_SETTLED, _FINEST, _MOST_ROUNDS = 0.2, 3e-6, 30
# A facet of the target that is longer than this is a flat part of it, and not a chord.
_FLAT = 0.15
# If the mean shape leads to no fit, this many of the nearest training shapes are tried.
_RESTARTS = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients, and the similarity that follows their map. Lengths are measured before that similarity.

    Attributes:
        farthest: The largest distance from the target to the boundary.
        shared: The largest that neighbouring points share, which leaves out lone outliers.
        miss: What the target's noise does not explain of that.
        gap: The largest distance from the boundary to a point of the target.
        bare: What the spacing of those points does not explain of `gap`.
    """

    a: Array
    placement: Similarity
    farthest: float
    shared: float
    miss: float
    gap: float
    bare: float
    rounds: int

    @property
    def residual(self) -> float:
        return max(self.miss, self.bare)


class Fitter:
    """Fits the sites to targets, near the coefficients `family` (shapes, M). If `free`, it finds the pose too."""

    def __init__(self, space: ReducedSpace, sites: Sites, barrier: Barrier, family: Array, free: bool) -> None:
        self._sites, self._barrier, self._family, self._free = sites, barrier, family, free
        self._dim = dim = space.box.dim
        self._values = space._values(sites.points)
        slopes = np.stack([space._values(sites.points, k) for k in range(dim)], axis=1)
        self._turns = (sites.tangents @ slopes.reshape(len(slopes), dim, -1)).reshape(len(slopes), -1, space.size)
        self._mean, self._firmness = family.mean(axis=0), 1 / np.mean(family**2, axis=0)
        self._spacing = float(np.median(KDTree(sites.points).query(sites.points, [2 * dim - 1])[0]))
        self._probes = scatter(sites.points, _PROBES[dim])

    def fit(self, target: Shape, limit: float) -> Fit:
        """The first fit whose residual is within `limit`, or else the best."""
        cloud = _Cloud(target)
        placement = Similarity(1.0, np.eye(self._dim), np.zeros(self._dim))
        if self._free:
            mean = self._moved(self._mean)
            scale = float(np.sqrt(cloud.points.var(axis=0).sum() / mean.var(axis=0).sum()))
            placement = Similarity(scale, placement.rotation, cloud.points.mean(axis=0) - scale * mean.mean(axis=0))
        fits = [self._rounds(cloud, self._mean, placement)]
        if fits[0].residual > limit:
            placement = align(mean, cloud.points) if self._free else placement
            shapes = self._sites.points[self._probes] + np.moveaxis(self._values[self._probes] @ self._family.T, 2, 0)
            nearest = np.argsort(cloud.tree.query(placement(shapes))[0].mean(axis=1))[:_RESTARTS]
            for start in [*[self._mean] * self._free, *self._family[nearest]]:
                fits.append(self._rounds(cloud, start, placement))
                if fits[-1].residual <= limit:
                    break
        return min(fits, key=lambda fit: fit.residual)

    def _rounds(self, cloud: "_Cloud", a: Array, placement: Similarity) -> Fit:
        y, size, travelled, settled = placement.inverse()(cloud.points), len(a), np.inf, False
        for count in range(_MOST_ROUNDS + 1):
            if travelled > self._spacing / 2:
                tree = KDTree(self._moved(a), leafsize=32, balanced_tree=False, compact_nodes=False)
                near, travelled = tree.query(y)[1], 0.0
                sites, values, turns = self._sites.points[near], self._values[near], self._turns[near]
                tangents = self._sites.tangents[near]
            feet = sites + _times(values, a)
            misses, normals = self._measure(y - feet, tangents + _times(turns, a).reshape(tangents.shape))
            if settled or count == _MOST_ROUNDS:
                break
            # The largest misses may be those of outliers.
            typical = max(float(np.sort(np.abs(misses))[int(0.8 * len(misses))]), _FINEST)
            rows = (normals[:, None] @ values)[:, 0]
            rows = np.hstack([rows, _rigid_rows(feet, normals)]) if self._free else rows
            weighted = rows.T * ((0.5 * typical) ** -2 / (1 + (misses / (5 * typical)) ** 2))
            matrix, right = weighted @ rows, weighted @ misses
            slope, curvature = self._barrier.linearized(a)
            matrix[:size, :size] += _BARRIER_WEIGHT * curvature
            right[:size] -= _BARRIER_WEIGHT * slope + self._firmness * (a - self._mean)
            # The second part damps a motion that the shape hardly resists, such as the spin of a ball.
            matrix[np.diag_indices(len(right))] += np.append(self._firmness, [1 / typical] * (len(right) - size))
            step = lapack.dposv(matrix, right)[1]
            while self._barrier.folds(a + step[:size]) and np.abs(step).max() > 1e-9:
                step /= 2
            a, before = a + step[:size], y
            if self._free:
                placement = _after(placement, step[size:])
                y = placement.inverse()(cloud.points)
            travelled += float(lengths(_times(values, step[:size]) + before - y).max())
            settled = np.sqrt(np.mean((rows @ step) ** 2)) < max(_SETTLED * typical, _FINEST)
        probes = placement(self._sites.points[self._probes] + _times(self._values[self._probes], a))
        gap, bare = (length / placement.scale for length in cloud.gaps(probes))
        return Fit(a, placement, float(np.abs(misses).max()), *cloud.shared(misses), gap, bare, count)

    def _moved(self, a: Array) -> Array:
        return self._sites.points + _times(self._values, a)

    def _measure(self, offsets: Array, tangents: Array) -> tuple[Array, Array]:
        """Signed distances from the small discs at the sites, and the directions in which they grow."""
        normals = unit(tangents[:, 0, ::-1] * (1, -1) if self._dim == 2 else np.cross(tangents[:, 0], tangents[:, 1]))
        heights = np.einsum("ni,ni->n", offsets, normals)
        along = offsets - heights[:, None] * normals
        # A point past the rim of its disc is past a corner or an end, and pulls that along.
        past = np.maximum(lengths(along) - self._spacing * lengths(tangents).max(axis=1), 0)
        if not past.any():
            return heights, normals
        signs, offsets = np.copysign(1, heights), heights[:, None] * normals + past[:, None] * unit(along)
        return signs * lengths(offsets), np.where(past[:, None] > 0, signs[:, None] * unit(offsets), normals)


class _Cloud:
    """The points of a target that are fitted."""

    def __init__(self, target: Shape) -> None:
        points, dim = target.points, target.dim
        if target.facets is not None:
            corners = points[target.facets]
            flat = target.facets[lengths(corners - corners[:, :1]).max(axis=1) > _FLAT * np.ptp(points, axis=0).max()]
            if len(flat):
                facet, weights = spread(facet_measures(points, flat), _POINTS[dim] // 2, dim)
                points = np.vstack([points, np.einsum("nk,nki->ni", weights, points[flat[facet]])])
        self.points = points[scatter(points, _POINTS[dim])] if len(points) > _POINTS[dim] else points
        self.tree = KDTree(self.points, balanced_tree=False)

    @cached_property
    def _neighbours(self) -> Any:
        return self.tree.query(self.points, list(range(1, 1 + min(5, len(self.points)))))

    def shared(self, misses: Array) -> tuple[float, float]:
        """The largest of the signed misses that neighbours share, and that less two standard deviations of noise."""
        around = np.sort(misses[self._neighbours[1]], axis=1)
        largest = float(np.abs(around[:, around.shape[1] // 2]).max())
        # Five draws from a normal distribution span 2.3 σ.
        return largest, max(largest - 2 * float(np.median(around[:, -1] - around[:, 0])) / 2.3, 0.0)

    def gaps(self, probes: Array) -> tuple[float, float]:
        """The largest distance from the probes to a point, and what of it no ordinary gap between points explains."""
        distances, nearest = self.tree.query(probes)
        widths = self._neighbours[0][:, -1]
        ordinary = np.maximum(3 * np.maximum(widths[nearest], np.median(widths)), 0.05 * np.ptp(probes, axis=0).max())
        return float(distances.max()), max(float((distances - ordinary).max()), 0.0)


def _times(table: Array, a: Array) -> Array:
    return (table.reshape(-1, len(a)) @ a).reshape(table.shape[:-1])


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
