"""The rounds of `register`: match, solve, check; then lower ξ and refine the knots until the fit is close enough."""

import logging
from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.matches import Matcher, Matches
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.registration.continuation import Path, follow
from dolfinx_grr.registration.history import STRAINED, History, Round
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.morph import SEVERE, Morph
from dolfinx_grr.validity.reference import Reference

_LOG = logging.getLogger("dolfinx_grr")

# Lengths are in units of the size of the moving boundary.
# ξ starts where the fit is loose, so that nodes can slide to where they distort least; lower if none may slide.
_FIRST_XI, _MATCHED_XI, _LEAST_XI = {2: 1e-6, 3: 3e-6}, 3e-8, 1e-18
# A slide along the target costs this much beside a miss. As ξ falls below it, the sliding comes to rest.
_GRIP = {2: 0.003, 3: 0.03}
# On the way to the target, a larger miss means that the barrier is holding the boundary back.
_LAG = 0.05
_MOST_ROUNDS = 24
# Finer knots relieve a few strained cells. If there are more than this many, the strain is in the task.
_LOCAL = 200


class Rounds:
    """One run from the identity to the target. All ranks take the same decisions.

    Args:
        reference: The mesh.
        matchers: The first is that of the target; any others those of landmarks and curved walls.
        aim: The miss at which to stop.
        tolerance: The miss above which the result will be refused.
    """

    def __init__(self, reference: Reference, matchers: Sequence[Matcher], aim: float, tolerance: float) -> None:
        self._reference, self._matchers = reference, matchers
        self._aim, self._tolerance, self._grip = aim, tolerance, _GRIP[reference.dim]
        self.iterations, self._xi = 0, _FIRST_XI[reference.dim]

    def approach(self, morph: Morph, groups: Array, matched: bool) -> Morph:
        """Carry the boundary to its first partners, in steps where one step would fold. `groups` may turn as one."""
        first = self._matchers[0].first()
        first = first._replace(normal=np.zeros_like(first.normal))
        path = Path(first.source, first.target, groups)
        if matched and len(self._matchers) == 1:
            self._xi = _MATCHED_XI

        def advance(t: float, morph: Morph) -> Morph | None:
            goal, xi, lag = first._replace(target=path(t)), self._xi, np.inf
            while True:
                others = [m.match(morph) for m in self._matchers[1:]]
                # Landmarks have their say on arrival; walls all the way.
                others = [matches for matches in others if t == 1 or matches.normal.any()]
                morph = self._solve(morph, Matches.join([goal, *others]))
                before, lag = lag, float(goal.misses(morph(goal.source)).max())
                if lag < _LAG or lag > 0.7 * before or not np.isfinite(morph.worst):
                    break
                self._xi, morph = self._xi / 10, morph.resampled()
            self._tell(f"{t:4.0%} of the way", lag, morph)
            if np.isfinite(morph.worst):
                return morph
            self._xi = xi
            return None

        return follow(advance, morph, path.longest_step, path.longest_step)[1]

    def run(self, morph: Morph, matched: bool) -> Round:
        """Improve a map until it meets the aim or stops getting better. Returns the best round."""
        matches, history, spare = self._match(morph), History(self._aim, self._tolerance), False
        for count in range(1, _MOST_ROUNDS + 1):
            # With known partners, the approach was the first round.
            solved = morph if matched and count == 1 else self._solve(morph, matches)
            if folded := not np.isfinite(solved.worst):
                misses, last = np.zeros(len(matches.source)), Round(solved, np.inf, np.inf, False, self._xi)
            else:
                matches = self._match(solved)
                last = self._assess(solved, misses := matches.misses(solved(matches.source)))
            history.rounds.append(last)
            self._tell(f"round {count}", last.miss, solved)
            if history.arrived() or (not spare and history.stalled()):
                break
            if folded:
                # Back to the map before, with more attention to the cells that folded.
                morph = morph.changed(self._finer(solved, matches, misses), solved.resampled().on.sample)
                self._xi *= 3
                continue
            met = last.valid and last.miss <= self._aim
            if not met:
                step = float(np.clip(0.4 * self._aim / max(last.miss, 1e-300), 0.1, 0.3))
                self._xi = max(self._xi * step, _LEAST_XI)
            # In 3D finer knots cost ten times as much, so a lower ξ alone gets its chance at a near miss.
            spare = self._reference.dim == 3 and last.miss < 5 * self._aim and not spare
            morph = solved.resampled().changed(None if spare else self._finer(solved, matches, misses))
            if met and morph is solved:
                break
        return history.best

    def again(self, best: Round, morph: Morph) -> Round:
        """Repeat the best round from `morph`, which watches more cells."""
        self._xi = best.xi
        morph = self._solve(morph, self._match(morph))
        matches = self._match(morph)
        return self._assess(morph, matches.misses(morph(matches.source)))

    def _match(self, morph: Morph) -> Matches:
        return Matches.join([matcher.match(morph) for matcher in self._matchers])

    def _solve(self, morph: Morph, matches: Matches) -> Morph:
        """Solve; and if cells outside the sample suffer badly, take them in and solve again."""
        for _ in range(3):
            solved, iterations = morph.fitted(matches, self._xi, self._grip, self._aim)
            self.iterations += iterations
            if solved.worst < 2 * SEVERE or (resampled := solved.resampled()) is solved:
                break
            morph = resampled if np.isfinite(solved.worst) else morph.changed(sample=resampled.on.sample)
        return solved

    def _assess(self, morph: Morph, misses: Array) -> Round:
        miss, reference = float(misses.max()), self._reference
        # A loose fit is no use, so it is not searched for crossings. A large mesh is searched at the end.
        searched = miss <= self._tolerance and morph.on.sample.whole
        valid = np.isfinite(morph.worst) and not (searched and morph.crosses(reference))
        return Round(morph, miss, float(np.sqrt(np.mean(misses**2))), bool(valid), self._xi)

    def _finer(self, morph: Morph, matches: Matches, misses: Array) -> Knots:
        """Knots halved where they, and not ξ, are what keeps a match from being met, and at strained cells."""
        comm, frame, dim = self._reference.comm, morph.on.setting.frame, self._reference.dim
        far = misses > max(self._aim, 0.1 * misses.max())
        # The misfit is felt over this length; finer knots would follow nothing.
        felt = (self._xi * matches.spacing[far] ** (dim - 1) / matches.weight[far]) ** (1 / 3)
        strained = morph.distortion > max(STRAINED, 0.7 * min(morph.worst, 30))
        strained &= comm.allreduce(int(strained.sum())) <= _LOCAL
        centres, widths = (gather_all(comm, values) for values in morph.on.sample.places(strained))
        return morph.on.knots.refined(
            np.vstack([matches.source[far], frame.inward(centres)]),
            np.concatenate([np.maximum(3 * felt, 1.2 * matches.spacing[far]), 0.6 * widths / frame.scale]),
            np.concatenate([misses[far] / misses.max(), np.full(len(widths), 0.5)]),
        )

    def _tell(self, stage: str, miss: float, morph: Morph) -> None:
        if self._reference.comm.rank == 0:
            miss, shape = miss * morph.on.setting.frame.scale, " x ".join(map(str, morph.on.knots.basis.shape))
            _LOG.info("%s: miss %.2e, distortion %.3g, %s splines", stage, miss, morph.worst, shape)
