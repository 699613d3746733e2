"""A target as the online fit sees it: a bounded number of points, with no curve or surface through them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.distance import Locator, facet_measures
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.matching.neighbours import strays
from dolfinx_grr.matching.thinning import scatter
from dolfinx_grr.reduction.sites import Sites, spread
from dolfinx_grr.registration.section import Section, target_section
from dolfinx_grr.registration.targets import Targets
from dolfinx_grr.shape import Shape

# By dimension, the most points that are fitted. A small part keeps at least the second figure's share of them.
_POINTS, _LEAST_SHARE = {2: 600, 3: 1500}, 0.05
# A facet longer than this part of the target is a flat side of it, and not a chord.
_FLAT = 0.15
# A point and its neighbours; so many draws from a normal distribution span the second figure times σ.
_AROUND, _SPAN = 5, 2.3
# Up to this many times the reach of the neighbours, a gap between points is ordinary.
_GAP = 3.0
# In a search, parts lie this far apart along an axis of their own, so that each point finds one of its own part.
_APART = 1e12


class Cloud:
    """The `points` of a target that are fitted.

    Attributes:
        parts: The part of each point, counted from 0.
        site_parts: The part of each site, or -1 if it has no target. None if one target describes all sites.
    """

    def __init__(self, points: Array, parts: Array, site_parts: Array | None) -> None:
        self.points, self.parts, self.site_parts = points, parts, site_parts
        self._tree = KDTree(self.keyed(points, parts), balanced_tree=False, compact_nodes=False)

    @classmethod
    def of(cls, shapes: Sequence[Shape], site_parts: Array | None, thinned: bool = True) -> "Cloud":
        """From a shape for each part."""
        most, total, chosen = _POINTS[shapes[0].dim], sum(len(shape.points) for shape in shapes), []
        for shape in shapes:
            points, count = shape.points, int(most * max(len(shape.points) / total, _LEAST_SHARE))
            if shape.facets is not None:
                corners = points[shape.facets]
                flat = shape.facets[lengths(corners - corners[:, :1]).max(axis=1) > _FLAT * extent(points)]
                if len(flat):
                    facet, weights = spread(facet_measures(points, flat), count // 2, shape.dim)
                    points = np.vstack([points, np.einsum("nk,nki->ni", weights, points[flat[facet]])])
            chosen.append(points[scatter(points, count)] if thinned and len(points) > count else points)
        return cls(np.vstack(chosen), np.repeat(np.arange(len(shapes)), [len(each) for each in chosen]), site_parts)

    def without_strays(self) -> "Cloud | None":
        """None if it has none."""
        kept = ~strays(self.points)
        whole = len(np.unique(self.parts[kept])) == self.parts.max() + 1
        return Cloud(self.points[kept], self.parts[kept], self.site_parts) if whole and not kept.all() else None

    def keyed(self, points: Array, parts: Array | None) -> Array:
        """Coordinates for a search that keeps the parts apart."""
        return points if self.site_parts is None or parts is None else np.column_stack([points, _APART * parts])

    def shared(self, misses: Array) -> tuple[float, float]:
        """The largest of the signed misses that neighbours share, and that less two standard deviations of noise."""
        around = np.sort(misses[self._neighbours[0]], axis=1)
        largest = float(np.abs(around[:, around.shape[1] // 2]).max())
        return largest, max(largest - 2 * quantile(around[:, -1] - around[:, 0], 0.5) / _SPAN, 0.0)

    def gaps(self, places: Array, sites: Array) -> tuple[Array, Array]:
        """For some `sites` at `places`: the distance to a point of their part, and the largest ordinary one there."""
        parts = None if self.site_parts is None else self.site_parts[sites]
        distances, nearest = self._tree.query(self.keyed(places, parts))
        few = len(self.points) <= 2 * _POINTS[places.shape[1]]
        reach = self._neighbours[1] if few else self._neighbours_of(nearest)[1]
        ordinary = _GAP * np.maximum(reach[nearest] if few else reach, quantile(reach, 0.5))
        return distances if parts is None else distances * (parts >= 0), ordinary

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        return self._neighbours_of(np.arange(len(self.points)))

    def _neighbours_of(self, rows: Array) -> tuple[Array, Array]:
        """Each of some points with its neighbours, and the distance to the farthest of those."""
        distances, around = self._tree.query(self._tree.data[rows], list(range(1, min(_AROUND, len(self.points)) + 1)))
        # A part may have fewer points than neighbours are asked for.
        other_part = self.parts[around] != self.parts[rows, None]
        return np.where(other_part, around[:, :1], around), np.where(other_part, 0, distances).max(axis=1)


class CloudReader:
    """Splits targets into the parts of a `moving` boundary, in the coordinates in which its `sites` are fitted."""

    def __init__(self, moving: Boundary, frame: Frame, sites: Sites, section: Section | None) -> None:
        self._moving, self._frame, self._sites, self._section = moving, frame, sites, section
        self._facets: Array | None = None

    def __call__(self, targets: Targets) -> tuple[list[Shape], Array | None]:
        """The arguments of `Cloud.of`. Raises NotPlanar if the mesh has a section and the target has none."""
        whole, site_parts = targets.shapes[0], None
        if targets.sides or any(name in targets.tags for name in whole.parts):
            parts, labels = targets.parts(self._moving)[0], np.full(len(self._moving.facets), -1)
            for index, part in enumerate(parts):
                labels[part.rows] = index
            shapes, site_parts = [part.target for part in parts], labels[self._site_facets()]
        else:
            shapes = [whole.outer()]
        shapes = [Shape(self._frame.inward(shape.points), shape.facets) for shape in shapes]
        return [target_section(self._section, shape) if self._section else shape for shape in shapes], site_parts

    def _site_facets(self) -> Array:
        if self._facets is None:
            locator = Locator(self._frame.inward(self._moving.points), self._moving.facets)
            self._facets = locator.closest(self._sites.points).facet
        return self._facets


def quantile(values: Array, part: float) -> float:
    """NumPy's own takes as long as a tenth of a round."""
    return float(np.sort(values)[int(part * len(values))])
