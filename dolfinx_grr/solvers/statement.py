"""Statements say how the objective and the fit are traded against each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.solvers.cholesky import Factored
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Minimum, Options
from dolfinx_grr.spaces.table import Table

# TAO's methods that need no more than a Penalty gives them. Some of the others crash without their constraints.
UNCONSTRAINED = ("bqnls", "lmvm", "blmvm", "bqnkls", "bqnktr", "bqnktl", "cg", "bncg", "nls", "ntr", "bnls", "bntr")


@dataclass(eq=False)
class Handover:
    """A preconditioner on its way from one solve to another.

    Attributes:
        offered: One for the next solve to begin with.
        left: That of the last solve, whose result is `result`.
    """

    offered: Factored | None = None
    left: Factored | None = None
    result: Array | None = None


@dataclass(frozen=True, eq=False)
class Subproblem:
    """What stays the same from target to target.

    Attributes:
        energy: The objective.
        table: The space at the source points.
        options: The user's `petsc_options`.
        cache: Whatever the statement wants to set up only once.
        intermediate: Whether the solution is only a step on the way to another, and need not be exact.
        weights: Tikhonov's alone: a matrix for each miss, shape (n, d, d), in place of the identity.
        enough: Tikhonov's alone: makes the solve inexact, as in `Penalty.minimize`.
        coupled: Tikhonov's alone: as in `Penalty`.
        handover: For an inexact solve, which takes its first preconditioner from there and leaves its last.
    """

    energy: Energy
    table: Table
    options: Options
    cache: dict[Any, Any] = field(default_factory=dict)
    intermediate: bool = False
    weights: Array | None = None
    enough: float | None = None
    coupled: bool = False
    handover: Handover = field(default_factory=Handover)

    def cached[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """The result of `build`, which is called again only for another energy or table."""
        energy, table, _ = self.cache.get(key, (None, None, None))
        if energy is not self.energy or table is not self.table:
            self.cache[key] = self.energy, self.table, build()
        return self.cache[key][2]


class Infeasible(RegistrationError):
    """No map of the space meets the constraints. `a` are the coefficients of the one that comes closest."""

    def __init__(self, cause: str, a: Array) -> None:
        super().__init__(f"the statement is infeasible: {cause}")
        self.a = a


class Statement(ABC):
    """An optimization problem in the objective f and the misses Φ(x_i) - y_i."""

    def complete(self, objective: Objective, options: Options) -> Objective:
        """All the terms that the energy must hold. Raises an InputError if the parts do not go together."""
        check_tao_type(options, UNCONSTRAINED, self)
        return objective

    def screen(self, subproblem: Subproblem, wanted: Array) -> None:  # noqa: B027
        """Raise Infeasible if `solve` would, at a small part of its cost. Collective."""

    @abstractmethod
    def solve(self, subproblem: Subproblem, wanted: Array, start: Array) -> Minimum:
        """Move the source points by `wanted` (n, d), from the coefficients `start`. Collective.

        Raises:
            Infeasible: If no map meets the constraints.
        """


@dataclass(frozen=True)
class Tikhonov(Statement):
    """Minimize ξ f + ½ Σ |Φ(x_i) - y_i|². The smaller ξ, the closer the fit."""

    xi: float = 1e-5

    def __post_init__(self) -> None:
        positive(self.xi, "xi")

    def penalty(self, subproblem: Subproblem, wanted: Array) -> Penalty:
        """The function that `solve` minimizes."""
        misfit = Misfit(subproblem.table, wanted, subproblem.weights)
        return Penalty(subproblem.energy, self.xi, misfit, subproblem.coupled)

    def solve(self, subproblem: Subproblem, wanted: Array, start: Array) -> Minimum:
        penalty = self.penalty(subproblem, wanted)
        if subproblem.enough is not None:
            handover = subproblem.handover
            penalty.factored, handover.offered, handover.left = handover.offered, None, None
            first = None if penalty.factored is None else penalty.factored.factor
            found = penalty.minimize(start, first, subproblem.options, 1e-4, subproblem.enough)
            handover.left, handover.result = penalty.factored, found.a
            return found
        factor = subproblem.cached(self, lambda: penalty.factor(None))
        return penalty.minimize(
            penalty.best_start(start, factor), factor, subproblem.options, 1e-4 if subproblem.intermediate else 1e-7
        )


def check_tao_type(options: Options, allowed: tuple[str, ...], statement: Statement) -> None:
    """Raise an InputError if the user asks for a method that cannot solve the statement."""
    if (kind := options.get("tao_type", allowed[0])) not in allowed:
        name = type(statement).__name__
        raise InputError(f"the tao_type {kind!r} cannot solve {name}: choose from {', '.join(allowed)}")
