"""Tensor products of 1D bases."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.spaces.axes import Axis, SplineAxis
from dolfinx_grr.spaces.bending import Bending
from dolfinx_grr.spaces.spline_points import SplinePoints, product_stencil

type Matrix = Any  # a NumPy array or a SciPy sparse array

# Entries of a block's table: small enough to stay in cache.
_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """Scalar functions on a box. A displacement is an array of coefficients of shape (*shape, d)."""

    axes: tuple[Axis, ...]

    @property
    def dim(self) -> int:
        return len(self.axes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def box(self) -> Box:
        return Box([axis.breaks[0] for axis in self.axes], [axis.breaks[-1] for axis in self.axes])

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.axes[0], SplineAxis)

    @cached_property
    def splines(self) -> list[SplineAxis]:
        """The axes of a sparse basis."""
        return [axis for axis in self.axes if isinstance(axis, SplineAxis)]

    def affine(self, matrix: Array, shift: Array) -> Array:
        """The coefficients of the field x -> matrix @ x + shift."""
        coefficients = reduce(np.multiply.outer, [axis.one for axis in self.axes])[..., None] * shift
        for k in range(self.dim):
            factors = [axis.identity if j == k else axis.one for j, axis in enumerate(self.axes)]
            coefficients = coefficients + reduce(np.multiply.outer, factors)[..., None] * matrix[:, k]
        return coefficients

    def closed_faces(self, coefficients: Array) -> Array:
        """Which faces (axis, lower or upper) the displacement does not push through."""
        return np.array([[not coefficients[..., k].take(end, k).any() for end in (0, -1)] for k in range(self.dim)])

    def factors(self, points: Array, along: int | None, closed: Array | None) -> list[tuple[Array, Array]]:
        """The 1D tables. Past a closed face the functions go on unchanged, past any other along their tangent."""
        factors = []
        for k, axis in enumerate(self.axes):
            t = np.clip(points[:, k], axis.breaks[0], axis.breaks[-1])
            first, values = axis.local(t, int(along == k))
            if (outside := np.flatnonzero(t != points[:, k])).size:
                beyond = points[outside, k] - t[outside]
                slope = np.zeros(len(outside)) if closed is None else ~closed[k][(beyond > 0).astype(int)]
                if along == k:
                    # Rounding puts nodes of a wall a hair outside; they must keep the gradient of the inside.
                    hair = np.abs(beyond) <= 1e-9 * (axis.breaks[-1] - axis.breaks[0])
                    values[outside] *= np.maximum(slope, hair)[:, None]
                elif slope.any():
                    values[outside] += (slope * beyond)[:, None] * axis.local(t[outside], 1)[1]
            factors.append((first, values))
        return factors

    def _table(self, factors: list[tuple[Array, Array]]) -> Matrix:
        count, values = len(factors[0][0]), factors[0][1]
        for _, factor in factors[1:]:
            values = np.einsum("ni,nj->nij", values, factor).reshape(count, values.shape[1] * factor.shape[1])
        if not self.is_sparse:
            return values
        start = np.ravel_multi_index([first for first, _ in factors], self.shape).astype(np.int32)
        columns = start[:, None] + self._stencil
        rows = np.arange(count + 1, dtype=np.int32) * len(self._stencil)
        return sparse.csr_array((values.ravel(), columns.ravel(), rows), shape=(count, self.size))

    @cached_property
    def _stencil(self) -> Array:
        offsets = np.indices([axis.degree + 1 for axis in self.axes]).reshape(self.dim, -1)
        return np.asarray(np.ravel_multi_index(tuple(offsets), self.shape), np.int32)

    def tabulate(self, points: Array, along: int | None = None) -> Matrix:
        """All functions, or their derivatives `along` an axis, at (n, d) points: (n, size), sparse for splines."""
        return self._table(self.factors(points, along, None))

    def evaluate(self, coefficients: Array, points: Array, along: int | None = None) -> Array:
        """A displacement, or its derivative `along` an axis, at (n, d) points."""
        closed, result = self.closed_faces(coefficients), np.empty((len(points), self.dim))
        width = 4 * self.dim if self.is_sparse else self.size // self.shape[0] * self.dim
        for block in blocks(len(points), max(256, _BLOCK_ENTRIES // width)):
            if self.is_sparse:
                result[block] = SplinePoints(self.splines, points[block], along, closed).evaluate(coefficients)
                continue
            factors = self.factors(points[block], along, closed)
            partial = factors[0][1] @ coefficients.reshape(self.shape[0], -1)
            for _, values in factors[1:]:
                partial = np.einsum("ni,nij->nj", values, partial.reshape(*values.shape, -1))
            result[block] = partial
        return result

    @cached_property
    def _grams(self) -> list[list[Array]]:
        return [[axis.gram(k) for k in range(3)] for axis in self.axes]

    @cached_property
    def bending(self) -> Bending:
        """`apply_gram` of order 2 on one displacement, for splines."""
        return Bending(self.splines, self._grams)

    def _derivatives(self, orders: Sequence[int]) -> Iterator[tuple[tuple[int, ...], float]]:
        """The partial derivatives of these total orders, and how often each occurs in a seminorm."""
        for powers in itertools.product(range(max(orders) + 1), repeat=self.dim):
            if sum(powers) in orders:
                yield powers, math.factorial(sum(powers)) / math.prod(map(math.factorial, powers))

    def apply_gram(self, columns: Array, orders: Sequence[int]) -> Array:
        """`gram(orders)` on each component of some displacements, axis by axis: in 3D that matrix is huge."""
        # Each product takes the first axis and leaves it last. `sums[m]` holds the derivatives of order m so far.
        sums = {0: columns}
        for k, size in enumerate(self.shape):
            done, sums = sums, {}
            for (order, values), power in itertools.product(done.items(), range(max(orders) + 1)):
                if order + power in orders or (k < self.dim - 1 and order + power <= max(orders)):
                    term = values.reshape(size, -1).T @ (math.comb(order + power, power) * self._grams[k][power])
                    sums[order + power] = sums.get(order + power, 0) + term
        return np.sum([sums[order] for order in orders], axis=0).reshape(-1, self.size).T.reshape(columns.shape)

    def gram_stencil(self, orders: Sequence[int], factor: float = 1.0) -> Array:
        """`factor` times `gram(orders)` of splines, as a stencil."""
        terms = [
            [self._grams[k][power] * (factor * repeats if k == 0 else 1) for k, power in enumerate(powers)]
            for powers, repeats in self._derivatives(orders)
        ]
        return product_stencil(self.splines, terms)

    def gram(self, orders: Sequence[int]) -> Matrix:
        """The Gram matrix of the sum of the H^k seminorms over the box, for k in `orders`, up to 2."""
        bands = [
            np.nonzero(np.abs(np.subtract.outer(*[np.arange(axis.size)] * 2)) <= axis.degree) for axis in self.axes
        ]
        data = np.zeros([len(rows) for rows, _ in bands])
        for powers, repeats in self._derivatives(orders):
            factors = [gram[k][band] for gram, k, band in zip(self._grams, powers, bands, strict=True)]
            data += reduce(np.multiply.outer, factors[1:], repeats * factors[0])
        strides = np.cumprod((*self.shape[1:], 1)[::-1])[::-1]
        rows, columns = (
            reduce(
                np.add.outer, [(band[side] * step).astype(np.int32) for band, step in zip(bands, strides, strict=True)]
            )
            for side in (0, 1)
        )
        matrix = sparse.coo_array((data.ravel(), (rows.ravel(), columns.ravel())), shape=(self.size, self.size))
        return matrix.tocsr() if self.is_sparse else matrix.toarray()

    def interpolate(self, displacement: Callable[[Array], Array]) -> Array:
        """The coefficients of the spline that agrees with a displacement at the Greville points."""
        grid = np.stack(np.meshgrid(*(axis.identity for axis in self.axes), indexing="ij"), axis=-1)
        values = displacement(grid.reshape(-1, self.dim)).reshape(grid.shape)
        for k, axis in enumerate(self.axes):
            values = np.moveaxis(np.tensordot(np.linalg.inv(axis.matrix(axis.identity)), values, (1, k)), 0, k)
        return values

    def transfer(self, coarse: "TensorBasis", coefficients: Array) -> Array:
        """Write a displacement of a coarser spline basis in this one."""
        for k, (mine, theirs) in enumerate(zip(self.axes, coarse.axes, strict=True)):
            assert isinstance(mine, SplineAxis) and isinstance(theirs, SplineAxis)
            coefficients = np.moveaxis(np.tensordot(mine.transfer(theirs), coefficients, (1, k)), 0, k)
        return coefficients
