"""A target as the online fit sees it: a bounded number of points, with no curve or surface through them."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.geometry.distance import facet_measures
from dolfinx_grr.matching.thinning import scatter
from dolfinx_grr.reduction.sites import spread
from dolfinx_grr.shape import Shape

# By dimension, the most points that are fitted.
_POINTS = {2: 600, 3: 1500}
# A facet longer than this part of the target is a flat side of it, and not a chord.
_FLAT = 0.15
# A point and its neighbours; so many draws from a normal distribution span the second figure times σ.
_AROUND, _SPAN = 5, 2.3
# Up to this many times the reach of the neighbours, or this part of the size, a gap between points is ordinary.
_GAP, _LEAST_GAP = 3.0, 0.05


class Cloud:
    """The `points` of a target that are fitted, and their `tree`."""

    def __init__(self, target: Shape) -> None:
        points, dim = target.points, target.dim
        if target.facets is not None:
            corners = points[target.facets]
            flat = target.facets[lengths(corners - corners[:, :1]).max(axis=1) > _FLAT * extent(points)]
            if len(flat):
                facet, weights = spread(facet_measures(points, flat), _POINTS[dim] // 2, dim)
                points = np.vstack([points, np.einsum("nk,nki->ni", weights, points[flat[facet]])])
        self.points = points[scatter(points, _POINTS[dim])] if len(points) > _POINTS[dim] else points
        self.tree = KDTree(self.points, balanced_tree=False, compact_nodes=False)
        distances, self._around = self.tree.query(self.points, min(_AROUND, len(self.points)))
        self._gaps = _GAP * np.maximum(distances[:, -1], quantile(distances[:, -1], 0.5))

    def shared(self, misses: Array) -> tuple[float, float]:
        """The largest of the signed misses that neighbours share, and that less two standard deviations of noise."""
        around = np.sort(misses[self._around], axis=1)
        largest = float(np.abs(around[:, around.shape[1] // 2]).max())
        return largest, max(largest - 2 * quantile(around[:, -1] - around[:, 0], 0.5) / _SPAN, 0.0)

    def gaps(self, probes: Array, size: float) -> tuple[float, float]:
        """The largest distance from the probes to a point, and what of it no ordinary gap explains, over `size`."""
        distances, nearest = self.tree.query(probes)
        bare = distances - np.maximum(self._gaps[nearest], _LEAST_GAP * size)
        return float(distances.max()) / size, max(float(bare.max()), 0.0) / size


def quantile(values: Array, part: float) -> float:
    """NumPy's own takes as long as a tenth of a round."""
    return float(np.sort(values)[int(part * len(values))])
