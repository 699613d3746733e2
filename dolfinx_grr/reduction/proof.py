"""Proving most cells of a reduced map valid without looking at them.

The deformation gradient of a simplex is linear in the coefficients, F(a) = I + Σ a_m G_m. Neighbouring cells have
nearly the same G_m, so they are put in clusters, each with one F̄(a) and a bound δ(a) of |F(a) - F̄(a)| over its cells.
By Weyl's inequality the singular values of every F lie within δ of those of F̄. If det F̄ > 0 and the least of them
exceeds δ, no cell of the cluster is inverted, and they bound its quality from below. The number of clusters depends
on the modes, hardly on the mesh, and the bounds hold for all coefficients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, Motion, ranges
from dolfinx_grr.geometry.vectors import components, determinant, dot
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.reduction.sites import combined
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference

# A cluster is halved while its δ for a typical training shape is larger, down to so many cells.
_SPREAD, _FEWEST = 0.04, 8
# The most cells of a cluster. Their gradients are held at one time.
_MOST = 4096
# So many cells with the lowest bounds are measured first. No cell whose bound is above their least quality matters.
_FIRST = 160
# Covers the rounding of singular values, and qualities that count as equal.
_MARGIN = 1e-6


class CellProof:
    """For this rank's cells, which must be `suited`. `family` (shapes, M) says which coefficients are typical."""

    def __init__(self, reference: Reference, modes: Modes, family: Array) -> None:
        self._cells, self._modes, self._mean = reference.cells, modes, family.mean(axis=0)
        self._x, self._z, dim = reference.x, modes.space.frame.inward(reference.x), reference.dim
        self._typical, self._centroids = (
            np.abs(family - self._mean).mean(axis=0),
            self._z[self._cells.nodes].mean(axis=1),
        )
        found = list(self._split(np.arange(len(self._cells)), None)) if len(self._cells) else []
        self._members = np.concatenate([np.empty(0, int), *(members for members, _, _ in found)])
        self._counts = np.array([len(members) for members, _, _ in found], int)
        self._starts = np.cumsum(self._counts) - self._counts
        centres = np.reshape([centre for _, centre, _ in found], (-1, dim, dim, modes.size + 1))
        radii = np.reshape([radii for _, _, radii in found], (-1, modes.size + 1))
        # Reading these tables is most of the work, so they are in single precision. The radii cover its rounding.
        rounding = (modes.size + 4) * np.finfo(np.float32).eps
        radii = radii + rounding * (radii + np.linalg.norm(centres, axis=(1, 2)))
        self._centres, self._radii = np.moveaxis(centres, 0, 2).astype(np.float32, order="C"), radii.astype(np.float32)
        self._shapes = shapes = _shapes(self._z[self._cells.nodes[self._members]])
        self._ranges = [end.reduceat(shapes, self._starts, 1) if found else shapes for end in (np.minimum, np.maximum)]
        del self._centroids, self._z

    @staticmethod
    def suited(reference: Reference, modes: Modes) -> bool:
        """Whether the cells are straight simplices, and all nodes move linearly with the coefficients."""
        space, z = modes.space, modes.space.frame.inward(reference.boundary.points)
        # Past a face of its box a map goes on unchanged, as the modes do, only if no mode pushes through the face.
        beyond = np.column_stack([space.box.lower - z.min(axis=0), z.max(axis=0) - space.box.upper]) > 1e-12
        closed = space.basis.closed_faces(np.abs(space.embedding).sum(axis=1).reshape(*space.basis.shape, -1))
        simplices = reference.cells.element.affine and not reference.is_split
        return simplices and modes.curved is None and bool(closed[beyond].all())

    def doubtful(self, a: Array, motion: Motion) -> Array:
        """The cells to check under the `motion` with the coefficients `a`.

        Every other is valid, and of better quality than one of these.
        """
        if (bounds := self._cluster_bounds(a)) is None:
            return self._members
        lowest = bounds.least_quality(*self._ranges)

        def cells_of(clusters: Array) -> tuple[Array, Array]:
            owners, rows = clusters.repeat(self._counts[clusters]), self._rows_of(clusters)
            shapes, own = self._shapes.take(rows, axis=1), _Bounds(*(b.take(owners, axis=-1) for b in bounds))
            return self._members[rows], own.least_quality(shapes, shapes)

        cells, qualities = cells_of(_lowest(lowest, _FIRST // _FEWEST))
        nodes = self._cells.nodes[cells[_lowest(qualities, _FIRST)]]
        first = Cells(np.arange(nodes.size).reshape(nodes.shape), self._cells.element)
        least = first.quality(motion(self._x[nodes.ravel()])).min() + _MARGIN
        cells, qualities = cells_of(np.flatnonzero(lowest <= least))
        return cells[qualities <= least]

    def unproven(self, a: Array) -> Array:
        """The cells that the coefficients `a` may invert. Within the family there are usually none."""
        if (bounds := self._cluster_bounds(a)) is None:
            return self._members
        return self._members[self._rows_of(np.flatnonzero(bounds.volume == 0))]

    def _cluster_bounds(self, a: Array) -> "_Bounds | None":
        """None if there is no cluster, or the coefficients overflow."""
        if len(self._counts) == 0:
            return None
        offset = np.append(a - self._mean, 1).astype(np.float32)
        F, delta = combined(self._centres, offset).astype(float), (self._radii @ np.abs(offset)).astype(float)
        return _Bounds.of(F, delta + _MARGIN) if np.isfinite(F.sum() + delta.sum()) else None

    def _rows_of(self, clusters: Array) -> Array:
        """Where the cells of some clusters stand in `_members`."""
        return ranges(self._starts[clusters], self._counts[clusters])

    def _split(self, members: Array, slopes: Array | None) -> Iterator[tuple[Array, Array, Array]]:
        """Clusters: their cells; the middles of the G_m and of F at the mean shape; and the radii of those."""
        if slopes is None and len(members) <= _MOST:
            modal = self._modes.slopes(self._cells.select(members), self._z)
            slopes = np.concatenate([modal, (combined(modal, self._mean) + np.eye(modal.shape[1]))[..., None]], axis=3)
        if slopes is not None:
            low, high = slopes.min(axis=0), slopes.max(axis=0)
            radii = np.sqrt(((high - low) ** 2).sum(axis=(0, 1))) / 2
            if len(members) < 2 * _FEWEST or radii[:-1] @ self._typical + radii[-1] <= _SPREAD:
                yield members, (low + high) / 2, radii
                return
        centroids = self._centroids[members]
        order = np.argsort(centroids[:, np.ptp(centroids, axis=0).argmax()], kind="stable")
        for half in np.array_split(order, 2):
            yield from self._split(members[half], None if slopes is None else slopes[half])


def _lowest(values: Array, count: int) -> Array:
    return np.argpartition(values, min(count, len(values) - 1))[:count]


def _shapes(corners: Array) -> Array:
    """A column for each cell: the d eigenvalues of J Jᵀ, ascending, and then its d² entries.

    J maps a regular simplex onto the cell, and is scaled to have determinant 1.
    """
    dim, centred = corners.shape[2], corners - corners.mean(axis=1, keepdims=True)
    # The second moments of the corners are J Jᵀ / 2 for a regular simplex with edges of length 1, whose edges at a
    # corner have the determinant √((d + 1) / 2^d).
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / np.sqrt((dim + 1) / 2**dim)
    moments = 2 * centred.mT @ centred / volumes[:, None, None] ** (2 / dim)
    return components(np.hstack([np.maximum(np.linalg.eigvalsh(moments), 0), moments.reshape(-1, dim * dim)]))


class _Bounds(NamedTuple):
    """What holds for all gradients within `delta` (k,) of F̄ (d, d, k).

    Attributes:
        volume: The least det^(2/d), or 0 if one of them may be singular or inverted.
        stretches: The largest squared singular values, ascending, shape (d, k).
        metric: F̄ᵀ F̄, shape (d², k).
    """

    delta: Array
    volume: Array
    stretches: Array
    metric: Array

    @classmethod
    def of(cls, F: Array, delta: Array) -> "_Bounds":
        dim, det, metric = len(F), determinant(F), dot(F[:, :, None], F[:, None])
        if dim == 2:
            middle = (metric[0, 0] + metric[1, 1]) / 2
            largest = np.maximum(np.sqrt(middle + np.sqrt(np.abs(middle**2 - det**2))), _MARGIN)
            values = np.array([np.abs(det) / largest, largest])
        else:
            values = np.sqrt(np.maximum(components(np.linalg.eigvalsh(metric.T)), 0))
        least = np.maximum(values - delta, 0).prod(axis=0) * (det > 0)
        return cls(delta, least ** (2 / dim), (values + delta) ** 2, metric.reshape(dim * dim, -1))

    def least_quality(self, low: Array, high: Array) -> Array:
        """A lower bound of the radius ratio of moved cells whose `_shapes` lie between `low` and `high`.

        The mean ratio is η = d det^(2/d) / |F J|². The radius ratio of a tetrahedron is at least η³ (Liu and Joe,
        1994). Of all triangles with one η, the obtuse isosceles one has the least.
        """
        dim = len(self.stretches)
        # However the cells are turned, |F J|² is largest when the singular values of the two pair off in order.
        turned = dot(self.stretches, high[:dim])
        # As they lie, |F J| is at most |F̄ J| + δ times the largest singular value of J.
        lying = np.maximum(self.metric * high[dim:], self.metric * low[dim:]).sum(axis=0)
        squares = np.minimum(turned, (np.sqrt(np.abs(lying)) + self.delta * np.sqrt(high[dim - 1])) ** 2)
        eta = np.minimum(dim * self.volume / squares, 1)
        if dim == 3:
            return eta**3
        # It is a regular triangle of base 1, flattened by this factor.
        flattening = eta / (1 + np.sqrt(1 - eta**2))
        leg = np.sqrt(1 + 3 * flattening**2) / 2
        return (2 * leg - 1) / leg**2
