"""A boundary as Bézier segments or triangles, each of which lies in the convex hull of its control points."""

import functools
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, mix
from dolfinx_grr.geometry.vectors import Vectors, cross, dot, normalized

# The children of a halved segment and triangle, by dimension. A corner is the midpoint of two of the parent's.
_CHILDREN = {
    2: np.array([[(0, 0), (0, 1)], [(0, 1), (1, 1)]]),
    3: np.array(
        [[(0, 0), (0, 1), (0, 2)], [(0, 1), (1, 1), (1, 2)], [(0, 2), (1, 2), (2, 2)], [(1, 2), (0, 2), (0, 1)]]
    ),
}


@dataclass(frozen=True, eq=False)
class BezierSurface:
    """Segments in 2D or triangles in 3D, all of one degree, with normals that leave the mesh.

    Attributes:
        net: Control points, shape (d, k, n), in the order of `exponents`. The first d are the corners.
        vertices: Names of the corners, which neighbours share, shape (d, n).
        degree: 1 if the facets are flat.
        margin: How far rounding may have moved a control point.
    """

    net: Array
    vertices: Array
    degree: int
    margin: float

    @property
    def dim(self) -> int:
        return len(self.net)

    def __len__(self) -> int:
        return self.net.shape[2]

    def select(self, indices: Array) -> "BezierSurface":
        """Some of the facets."""
        return replace(self, net=self.net.take(indices, axis=2), vertices=self.vertices.take(indices, axis=1))

    def halves(self) -> "BezierSurface":
        """The 2 or 4 parts of each facet. Part c of facet i is number c n + i."""
        children, names = _CHILDREN[self.dim], self.vertices.astype(np.uint64)
        parts = [restriction(self.degree, np.eye(self.dim)[child].mean(axis=1)) @ self.net for child in children]
        one, other = names[children[..., 0]], names[children[..., 1]]
        vertices = np.hstack(list(np.where(one == other, one, mix(mix(one) + mix(other)))))
        return replace(self, net=np.concatenate(parts, axis=2), vertices=vertices)

    @functools.cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box around each facet, shapes (d, n)."""
        return self.net.min(axis=1) - self.margin, self.net.max(axis=1) + self.margin

    @functools.cached_property
    def bulge(self) -> Array:
        """A bound on the distance of each facet from its chord, the flat facet with the same corners."""
        weights = exponents(self.dim, self.degree)[self.dim :] / self.degree
        offsets = self.net[:, self.dim :] - weights @ self.net[:, : self.dim]
        return np.sqrt(dot(offsets, offsets).max(axis=0, initial=0))

    def at(self, weights: Array) -> Array:
        """The point of each facet with these barycentric coordinates, shape (d, n)."""
        return basis(self.degree, weights[None])[0] @ self.net

    def inward(self, depths: Array) -> Array:
        """Inward vectors (d, n), these fractions of each facet's least width long, and longer than rounding."""
        corners = self.net[:, : self.dim]
        normals, edges = normal(corners), corners - np.roll(corners, 1, axis=1)
        width = np.sqrt(dot(normals, normals) / (dot(edges, edges).max(axis=0) if self.dim == 3 else 1))
        return -normalized(np.array(normals)) * np.maximum(depths * width, 8 * self.margin)


def normal(corners: Array) -> Vectors:
    """Outward normals of flat facets with `corners` (d, at least d, n), as long as the parallelogram on their edges."""
    edge = corners[:, 1] - corners[:, 0]
    return (edge[1], -edge[0]) if len(corners) == 2 else cross(edge, corners[:, 2] - corners[:, 0])


@functools.cache
def exponents(corners: int, degree: int) -> Array:
    """The powers of the barycentric coordinates in each Bernstein polynomial, those of the corners first."""
    powers = [p for p in itertools.product(range(degree, -1, -1), repeat=corners) if sum(p) == degree]
    return np.array(sorted(powers, key=lambda p: max(p) < degree))


def positions(powers: Array) -> Array:
    """Where rows of powers, all of one degree, stand among the `exponents`."""
    return (powers[:, None] == exponents(powers.shape[1], int(powers[0].sum()))).all(axis=2).argmax(axis=1)


def basis(degree: int, weights: Array) -> Array:
    """The Bernstein polynomials at points with barycentric coordinates `weights` (p, d), shape (p, k)."""
    powers = exponents(weights.shape[1], degree)
    counts = [math.factorial(degree) // math.prod(map(math.factorial, row)) for row in powers]
    return np.array(counts) * (weights[:, None] ** powers).prod(axis=2)


def restriction(degree: int, corners: Array) -> Array:
    """The matrix from a facet's control points to those of the part with these barycentric `corners` (d, d)."""
    return _restriction(degree, tuple(map(tuple, corners.tolist())))


@functools.cache
def _restriction(degree: int, corners: tuple[tuple[float, ...], ...]) -> Array:
    """By de Casteljau's algorithm, which takes only convex combinations and so does not magnify rounding."""
    powers = exponents(len(corners), degree)
    matrix = np.zeros((len(powers), len(powers)))
    for row, steps in zip(matrix, powers, strict=True):
        terms = {(0,) * len(corners): 1.0}
        for corner in np.repeat(corners, steps, axis=0).tolist():
            earlier, terms = terms, defaultdict(float)
            for (power, value), (j, weight) in itertools.product(earlier.items(), enumerate(corner)):
                terms[(*power[:j], power[j] + 1, *power[j + 1 :])] += value * weight
        row[positions(np.array(list(terms)))] = list(terms.values())
    return matrix


@functools.cache
def differences(corners: int, degree: int) -> Array:
    """Matrices (d - 1, j, k) to the control vectors of the derivatives along the edges from the first corner."""
    lower, eye = exponents(corners, degree - 1), np.eye(corners, dtype=int)
    picks = np.eye(len(exponents(corners, degree)))[[positions(lower + step) for step in eye]]
    return degree * (picks[1:] - picks[0])
