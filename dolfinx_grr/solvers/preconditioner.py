"""A stand-in for the Hessian of ξ f + misfit that is cheap to factor."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.mesh_barrier import MeshBarrier
from dolfinx_grr.parallel import reduce_all, share
from dolfinx_grr.solvers.cholesky import Factor, Inverse, factor_isotropic, factorize
from dolfinx_grr.solvers.distributed import Rows, is_distributed, open_inverse
from dolfinx_grr.solvers.spline_metric import SplineFactor, SplineMetric
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.spaces.basis import Matrix

if TYPE_CHECKING:
    from dolfinx_grr.solvers.penalty import Misfit

# In an isotropic preconditioner, the H¹ seminorm times this stands in for a term on the box: a strain energy's modulus.
_MODULUS = 3.0
# A function whose values at the points add up to less than this hardly moves any.
_TOUCHES = 1e-3


class Preconditioner:
    """The Gauss-Newton matrix, simplified where it would be dear.

    In 3D, a matrix that couples the components costs 27 times as much to factor. So there it is `isotropic`, one
    matrix for each component alike, unless `coupled` is asked for. On splines, the mesh barrier is kept from widening
    the band; see `MeshBarrier.add_banded`. Every rank then assembles all of it, which is quicker than adding up
    the ranks' parts.
    """

    def __init__(self, energy: Energy, xi: float, misfit: "Misfit", coupled: bool) -> None:
        self._energy, self._xi, self._misfit = energy, xi, misfit
        self.isotropic = energy.space.box.dim == 3 and sparse.issparse(energy.space.embedding) and not coupled

    def factor(self, a: Array | None) -> Factor:
        """At the coefficients `a`; with None, at the identity and without the barriers. Collective."""
        metric = self._assemble(a)[0]
        if isinstance(metric, SplineMetric):
            return SplineFactor(self._energy.space.size, metric.systems())
        return self._dense_factor(metric)

    @contextmanager
    def opened(self, a: Array, local: bool, options: Options) -> Iterator[tuple[Factor | Inverse, bool]]:
        """Its solver at `a`, and whether a barrier is so steep that it will soon be out of date. Collective.

        If `local`, only the splines that live at the matched points or on the sampled cells take part.
        """
        (metric, steep), comm, size = self._assemble(a), self._energy.comm, self._energy.space.size
        if not isinstance(metric, SplineMetric):
            yield self._dense_factor(metric), steep
            return
        systems = metric.systems(self._touched() if local else None)
        if not is_distributed(comm, sum(system.operations for system in systems), options):
            yield SplineFactor(size, systems, comm), steep
            return
        parts = [Rows(system.rows(share(comm, system.unknowns.shape[1])), system.unknowns) for system in systems]
        with open_inverse(comm, size, parts, options) as inverse:
            yield inverse, steep

    def _dense_factor(self, matrix: Matrix) -> Factor:
        return factor_isotropic(self._energy.space, matrix) if self.isotropic else factorize(matrix)

    def _assemble(self, a: Array | None) -> tuple[SplineMetric | Matrix, bool]:
        energy, space, xi, isotropic = self._energy, self._energy.space, self._xi, self.isotropic
        energy.displace(np.zeros(space.size) if a is None else a)
        metric = self._quadratic_part() if space.is_sparse else None
        parts, h1, steep = [], 0.0, False
        for weight, integral in energy.integrals:
            term, table = integral.term, energy.tables[integral.domain]
            if a is None and term.is_barrier:
                continue
            if isotropic and term.place == "box":
                h1 += 0 if term.is_barrier else _MODULUS * weight
            elif metric is not None and isinstance(integral, MeshBarrier) and integral.term.reference == "undeformed":
                exact = integral.add_banded(space.basis, metric.scalar, xi * weight, separate_steep=space.box.dim == 2)
                parts += [] if exact is None else [table.pull(xi * weight * exact)]
                steep |= exact is not None
            else:
                parts.append(table.pull(xi * weight * integral.metric(), isotropic))
                steep |= term.is_barrier and not isotropic
        parts = [energy.add_up(sum(parts[1:], parts[0]))] if parts else []
        if metric is None:
            smooth = energy.h2 * (space.scalar_h2 if isotropic else space.h2)
            smooth = smooth + h1 * space.basis.gram([1]) / space.box.volume if h1 else smooth
            return sum(parts, xi * smooth + self._dense_misfit), steep
        metric.entries += parts
        if h1:
            metric.scalar += space.basis.gram_stencil([1], xi * h1 / space.box.volume)
        return metric, steep

    @cached_property
    def _dense_misfit(self) -> Matrix:
        return self._misfit.metric(self.isotropic)

    def _quadratic_part(self) -> SplineMetric:
        """The H² term and the misfit. Keeping them from one factor to the next would double the memory."""
        misfit, (count, dim) = self._misfit, self._misfit.wanted.shape
        metric = SplineMetric(self._energy.space, self.isotropic, self._xi * self._energy.h2)
        metric.add_points(
            misfit.table, np.tile(np.eye(dim), (count, 1, 1)) if misfit.weights is None else misfit.weights
        )
        return metric

    def _touched(self) -> Array:
        energy = self._energy
        mine = sum((table.coverage() for table in energy.tables.values()), np.zeros(energy.space.basis.size))
        return reduce_all(energy.comm, mine) + self._misfit.table.coverage() > _TOUCHES
