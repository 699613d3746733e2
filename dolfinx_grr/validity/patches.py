"""The gradient of a map in Bernstein form, on the cells of its box and on their halves, quarters and so on.

Every patch is converted afresh from the map's coefficients. Converting a polynomial of high degree once and then
subdividing would lose everything: on the whole box its Bernstein coefficients dwarf its values.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.vectors import doubles, ratio
from dolfinx_grr.spaces.axes import Axis, SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.validity import bernstein
from dolfinx_grr.validity.products import contract

# Coefficients converted at a time, so that temporaries stay in cache.
_BLOCK = 1 << 16
# Directions of the collocation matrix weaker than this hold only magnified rounding (from degree 27 on).
_CUTOFF = 1e-8
# Rounding puts the nodes of a wall this far outside the box, relative to its sides. They count as on its face.
_ON_FACE = 1e-9


@dataclass(frozen=True, eq=False)
class _Line:
    """An axis, continued beyond its interval as `TensorBasis.evaluate` continues it.

    Attributes:
        ends: Those of the pieces on which its functions are polynomials.
        closed: Whether they go on unchanged past the lower and the upper end, and not along their tangents.
    """

    axis: Axis
    ends: Array
    closed: Array

    def at(self, index: Array, level: Array) -> Array:
        """Where patches begin. A point that two patches share comes out the same from both."""
        piece = np.minimum(index >> level, len(self.ends) - 2)
        fraction = (index - (piece << level)) / 2.0**level
        return self.ends[piece] * (1 - fraction) + self.ends[piece + 1] * fraction

    def tabulate(self, t: Array) -> Array:
        """Values and derivatives of the functions that live at `t`, shape (2, *t.shape, degree + 1)."""
        nearest = np.clip(t.ravel(), self.axis.breaks[0], self.axis.breaks[-1])
        beyond = t.ravel() - nearest
        values, slopes = (self.axis.local(nearest, k)[1] for k in (0, 1))
        slopes[(beyond != 0) & self.closed[(beyond > 0).astype(int)]] = 0
        return np.array([values + beyond[:, None] * slopes, slopes]).reshape(2, *t.shape, self.axis.degree + 1)


@dataclass(frozen=True, eq=False)
class Patches:
    """Boxes within the pieces on which a basis is polynomial.

    Attributes:
        basis: The basis.
        lines: Its axes, with their pieces.
        index: Where each patch lies, shape (d, n): piece times 2 ** level, plus its position in the piece.
        level: How often each was halved along each axis, shape (d, n).
    """

    basis: TensorBasis
    lines: tuple[_Line, ...]
    index: Array
    level: Array

    @classmethod
    def covering(cls, basis: TensorBasis, coefficients: Array, lower: Array, upper: Array) -> "Patches":
        """The pieces that reach into the box from `lower` to `upper`, with more where that exceeds the basis's own."""
        lines, ranges = [], []
        slack = _ON_FACE * np.subtract(basis.box.upper, basis.box.lower)
        for k, (axis, closed) in enumerate(zip(basis.axes, basis.closed_faces(coefficients), strict=True)):
            ends = np.asarray(axis.breaks if isinstance(axis, SplineAxis) else axis.breaks[[0, -1]], dtype=float)
            before, after = int(lower[k] < ends[0] - slack[k]), int(upper[k] > ends[-1] + slack[k])
            ends = np.r_[[lower[k]] * before, ends, [upper[k]] * after]
            lines.append(_Line(axis, ends, closed))
            ranges.append(np.flatnonzero((ends[1:] >= lower[k]) & (ends[:-1] <= upper[k])))
        index = np.array(np.meshgrid(*ranges, indexing="ij")).reshape(basis.dim, -1)
        return cls(basis, tuple(lines), index, np.zeros_like(index))

    def around(self, points: Array, level: int) -> "Patches":
        """A patch of this level around each of the points (n, d)."""
        index = np.empty(points.T.shape, np.intp)
        for row, line, t in zip(index, self.lines, points.T, strict=True):
            count = len(line.ends) - 1
            row[:] = np.minimum(np.interp(t, line.ends, np.arange(count + 1)) * 2**level, (count << level) - 1)
        return replace(self, index=index, level=np.full_like(index, level))

    def __len__(self) -> int:
        return self.level.shape[1]

    @property
    def coefficient_count(self) -> int:
        """The number of Bernstein coefficients of the gradient on one patch."""
        return self.basis.dim**2 * math.prod(axis.degree + 1 for axis in self.basis.axes)

    def corners(self) -> tuple[Array, Array]:
        """The lower and the upper corner of each patch, shapes (d, n)."""
        rows = zip(self.lines, self.index, self.level, strict=True)
        lower, upper = np.stack([line.at(index + np.arange(2)[:, None], level) for line, index, level in rows], axis=1)
        return lower, upper

    def select(self, chosen: Array | slice) -> "Patches":
        """Some of the patches."""
        return replace(self, index=self.index[:, chosen], level=self.level[:, chosen])

    def join(self, other: "Patches") -> "Patches":
        """These patches, then the others."""
        return replace(self, index=np.hstack([self.index, other.index]), level=np.hstack([self.level, other.level]))

    def split(self, axes: Array | None = None) -> tuple["Patches", Array]:
        """The parts of the patches when halved along `axes` (d, n), by default all; and the parent of each part."""
        dim = self.basis.dim
        axes = np.ones(self.index.shape, bool) if axes is None else axes
        steps = np.indices([2] * dim).reshape(dim, -1)
        parents, part = np.nonzero((steps[:, None] <= axes[:, :, None]).all(axis=0))
        index, level = (self.index << axes)[:, parents] + steps[:, part], (self.level + axes)[:, parents]
        return replace(self, index=index, level=level), parents

    def gradients(self, coefficients: Array, correction: Correction | None) -> Iterator[tuple[Array, Array]]:
        """∇Φ on the patches, in blocks. A patch gets the same numbers whichever others come with it.

        A correction adds the middle of its range to the coefficients, and the rest to the error.

        Yields:
            Bernstein coefficients F[column, row, patch, k_1, ..., k_d], and for each column and patch, shape
            (d, n), a bound on how far the polynomials with these coefficients are from the true entries.
        """
        if len(self) == 0:
            return
        axes, dim = self.basis.axes, self.basis.dim
        sizes = [axis.degree + 1 for axis in axes]
        tables = [_Intervals.of(*row) for row in zip(self.lines, self.index, self.level, strict=True)]
        windows = np.moveaxis(sliding_window_view(coefficients, sizes, tuple(range(dim))), dim, -1)  # type: ignore[call-overload]
        if correction is not None:
            low, high = correction.bounds.on(*(corner.T for corner in self.corners()))
        for block in blocks(len(self), 1 + _BLOCK // self.coefficient_count):
            rows = [(table, table.row[block]) for table in tables]
            local = doubles(windows[tuple(table.first[row] for table, row in rows)])
            magnitudes = np.abs(local)
            gradient, error = np.empty((dim, dim, len(local), *sizes)), np.empty((dim, len(local)))
            for column in range(dim):
                factors = [(table, (int(k == column), row)) for k, (table, row) in enumerate(rows)]
                gradient[column] = contract(local, [t.matrices[at] for t, at in factors]).swapaxes(0, 1)
                gradient[column, column] += 1
                size = contract(magnitudes, [t.sizes[at] for t, at in factors]).reshape(-1, dim).sum(axis=1)
                error[column] = (1 + size) * np.expm1(sum(t.errors[at] for t, at in factors))
            if correction is not None:
                gradient += ((low + high)[..., block] / 2).reshape(dim, dim, -1, *[1] * dim)
                error += (high - low)[..., block].max(axis=1) / 2
            yield gradient, error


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
    def of(cls, line: _Line, index: Array, level: Array) -> "_Intervals":
        _, distinct, row = np.unique(index * 64 + level, return_index=True, return_inverse=True)
        piece, position = np.divmod(index[distinct], 2 ** level[distinct])
        axis, ends, degree = line.axis, line.ends, line.axis.degree
        start, width = ends[piece, None], np.diff(ends)[piece, None]
        position, parts = position[:, None], 2.0 ** level[distinct, None]
        nodes, u, singular, vt = _collocation(degree)

        t = start + width * (position + nodes) / parts
        values = line.tabulate(t)
        matrices = vt.T @ (u.T @ values / singular[:, None])
        # The fit is judged where the points really are after rounding. Its error is a polynomial of this degree,
        # so nowhere on the interval does it exceed the residual by more than the Lebesgue constant.
        residual = bernstein.basis(degree, (t - start) / width * parts - position) @ matrices - values
        sizes = np.maximum(np.abs(matrices).max(axis=2), np.abs(line.tabulate(start + width * nodes)).max(axis=2))
        rounding = 8 * np.finfo(float).eps * (degree + 1) ** 2
        errors = bernstein.lebesgue(degree) * (ratio(np.abs(residual).max(axis=2), sizes).max(axis=2) + rounding)
        first = axis.local((start + width / 2).ravel(), 0)[0]
        return cls(row, first, np.ascontiguousarray(matrices.swapaxes(2, 3)), sizes[..., None], errors)


@functools.cache
def _collocation(degree: int) -> tuple[Array, Array, Array, Array]:
    """Chebyshev points inside (0, 1), and the truncated singular value decomposition of the basis there."""
    nodes = bernstein.chebyshev(degree)
    u, singular, vt = np.linalg.svd(bernstein.basis(degree, nodes))
    keep = singular > _CUTOFF
    return nodes, u[:, keep], singular[keep], vt[keep]
