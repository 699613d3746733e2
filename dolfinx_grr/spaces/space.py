"""What all spaces share."""

from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.table import ProductTable, Table, TensorTable, per_component, restrict

type BoundaryKind = Literal["free", "slip", "fixed"]


class Space:
    """A linear space of displacements on a box: the span of the ψ_m in Φ(x; a) = x + Σ a_m ψ_m(x).

    Each is a subspace of the vector fields of a tensor basis: `embedding @ a` are their coefficients.
    The basis lives in the coordinates of `frame`.
    """

    def __init__(self, basis: TensorBasis, embedding: Matrix) -> None:
        if embedding.shape[1] == 0:
            raise InputError("the boundary condition leaves no function in the space: raise the degree or add cells")
        self.basis = basis
        self.embedding = embedding
        self.frame = Frame.identity(basis.dim)

    @property
    def box(self) -> Box:
        """The box on which the displacements are defined."""
        return self.basis.box

    @property
    def size(self) -> int:
        """M, the number of coefficients."""
        return int(self.embedding.shape[1])

    @property
    def is_sparse(self) -> bool:
        """Whether its matrices are."""
        return self.basis.is_sparse and sparse.issparse(self.embedding)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.size} functions on {self.box}>"

    def tabulate(self, points: Array) -> Table:
        basis = self.basis
        if basis.is_sparse or basis.dim == 3:
            return TensorTable(basis.tabulate(points), self.embedding, basis.dim)
        (_, first), (_, second) = basis.factors(points, None, None)
        return ProductTable(basis.tabulate(points), self.embedding, 2, first, second)

    def expand(self, a: Array) -> Array:
        """The coefficients in the tensor basis, shape (*basis.shape, d)."""
        return (self.embedding @ a).reshape(*self.basis.shape, self.basis.dim)

    def project(self, coefficients: Array) -> Array:
        """The inverse of `expand`; least squares for a displacement outside the space."""
        from scipy.sparse.linalg import spsolve

        normal, right = self.embedding.T @ self.embedding, self.embedding.T @ coefficients.ravel()
        if not sparse.issparse(normal):
            return np.linalg.solve(normal, right)
        return right / normal.diagonal() if normal.nnz == self.size else spsolve(normal.tocsc(), right)

    def restrict(self, scalar: Matrix) -> Matrix:
        """The matrix on this space of a bilinear form that acts on each component alike."""
        return restrict(self.embedding, per_component(scalar, self.basis.dim))

    @cached_property
    def scalar_h2(self) -> Matrix:
        return self.basis.gram([2]) / self.box.volume

    @cached_property
    def h2(self) -> Matrix:
        """A with aᵀ A a = |u|²_H² / |box|."""
        return self.restrict(self.scalar_h2)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.embedding.T

    def apply_h2(self, a: Array) -> Array:
        """`h2 @ a`. In 3D the matrix has too many entries, and its factors are applied one by one."""
        coefficients = self.expand(a)
        if self.basis.dim == 3:
            return self._transposed @ self.basis.apply_gram(coefficients, [2]).ravel() / self.box.volume
        return self._transposed @ (self.scalar_h2 @ coefficients.reshape(-1, 2)).ravel()


def held_components(basis: TensorBasis, boundary: str) -> Array:
    """Which entries of the coefficient tensor a boundary condition sets to zero."""
    if boundary not in ("free", "slip", "fixed"):
        raise InputError(f'boundary must be "free", "slip" or "fixed", not {boundary!r}')
    held = np.zeros((*basis.shape, basis.dim), bool)
    if boundary != "free":
        for k in range(basis.dim):
            np.moveaxis(held, k, 0)[[0, -1], ..., k if boundary == "slip" else slice(None)] = True
    return held


def embedding_along(basis: TensorBasis, free: Array, directions: Array | None = None) -> Matrix:
    """One unknown for each true entry (function, j) of `free`, which moves that function along direction j.

    `directions` has shape (*basis.shape, j, d) and orthonormal rows; by default they are the axes. The unknowns
    run slowest along the longest axis, which gives the matrices their narrowest band.
    """
    d = basis.dim
    order = np.arange(basis.size).reshape(basis.shape).transpose(np.argsort(np.negative(basis.shape), stable=True))
    position, j = np.nonzero(free.reshape(-1, d)[order.ravel()])
    function = order.ravel()[position]
    vectors = np.eye(d)[j] if directions is None else directions.reshape(-1, d, d)[function, j]
    unknown, k = np.nonzero(vectors)
    return sparse.csr_array((vectors[unknown, k], (d * function[unknown] + k, unknown)), (basis.size * d, len(j)))


def whole_number(value: object, name: str, least: int) -> int:
    """Check a count or a degree."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
