"""Objectives, and how they add and scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import ufl

from dolfinx_grr.arrays import positive

if TYPE_CHECKING:
    from dolfinx_grr.objectives.domains import Domain

# Where a term is integrated: on the box mesh, on the user's mesh, or on a weighted sample of its cells.
type Place = Literal["box", "mesh", "sample"]


class Objective(ABC):
    """What makes one map better than another. Objectives add, and scale by positive numbers."""

    @property
    @abstractmethod
    def terms(self) -> tuple[tuple[float, "Term"], ...]:
        """The terms with their weights."""

    def __add__(self, other: "Objective") -> "Objective":
        return _Sum(self.terms + other.terms) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: Any) -> "Objective":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # `sum` starts from 0

    def __mul__(self, factor: float) -> "Objective":
        if not isinstance(factor, Real):
            return NotImplemented
        scale = positive(factor, "the weight of an objective")
        return _Sum(tuple((scale * weight, term) for weight, term in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Objective":
        return self * (1 / positive(divisor, "the divisor of an objective"))


@dataclass(frozen=True, repr=False)
class _Sum(Objective):
    parts: tuple[tuple[float, "Term"], ...]

    @property
    def terms(self) -> tuple[tuple[float, "Term"], ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(repr(term) if weight == 1 else f"{weight:g} * {term!r}" for weight, term in self.parts)


class Term(Objective):
    """One UFL functional of the displacement."""

    # A barrier is negligible near the identity, so it has no say in the preconditioner that is set up once.
    is_barrier = False
    # A convex term has one minimizer, so continuation cannot find a better one.
    is_convex = False

    @property
    def terms(self) -> tuple[tuple[float, "Term"], ...]:
        return ((1.0, self),)

    @property
    def place(self) -> Place:
        return "box"

    @abstractmethod
    def _form(self, domain: "Domain") -> ufl.Form:
        """The functional of `domain.u`."""

    def _metric(self, domain: "Domain", form: ufl.Form, v: Any, w: Any) -> ufl.Form:
        """The bilinear form in (v, w) that stands for the second derivative of `form`."""
        return ufl.derivative(ufl.derivative(form, domain.u, v), domain.u, w)
