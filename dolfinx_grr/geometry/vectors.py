"""Vector algebra with the components on the first axis, so that every operation runs over long contiguous rows."""

from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array

type Vectors = Array | Sequence[Array]


def components(points: Array) -> Array:
    """Points (n, d) as contiguous rows (d, n) of doubles."""
    return np.ascontiguousarray(points.T, dtype=float)


def dot(a: Vectors, b: Vectors) -> Array:
    """Scalar products."""
    total = a[0] * b[0]
    for axis in range(1, len(a)):
        total += a[axis] * b[axis]
    return total


def cross(a: Vectors, b: Vectors) -> Vectors:
    """Vector products in 3D."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def determinant(columns: Array | Sequence[Vectors]) -> Array:
    """Determinants of two 2D vectors or three 3D vectors."""
    if len(columns) == 2:
        return columns[0][0] * columns[1][1] - columns[0][1] * columns[1][0]
    return dot(columns[0], cross(columns[1], columns[2]))


def adjugate(columns: Array) -> list[Vectors]:
    """The rows of det(J) J⁻¹, from the columns of J."""
    if len(columns) == 2:
        return [(columns[1][1], -columns[1][0]), (-columns[0][1], columns[0][0])]
    return [cross(columns[1], columns[2]), cross(columns[2], columns[0]), cross(columns[0], columns[1])]


def largest_stretch(columns: Array) -> Array:
    """Spectral norms of matrices (d, d, ...), in closed form. Where singular values coincide, good to about 1e-8."""
    if len(columns) == 2:
        (a, c), (b, d) = columns
        return (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2
    gram = np.array([[dot(u, v) for v in columns] for u in columns])
    mean = np.trace(gram) / 3
    gram[range(3), range(3)] -= mean
    spread = np.sqrt((gram * gram).sum(axis=(0, 1)) / 6)
    angle = np.arccos(ratio(determinant(gram), 2 * spread**3).clip(-1, 1)) / 3
    return np.sqrt(mean + 2 * spread * np.cos(angle))


def normalized(vectors: Array) -> Array:
    """Vectors scaled to length one. Zero stays zero."""
    return vectors * ratio(np.ones(()), np.sqrt(dot(vectors, vectors)))


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
    return top / np.where(bottom > 0, bottom, np.inf)


def doubles(values: Array) -> Array:
    """The values as compiled code reads them."""
    return np.ascontiguousarray(values, dtype=float)
