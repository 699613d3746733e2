"""A space tabulated at points: the matrix E of u = E a."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.spline_points import SplinePoints


class Table(Protocol):
    """Row d * i + k of E is component k at point i."""

    def apply(self, a: Array) -> Array:
        """E a, shape (n, d)."""

    def adjoint(self, forces: Array) -> Array:
        """Eᵀ f for forces of shape (n, d)."""

    def pull(self, stiffness: Matrix, isotropic: bool = False) -> Matrix:
        """Eᵀ K E for a sparse K. With `isotropic`: the mean of its d diagonal blocks, on the scalar basis."""

    def coverage(self) -> Array:
        """For each scalar function, the sum of its absolute values at the points."""

    @property
    def matrix(self) -> Matrix:
        """E itself."""


def restrict(embedding: Matrix, matrix: Matrix) -> Matrix:
    """Pᵀ A P for a symmetric A; sparse only if both are."""
    return embedding.T @ (embedding.T @ matrix).T


def per_component(scalar: Matrix, dim: int) -> Matrix:
    """The matrix that applies a scalar one to each component of a vector field."""
    if sparse.issparse(scalar):
        return sparse.kron(scalar, sparse.eye_array(dim, format="csr"), format="csr")
    return np.kron(scalar, np.eye(dim))


class TensorTable:
    """E = (S ⊗ I) P, kept in its factors: S tabulates the scalar basis and P embeds the space in its tensors."""

    def __init__(self, basis: TensorBasis, points: Array, embedding: Matrix) -> None:
        self._basis, self._points, self.embedding, self.dim = basis, points, embedding, basis.dim

    @cached_property
    def scalar(self) -> Matrix:
        """S."""
        return self._basis.tabulate(self._points)

    def coverage(self) -> Array:
        return np.abs(self.scalar).sum(axis=0)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.embedding.T

    def apply(self, a: Array) -> Array:
        return self.scalar @ (self.embedding @ a).reshape(-1, self.dim)

    def adjoint(self, forces: Array) -> Array:
        return self._transpose @ (self.scalar.T @ forces).ravel()

    @cached_property
    def matrix(self) -> Matrix:
        if sparse.issparse(self.scalar):
            return per_component(self.scalar, self.dim) @ self.embedding
        rows = [self.scalar @ self.embedding[k :: self.dim] for k in range(self.dim)]
        return np.stack(rows, axis=1).reshape(-1, self.embedding.shape[1])

    def pull(self, stiffness: Matrix, isotropic: bool = False) -> Matrix:
        d = self.dim
        if isotropic:
            mean = sum(stiffness[k::d, k::d] for k in range(d)) / d
            transpose = self.scalar.T.tocsr() if sparse.issparse(self.scalar) else self.scalar.T
            return transpose @ (mean @ self.scalar)
        if sparse.issparse(self.scalar):
            return self.matrix.T.tocsr() @ (stiffness @ self.matrix)
        # Dense products are dear, and a barrier is active at few points.
        active = np.flatnonzero(np.diff(stiffness.indptr).reshape(-1, d).any(axis=1))
        scalar, size = self.scalar[active], self.scalar.shape[1]
        full = np.empty((size, d, size, d))
        for i in range(d):
            for j in range(i + 1):
                full[:, i, :, j] = scalar.T @ (stiffness[d * active + i][:, d * active + j] @ scalar)
                full[:, j, :, i] = full[:, i, :, j].T
        return restrict(self.embedding, full.reshape(size * d, -1))


class SplineTable(TensorTable):
    """For splines, which are applied by their 1D factors. S is built only if a matrix is asked for."""

    @cached_property
    def splines(self) -> SplinePoints:
        return SplinePoints(self._basis.splines, self._points)

    def select(self, points: Array) -> "SplineTable":
        """At some of the points."""
        return SplineTable(self._basis, self._points[points], self.embedding)

    def apply(self, a: Array) -> Array:
        return self.splines.evaluate(self.embedding @ a)

    def adjoint(self, forces: Array) -> Array:
        return self._transpose @ self.splines.spread(forces).ravel()

    def coverage(self) -> Array:
        return self.splines.spread(np.ones(self._points.shape))[:, 0]


class ProductTable(TensorTable):
    """For polynomials in the plane, whose dense S is the row-wise product of two small tables that stay in cache."""

    def __init__(self, basis: TensorBasis, points: Array, embedding: Matrix) -> None:
        super().__init__(basis, points, embedding)
        (_, self.first), (_, self.second) = basis.factors(points, None, None)

    def apply(self, a: Array) -> Array:
        rows = self.first @ (self.embedding @ a).reshape(self.first.shape[1], -1)
        return (self.second[:, None] @ rows.reshape(*self.second.shape, 2))[:, 0]

    def adjoint(self, forces: Array) -> Array:
        columns = [self.first.T @ (force[:, None] * self.second) for force in forces.T]
        return self._transpose @ np.stack(columns, axis=2).ravel()


@dataclass(frozen=True, eq=False)
class DenseTable:
    """E written out, for spaces of few functions."""

    matrix: Array
    dim: int

    def apply(self, a: Array) -> Array:
        return (self.matrix @ a).reshape(-1, self.dim)

    def adjoint(self, forces: Array) -> Array:
        return forces.ravel() @ self.matrix

    def pull(self, stiffness: Matrix, isotropic: bool = False) -> Matrix:
        assert not isotropic, "a dense space has no scalar basis of its own"
        return self.matrix.T @ (stiffness @ self.matrix)

    def coverage(self) -> Array:
        return np.abs(self.matrix).sum(axis=0)


@dataclass(frozen=True, eq=False)
class CombinedTable:
    """E = C B: a sparse C combines the rows of a `base` table B, in groups of d.

    C may turn and scale the displacements, project them on a normal, or subtract those of two points.
    """

    combination: Matrix
    base: Table
    dim: int

    @cached_property
    def _transpose(self) -> Matrix:
        return self.combination.T.tocsr()

    def apply(self, a: Array) -> Array:
        return (self.combination @ self.base.apply(a).ravel()).reshape(-1, self.dim)

    def adjoint(self, forces: Array) -> Array:
        return self.base.adjoint((self._transpose @ forces.ravel()).reshape(-1, self.dim))

    @cached_property
    def matrix(self) -> Matrix:
        return self.combination @ self.base.matrix

    def pull(self, stiffness: Matrix, isotropic: bool = False) -> Matrix:
        return self.base.pull(self._transpose @ stiffness @ self.combination, isotropic)

    def coverage(self) -> Array:
        return self.base.coverage()


def select(table: Table, points: Array) -> Table:
    """A table of splines, or a combination of one, at the points with these indices."""
    if isinstance(table, SplineTable):
        return table.select(points)
    assert isinstance(table, CombinedTable)
    dim = table.dim
    rows = table.combination[(dim * points[:, None] + np.arange(dim)).ravel()]
    used = np.unique(rows.indices // dim)
    return CombinedTable(rows[:, (dim * used[:, None] + np.arange(dim)).ravel()], select(table.base, used), dim)


def at_each_point(matrix: Array, count: int) -> Matrix:
    """The combination that applies one d × d matrix to the displacement of each of `count` points."""
    return sparse.kron(sparse.eye_array(count), matrix, format="csr")
