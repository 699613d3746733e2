"""The statements that hold each point to its target by a constraint."""

from dataclasses import dataclass, field
from typing import Literal

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.solvers.box_constraints import BoxConstraints
from dolfinx_grr.solvers.pdipm_statements import pdipm_within_box
from dolfinx_grr.solvers.sqp import minimize_by_sqp
from dolfinx_grr.solvers.statement import Statement, Subproblem, check_tao_type
from dolfinx_grr.solvers.tao import Minimum, Options


@dataclass(frozen=True)
class Constrained(Statement):
    """A statement that PDIPM can solve as well as its own, faster method."""

    method: Literal["auto", "pdipm"] = field(default="auto", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.method not in ("auto", "pdipm"):
            raise InputError(f'the method must be "auto" or "pdipm", not {self.method!r}')

    def _check_options(self, options: Options, own: tuple[str, ...]) -> None:
        check_tao_type(options, ("pdipm",) if self.method == "pdipm" else (*own, "pdipm"), self)

    def _by_pdipm(self, subproblem: Subproblem) -> bool:
        return "pdipm" in (self.method, subproblem.options.get("tao_type"))


class _Pointwise(Constrained):
    """Minimize f with a bound on each coordinate of each miss."""

    @property
    def _delta(self) -> float:
        return 0.0

    def complete(self, objective: Objective, options: Options) -> Objective:
        self._check_options(options, ("nls",))
        return objective

    def screen(self, subproblem: Subproblem, wanted: Array) -> None:
        BoxConstraints(subproblem, wanted, self._delta).smoothest  # noqa: B018  It raises Infeasible.

    def solve(self, subproblem: Subproblem, wanted: Array, start: Array) -> Minimum:
        constraints = BoxConstraints(subproblem, wanted, self._delta)
        minimize = pdipm_within_box if self._by_pdipm(subproblem) else minimize_by_sqp
        return minimize(constraints, start)


@dataclass(frozen=True)
class Morozov(_Pointwise):
    """Minimize f with every coordinate of every Φ(x_i) - y_i within ±δ. A point then misses by at most √d δ.

    Args:
        delta: δ, in the mesh's units.
        method: "auto" for sequential quadratic programming, or "pdipm" for TAO's interior-point method.
    """

    delta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.delta, "delta")

    @property
    def _delta(self) -> float:
        return self.delta


@dataclass(frozen=True)
class Interpolation(_Pointwise):
    """Minimize f with Φ(x_i) = y_i, to 1e-10 of the diagonal of the box. `method` is as in Morozov."""
