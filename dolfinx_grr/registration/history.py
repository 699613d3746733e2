"""Which round of a registration is the best, and whether more are worth while."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.registration.morph import SEVERE, Morph

# Rounds that may pass without a better result.
_PATIENCE = 3
# Above this distortion, a cell asks for finer knots, and a closer fit must be worth what it does to the cells.
STRAINED = 3.0


@dataclass(frozen=True, eq=False)
class Round:
    """The outcome of a round: its largest and its root-mean-square miss, and whether the watched cells are valid."""

    morph: Morph
    miss: float
    typical: float
    valid: bool
    xi: float


class History:
    """The rounds so far, of a run that stops at a miss of `aim` and is refused above `tolerance`."""

    def __init__(self, aim: float, tolerance: float) -> None:
        self._aim, self._tolerance = aim, tolerance
        self.rounds: list[Round] = []

    @property
    def best(self) -> Round:
        return min(self.rounds, key=self._rank)

    def arrived(self) -> bool:
        """Whether the aim is met. Severe strain gets further rounds, as long as each relieves it."""
        best = self.best
        return best.valid and best.miss <= self._aim and (best.morph.worst < SEVERE or best is not self.rounds[-1])

    def stalled(self) -> bool:
        """Whether the last rounds gained little. On the final knots, an acceptable map must gain much at once."""
        rounds = self.rounds
        final = len(rounds) > 1 and rounds[-1].morph.on.knots is rounds[-2].morph.on.knots
        settled = final and min(map(self._rank, rounds[:-1]))[:2] == (False, False)
        patience, gain = (1, 0.5) if settled and rounds[-2].miss < self._tolerance / 3 else (_PATIENCE, 0.2)
        if len(rounds) <= patience:
            return False
        before, since = (min(map(self._rank, part)) for part in (rounds[:-patience], rounds[-patience:]))
        return since >= (*before[:2], before[2] - gain)

    def _rank(self, outcome: Round) -> tuple[bool, bool, float]:
        """Validity, then the tolerance, then a cost: beyond `STRAINED`, twice the distortion must quarter the miss."""
        fit = np.log(max(outcome.miss, self._aim)) + np.log(max(outcome.typical, self._aim))
        strain = np.log(max(outcome.morph.worst / STRAINED, 1)) if outcome.miss <= self._tolerance else 0
        return not outcome.valid, outcome.miss > self._tolerance, float(fit / 2 + 2 * strain)
