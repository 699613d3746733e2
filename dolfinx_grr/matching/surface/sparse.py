"""Filling in a clean cloud that is too sparse for local patches.

One polyharmonic interpolant through all points is some fifty times as accurate where the surface bends sharply
between them. It costs n³, and knows nothing of noise, creases or rims, so it only supplies more points.
"""

import numpy as np

from dolfinx_grr.arrays import Array, extent
from dolfinx_grr.matching.surface.clean import without_copies
from dolfinx_grr.matching.surface.cloud import CloudSurface
from dolfinx_grr.matching.thinning import thin

# The most points to interpolate, and how many to have afterwards.
_SPARSE, _DENSE = 3000, 7000
# Points off the surface, which give the interpolant its slope. More would bring in the error of the normals.
_OFFSETS = 40


def denser(surface: CloudSurface, given: Array) -> Array | None:
    """More points on the closed, smooth `surface` through `given`; None if it is not one, or needs none."""
    if not 100 <= len(surface.points) <= _SPARSE or surface.noise or not surface.oriented:
        return None
    points = without_copies(given[~surface.outliers])
    if len(points) > _SPARSE or len(surface.creases.points) or surface.on_rim.mean() > 0.01:
        return None
    from scipy.interpolate import RBFInterpolator

    middle, size = points.mean(axis=0), extent(points)
    some, step = thin(surface.points, _OFFSETS), 0.7 * surface.spacing
    centres = np.vstack([points, surface.points[some] + step * surface.normals[some]])
    heights = np.concatenate([np.zeros(len(points)), np.full(len(some), step)])
    try:
        field = RBFInterpolator((centres - middle) / size, heights, kernel="quintic", degree=2)
    except np.linalg.LinAlgError:
        return None
    seeds, normals = surface.samples(_DENSE)
    height = field((seeds - middle) / size)
    slope = (field((seeds + 1e-3 * step * normals - middle) / size) - height) / (1e-3 * step)
    if slope.min() < 0.1 or np.abs(height / slope).max() > step:
        return None
    seeds = seeds - (height / slope)[:, None] * normals
    return seeds - (field((seeds - middle) / size) / slope)[:, None] * normals
