"""Global polynomials, and their gradients."""

from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.memory import require_memory
from dolfinx_grr.spaces.axes import PolynomialAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import BoundaryKind, Space, embedding_along, held_components


def _polynomial_basis(box: Box, degree: int) -> TensorBasis:
    unknowns = box.dim * (degree + 1) ** box.dim
    require_memory(8 * 6 * unknowns**2, f"polynomials of degree {degree} in {box.dim}D", "use a SplineSpace")
    # Polynomials vary fastest near the faces, so the box mesh that interpolates them is finer there.
    cells = max(2, degree if box.dim == 2 else (degree + 1) // 2)
    graded = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
    ends = zip(box.lower, box.upper, strict=True)
    return TensorBasis(tuple(PolynomialAxis(low * (1 - graded) + high * graded, degree) for low, high in ends))


class PolynomialSpace(Space):
    """Displacements whose components are polynomials of `degree` in each coordinate.

    `boundary` is "free"; "slip", which keeps each face of the box in its plane; or "fixed".
    """

    def __init__(self, box: Box, degree: int, boundary: BoundaryKind = "free") -> None:
        basis = _polynomial_basis(box, whole_number(degree, "the degree", 1))
        super().__init__(basis, embedding_along(basis, ~held_components(basis, boundary)))


class PotentialSpace(Space):
    """Displacements ∇φ, with φ a polynomial of `degree` in each coordinate. `boundary` is as in PolynomialSpace."""

    def __init__(self, box: Box, degree: int, boundary: BoundaryKind = "free") -> None:
        basis = _polynomial_basis(box, whole_number(degree, "the degree of a potential", 2))
        held = held_components(basis, boundary)
        factors = [_potentials(axis, boundary) for axis in basis.axes if isinstance(axis, PolynomialAxis)]
        components = [
            reduce(np.kron, [slopes if j == k else values for j, (values, slopes) in enumerate(factors)])
            for k in range(box.dim)
        ]
        embedding = np.stack(components, axis=1).reshape(held.size, -1)
        embedding[held.ravel()] = 0
        super().__init__(basis, sparse.csr_array(embedding[:, embedding.any(axis=0)]))


def _potentials(axis: PolynomialAxis, boundary: str) -> tuple[Array, Array]:
    """The coefficients of the admissible 1D potentials and of their derivatives, one in each column."""
    n, unit = axis.degree, np.eye(axis.size)
    # The derivative has degree n - 1. It vanishes at the ends unless they are free, and from the cubic bubble on
    # its integral vanishes too, so that a fixed potential is zero at both ends.
    slopes = unit[:, {"free": [*range(n - 1), n], "slip": [*range(1, n - 1)], "fixed": [*range(2, n - 1)]}[boundary]]
    integrals = legendre.legint(axis.legendre @ slopes, lbnd=-1, scl=np.ptp(axis.breaks) / 2)[: axis.size]
    values = np.linalg.solve(axis.legendre, integrals.reshape(axis.size, -1))
    values[np.abs(values) < 1e-14 * np.ptp(axis.breaks)] = 0
    if boundary == "fixed":
        return values, slopes
    return np.c_[axis.one, values], np.c_[np.zeros(axis.size), slopes]
