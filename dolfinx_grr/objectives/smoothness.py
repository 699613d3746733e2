"""Objectives that keep a map smooth: the H² seminorm, strain energies, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import ufl
from ufl import Identity, conditional, det, div, grad, gt, inner, ln, max_value, sym

from dolfinx_grr.arrays import positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.domains import Domain
from dolfinx_grr.objectives.objective import Place, Term

# Below this Jacobian the logarithm goes on as its Taylor parabola, so that no trial step meets an infinity.
_LEAST_JACOBIAN = 1e-2


@dataclass(frozen=True)
class H2(Term):
    """The mean over the box of ½ |∇∇u|². It is zero for affine maps."""

    is_convex = True

    def _form(self, domain: Domain) -> ufl.Form:
        curvature = grad(grad(domain.u))
        return domain.mean(inner(curvature, curvature) / 2)


@dataclass(frozen=True)
class _Elastic(Term):
    young: float = 1.0
    poisson: float = 0.3

    def __post_init__(self) -> None:
        positive(self.young, "Young's modulus")
        if not (isinstance(self.poisson, Real) and 0 <= self.poisson < 0.5):
            raise InputError(f"Poisson's ratio must be in [0, 0.5), not {self.poisson!r}")

    def _moduli(self, domain: Domain) -> tuple[Any, Any]:
        e, nu = self.young, self.poisson
        return domain.constant(e * nu / ((1 - 2 * nu) * (1 + nu))), domain.constant(e / (1 + nu))


class LinearElasticity(_Elastic):
    """The mean over the box of λ₁ (div u)² + 2 λ₂ |sym ∇u|², with λ₁ = Eν/((1 - 2ν)(1 + ν)) and λ₂ = E/(1 + ν)."""

    is_convex = True

    def _form(self, domain: Domain) -> ufl.Form:
        (first, second), strain = self._moduli(domain), sym(grad(domain.u))
        return domain.mean(first * div(domain.u) ** 2 + 2 * second * inner(strain, strain))


class NeoHookean(_Elastic):
    """The mean over the box of ½ λ₂ (|F|² - d) - λ₂ log J + λ₁ log² J, with λ₁ and λ₂ as in LinearElasticity."""

    def _form(self, domain: Domain) -> ufl.Form:
        first, second = self._moduli(domain)
        F = Identity(domain.dim) + grad(domain.u)
        J, floor = det(F), _LEAST_JACOBIAN
        below = J / floor - 1
        log = conditional(gt(J, floor), ln(max_value(J, floor)), ln(floor) + below - below**2 / 2)
        return domain.mean(second * (inner(F, F) - domain.dim) / 2 - second * log + first * log**2)


@dataclass(frozen=True, eq=False)
class Functional(Term):
    """An objective of your own. Its derivatives come from UFL.

    Args:
        form: Takes the displacement, a DOLFINx Function, and returns a UFL form without arguments,
            such as `lambda u: ufl.div(u) ** 2 * ufl.dx`.
        on: Where the displacement lives: on the background "box" mesh, or on your "mesh".
    """

    form: Callable[[Any], ufl.Form]
    on: Literal["box", "mesh"] = "box"

    def __post_init__(self) -> None:
        if not callable(self.form) or isinstance(self.form, ufl.Form):
            raise InputError("a Functional needs a function that takes a displacement and returns a UFL form")
        if self.on not in ("box", "mesh"):
            raise InputError(f'a Functional lives on "box" or on "mesh", not on {self.on!r}')

    @property
    def place(self) -> Place:
        return self.on

    def _form(self, domain: Domain) -> ufl.Form:
        form = self.form(domain.u)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("a Functional must return a UFL form without test or trial functions: integrand * ufl.dx")
        if domain.u not in form.coefficients():
            raise InputError("the form of a Functional does not depend on the displacement")
        if len(form.ufl_domains()) != 1 or form.ufl_domain() != domain.mesh.ufl_domain():
            raise InputError('the form of a Functional integrates over another mesh: for your own, pass on="mesh"')
        return form
