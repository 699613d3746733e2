"""Closest-point rounds in a reduced space. Nothing here grows with the mesh, and nothing communicates.

Each round pairs the points of the target with the nearest sites of the model's own boundary, so the target is never
traced. It then takes a Gauss-Newton step on

    Σ miss² / (2 σ²)  +  Σ (a_m - mean_m)² / (2 size_m²)  +  weight · barrier(a),

where the means and sizes are those of the training shapes. σ falls with the misses, down to the target's noise.
Lengths are in the frame's coordinates, in which the moving boundary has size 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.align import Similarity, align
from dolfinx_grr.matching.neighbours import strays
from dolfinx_grr.matching.thinning import scatter
from dolfinx_grr.reduction.barrier import Barrier
from dolfinx_grr.reduction.cloud import Cloud, quantile
from dolfinx_grr.reduction.sites import Sites
from dolfinx_grr.shape import Shape
from dolfinx_grr.spaces.reduced import ReducedSpace

# By dimension: sites whose distance from the target is looked at.
_PROBES = {2: 100, 3: 400}
# The barrier is about 1 on the training shapes.
_BARRIER_WEIGHT = 10.0
# The rounds end when one changes the misses by less than this part of them, or than the second figure.
_SETTLED, _FINEST, _MOST_ROUNDS = 0.2, 1e-4, 30
# The radius of the disc at a site, in spacings of the sites.
_REACH = 1.25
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
        self._barrier, self._family, self._free, self._dim = barrier, family, free, space.box.dim
        dim, count = self._dim, len(sites.points)
        self._points, self._values = sites.points, space.values(sites.points)
        slopes = np.stack([space.values(sites.points, k) for k in range(dim)], axis=1).reshape(count, dim, -1)
        # A site and its tangents, a row each, and what the modes add to them.
        self._frames = np.concatenate([sites.points[:, None], sites.tangents], axis=1)
        turns = (sites.tangents @ slopes).reshape(count, dim - 1, dim, -1)
        self._changes = np.concatenate([self._values[:, None], turns], axis=1)
        self._spacing = quantile(KDTree(sites.points).query(sites.points, 2 * dim - 1)[0][:, -1], 0.5)
        probes = scatter(sites.points, _PROBES[dim])
        self._probes = sites.points[probes], self._values[probes]
        self._mean, self._firmness = family.mean(axis=0), 1 / np.mean(family**2, axis=0)
        self._at_mean = self._survey(self._mean)

    def fit(self, target: Shape, limit: float) -> Fit:
        """The first fit whose residual is within `limit`, or else the best."""
        cloud, mean = Cloud(target), self._at_mean[0].data
        placement = Similarity(1.0, np.eye(self._dim), np.zeros(self._dim))
        if self._free:
            scale = float(np.sqrt(cloud.points.var(axis=0).sum() / mean.var(axis=0).sum()))
            placement = Similarity(scale, placement.rotation, cloud.points.mean(axis=0) - scale * mean.mean(axis=0))
        fits = [self._rounds(cloud, self._mean, placement)]
        if fits[0].residual > limit and (astray := strays(cloud.points)).any():
            cloud = Cloud(Shape(cloud.points[~astray]))
            fits = [self._rounds(cloud, self._mean, placement)]
        if fits[0].residual > limit:
            placement = align(mean, cloud.points) if self._free else placement
            shapes = self._probes[0] + np.moveaxis(self._probes[1] @ self._family.T, 2, 0)
            nearest = np.argsort(cloud.tree.query(placement(shapes))[0].mean(axis=1))[:_RESTARTS]
            for start in [*[self._mean] * self._free, *self._family[nearest]]:
                fits.append(self._rounds(cloud, start, placement))
                if fits[-1].residual <= limit:
                    break
        return min(fits, key=lambda fit: fit.residual)

    def _rounds(self, cloud: Cloud, a: Array, placement: Similarity) -> Fit:
        y, size, stale, settled, before = placement.inverse()(cloud.points), len(a), True, False, np.inf
        count = 0
        while True:
            if stale:
                tree, force, stiffness = self._at_mean if a is self._mean else self._survey(a)
                near = tree.query(y)[1]
                frames, changes = self._frames.take(near, axis=0), self._changes.take(near, axis=0)
            moved = frames + _times(changes, a)
            misses, normals, slid = self._measure(y - moved[:, 0], moved[:, 1:])
            if slid and not stale:
                stale = True
                continue
            if settled or count == _MOST_ROUNDS:
                break
            # The largest misses may be those of outliers. While the misses fall fast, they are not noise.
            typical = max(quantile(np.abs(misses), 0.8), _FINEST / 10)
            sigma, before = typical * (0.5 if typical > before / 2 else 0.15), typical
            rows = np.einsum("ni,nim->nm", normals, changes[:, 0])
            rows = np.hstack([rows, _rigid_rows(moved[:, 0], normals)]) if self._free else rows
            weighted = rows.T * (sigma**-2 / (1 + (misses / (5 * typical)) ** 2))
            matrix, right = weighted @ rows, weighted @ misses
            matrix[:size, :size] += stiffness
            right[:size] += force - stiffness @ a
            if self._free:  # This damps a motion that the shape hardly resists, such as the spin of a ball.
                matrix[size:, size:] += np.eye(len(right) - size) / typical
            step = lapack.dposv(matrix, right)[1]
            change = float(np.sqrt(np.mean((rows @ step) ** 2)))
            stale, settled = change > self._spacing, change < max(_SETTLED * typical, _FINEST)
            while stale and self._barrier.folds(a + step[:size]) and np.abs(step).max() > 1e-9:
                step /= 2
            a, count = a + step[:size], count + 1
            if self._free:
                placement = _after(placement, step[size:])
                y = placement.inverse()(cloud.points)
        gaps = cloud.gaps(placement(self._probes[0] + _times(self._probes[1], a)), placement.scale)
        return Fit(a, placement, float(np.abs(misses).max()), *cloud.shared(misses), *gaps, count)

    def _survey(self, a: Array) -> tuple[KDTree, Array, Array]:
        """The moved sites; and f and K for which all but the misses pull on coefficients b near `a` with f - K b."""
        tree = KDTree(self._points + _times(self._values, a), leafsize=32, balanced_tree=False, compact_nodes=False)
        slope, curvature = self._barrier.linearized(a)
        force = self._firmness * self._mean + _BARRIER_WEIGHT * (curvature @ a - slope)
        return tree, force, np.diag(self._firmness) + _BARRIER_WEIGHT * curvature

    def _measure(self, offsets: Array, tangents: Array) -> tuple[Array, Array, bool]:
        """Signed distances from small discs at the sites, the directions in which they grow, and if a disc was left."""
        areas = tangents[:, 0, ::-1] * (1, -1) if self._dim == 2 else np.cross(tangents[:, 0], tangents[:, 1])
        sizes = np.maximum(lengths(areas), 1e-12)
        normals = areas / sizes[:, None]
        heights = np.einsum("ni,ni->n", offsets, normals)
        along = offsets - heights[:, None] * normals
        # A point past the rim of the nearest disc is past a corner or an end, and pulls that along.
        past = lengths(along) - _REACH * self._spacing * sizes ** (1 / (self._dim - 1))
        if len(out := np.flatnonzero(past > 0)):
            signs = np.copysign(1, heights[out])
            offsets = heights[out, None] * normals[out] + past[out, None] * unit(along[out])
            heights[out], normals[out] = signs * lengths(offsets), signs[:, None] * unit(offsets)
        return heights, normals, len(out) > 0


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
