"""How closely a model must fit, in units of the size of the moving boundary."""

import numpy as np

from dolfinx_grr.arrays import Array

# By the dimension of the fit, a model accepts at least this: about what `register` misses a sparse target by.
LEAST_LIMIT = {2: 8e-4, 3: 3e-3}
# A fit within this part of the limit is as close as a training shape's own map.
CLOSE = 0.25
# A shape is outside the family if it is missed by this many times as much as a typical training shape.
_SURPRISE = 3.0


def limit_for(misses: Array, dim: int, most: float) -> float:
    """The residual to accept, given the `misses` of the training shapes. One poor shape does not loosen it."""
    return min(max(_SURPRISE * float(np.median(misses)), LEAST_LIMIT[dim]), most)
