"""What all spaces share."""

from functools import cached_property
from typing import Literal

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.parallel import share
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.table import ProductTable, SplineTable, Table, TensorTable, per_component, restrict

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
        """Whether it is one of splines, of which each belongs to at most one unknown along each axis."""
        return self.basis.is_sparse and sparse.issparse(self.embedding)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.size} functions on {self.box}>"

    def tabulate(self, points: Array) -> Table:
        """The matrix E of u = E a at (n, d) points."""
        kind = SplineTable if self.basis.is_sparse else TensorTable if self.basis.dim == 3 else ProductTable
        return kind(self.basis, points, self.embedding)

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

    def apply_h2(self, a: Array, comm: MPI.Comm = MPI.COMM_SELF) -> Array:
        """This rank's term of a sum over `comm` that is `h2 @ a`. In 3D that matrix would have too many entries."""
        basis, coefficients = self.basis, self.expand(a)
        if basis.is_sparse:
            product = basis.bending(coefficients, share(comm, basis.shape[0]))
        else:
            product = basis.apply_gram(coefficients, [2]) / comm.size
        return self._transposed @ product.ravel() / self.box.volume

    @cached_property
    def unknowns(self) -> Array:
        """For a sparse space: the unknown that moves each function along each axis, or -1. Shape (functions, d)."""
        entries, result = self.embedding.tocoo(), np.full(self.embedding.shape[0], -1)
        result[entries.row] = entries.col
        return result.reshape(-1, self.basis.dim)


def held_components(basis: TensorBasis, boundary: str) -> Array:
    """Which entries of the coefficient tensor a boundary condition sets to zero."""
    if boundary not in ("free", "slip", "fixed"):
        raise InputError(f'boundary must be "free", "slip" or "fixed", not {boundary!r}')
    held = np.zeros((*basis.shape, basis.dim), bool)
    if boundary != "free":
        for k in range(basis.dim):
            np.moveaxis(held, k, 0)[[0, -1], ..., k if boundary == "slip" else slice(None)] = True
    return held


def embedding_along(basis: TensorBasis, free: Array) -> Matrix:
    """One unknown for each true entry (function, axis) of `free`, which moves that function along that axis.

    The unknowns run slowest along the longest axis, which gives the matrices their narrowest band.
    """
    order = np.arange(free.size).reshape(free.shape).transpose(*np.argsort(np.negative(basis.shape), stable=True), -1)
    rows = order.ravel()[free.ravel()[order.ravel()]]
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (free.size, len(rows)))
