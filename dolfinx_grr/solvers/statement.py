"""Statements say how the objective and the fit are traded against each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Options, Solution
from dolfinx_grr.spaces.table import Table


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same from target to target.

    Attributes:
        energy: The objective.
        table: The space at the source points.
        options: The user's `petsc_options`.
        kept: Whatever the statement wants to set up only once.
    """

    energy: Energy
    table: Table
    options: Options
    kept: dict[Any, Any] = field(default_factory=dict)


class Statement(ABC):
    """An optimization problem in the objective f and the misses Φ(x_i) - y_i."""

    @abstractmethod
    def _solve(self, task: Task, wanted: Array, start: Array) -> Solution:
        """Move the source points by `wanted` (n, d), from the coefficients `start`. Collective.

        Raises:
            RegistrationError: If the statement is infeasible.
        """


@dataclass(frozen=True)
class Tikhonov(Statement):
    """Minimize ξ f + ½ Σ |Φ(x_i) - y_i|². The smaller ξ, the closer the fit."""

    xi: float = 1e-5

    def __post_init__(self) -> None:
        positive(self.xi, "xi")

    def _solve(self, task: Task, wanted: Array, start: Array) -> Solution:
        penalty = Penalty(task.energy, self.xi, Misfit(task.table, wanted))
        if self not in task.kept:
            task.kept[self] = penalty.factor(None)
        factor = task.kept[self]
        return penalty.minimize(penalty.best_start(start, factor), factor, task.options)
