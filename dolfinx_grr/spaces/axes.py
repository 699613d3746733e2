"""Bases of functions of one variable.

In both kinds the first function alone is non-zero at the lower end and the last alone at the upper end,
so a boundary condition is a matter of leaving functions out.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from dolfinx_grr.arrays import Array

_gauss = cache(legendre.leggauss)


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """A 1D basis on the interval that `breaks`, the coordinates of the box mesh, cut into cells."""

    breaks: Array
    degree: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @property
    @abstractmethod
    def identity(self) -> Array:
        """The coefficients of the function t."""

    @property
    @abstractmethod
    def one(self) -> Array:
        """The coefficients of the function 1."""

    @abstractmethod
    def local(self, t: Array, derivative: int = 0) -> tuple[Array, Array]:
        """At each t of the interval: the first function that lives there (n,), and the values (n, degree + 1)."""

    def matrix(self, t: Array, derivative: int = 0) -> Array:
        """The values of all functions, shape (n, size)."""
        first, values = self.local(t, derivative)
        table = np.zeros((len(t), self.size))
        np.put_along_axis(table, first[:, None] + np.arange(self.degree + 1), values, axis=1)
        return table

    def gram(self, derivative: int) -> Array:
        """The exact integrals of the products of two functions' derivatives."""
        nodes, weights = _gauss(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        table = self.matrix((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return table.T @ ((half * weights).reshape(-1, 1) * table)


class SplineAxis(Axis):
    """B-splines with simple knots at the inner breaks."""

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + self.degree

    @cached_property
    def knots(self) -> Array:
        """The breaks, with both ends repeated."""
        return np.pad(self.breaks, self.degree, mode="edge")

    @cached_property
    def identity(self) -> Array:
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), mode="valid")

    @property
    def one(self) -> Array:
        return np.ones(self.size)

    @cached_property
    def powers(self) -> Array:
        """Cox and de Boor's recursion in each cell's own coordinate s in [0, 1]: (cell, power of s, function)."""
        p, left, width = self.degree, self.breaks[:-1], np.diff(self.breaks)
        span = np.arange(len(left)) + p
        table = np.zeros((len(left), p + 1, p + 1))
        table[:, 0, 0] = 1
        for degree in range(1, p + 1):
            previous, table = table, np.zeros_like(table)
            for j in range(degree):
                start, stop = self.knots[span - degree + 1 + j], self.knots[span + 1 + j]
                rising = previous[:, :, j] * ((left - start) / (stop - start))[:, None]
                rising[:, 1:] += previous[:, :-1, j] * (width / (stop - start))[:, None]
                table[:, :, j] += previous[:, :, j] - rising
                table[:, :, j + 1] += rising
        return table

    def cell(self, t: Array) -> Array:
        """The cell that holds each t; the nearest one outside the interval."""
        return np.searchsorted(self.breaks[1:-1], t, side="right")

    def local(self, t: Array, derivative: int = 0) -> tuple[Array, Array]:
        cell, width, table = self.cell(t), np.diff(self.breaks), self.powers
        for _ in range(derivative):
            table = table[:, 1:] * np.arange(1, table.shape[1])[:, None] / width[:, None, None]
        s = (t - self.breaks[cell]) / width[cell]
        powers = np.ones((table.shape[1], len(t)))
        for k in range(1, len(powers)):
            np.multiply(powers[k - 1], s, out=powers[k])
        return cell, np.einsum("kn,nkj->nj", powers, table.take(cell, axis=0))

    def transfer(self, coarse: "SplineAxis") -> Array:
        """The matrix that writes a spline of `coarse` in this basis; exact if our breaks include theirs."""
        return np.linalg.solve(self.matrix(self.identity), coarse.matrix(self.identity))


class PolynomialAxis(Axis):
    """Lobatto polynomials: the two linear hats at the ends, and integrated Legendre polynomials between them."""

    @property
    def size(self) -> int:
        return self.degree + 1

    @property
    def identity(self) -> Array:
        return np.r_[self.breaks[0], np.zeros(self.degree - 1), self.breaks[-1]]

    @property
    def one(self) -> Array:
        return np.r_[1.0, np.zeros(self.degree - 1), 1.0]

    @cached_property
    def legendre(self) -> Array:
        """Column j holds the Legendre coefficients of function j on [-1, 1]."""
        table = np.zeros((self.size, self.size))
        table[:2, 0], table[:2, -1] = (0.5, -0.5), (0.5, 0.5)
        k = np.arange(2, self.size)
        table[k, k - 1] = 1 / np.sqrt(4 * k - 2)
        table[k - 2, k - 1] = -table[k, k - 1]
        return table

    def local(self, t: Array, derivative: int = 0) -> tuple[Array, Array]:
        scale = 2 / (self.breaks[-1] - self.breaks[0])
        table = legendre.legder(self.legendre, derivative, scl=scale)
        values = legendre.legvander((t - self.breaks[0]) * scale - 1, len(table) - 1) @ table
        return np.zeros(len(t), np.intp), values
