"""The rounds of `register`: match, solve, check; then lower ξ and refine the knots until the fit is close enough."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.matches import Matcher, Matches
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.registration.continuation import Path, follow
from dolfinx_grr.registration.morph import Morph

log = logging.getLogger("dolfinx_grr")
import os

E = lambda n, v: float(os.environ.get(n, v))

_FIRST_XI = E("XI", 1e-5)
_LEAST_XI = 1e-17
_GRIP = E("GRIP", 0.02)
_ROUNDS = 24
_STRAINED = E("STR", 3.0)


@dataclass(frozen=True, eq=False)
class Round:
    morph: Morph
    miss: float
    worst: float


class Rounds:
    def __init__(self, matchers: Sequence[Matcher], aim: float, tolerance: float, scale: float) -> None:
        self.matchers, self.aim, self.tolerance, self.scale = matchers, aim, tolerance, scale
        self.iterations, self.xi = 0, _FIRST_XI

    def approach(self, morph: Morph, first: Matches, groups: Array) -> Morph:
        path = Path(first.source, first.target, groups)

        def advance(t: float, morph: Morph) -> Morph | None:
            morph = self._solve(morph, first._replace(target=path(t)), 1.0)
            log.info("approach: %3.0f%% of the way, distortion %.3g", 100 * t, morph.worst)
            return morph if np.isfinite(morph.worst) else None

        return follow(advance, morph, path.longest_step, path.longest_step)[1]

    def run(self, morph: Morph) -> Morph:
        history = []
        matches = self._match(morph)
        for count in range(_ROUNDS):
            morph = self._solve(morph, matches, _GRIP)
            matches = self._match(morph)
            misses = matches.misses(morph(matches.source))
            history.append(Round(morph, float(misses.max()), morph.worst))
            log.info(
                "round %d: miss %.2e, distortion %.3g, xi %.0e, %s its %d",
                count + 1,
                misses.max() * self.scale,
                morph.worst,
                self.xi,
                morph.on.knots.basis.shape,
                self.iterations,
            )
            if misses.max() <= self.aim and np.isfinite(morph.worst):
                break
            if count > 0:
                self.xi = max(self.xi * float(np.clip(0.5 * self.aim / misses.max(), 0.1, 0.4)), _LEAST_XI)
            morph = self._refine(morph, matches, misses)
        return morph

    def _match(self, morph: Morph) -> Matches:
        return Matches.join([matcher.match(morph) for matcher in self.matchers])

    def _solve(self, morph: Morph, matches: Matches, grip: float) -> Morph:
        for _ in range(3):
            solved, iterations = morph.fitted(matches, self.xi, grip, 30)
            self.iterations += iterations
            resampled = solved.resampled()
            if resampled is solved or np.isfinite(solved.worst):
                break
            morph = morph.changed(sample=resampled.on.sample)
        return solved

    def _refine(self, morph: Morph, matches: Matches, misses: Array) -> Morph:
        comm, frame, dim = morph.on.setting.comm, morph.on.setting.frame, matches.source.shape[1]
        far = misses > max(self.aim, 0.1 * misses.max())
        reach = (self.xi * matches.spacing[far] ** (dim - 1) / matches.weight[far]) ** (1 / 3)
        finest = np.maximum(E("RE", 3) * reach, 1.2 * matches.spacing[far])
        strained = morph.distortion > max(_STRAINED, 0.7 * min(morph.worst, 30))
        centres, widths = (gather_all(comm, values) for values in morph.on.sample.places(strained))
        knots = morph.on.knots.refined(
            np.vstack([matches.source[far], frame.inward(centres)]),
            np.concatenate([finest, E("FI", 0.6) * widths / frame.scale]),
            np.concatenate([misses[far] / misses.max(), np.full(len(widths), 0.5)]),
        )
        return morph.resampled().changed(knots=knots)
