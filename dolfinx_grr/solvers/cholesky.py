"""Cholesky factors that every rank holds whole: their size is the space's, not the mesh's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space

# Parts of the diagonal added to a matrix, in turn, until it is positive definite.
SHIFTS = (1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10, 1e3, 1e6)


class Factor(Protocol):
    """L with L Lᵀ ≈ M."""

    def forward(self, b: Array) -> Array:
        """L⁻¹ b."""

    def backward(self, z: Array) -> Array:
        """L⁻ᵀ z."""


class Factored(NamedTuple):
    """The `factor` of a preconditioner that was assembled at the coefficients `a`."""

    factor: Factor
    a: Array


type Inverse = Callable[[Array], Array]


def solve(factor: Factor | Inverse, b: Array) -> Array:
    """M⁻¹ b, from a factor or from a function that gives it."""
    return factor(b) if callable(factor) else factor.backward(factor.forward(b))


class Cholesky:
    """Of a dense matrix, or in band storage of a sparse one. A matrix that is not definite is shifted until it is."""

    def __init__(self, matrix: Matrix) -> None:
        self._banded = sparse.issparse(matrix)
        diagonal = np.abs(matrix.diagonal())
        diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        for shift in SHIFTS:
            if self._banded:
                stored = _lower_band(matrix)
                stored[0] += shift * diagonal
                self._lower, failed = lapack.dpbtrf(stored, lower=True, overwrite_ab=True)
            else:
                stored = np.array(matrix.T, order="F")
                stored[np.diag_indices_from(stored)] += shift * diagonal
                self._lower, failed = lapack.dpotrf(stored, lower=True, overwrite_a=True, clean=False)
            if not failed and np.isfinite(diagonal).all():
                return
        raise RegistrationError("the second derivative of the objective is not finite")

    def forward(self, b: Array) -> Array:
        if self._banded:
            return lapack.dtbtrs(self._lower, b.reshape(len(b), -1), uplo="L")[0].reshape(b.shape)
        return lapack.dtrtrs(self._lower, b, lower=True)[0]

    def backward(self, z: Array) -> Array:
        if self._banded:
            return lapack.dtbtrs(self._lower, z.reshape(len(z), -1), uplo="L", trans="T")[0].reshape(z.shape)
        return lapack.dtrtrs(self._lower, z, lower=True, trans=1)[0]


def _lower_band(matrix: Matrix) -> Array:
    entries = matrix.tocoo()
    below = entries.row >= entries.col
    column = entries.col[below]
    offset = entries.row[below] - column
    band = np.zeros((offset.max(initial=0) + 1, matrix.shape[0]), order="F")
    band[offset, column] = entries.data[below]
    return band


class Reordered:
    """The factor of a sparse matrix whose unknowns are taken in another `order`."""

    def __init__(self, matrix: Matrix, order: Array) -> None:
        self._order, self._inverse, self._factor = order, np.argsort(order), Cholesky(matrix[order][:, order])

    def forward(self, b: Array) -> Array:
        return self._factor.forward(b[self._order])

    def backward(self, z: Array) -> Array:
        return self._factor.backward(z)[self._inverse]


def factorize(matrix: Matrix) -> Factor:
    """`Cholesky`, after reverse Cuthill-McKee ordering if far unknowns are coupled, as periodic sides are."""
    if not sparse.issparse(matrix) or (width := _bandwidth(matrix := matrix.tocsr())) < max(matrix.shape[0] / 2, 500):
        return Cholesky(matrix)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    return Reordered(matrix, order) if _bandwidth(matrix[order][:, order]) < width else Cholesky(matrix)


def _bandwidth(matrix: Matrix) -> int:
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return int((rows - np.minimum.reduceat(matrix.indices, matrix.indptr[rows])).max(initial=0))


class Blocks:
    """The factor of a block diagonal matrix, from the unknowns and the factor of each block."""

    def __init__(self, blocks: Sequence[tuple[Array, Factor]]) -> None:
        self._blocks = blocks

    def forward(self, b: Array) -> Array:
        result = np.empty_like(b)
        for unknowns, factor in self._blocks:
            result[unknowns] = factor.forward(b[unknowns])
        return result

    def backward(self, z: Array) -> Array:
        result = np.empty_like(z)
        for unknowns, factor in self._blocks:
            result[unknowns] = factor.backward(z[unknowns])
        return result


class _ByComponent(Blocks):
    """One scalar factor for each set of components that are free on the same functions."""

    def __init__(self, scalar: Matrix, function: Array, component: Array) -> None:
        groups: dict[bytes, list[Array]] = {}
        for k in np.unique(component):
            unknowns = np.flatnonzero(component == k)
            groups.setdefault(function[unknowns].tobytes(), []).append(unknowns)
        self._blocks = [
            (np.column_stack(group), factorize(scalar[function[group[0]]][:, function[group[0]]]))
            for group in groups.values()
        ]


def factor_isotropic(space: Space, scalar: Matrix) -> Factor:
    """The factor, on a space, of a matrix on its scalar basis that acts on each component alike."""
    embedding = space.embedding.tocsc()
    if embedding.nnz == space.size and (embedding.data == 1).all():
        return _ByComponent(scalar, *np.divmod(embedding.indices, space.box.dim))
    return factorize(space.restrict(scalar))
