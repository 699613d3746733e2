"""A similarity after a map. Every basis holds the affine fields, so the two together are again such a map."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.spaces.basis import TensorBasis


def followed_by(basis: TensorBasis, coefficients: Array, placement: Similarity | None) -> Array:
    """The coefficients of the two together."""
    if placement is None:
        return coefficients
    linear = placement.scale * placement.rotation
    return basis.affine(linear - np.eye(basis.dim), placement.shift) + coefficients @ linear.T
