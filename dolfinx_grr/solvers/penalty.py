"""Minimizing ξ f(a) + ½ |E a - r|², the problem at the heart of every statement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.cholesky import Cholesky, Factor, factor_isotropic, solve
from dolfinx_grr.solvers.descent import gauss_newton, quasi_newton
from dolfinx_grr.solvers.tao import Options, Solution
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.table import Table, TensorTable

# BQNLS gets this many steps in one metric. If it needs more, a barrier is awake and the metric is out of date.
_STEPS_IN_ONE_METRIC = {False: 12, True: 40}
# TAO's methods that ask for a Hessian.
_NEWTON_TYPES = ("nls", "ntr", "ntl", "bnls", "bntr", "bntl", "tron")


@dataclass(frozen=True, eq=False)
class Misfit:
    """½ Σ r_iᵀ W_i r_i with r = E a - `wanted`. The `weights` W, shape (n, d, d), are the identity if None."""

    table: Table
    wanted: Array
    weights: Array | None = None

    def __call__(self, a: Array) -> tuple[float, Array]:
        miss = self.table.apply(a) - self.wanted
        forces = miss if self.weights is None else np.einsum("nij,nj->ni", self.weights, miss)
        return float(np.vdot(miss, forces)) / 2, self.table.adjoint(forces)

    def metric(self, isotropic: bool) -> Matrix:
        count = len(self.wanted)
        if self.weights is None:
            return self.table.pull(sparse.eye_array(self.wanted.size, format="csr"), isotropic)
        blocks = sparse.bsr_array((self.weights, np.arange(count), np.arange(count + 1)))
        return self.table.pull(blocks.tocsr(), isotropic)


class Penalty:
    """The function ξ f + misfit. It remembers its last value, which the solvers ask for twice."""

    def __init__(self, energy: Energy, xi: float, misfit: Misfit) -> None:
        self.energy, self.xi, self.misfit = energy, xi, misfit
        # In 3D, a matrix that couples the components costs 27 times as much to factor.
        self.isotropic = energy.space.box.dim == 3 and isinstance(misfit.table, TensorTable)
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def __call__(self, a: Array) -> tuple[float, Array]:
        if self._last is None or not np.array_equal(self._last[0], a):
            (energy, slope), (misfit, pull) = self.energy(a), self.misfit(a)
            self._last = a.copy(), (self.xi * energy + misfit, self.xi * slope + pull)
        return self._last[1]

    def metric(self, a: Array | None) -> Matrix:
        """As `Energy.metric`."""
        return self.xi * self.energy.metric(a, self.isotropic) + self._misfit_metric

    def factor(self, a: Array | None) -> Factor:
        """Of the metric. With None it is that of the quadratic part, which serves for every target."""
        matrix = self.metric(a)
        return factor_isotropic(self.energy.space, matrix) if self.isotropic else Cholesky(matrix)

    def best_start(self, start: Array, factor: Factor) -> Array:
        """The minimizer of the quadratic part, whose `factor` is given, unless `start` is better."""
        guess = solve(factor, -self.misfit(np.zeros(len(start)))[1])
        # At the identity the misfit is nearly all there is, which spares an assembly.
        rival = self(start)[0] if start.any() else self.misfit(start)[0]
        return guess if self(guess)[0] <= rival else start

    def minimize(
        self, start: Array, factor: Factor | None, options: Options, rtol: float = 1e-7, steps: int = 400
    ) -> Solution:
        """BQNLS in the metric `factor`; then, or without one, in metrics that follow the barriers. Collective."""
        comm, steps, kind = self.energy.comm, int(options.get("tao_max_it", steps)), options.get("tao_type")
        if factor is not None and self._is_exact(start, factor):
            return Solution(start, 0, True)
        if kind in _NEWTON_TYPES:
            return gauss_newton(comm, self, self._coupled_metric, start, steps, rtol, options)
        if kind is not None:
            return quasi_newton(comm, self, start, factor or self.factor(start), 10 * steps, rtol, options)
        options = {name: value for name, value in options.items() if name != "tao_max_it"}
        a, taken = start, 0
        while True:
            if factor is None and not self.isotropic:
                last = gauss_newton(comm, self, self.metric, a, steps - taken, rtol, options)
                return Solution(last.a, taken + last.iterations, last.converged)
            allowed = min(_STEPS_IN_ONE_METRIC[self.isotropic], steps - taken)
            last = quasi_newton(comm, self, a, factor or self.factor(a), allowed, rtol, options)
            a, taken = last.a, taken + last.iterations
            if last.converged or taken >= steps or (factor is None and last.iterations == 0):
                return Solution(a, taken, last.converged)
            factor = None

    def _is_exact(self, a: Array, factor: Factor) -> bool:
        """Whether a step promises only rounding. An affine fit costs nothing, so no test relative to it can pass."""
        step = factor.forward(self(a)[1])
        return bool(step @ step <= 1e-18 * np.vdot(self.misfit.wanted, self.misfit.wanted))

    def _coupled_metric(self, a: Array) -> Matrix:
        return self.energy.space.restrict(self.metric(a)) if self.isotropic else self.metric(a)

    @cached_property
    def _misfit_metric(self) -> Matrix:
        return self.misfit.metric(self.isotropic)
