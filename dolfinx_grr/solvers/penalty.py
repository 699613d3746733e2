"""Minimizing ξ f(a) + ½ |E a - r|², the problem at the heart of every statement."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.parallel import reduce_all, share
from dolfinx_grr.solvers.bqnls import quasi_newton
from dolfinx_grr.solvers.cholesky import Factor, Factored, solve
from dolfinx_grr.solvers.newton import gauss_newton
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.solvers.preconditioner import Preconditioner
from dolfinx_grr.solvers.tao import Minimum, Options
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.table import Table, select

# BQNLS takes so many steps before its preconditioner is renewed: one that couples the components, which is close to
# the Hessian; the same where a barrier is steep; and an isotropic one, which is dear and not close to begin with.
_STEPS, _STEEP_STEPS, _ISOTROPIC_STEPS = 6, 3, 30
# An inexact solve ends when the steps of one preconditioner leave more than this part of the value (the second figure
# where a barrier is steep), or after so many steps in all.
_STALLED, _STALLED_IF_STEEP, _INEXACT_STEPS = 0.2, 0.98, 60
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
        forces = self.weighted(miss)
        return float(np.vdot(miss, forces)) / 2, self.table.adjoint(forces)

    @property
    def slides(self) -> bool:
        """Whether some points are held less in one direction than in another."""
        return self.weights is not None and bool(self.weights[:, 0, 1].any())

    def weighted(self, vectors: Array) -> Array:
        """W_i times each of the vectors (n, d)."""
        return vectors if self.weights is None else (self._matrix @ vectors.ravel()).reshape(vectors.shape)

    def share(self, comm: MPI.Comm) -> "Misfit":
        """This rank's part of the sum, on splines."""
        if comm.size == 1:
            return self
        mine = np.arange(len(self.wanted))[share(comm, len(self.wanted))]
        return Misfit(select(self.table, mine), self.wanted[mine], None if self.weights is None else self.weights[mine])

    def metric(self, isotropic: bool) -> Matrix:
        return self.table.pull(self._matrix.tocsr(), isotropic)

    @cached_property
    def _matrix(self) -> Matrix:
        if self.weights is None:
            return sparse.eye_array(self.wanted.size)
        rows = np.arange(len(self.weights) + 1, dtype=np.int32)
        return sparse.bsr_array((self.weights, rows[:-1], rows), shape=(self.wanted.size,) * 2)


