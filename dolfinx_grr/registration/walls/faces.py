"""The short cut for flat walls on the faces of the box: leave out the functions that would move them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.walls.patches import FLAT, Patch
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import Space, embedding_along

# A facet that leaves a face at less than this angle needs the functions of the face to move.
_GRAZING = np.cos(np.radians(25))


def on_face(patch: Patch, boundary: Array, others: Sequence[Boundary]) -> bool:
    """Whether a patch lies on a face of the box around the `boundary`, along which none of the `others` lies."""
    if patch.normal is None or np.count_nonzero(patch.normal) != 1:
        return False
    level, slack = patch.shape.points[0] @ patch.normal, FLAT * np.ptp(boundary, axis=0).max()
    if (boundary @ patch.normal).max() > level + slack:
        return False
    for other in others:
        touches = (other.points @ patch.normal >= level - slack)[other.facets].any(axis=1)
        if (np.abs(other.normals[touches] @ patch.normal) > _GRAZING).any():
            return False
    return True


def held_space(knots: Knots, fixed: Sequence[Patch], sliding: Sequence[Patch]) -> Space:
    """The splines that hold these walls, and join the identity smoothly where the box cuts through the mesh."""
    basis = knots.basis
    free = np.ones((*basis.shape, basis.dim), bool)
    for axis, end in np.argwhere(knots.cut):
        np.moveaxis(free, axis, 0)[[-2, -1] if end else [0, 1]] = False
    for patch in fixed:
        free[_touching(basis, patch.shape)] = False
    for patch in sliding:
        assert patch.normal is not None
        free[_touching(basis, patch.shape), np.flatnonzero(patch.normal)[0]] = False
    if len(knots.varying) == basis.dim:
        return Space(basis, embedding_along(basis, free))
    # Across a mesh one cell thick, one unknown moves a whole row of functions, and only in the plane.
    (axis,) = set(range(basis.dim)) - set(knots.varying)
    leading = np.zeros_like(free)
    np.moveaxis(leading, axis, 0)[0] = free.all(axis=axis) & (np.arange(basis.dim) != axis)
    stride = basis.dim * int(np.prod(basis.shape[axis + 1 :]))
    copies = sum(sparse.eye_array(free.size, k=-k * stride, format="csr") for k in range(basis.shape[axis]))
    return Space(basis, copies @ embedding_along(basis, leading))


def _touching(basis: TensorBasis, wall: Boundary) -> Array:
    """Which functions are not zero somewhere on the bounding boxes of a wall's facets."""
    corners = wall.points[wall.facets]
    low, high = corners.min(axis=1), corners.max(axis=1)
    slack = FLAT * np.subtract(basis.box.upper, basis.box.lower).max()
    inside = ((high >= np.subtract(basis.box.lower, slack)) & (low <= np.add(basis.box.upper, slack))).all(axis=1)
    ranges = []
    for k, axis in enumerate(basis.axes):
        first = np.searchsorted(axis.breaks[1:-1], low[inside, k])
        last = np.searchsorted(axis.breaks[1:-1], high[inside, k]) + axis.degree
        # On a face of the box only the outermost function lives.
        last[high[inside, k] <= axis.breaks[0] + slack] = 0
        first[low[inside, k] >= axis.breaks[-1] - slack] = axis.size - 1
        ranges.append((first, last + 1))
    # Each facet marks a block of functions: ±1 at the block's corners, which the running sums spread over its inside.
    marks = np.zeros(np.add(basis.shape, 1), int)
    for corner in np.ndindex((2,) * basis.dim):
        np.add.at(marks, tuple(ends[side] for ends, side in zip(ranges, corner, strict=True)), (-1) ** sum(corner))
    for k in range(basis.dim):
        marks = marks.cumsum(axis=k)
    return marks[(slice(-1),) * basis.dim] > 0
