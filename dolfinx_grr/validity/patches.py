"""The gradient of a map in Bernstein form, on the cells of its box and on their halves, quarters and so on.

Every patch is converted afresh from the map's coefficients. Converting a polynomial of high degree once and then
subdividing would lose everything: on the whole box its Bernstein coefficients dwarf its values.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.spaces.axes import Axis, SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.validity import bernstein

# Coefficients converted at a time, so that temporaries stay in cache.
_BLOCK = 1 << 16
# Directions of the collocation matrix weaker than this hold only magnified rounding (from degree 27 on).
_CUTOFF = 1e-8


@dataclass(frozen=True, eq=False)
class Patches:
    """Boxes within the pieces on which a basis is polynomial.

    Attributes:
        basis: The basis.
        index: Where each patch lies, shape (d, n): piece times 2 ** level, plus its position in the piece.
        level: How often each was halved, shape (n,).
    """

    basis: TensorBasis
    index: Array
    level: Array

    @classmethod
    def covering(cls, basis: TensorBasis) -> "Patches":
        """The pieces themselves."""
        index = np.indices([len(pieces(axis)) - 1 for axis in basis.axes]).reshape(basis.dim, -1)
        return cls(basis, index, np.zeros(index.shape[1], dtype=np.intp))

    def __len__(self) -> int:
        return len(self.level)

    @property
    def coefficient_count(self) -> int:
        """The number of Bernstein coefficients of the gradient on one patch."""
        return self.basis.dim**2 * math.prod(axis.degree + 1 for axis in self.basis.axes)

    def select(self, chosen: Array | slice) -> "Patches":
        """Some of the patches."""
        return Patches(self.basis, self.index[:, chosen], self.level[chosen])

    def join(self, other: "Patches") -> "Patches":
        """These patches, then the others."""
        return Patches(self.basis, np.hstack([self.index, other.index]), np.hstack([self.level, other.level]))

    def split(self) -> "Patches":
        """The 2 ** d halves of each patch."""
        dim = self.basis.dim
        index = 2 * self.index[:, :, None] + np.indices([2] * dim).reshape(dim, 1, -1)
        return Patches(self.basis, index.reshape(dim, -1), np.repeat(self.level + 1, 2**dim))

    def gradients(self, coefficients: Array, part: slice) -> Iterator[tuple[Array, Array]]:
        """I + grad u on the patches of `part`, in blocks. A patch gets the same numbers in any part.

        Yields:
            Bernstein coefficients F[column, row, patch, k_1, ..., k_d], and for each column and patch, shape
            (d, n), a bound on how far the polynomials with these coefficients are from the true entries.
        """
        axes, dim = self.basis.axes, self.basis.dim
        sizes = [axis.degree + 1 for axis in axes]
        tables = [_Intervals.of(axis, index, self.level) for axis, index in zip(axes, self.index, strict=True)]
        windows = np.moveaxis(sliding_window_view(coefficients, sizes, tuple(range(dim))), dim, -1)  # type: ignore[call-overload]
        mine = np.arange(len(self))[part]
        for block in blocks(len(mine), 1 + _BLOCK // self.coefficient_count):
            rows = [(table, table.row[mine[block]]) for table in tables]
            local = windows[tuple(table.first[row] for table, row in rows)]
            magnitudes = np.abs(local)
            gradient, error = np.empty((dim, dim, len(local), *sizes)), np.empty((dim, len(local)))
            for column in range(dim):
                factors = [(table, (int(k == column), row)) for k, (table, row) in enumerate(rows)]
                gradient[column] = contract(local, [t.matrices[at] for t, at in factors]).swapaxes(0, 1)
                gradient[column, column] += 1
                size = contract(magnitudes, [t.sizes[at] for t, at in factors]).reshape(-1, dim).sum(axis=1)
                error[column] = (1 + size) * np.expm1(sum(t.errors[at] for t, at in factors))
            yield gradient, error


def contract(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply matrices (n or 1, p_k, q_k) to `values` (n, p_1, ..., p_d, *rest), giving (n, *rest, q_1, ..., q_d).

    Each of the n is a product of its own, so its rounding does not depend on which others come with it.
    """
    count, rest = len(values), values.shape[1 + len(matrices) :]
    for matrix in matrices:
        values = values.reshape(count, matrix.shape[-2], -1).swapaxes(1, 2) @ matrix
    return values.reshape(count, *rest, *[matrix.shape[-1] for matrix in matrices])


def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the greatest along the last axis. NumPy reduces short rows slowly, so those become columns."""
    if values.shape[-1] > 64:
        return values.min(axis=-1), values.max(axis=-1)
    columns = np.ascontiguousarray(np.moveaxis(values, -1, 0))
    return columns.min(axis=0), columns.max(axis=0)


@dataclass(frozen=True)
class _Intervals:
    """The functions of an axis on the distinct intervals of some patches.

    The last three arrays begin with the axes (derivative 0 or 1, interval).
    """

    row: Array  # the interval of each patch
    first: Array  # the first function that lives on each interval
    matrices: Array  # Bernstein coefficients, (function, k)
    sizes: Array  # a bound on each function and its coefficients, (function, 1)
    errors: Array  # a bound on the error of the Bernstein forms, relative to those sizes

    @classmethod
    def of(cls, axis: Axis, index: Array, level: Array) -> "_Intervals":
        _, distinct, row = np.unique(index * 64 + level, return_index=True, return_inverse=True)
        piece, position = np.divmod(index[distinct], 2 ** level[distinct])
        ends, degree = pieces(axis), axis.degree
        start, width = ends[piece, None], np.diff(ends)[piece, None]
        position, parts = position[:, None], 2.0 ** level[distinct, None]
        nodes, u, singular, vt = _collocation(degree)

        def tabulate(t: Array) -> Array:
            return np.array([axis.local(t.ravel(), k)[1].reshape(*t.shape, -1) for k in (0, 1)])

        t = start + width * (position + nodes) / parts
        values = tabulate(t)
        matrices = vt.T @ (u.T @ values / singular[:, None])
        # The fit is judged where the points really are after rounding. Its error is a polynomial of this degree,
        # so nowhere on the interval does it exceed the residual by more than the Lebesgue constant.
        residual = bernstein.basis(degree, (t - start) / width * parts - position) @ matrices - values
        sizes = np.maximum(np.abs(matrices).max(axis=2), np.abs(tabulate(start + width * nodes)).max(axis=2))
        rounding = 8 * np.finfo(float).eps * (degree + 1) ** 2
        errors = bernstein.lebesgue(degree) * ((np.abs(residual).max(axis=2) / sizes).max(axis=2) + rounding)
        first = axis.local((start + width / 2).ravel(), 0)[0]
        return cls(row, first, np.ascontiguousarray(matrices.swapaxes(2, 3)), sizes[..., None], errors)


def pieces(axis: Axis) -> Array:
    """The ends of the intervals on which the functions of an axis are polynomials."""
    return np.asarray(axis.breaks if isinstance(axis, SplineAxis) else axis.breaks[[0, -1]], dtype=float)


@functools.cache
def _collocation(degree: int) -> tuple[Array, Array, Array, Array]:
    """Chebyshev points inside (0, 1), and the truncated singular value decomposition of the basis there."""
    nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    u, singular, vt = np.linalg.svd(bernstein.basis(degree, nodes))
    keep = singular > _CUTOFF
    return nodes, u[:, keep], singular[keep], vt[keep]
