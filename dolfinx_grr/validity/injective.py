"""A proof that the faces of the box do not meet each other or themselves once they are mapped.

Φ(a) - Φ(b) is a mean of ∇Φ between the two points, times a - b. So two patches have no image point in common if
the boxes around their images are apart, or if no matrix within the range of ∇Φ around both is singular.
"""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import adjugate, determinant
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.validity.patches import Patches, extremes, pieces

# The finest grid that is tried has at most this many patches, and this many Bernstein coefficients.
_PATCHES, _COEFFICIENTS = 120_000, 15 * 10**7
# Far more than the rounding in values, inverses and minors, relative to their terms.
_MARGIN = 1e-10


def faces_embed(basis: TensorBasis, coefficients: Array) -> bool:
    """Whether the map is proven one-to-one on the faces of its box.

    If also det ∇Φ > 0 throughout, it is one-to-one on the whole box, by its topological degree.
    """
    if not np.isfinite(coefficients).all():
        return False
    if basis.dim == 2 and basis.is_sparse and _outline_simple(basis, coefficients):
        return True
    patches = Patches.covering(basis)
    while not _proven(patches, coefficients):
        if len(patches) * 2**basis.dim > min(_PATCHES, _COEFFICIENTS / patches.coefficient_count):
            return False
        patches = patches.split()
    return True


def _outline_simple(basis: TensorBasis, coefficients: Array) -> bool:
    """In the plane, the faces are spline curves, whose control polygon gives a far sharper proof.

    A span lies in the box around its control points, and heads within the directions of the edges between them. So
    two spans do not meet if their boxes are apart, or if the polygon turns by less than π from the one to the other.
    """
    image, sides = coefficients + basis.affine(np.eye(2), np.zeros(2)), []
    for k, end, way in ((0, 0, 1), (1, -1, 1), (0, -1, -1), (1, 0, -1)):
        axis = basis.axes[k]
        assert isinstance(axis, SplineAxis)
        cells = len(axis.breaks) - 1
        fine = SplineAxis(np.interp(np.arange(4 * cells + 1) / 4, np.arange(cells + 1), axis.breaks), axis.degree)
        sides.append((fine.transfer(axis) @ image.take(end, 1 - k))[::way][:-1])
    polygon, degree = np.vstack(sides), max(axis.degree for axis in basis.axes)
    count, edges = len(polygon), (np.roll(polygon, -1, axis=0) - polygon) @ (1, 1j)
    if np.abs(edges).min() <= 1e3 * (margin := _MARGIN * np.abs(polygon).max()):
        return False
    spans = polygon[(np.arange(count)[:, None] + np.arange(degree + 1)) % count].T
    boxes = BoxTree(spans.min(axis=1) - margin, spans.max(axis=1) + margin)
    first, second = np.sort(np.hstack(list(boxes.overlaps())), axis=0)
    turned = np.concatenate([[0], np.cumsum(np.tile(np.abs(np.angle(np.roll(edges, -1) / edges)), 3))])
    one_way, other_way = (
        turned[second + degree - 1] - turned[first],
        turned[first + count + degree - 1] - turned[second],
    )
    return bool((np.minimum(one_way, other_way) < 0.99 * np.pi).all())


def _proven(patches: Patches, coefficients: Array) -> bool:
    """Try with these patches, which are of one level and fill the box."""
    basis, index, counts = patches.basis, patches.index, patches.index.max(axis=1) + 1
    # With the upper ends negated, the union of ranges is a minimum. Axes: (end, column, row, *grid).
    ranges = np.empty((2, basis.dim, basis.dim, *counts))
    ranges[:, :, :, *index] = np.concatenate([_ranges(*f) for f in patches.gradients(coefficients, slice(None))], -1)
    if _regular(ranges.reshape(*ranges.shape[:3], -1).min(axis=3, keepdims=True)):
        return True

    index = index[:, ((index == 0) | (index == counts[:, None] - 1)).any(axis=0)]
    lines = [np.linspace(ends[:-1], ends[1:], 2 ** patches.level[0] + 1).T for ends in map(pieces, basis.axes)]
    lower = np.array([line[:, :-1].ravel()[i] for line, i in zip(lines, index, strict=True)])
    upper = np.array([line[:, 1:].ravel()[i] for line, i in zip(lines, index, strict=True)])
    centres = (lower + upper) / 2
    images = centres + basis.evaluate(coefficients, centres.T).T
    reach = np.einsum("jin,jn->in", np.abs(ranges[:, :, :, *index]).max(axis=0), upper - lower) / 2
    reach += _MARGIN * (np.abs(centres).max() + np.abs(coefficients).max())
    if not _regular(ranges[:, :, :, *index]):
        return False

    pairs = np.hstack([np.empty((2, 0), np.intp), *BoxTree(images - reach, images + reach).overlaps()])
    first, second = index[:, pairs[0]], index[:, pairs[1]]
    start, doublings = np.minimum(first, second), np.frexp(np.abs(first - second))[1]
    return _windows_regular(ranges, start, doublings)


def _windows_regular(ranges: Array, start: Array, doublings: Array, axis: int = 0) -> bool:
    """Whether ∇Φ is regular over each window of the grid from `start` (d, n), 2 ** `doublings` (d, n) patches wide."""
    if axis == len(start):
        return _regular(ranges[:, :, :, *start])
    for step in range(doublings[axis].max(initial=-1) + 1):
        if step > 0:
            further = np.arange(ranges.shape[3 + axis]) + 2 ** (step - 1)
            ranges = np.minimum(ranges, ranges.take(further, axis=3 + axis, mode="clip"))
        these = doublings[axis] == step
        if not _windows_regular(ranges, start[:, these], doublings[:, these], axis + 1):
            return False
    return True


def _ranges(gradient: Array, error: Array) -> Array:
    low, high = extremes(gradient.reshape(*gradient.shape[:3], -1))
    return np.array([low, -high]) - error[:, None]


def _regular(ranges: Array) -> bool:
    """Whether no matrix in any of the ranges (2, d, d, n) is singular.

    That is so if the spectral radius of |middle⁻¹| radius is below 1, which the leading minors below tell.
    """
    dim, middle = ranges.shape[1], (ranges[0] - ranges[1]) / 2
    radius = -(ranges[0] + ranges[1]) / 2 + _MARGIN * np.abs(ranges).max(axis=(0, 1, 2))
    spread = np.einsum("ikn,jkn->ijn", np.abs(adjugate(middle)), radius)
    matrix = np.abs(determinant(middle)) * np.eye(dim)[:, :, None] - spread
    return all((minor > 0).all() for minor in (matrix[0, 0], determinant(matrix[:2, :2]), determinant(matrix)))