class Penalty:
    """The function ξ f + misfit. It remembers its last value, which the solvers ask for twice.

    `coupled` is as in `Preconditioner`.

    Attributes:
        factored: The last preconditioner that `minimize` assembled, if it would serve a nearby problem too.
    """

    def __init__(self, energy: Energy, xi: float, misfit: Misfit, coupled: bool = False) -> None:
        self.energy, self.xi, self.misfit = energy, xi, misfit
        self._preconditioner = Preconditioner(energy, xi, misfit, coupled)
        # On splines the ranks divide the points among them. A dense table is applied in no time, so rank 0 does that.
        self._my_misfit = misfit.share(energy.comm) if energy.space.is_sparse else None if energy.comm.rank else misfit
        self.factored: Factored | None = None
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def __call__(self, a: Array) -> tuple[float, Array]:
        if self._last is None or not np.array_equal(self._last[0], a):
            self._last = a.copy(), self._with_misfit(a, self.xi * self.energy.my_part(a))
        return self._last[1]

    def metric(self, a: Array) -> Matrix:
        """The Gauss-Newton matrix on the space."""
        return self.xi * self.energy.metric(a) + self._misfit_metric

    def hessian(self, a: Array) -> Callable[[Array], Array]:
        """As `Energy.hessian`."""
        product, misfit = self.energy.hessian(a), self.misfit
        return lambda v: self.xi * product(v) + misfit.table.adjoint(misfit.weighted(misfit.table.apply(v)))

    def factor(self, a: Array | None) -> Factor:
        """Of the preconditioner at `a`. With None it is that of the quadratic part, which serves for every target."""
        return self._preconditioner.factor(a)

    def best_start(self, start: Array, factor: Factor) -> Array:
        """The minimizer of the quadratic part, whose `factor` is given, unless `start` is better."""
        guess = solve(factor, -self._misfit(np.zeros(len(start)))[1])
        # At the identity the misfit is nearly all there is, which spares an assembly.
        rival = self(start)[0] if start.any() else self._misfit(start)[0]
        return guess if self(guess)[0] <= rival else start

    def minimize(
        self, start: Array, factor: Factor | None, options: Options, rtol: float = 1e-7, enough: float | None = None
    ) -> Minimum:
        """BQNLS, preconditioned by `factor` at first, and then by the metric of the iterate. Collective.

        Args:
            start: The first coefficients.
            factor: Of a preconditioner that is known already.
            options: The user's, for TAO.
            rtol: Stop when a step promises less than this part of the value.
            enough: Makes the solve inexact, for a misfit that will change again: a step must promise less than this
                too, but the solve also ends as soon as the value falls slowly.
        """
        comm, kind = self.energy.comm, options.get("tao_type")
        limit = int(options.get("tao_max_it", 400 if enough is None else _INEXACT_STEPS))
        if factor is not None and self._is_exact(start, factor):
            return Minimum(start, 0, True)
        if kind in _NEWTON_TYPES:
            return gauss_newton(comm, self, self.metric, start, limit, rtol, options)
        if kind not in (None, "bqnls"):
            return quasi_newton(comm, self, start, factor or self.factor(start), 10 * limit, rtol, options)
        options = as_options(options).without("tao_max_it")
        a, taken, isotropic = start, 0, self._preconditioner.isotropic
        # Once points only slide onto their target, the steps are small, and splines away from the mesh need not follow.
        local = isotropic and enough is not None and bool(start.any()) and self.misfit.slides
        while True:
            before, fresh = abs(self(a)[0]), factor is None
            demand = rtol if enough is None or before == 0 else min(rtol, enough / before)
            known = None if factor is None else nullcontext((factor, False))
            with known or self._preconditioner.opened(a, local, options) as (inverse, steep):
                steps = _ISOTROPIC_STEPS if isotropic else _STEEP_STEPS if steep else _STEPS * (1 if fresh else 2)
                last = quasi_newton(comm, self, a, inverse, min(steps, limit - taken), demand, options, isotropic)
                if fresh:
                    self.factored = None if steep or local or callable(inverse) else Factored(inverse, a)
                if (fresh or enough is not None) and last.converged and last.iterations == 0:
                    # A start that is good enough must still respond to a small change of the problem.
                    trials = a, a - solve(inverse, self(a)[1])
                    return Minimum(min(trials, key=lambda trial: self(trial)[0]), taken, True)
            a, taken, factor = last.a, taken + last.iterations, None
            slow = self(a)[0] > (_STALLED_IF_STEEP if steep else _STALLED) * before
            stalled = enough is not None and fresh and slow
            if last.converged or stalled or taken >= limit or (fresh and last.iterations == 0):
                return Minimum(a, taken, last.converged or enough is not None)

    def _misfit(self, a: Array) -> tuple[float, Array]:
        return self._with_misfit(a, np.zeros(len(a) + 1))

    def _with_misfit(self, a: Array, mine: Array) -> tuple[float, Array]:
        """The sum over the ranks of the misfit and of `mine`, which is as in `Energy.my_part` and is changed."""
        if self._my_misfit is not None:
            value, gradient = self._my_misfit(a)
            mine[-1] += value
            mine[:-1] += gradient
        total = reduce_all(self.energy.comm, mine)
        return float(total[-1]), total[:-1]

    def _is_exact(self, a: Array, factor: Factor) -> bool:
        """Whether a step promises only rounding. An affine fit costs nothing, so no test relative to it can pass."""
        step = factor.forward(self(a)[1])
        return bool(step @ step <= 1e-18 * np.vdot(self.misfit.wanted, self.misfit.wanted))

    @cached_property
    def _misfit_metric(self) -> Matrix:
        return self.misfit.metric(False)
