"""The one loop of every registration: match, solve, check the cells, and ask the schedule what comes next."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.matches import Matcher, Matches
from dolfinx_grr.parallel import shared
from dolfinx_grr.registration.continuation import Path, follow
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.walls.walls import Demands, Walls
from dolfinx_grr.solvers.statement import Infeasible, Statement, Subproblem

# The sample is renewed at most this often in one solve, and in the review of the last round.
_RESAMPLINGS = 3


@dataclass(frozen=True, eq=False)
class Round:
    """An iterate, the statement that it solves, and what the target and the walls ask of it next.

    `demands` is None if the schedule does not accept the iterate, as when it folds a cell.
    """

    iterate: Iterate
    statement: Statement
    demands: Demands | None

    @cached_property
    def misses(self) -> Array:
        """Of each of `demands.places`."""
        return np.full(1, np.inf) if self.demands is None else self.demands.misses(self.iterate)

    @property
    def miss(self) -> float:
        return float(self.misses.max())


class Schedule(ABC):
    """Decides what each round solves, and when to stop. All ranks take the same decisions.

    Attributes:
        statement: That of the next solve.
        resample_above: If a solve leaves a larger distortion, it is repeated at once with the worst cells sampled.
    """

    statement: Statement
    resample_above: float

    @abstractmethod
    def subproblem(self, iterate: Iterate, demands: Demands, intermediate: bool) -> tuple[Subproblem, Array]:
        """The arguments of `Statement.solve`: the subproblem, and the displacements wanted."""

    @abstractmethod
    def accepts(self, iterate: Iterate) -> bool:
        """Whether to go on from this iterate."""

    def tightens(self, misses: Sequence[float]) -> bool:
        """Whether to solve a step of the approach again, after these `misses`, with a statement that fits closer."""
        return False

    @abstractmethod
    def after(self, start: Iterate, last: Round) -> Iterate | Round:
        """Where the next round starts; or the round to end with. `last` is the one that began at `start`."""


class Loop:
    """One run from a first iterate to the target. Its methods are collective.

    Args:
        matchers: The first is that of the target; any others are those of landmarks.
        walls: What holds the rest of the boundary.
        schedule: It may be replaced between runs.
    """

    def __init__(self, matchers: Sequence[Matcher], walls: Walls, schedule: Schedule) -> None:
        self.matchers, self.schedule, self.iterations = matchers, schedule, 0
        self._walls = walls.fitted()

    def approach(self, iterate: Iterate, path: Path, first: Matches, longest: float) -> tuple[Iterate, bool]:
        """Carry the `first` matches along a path, by steps that are halved where the schedule rejects one.

        Returns:
            The last iterate that was accepted, and whether it is at the end of the path.
        """
        schedule, first = self.schedule, first._replace(normal=np.zeros_like(first.normal))

        def advance(t: float, iterate: Iterate) -> Iterate | None:
            goal, statement, misses = first._replace(target=path(t)), schedule.statement, []
            while True:
                # Landmarks have their say on arrival; walls all the way.
                demands = self.arrival(iterate, goal) if t == 1 else self._walls.demands(goal, iterate)
                try:
                    iterate = self.solve(iterate, demands, intermediate=t < 1)
                except Infeasible:
                    if t == 1:
                        raise
                    return None
                if not schedule.accepts(iterate):
                    schedule.statement = statement
                    return None
                misses.append(float(self._walls.demands(goal, iterate).misses(iterate).max()))
                if not schedule.tightens(misses):
                    return iterate
                iterate = iterate.resampled()

        t, iterate = follow(advance, iterate, longest)
        return iterate, t == 1

    def run(self, iterate: Iterate, solved: bool = False) -> Round:
        """Do rounds until the schedule ends them. If `iterate` is `solved` already, it is the first round's result."""
        demands = self.demands(iterate)
        while True:
            result, solved = iterate if solved else self.solve(iterate, demands), False
            last = self.assess(result)
            demands = last.demands or demands
            if isinstance(following := self.schedule.after(iterate, last), Round):
                return following
            iterate = following

    def reviewed(self, best: Round) -> Round:
        """If cells outside the sample are clearly the worst, take them in and solve again."""
        for _ in range(_RESAMPLINGS):
            iterate, sample = best.iterate, best.iterate.discretization.sample
            if best.demands is None or iterate.discretization.sample_is_final:
                break
            if not sample.monitors_all:
                iterate = iterate.on(sample=sample.widened(iterate.map))
            if iterate is best.iterate and not sample.overlooks(iterate.distortion):
                break
            if (iterate := iterate.resampled()) is best.iterate:
                break
            self.schedule.statement = best.statement
            again = self.assess(self.solve(iterate, best.demands))
            if not again.iterate.worst < iterate.worst:
                break
            best = again
        return best

    def assess(self, iterate: Iterate) -> Round:
        """Check the result of a solve, and renew the matches."""
        return Round(
            iterate, self.schedule.statement, self.demands(iterate) if self.schedule.accepts(iterate) else None
        )

    def demands(self, iterate: Iterate) -> Demands:
        """The matches and the wall conditions that suit an iterate."""
        with shared(iterate.discretization.formulation.reference.comm):
            matches = [matcher.match(iterate) for matcher in self.matchers]
        return self._walls.demands(Matches.join(matches), iterate)

    def arrival(self, iterate: Iterate, first: Matches) -> Demands:
        """What the last step of the approach is to meet."""
        return self._walls.demands(Matches.join([first, *(m.match(iterate) for m in self.matchers[1:])]), iterate)

    def solve(self, iterate: Iterate, demands: Demands, intermediate: bool = False) -> Iterate:
        """Solve the schedule's statement. If cells outside the sample suffer badly, take them in and solve again.

        Likewise if the map folds between the nodes.
        """
        for _ in range(_RESAMPLINGS):
            solution = self.schedule.statement.solve(
                *self.schedule.subproblem(iterate, demands, intermediate), iterate.a
            )
            self.iterations += solution.iterations
            solved = Iterate(iterate.discretization, solution.a, solution.converged)
            pinched = solved.pinches.may_fold
            if not pinched and (solved.discretization.sample_is_final or solved.worst < self.schedule.resample_above):
                break
            if (resampled := solved.resampled()) is solved:
                break
            folded = not np.isfinite(solved.worst)
            iterate = iterate.on(sample=resampled.discretization.sample) if folded else resampled
        return solved
