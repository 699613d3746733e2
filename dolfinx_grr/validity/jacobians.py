"""The Jacobians of cells that are not straight simplices, and the proof that their determinant keeps its sign.

`offsets` are the vectors from each cell's first node to the others, shape (nodes - 1, d, cells).
"""

import functools

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.vectors import adjugate, determinant, dot, ratio
from dolfinx_grr.validity import bernstein

# Rounding in a determinant, relative to the product of the lengths of its columns.
DETERMINANT_ROUNDING = 16 * np.finfo(float).eps

# The edges at the first vertex of a prism and of a pyramid whose edges all have length 1.
_REGULAR = {
    "prism": [[1, 0, 0], [1 / 2, 3**0.5 / 2, 0], [0, 0, 1]],
    "pyramid": [[1, 0, 0], [0, 1, 0], [1 / 2, 1 / 2, 0.5**0.5]],
}


def jacobians_at(table: Array, offsets: Array) -> Array:
    """J[column, component, point, cell], from `table`, the gradients of the shape functions at the points."""
    return np.ascontiguousarray(table[:, None, :, 1:]) @ offsets.swapaxes(0, 1)


@functools.cache
def node_table(element: Element) -> Array:
    """Gradients of the shape functions at the nodes."""
    return element.gradients(element.points)


def determinant_degree(element: Element) -> int:
    """The polynomial degree of det J: in all for a simplex, and along each axis for the other cells."""
    return element.dim * element.degree - (element.dim if element.simplex else 1)


@functools.cache
def corner_table(element: Element) -> Array:
    """Gradients at the corners where d edges meet, in the coordinates of the cell whose edges all have length 1."""
    regular = np.array(_REGULAR.get(element.cell, np.eye(element.dim)))
    corners = element.points[:4] if element.cell == "pyramid" else element.points
    return np.tensordot(np.linalg.inv(regular), element.gradients(corners), axes=1)


@functools.cache
def _grid_table(element: Element) -> Array:
    """Gradients on a grid that determines det J as a polynomial on the cube. Other cells are collapsed cubes."""
    line = bernstein.chebyshev(determinant_degree(element))
    points = np.stack(np.meshgrid(*[line] * element.dim, indexing="ij"), axis=-1).reshape(-1, element.dim)
    if element.simplex:
        points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)
    elif element.cell == "prism":
        points[:, 1] *= 1 - points[:, 0]
    elif element.cell == "pyramid":
        points[:, :2] *= 1 - points[:, 2:]
    return element.gradients(points)


def proven_signs(element: Element, offsets: Array) -> Array:
    """+1 or -1 where the Bernstein coefficients of det J prove that sign, rounding allowed for, and 0 elsewhere."""
    dim, degree, table = element.dim, determinant_degree(element), _grid_table(element)
    matrix = bernstein.from_values(degree, bernstein.chebyshev)
    jacobians = jacobians_at(table, offsets)
    det = determinant(jacobians)
    signs = np.where(det[0] < 0, -1, 1)
    # Any column may be off by the rounding of the longest.
    columns = np.sort(np.maximum(jacobians.max(axis=(1, 2)), -jacobians.min(axis=(1, 2))), axis=0)
    error = np.abs(table).sum(axis=2).max() * columns[-1] * columns[1:].prod(axis=0)
    coefficients = (det * signs).reshape(*[len(matrix)] * dim, -1)
    for axis in range(dim):
        error += np.abs(matrix).sum(axis=1).max() * np.abs(coefficients).reshape(det.shape).max(axis=0)
        coefficients = bernstein.along(matrix, coefficients, axis)
    # An error at the grid points grows between them by the Lebesgue constant at most, whatever it does to coefficients.
    coefficients -= DETERMINANT_ROUNDING * bernstein.lebesgue(degree) ** dim * error
    return signs * bernstein.positive(coefficients)


def strains(before: Array, after: Array) -> tuple[Array, Array]:
    """max(det F, 0) and |F|² for F = `after` `before`⁻¹."""
    dim, rows = len(before), adjugate(before)
    det_before = dot(before[0], rows[0])
    entries = [dot(after[:, i], column) for i in range(dim) for column in zip(*rows, strict=True)]
    inverse = ratio(np.ones(()), det_before * det_before)
    with np.errstate(over="ignore"):
        return np.maximum(determinant(after) * det_before * inverse, 0), dot(entries, entries) * inverse
