"""Objectives that keep a map from folding: means of exp(z), where z turns positive as a fold comes near."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import ufl
from ufl import Identity, conditional, derivative, det, dev, exp, grad, gt, inner, max_value, min_value, sqrt, sym

from dolfinx_grr.arrays import positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.domains import Domain
from dolfinx_grr.objectives.objective import Place, Term

# Past this distortion, q goes on along its tangent: finite, and still rising, through a flat cell to an inverted one.
LARGEST_DISTORTION = 400.0
# The edges of the regular triangle and tetrahedron, as columns.
_REGULAR = {2: [[1, 1 / 2], [0, 3**0.5 / 2]], 3: [[1, 1 / 2, 1 / 2], [0, 3**0.5 / 2, 12**-0.5], [0, 0, (2 / 3) ** 0.5]]}


@dataclass(frozen=True)
class Barrier(Term):
    """Past z = `cap`, exp(z) goes on as its Taylor parabola, so that no trial step meets an infinity.

    A low cap makes a barrier soft: a large distortion that the target needs stays affordable.
    """

    is_barrier = True
    cap: float = field(default=12.0, kw_only=True)

    def __post_init__(self) -> None:
        positive(self.cap, "cap")

    @abstractmethod
    def _exponent(self, domain: Domain) -> Any:
        """z, as a UFL expression in `domain.u`."""

    def _form(self, domain: Domain) -> ufl.Form:
        z, cap = self._exponent(domain), domain.constant(self.cap)
        beyond = max_value(z - cap, 0)
        return domain.mean(exp(min_value(z, cap)) * (1 + beyond + beyond**2 / 2))

    def _metric(self, domain: Domain, form: ufl.Form, v: Any, w: Any) -> ufl.Form:
        """Gauss-Newton: never indefinite."""
        z, cap = self._exponent(domain), domain.constant(self.cap)
        slopes = derivative(z, domain.u, v) * derivative(z, domain.u, w)
        bend = (1 + max_value(z - cap, 0)) * self._convex_part(domain, v, w)
        return domain.mean(exp(min_value(z, cap)) * (slopes + bend))

    def _convex_part(self, domain: Domain, v: Any, w: Any) -> Any:
        """A stand-in for z''(v, w) that is never negative."""
        return 0


@dataclass(frozen=True)
class ExpJacobian(Barrier):
    """The mean over the box of exp((ε - J) / (0.025 ε)), which keeps J = det ∇Φ from falling far below ε."""

    epsilon: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.epsilon, "epsilon")

    def _exponent(self, domain: Domain) -> Any:
        epsilon = domain.constant(self.epsilon)
        return (epsilon - det(Identity(domain.dim) + grad(domain.u))) / (0.025 * epsilon)


@dataclass(frozen=True)
class ExpMesh(Barrier):
    """The mean over the mesh of exp(q - κ), which keeps the distortion q of each cell from rising far above κ.

    q = (|F|² / (d det F^(2/d)))² is 1 if F is a similarity. F takes the `reference` cell to the moved one: the
    "undeformed" cell, so that boundary layers may stay as they are, or the "equilateral" one.
    """

    kappa: float = 10.0
    reference: Literal["undeformed", "equilateral"] = "undeformed"

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.kappa, "kappa")
        if self.reference not in ("undeformed", "equilateral"):
            raise InputError(f'reference must be "undeformed" or "equilateral", not {self.reference!r}')

    @property
    def place(self) -> Place:
        return "sample"

    def _exponent(self, domain: Domain) -> Any:
        return self._distortion(domain) - domain.constant(self.kappa)

    def _distortion(self, domain: Domain) -> Any:
        d, F = domain.dim, self._from_reference(domain, Identity(domain.dim) + grad(domain.u))
        size = inner(F, F) / d
        shape = det(F) / (size if d == 2 else size * sqrt(size))  # 1 for a similarity, negative when inverted
        floor = LARGEST_DISTORTION ** (-d / 4)
        tangent = LARGEST_DISTORTION * (1 - 4 / d * (shape / floor - 1))
        return conditional(gt(shape, floor), max_value(shape, floor) ** (-4 / d), tangent)

    def _convex_part(self, domain: Domain, v: Any, w: Any) -> Any:
        """Exact at a similarity, where z' vanishes and Gauss-Newton alone would give no stiffness."""
        d, F = domain.dim, self._from_reference(domain, Identity(domain.dim) + grad(domain.u))
        shear_v, shear_w = (dev(sym(self._from_reference(domain, grad(f)) * F.T)) for f in (v, w))
        return 8 * d * self._distortion(domain) * inner(shear_v, shear_w) / inner(F, F) ** 2

    def _from_reference(self, domain: Domain, gradient: Any) -> Any:
        if self.reference == "undeformed":
            return gradient
        d, cell = domain.dim, ufl.Jacobian(domain.mesh)
        regular = np.array(_REGULAR[d]) if domain.simplex else np.eye(d)
        mirror = ufl.diag(ufl.as_vector([ufl.sign(det(cell)), *[1] * (d - 1)]))
        return gradient * cell * ufl.as_matrix(np.linalg.inv(regular).tolist()) * mirror
