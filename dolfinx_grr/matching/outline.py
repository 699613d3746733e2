"""A planar target as smooth ordered curves."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.curve import Curve, smooth_curve
from dolfinx_grr.matching.tour import shortest_tour, step_lengths
from dolfinx_grr.shape import Shape


@dataclass(frozen=True, eq=False)
class Outline:
    """The curves of a target, closed ones first, its outliers (n,) and the standard deviation of its noise."""

    curves: tuple[Curve, ...]
    outliers: Array
    noise: float


def trace(shape: Shape, closed: int, open: int = 0) -> Outline:
    """Turn a planar shape into `closed` loops and `open` chains."""
    from scipy.cluster.hierarchy import fcluster, linkage

    points, inverse = np.unique(shape.points, axis=0, return_inverse=True)
    if shape.facets is not None:
        graph = coo_array((np.ones(len(shape.facets)), tuple(inverse[shape.facets].T)), shape=(len(points),) * 2)
        from scipy.sparse.csgraph import depth_first_order

        label = connected_components(graph, directed=False)[1]
        chains = [points[depth_first_order(graph, np.argmax(label == k), directed=False)[0]] for k in np.unique(label)]
    else:
        label = fcluster(linkage(points), closed + open, "maxclust")
        chains = [points[label == k][shortest_tour(points[label == k])] for k in np.unique(label)]
    chains.sort(key=lambda chain: step_lengths(chain).max() / step_lengths(chain).sum())
    curves = [smooth_curve(chain, True) for chain in chains[:closed]]
    curves += [smooth_curve(np.roll(c, -1 - step_lengths(c).argmax(), axis=0), False) for c in chains[closed:]]
    return Outline(tuple(curves), np.zeros(len(shape.points), dtype=bool), 0.0)
