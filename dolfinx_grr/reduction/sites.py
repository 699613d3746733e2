"""A fixed number of places on the moving boundary, which stand for it however fine the mesh is."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import facet_measures, facet_normals
from dolfinx_grr.geometry.patches import smooth_patches
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.registration.section import Section
from dolfinx_grr.shape import Shape

# By dimension. Between so many, a curved boundary leaves its tangents by less than a full registration misses.
_SITES = {2: 1200, 3: 8000}
# Steps of Roberts's sequence, which fills a segment or a square evenly.
_STRIDES = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}


@dataclass(frozen=True, eq=False)
class Sites:
    """Evenly spread `points` (n, d) on the smooth boundary through the nodes, with unit `tangents` (n, d - 1, d).

    On a mesh one cell thick they lie on the outline in its first face, and have one tangent.
    """

    points: Array
    tangents: Array

    @classmethod
    def on(cls, boundary: Shape, section: Section | None = None) -> "Sites":
        """The facets must be oriented. Sharp edges stay sharp."""
        if section is not None and (outline := section.outline(boundary)) is not None:
            flat = cls.on(outline)
            return cls(section.lift(flat.points), section.lift_vectors(flat.tangents))
        assert boundary.facets is not None
        dim, measures = boundary.dim, facet_measures(boundary.points, boundary.facets)
        points, normals = _lifted(boundary, *spread(measures, 8 * _SITES[dim], dim))
        kept = thin(points, _SITES[dim])
        across = normals[kept]
        if dim == 2:
            return cls(points[kept], across[:, None, ::-1] * (-1, 1))
        first = unit(np.cross(across, np.eye(3)[np.abs(across).argmin(axis=1)]))
        return cls(points[kept], np.stack([first, np.cross(across, first)], axis=1))


@dataclass(frozen=True, eq=False)
class SiteTable:
    """Where coefficients take the sites, in the e coordinates in which they are fitted: the frame's, or the section's.

    Attributes:
        frames: Each site and its tangents, a row each, shape (n, e, e).
        changes: What each mode adds to them, shape (n, e, e, M).
    """

    frames: Array
    changes: Array

    @classmethod
    def of(cls, sites: Sites, modes: Modes, section: Section | None) -> "SiteTable":
        points, (count, dim) = sites.points, sites.points.shape
        slopes = np.stack([modes.values(points, k) for k in range(dim)], axis=1).reshape(count, dim, -1)
        turns = (sites.tangents @ slopes).reshape(count, -1, dim, modes.size)
        changes = np.concatenate([modes.values(points)[:, None], turns], axis=1)
        if section is None:
            return cls(np.concatenate([points[:, None], sites.tangents], axis=1), changes)
        axes = section.lift_vectors(np.eye(2))
        return cls(np.concatenate([section.flatten(points)[:, None], sites.tangents @ axes.T], axis=1), axes @ changes)

    def at(self, a: Array) -> Array:
        """The moved `frames`."""
        return self.frames + combined(self.changes, a)

    def select(self, rows: Array) -> "SiteTable":
        return SiteTable(self.frames.take(rows, axis=0), self.changes.take(rows, axis=0))


def combined(table: Array, a: Array) -> Array:
    """`table @ a` as one product. NumPy would take a stack of small ones."""
    return (table.reshape(-1, len(a)) @ a).reshape(table.shape[:-1])


def area_vectors(frames: Array) -> Array:
    """The normals (n, e) of the frames of a `SiteTable`, as long as the area that their tangents span."""
    return frames[:, 1, ::-1] * (1, -1) if frames.shape[1] == 2 else np.cross(frames[:, 1], frames[:, 2])


def spread(measures: Array, count: int, dim: int) -> tuple[Array, Array]:
    """The facets (count,) and the barycentric weights (count, d) of places spread evenly over some facets."""
    facet = np.searchsorted(np.cumsum(measures), (np.arange(count) + 0.5) * measures.sum() / count)
    cuts = np.sort(np.outer(np.arange(1, count + 1), _STRIDES[dim]) % 1, axis=1)
    return facet, np.diff(cuts, axis=1, prepend=0, append=1)


def _lifted(boundary: Shape, facet: Array, weights: Array) -> tuple[Array, Array]:
    """The points and the unit normals of the smooth boundary through the nodes, over some places on its facets."""
    assert boundary.facets is not None
    corners, normals = boundary.points[boundary.facets[facet]], _corner_normals(boundary.points, boundary.facets)[facet]
    flat = np.einsum("nk,nki->ni", weights, corners)
    # Half way from the facet to the tangent planes of its corners, the boundary is met to second order.
    lifts = weights * np.einsum("nki,nki->nk", corners - flat[:, None], normals) / 2
    return flat + (lifts[:, None] @ normals)[:, 0], unit((weights[:, None] @ normals)[:, 0])


def _corner_normals(points: Array, facets: Array) -> Array:
    """The normal at each corner of each facet, on the facet's own side of any sharp edge: shape (m, d, d)."""
    patches, corners = smooth_patches(points, facets), points[facets]
    sides = np.unique(facets * (patches.max() + 1) + patches[:, None], return_inverse=True)[1].reshape(facets.shape)
    # These weights are exact on a circle or a sphere (Max 1999).
    squares = lengths(np.roll(corners, -1, axis=1) - corners) ** 2
    products = squares if facets.shape[1] == 2 else squares * np.roll(squares, 1, axis=1)
    sums = np.zeros((sides.max() + 1, points.shape[1]))
    scaled = facet_measures(points, facets)[:, None] * facet_normals(points, facets)
    np.add.at(sums, sides, scaled[:, None] / products[:, :, None])
    return unit(sums)[sides]
