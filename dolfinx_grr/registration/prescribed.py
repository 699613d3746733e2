"""The schedule that changes nothing: it solves the statements that it is given, one in each round."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion
from dolfinx_grr.matching.matches import Distances, Matcher, Matches, Pairs
from dolfinx_grr.registration.discretization import Discretization
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.loop import Round, Schedule
from dolfinx_grr.registration.walls.walls import Demands
from dolfinx_grr.solvers.statement import Statement, Subproblem
from dolfinx_grr.spaces.table import CombinedTable, at_each_point


class Partners(Matcher):
    """Points with known partners. Unlike `Pairs` it fits every one, for a statement may bound every miss."""

    def __init__(self, source: Array, target: Array) -> None:
        zeros, weight = np.zeros(len(source)), np.full(len(source), 1 / len(source))
        self._matches = Matches(source, target, np.zeros_like(source), weight, spacing=zeros, slack=zeros)

    def first(self) -> Matches:
        return self._matches

    def match(self, motion: Motion) -> Matches:
        return self._matches

    def distances(self, motion: Motion) -> Distances:
        return Pairs(self._matches.source, self._matches.target).distances(motion)


class Subproblems:
    """Makes subproblems in the user's coordinates, and remembers the last: its statement keeps a factor in it."""

    def __init__(self) -> None:
        self._last: tuple[Discretization, Array, Subproblem] | None = None

    def __call__(self, discretization: Discretization, demands: Demands) -> tuple[Subproblem, Array]:
        formulation, source, wanted = discretization.formulation, demands.matches.source, demands.wanted
        # What takes a displacement from the coordinates of the work to the user's, in which a statement is written.
        linear = None if formulation.frame is None else formulation.frame.scale * formulation.frame.rotation
        if linear is not None and formulation.placement is not None:
            linear = formulation.placement.scale * linear @ formulation.placement.rotation
        last = self._last
        if last is None or last[0] is not discretization or demands.on_walls or not np.array_equal(last[1], source):
            table = demands.table(discretization.space)
            if linear is not None:
                table = CombinedTable(at_each_point(linear, len(wanted)), table, len(linear))
            self._last = last = discretization, source, Subproblem(discretization.energy, table, formulation.options)
        return last[2], wanted if linear is None else wanted @ linear.T


class Prescribed(Schedule):
    """Solves each of `statements` once.

    Args:
        statements: In their order.
        accepts: Judges an iterate. By default every one is accepted.
        subproblems: To share with other runs.
        tangential_weight: If given, points may slide along the target at this cost beside a miss.
    """

    resample_above = 1.0

    def __init__(
        self,
        statements: Sequence[Statement],
        accepts: Callable[[Iterate], bool] = lambda iterate: True,
        subproblems: Subproblems | None = None,
        tangential_weight: float | None = None,
    ) -> None:
        self.statement, *self._coming = statements
        self._accepts, self._tangential_weight = accepts, tangential_weight
        self._subproblems = subproblems or Subproblems()

    def subproblem(self, iterate: Iterate, demands: Demands, intermediate: bool) -> tuple[Subproblem, Array]:
        subproblem, wanted = self._subproblems(iterate.discretization, demands)
        if self._tangential_weight is not None:
            subproblem = replace(subproblem, cache={}, weights=demands.weights(self._tangential_weight))
        return replace(subproblem, intermediate=intermediate), wanted

    def accepts(self, iterate: Iterate) -> bool:
        return self._accepts(iterate)

    def after(self, start: Iterate, last: Round) -> Iterate | Round:
        if not self._coming:
            return last
        self.statement = self._coming.pop(0)
        return last.iterate


def convergence_notes(iterate: Iterate) -> tuple[str, ...]:
    """What the report should say about the solve of a user's statement."""
    return () if iterate.converged else ("the optimizer stopped before it had converged",)
