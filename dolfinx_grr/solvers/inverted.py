"""The statement that fits as well as it can while a barrier stays below a bound."""

import copy
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.objectives.mesh_barrier import MeshBarrier
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.solvers.constrained import Constrained
from dolfinx_grr.solvers.pdipm_statements import pdipm_below_bound
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.statement import UNCONSTRAINED, Infeasible, Subproblem
from dolfinx_grr.solvers.tao import Minimum, Options

# An active constraint ends between δ (1 - this) and δ: at the target, and where a rough solution will do.
_SLACK, _ROUGH_SLACK = 1e-3, 0.5
# The most trials of the multiplier. Bisection alone would narrow it to a billionth in as many.
_ROUNDS = 30


@dataclass(frozen=True)
class Inverted(Constrained):
    """Minimize ξ f + ½ Σ |Φ(x_i) - y_i|² with a barrier b ≤ δ. The fit gives way where the barrier would not hold.

    Args:
        xi: ξ, the weight of the regularizer f.
        delta: δ. With 1, the barrier's exponent is zero on average.
        constraint: b: `ExpJacobian`, `ExpMesh` or a sum of them. The problem's objective is then f. By default
            the barriers in the objective are b, and its other terms are f.
        method: "auto" for a search of the constraint's multiplier, or "pdipm" for TAO's interior-point method.
    """

    xi: float = 1e-5
    delta: float = 1.0
    constraint: Objective | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.xi, "xi")
        positive(self.delta, "delta")
        given = self.constraint
        if given is not None and not (isinstance(given, Objective) and all(t.is_barrier for _, t in given.terms)):
            raise InputError(f"the constraint must be ExpJacobian, ExpMesh or a sum of them, not {given!r}")

    def complete(self, objective: Objective, options: Options) -> Objective:
        self._check_options(options, UNCONSTRAINED)
        barriers = [term.is_barrier for _, term in objective.terms]
        if all(barriers):
            raise InputError("Inverted needs a regularizer: add H2() or a strain energy to the objective")
        if self.constraint is None and not any(barriers):
            raise InputError("Inverted needs a barrier: add ExpJacobian or ExpMesh to the objective, or a constraint")
        return objective if self.constraint is None else objective + self.constraint

    def screen(self, subproblem: Subproblem, wanted: Array) -> None:
        identity = np.zeros(subproblem.energy.space.size)
        least = subproblem.cached(
            (self, "barrier of the identity"), lambda: self._reweighted(subproblem.energy, 0, 1)(identity)[0]
        )
        if least > self.delta:
            raise Infeasible(
                f"even the identity has a barrier of {least:.3g}, above delta = {self.delta:.3g}. Raise delta or "
                "kappa, or lower epsilon",
                identity,
            )

    def solve(self, subproblem: Subproblem, wanted: Array, start: Array) -> Minimum:
        self.screen(subproblem, wanted)
        misfit, barrier = Misfit(subproblem.table, wanted), self._reweighted(subproblem.energy, 0, 1)
        free = Penalty(self._reweighted(subproblem.energy, 1, 0), self.xi, misfit)
        factor = subproblem.cached(self, lambda: free.factor(None))
        by_pdipm = self._by_pdipm(subproblem)
        options = {} if by_pdipm else subproblem.options
        solution = free.minimize(free.best_start(start, factor), factor, options)
        if barrier(solution.a)[0] > self.delta:
            # PDIPM has no merit function, so it too needs the search, for a start near the solution.
            slack = _ROUGH_SLACK if by_pdipm or subproblem.intermediate else _SLACK
            solution = self._search_multiplier(subproblem, misfit, start, solution, options, slack)
        if by_pdipm:
            solution = pdipm_below_bound(free, barrier, self.delta * (1 - _SLACK / 2), solution, subproblem.options)
        return self._within_bound(barrier, solution)

    def _search_multiplier(
        self,
        subproblem: Subproblem,
        misfit: Misfit,
        start: Array,
        unconstrained: Minimum,
        options: Options,
        slack: float,
    ) -> Minimum:
        """Minimize ξ (f + μ b) + misfit, with the μ at which b = δ: by secants on log b against log μ."""
        barrier, goal = self._reweighted(subproblem.energy, 0, 1), np.log(self.delta * (1 - slack / 2))
        log_mu = np.log(max(abs(self._reweighted(subproblem.energy, 1, 0)(unconstrained.a)[0]), 1e-12) / self.delta) - 4
        a, taken, slope, before = start, unconstrained.iterations, -1.0, None
        low, high = -np.inf, np.inf
        for _ in range(_ROUNDS):
            penalty = Penalty(self._reweighted(subproblem.energy, 1, np.exp(log_mu)), self.xi, misfit)
            a = min(a, unconstrained.a, key=lambda trial: penalty(trial)[0])
            solution = penalty.minimize(a, None, options, rtol=1e-4 * slack**2)
            a, taken = solution.a, taken + solution.iterations
            excess = np.log(max(barrier(a)[0], 1e-300)) - goal
            if abs(excess) <= 0.49 * slack or taken >= int(options.get("tao_max_it", 2000)) or high - low < 1e-6:
                break
            low, high = (log_mu, high) if excess > 0 else (low, log_mu)
            if before is not None:
                slope = min((excess - before[1]) / (log_mu - before[0]), -1e-3)
            before, log_mu = (log_mu, excess), log_mu + np.clip(-excess / slope, -8, 8)
            log_mu = log_mu if low < log_mu < high else (low + high) / 2
        return Minimum(a, taken, solution.converged and abs(excess) <= 0.49 * slack)

    def _within_bound(self, barrier: Energy, solution: Minimum) -> Minimum:
        """A solver that stopped early may have left the bound broken: then go back towards the identity."""
        if barrier(solution.a)[0] <= self.delta:
            return solution
        part = 0.0
        for step in 0.5 ** np.arange(1, 21):
            part += step * (barrier((part + step) * solution.a)[0] <= self.delta)
        return Minimum(part * solution.a, solution.iterations, False)

    def _reweighted(self, energy: Energy, regularizer: float, barrier: float) -> Energy:
        """A sum of f and b with these weights, on the tables of `energy`."""
        # The energy may hold more than the objective's terms, such as springs against folds. Those belong to f.
        barriers = [
            i
            for i, (_, integral) in enumerate(energy.integrals)
            if isinstance(integral, Integral | MeshBarrier) and integral.term.is_barrier
        ]
        bounded = barriers if self.constraint is None else barriers[-len(self.constraint.terms) :]
        weights = [barrier if i in bounded else regularizer for i in range(len(energy.integrals))]
        weighted = copy.copy(energy)
        weighted.h2 = regularizer * energy.h2
        weighted.integrals = tuple(
            (new * old, term) for new, (old, term) in zip(weights, energy.integrals, strict=True) if new
        )
        weighted.tables = {term.domain: energy.tables[term.domain] for _, term in weighted.integrals}
        return weighted
