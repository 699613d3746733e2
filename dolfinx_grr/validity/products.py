"""Compiled products and extremes of many small arrays, one for each patch."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.native import kernel

_SOURCE = "validity/products.c"
# The compiled products work on four numbers at once, and need this much room past the end of an array.
_SPILL = 3


def contract(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply matrices (n or 1, p_k, q_k) to `values` (n, p_1, ..., p_d, *rest), giving (n, *rest, q_1, ..., q_d).

    Each of the n is a product of its own, so its rounding does not depend on which others come with it.
    """
    count, rest = len(values), values.shape[1 + len(matrices) :]
    layout, start, lengths = [], 0, [math.prod(values.shape[1:])]
    for matrix, size in zip(matrices, values.shape[1:], strict=False):
        p, q = matrix.shape[-2:]
        if p != size or matrix.size not in (p * q, count * p * q):
            raise ValueError(f"matrices of shape {matrix.shape} do not go with values of shape {values.shape}")
        layout.append((p, q, start, 0 if matrix.size == p * q else p * q))
        start, lengths = start + matrix.size, [*lengths, lengths[-1] // p * q]
    packed, room = np.concatenate([*matrices, np.zeros(_SPILL)], axis=None), max(lengths) + _SPILL
    result = np.empty((count, *rest, *[matrix.shape[-1] for matrix in matrices]))
    kernel(_SOURCE, "contract")(
        count, lengths[0], doubles(values), len(layout), np.array(layout), packed, room, np.empty(2 * room), result
    )
    return result


def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the greatest along the last axis. NumPy reduces short rows slowly."""
    least, greatest = np.empty(values.shape[:-1]), np.empty(values.shape[:-1])
    kernel(_SOURCE, "extremes")(least.size, values.shape[-1], doubles(values), least, greatest)
    return least, greatest
