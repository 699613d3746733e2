"""Which round of a registration is the best, and whether more are worth while."""

import numpy as np

from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.loop import Round

# Rounds that may pass without a better result.
_PATIENCE = 3
# Far from the target and badly strained, a round costs ten times as much. Fits that succeed keep the product of their
# distortion and their miss, in tolerances, below the first figure; or they lower the miss to that share in each round.
_DESPERATE, _PROGRESS = 40.0, 0.75
# A round relieves the strain if it leaves less than this part of the distortion of those that met the aim.
_RELIEF = 0.97
# A map that may fold between the nodes must fit this many times as closely as one that does not.
_FOLD = 30.0


class History:
    """The rounds so far, of a run that stops at a miss of `aim` and is refused above `tolerance`. Collective.

    The search for a boundary that crosses itself is dear, so only a round that could be the result is searched.
    """

    def __init__(self, defaults: Defaults, aim: float, tolerance: float) -> None:
        self._defaults, self._aim, self._tolerance = defaults, aim, tolerance
        self._rounds: list[Round] = []
        self._crosses: dict[Round, bool] = {}

    def __len__(self) -> int:
        return len(self._rounds)

    def add(self, last: Round) -> None:
        self._rounds.append(last)

    def best(self) -> Round:
        while (best := min(self._rounds, key=self._rank)) not in self._crosses and best.miss <= self._tolerance:
            self._is_valid(best)
        return best

    def meets_aim(self, outcome: Round) -> bool:
        return outcome.miss <= self._aim and self._is_valid(outcome)

    def arrived(self) -> bool:
        """Whether the aim is met. Strained cells get further rounds, while those relieve them or the map may fold."""
        if not self.meets_aim(best := min(self._rounds, key=self._rank)):
            return False
        before = min((other.iterate.worst for other in self._rounds[:-1] if other.miss <= self._aim), default=np.inf)
        gains = best.iterate.worst < _RELIEF * before or best.iterate.pinches.may_fold
        return best.iterate.worst < self._defaults.strained or not (best is self._rounds[-1] and gains)

    def stalled(self) -> bool:
        """Whether the last rounds gained little. On the final knots, an acceptable map must gain much at once."""
        rounds = self._rounds
        if self._is_hopeless():
            return True
        spaces = [outcome.iterate.discretization.space for outcome in rounds[-2:]]
        settled = len(rounds) > 1 and spaces[0] is spaces[1] and min(map(self._rank, rounds[:-1]))[:2] == (False, False)
        patience, gain = (1, 0.5) if settled and rounds[-2].miss < self._tolerance / 3 else (_PATIENCE, 0.2)
        if len(rounds) <= patience:
            return False
        before, since = (min(map(self._rank, part)) for part in (rounds[:-patience], rounds[-patience:]))
        return since >= (*before[:2], before[2] - gain)

    def _is_hopeless(self) -> bool:
        *earlier, last = self._rounds
        closest, tolerance = min(self._rounds, key=lambda it: it.miss), max(self._tolerance, self._defaults.tolerance)
        if (
            not earlier
            or not tolerance < closest.miss < np.inf
            or last.miss < _PROGRESS * min(it.miss for it in earlier)
        ):
            return False
        strained = closest if last.demands is None else last
        return strained.iterate.worst * closest.miss / tolerance > _DESPERATE

    def _is_valid(self, outcome: Round) -> bool:
        if outcome not in self._crosses:
            reference = outcome.iterate.discretization.formulation.reference
            self._crosses[outcome] = reference.crosses(outcome.iterate.map(reference.boundary.points))
        return not self._crosses[outcome]

    def _rank(self, outcome: Round) -> tuple[bool, bool, float]:
        """Validity, then the tolerance, then a cost: of strained cells, twice the distortion must quarter the miss."""
        typical = float(np.sqrt(np.mean(outcome.misses**2)))
        fit = np.log(max(outcome.miss, self._aim)) + np.log(max(typical, self._aim))
        fits = outcome.miss <= self._tolerance
        strain = np.log(max(outcome.iterate.worst / self._defaults.strained, 1)) if fits else 0
        fold = np.log(_FOLD) * (fits and outcome.iterate.pinches.may_fold)
        return (
            outcome.demands is None or self._crosses.get(outcome, False),
            not fits,
            float(fit / 2 + 2 * strain + fold),
        )
