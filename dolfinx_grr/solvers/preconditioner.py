"""A stand-in for the Hessian of ξ f + misfit that is cheap to factor."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.mesh_barrier import MeshBarrier
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.solvers.cholesky import Factor, factor_isotropic, factorize
from dolfinx_grr.solvers.spline_metric import SplineMetric
from dolfinx_grr.spaces.basis import Matrix

if TYPE_CHECKING:
    from dolfinx_grr.solvers.penalty import Misfit

# In an isotropic preconditioner, the H¹ seminorm times this stands in for a term on the box: a strain energy's modulus.
_MODULUS = 3.0
# A function whose values at the points add up to less than this hardly moves any.
_TOUCHES = 1e-3


class Factored(NamedTuple):
    """A factor, and whether a barrier is so `steep` that it will soon be out of date."""

    factor: Factor
    steep: bool


class Preconditioner:
    """The Gauss-Newton matrix, simplified where it would be dear.

    In 3D, a matrix that couples the components costs 27 times as much to factor. So there it is `isotropic`, one
    matrix for each component alike, unless `coupled` is asked for. On splines, the mesh barrier is kept from widening
    the band; see `MeshBarrier.add_banded`.
    """

    def __init__(self, energy: Energy, xi: float, misfit: "Misfit", coupled: bool) -> None:
        self._energy, self._xi, self._misfit = energy, xi, misfit
        self.isotropic = energy.space.box.dim == 3 and sparse.issparse(energy.space.embedding) and not coupled

    def at(self, a: Array | None, local: bool = False) -> Factored:
        """At the coefficients `a`; with None, at the identity and without the barriers. Collective.

        If `local`, only the splines that live at the matched points or on the sampled cells take part.
        """
        energy, space, xi, isotropic = self._energy, self._energy.space, self._xi, self.isotropic
        energy.displace(np.zeros(space.size) if a is None else a)
        metric = SplineMetric(space, isotropic) if space.is_sparse else None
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
            matrix = sum(parts, xi * smooth + self._dense_misfit)
            return Factored(factor_isotropic(space, matrix) if isotropic else factorize(matrix), steep)
        metric.scalar = reduce_all(energy.comm, metric.scalar)
        metric.scalar += self._constant.scalar
        if h1:
            metric.scalar += xi * h1 / space.box.volume * space.basis.gram_stencil([1])
        metric.blocks, metric.entries = self._constant.blocks, parts + self._constant.entries
        return Factored(metric.factor(self._touched() if local else None), steep)

    @cached_property
    def _dense_misfit(self) -> Matrix:
        return self._misfit.metric(self.isotropic)

    @cached_property
    def _constant(self) -> SplineMetric:
        """The misfit and the H² term."""
        space, misfit = self._energy.space, self._misfit
        metric, (count, dim) = SplineMetric(space, self.isotropic), misfit.wanted.shape
        np.multiply(space.h2_stencil, self._xi * self._energy.h2, out=metric.scalar)
        metric.add_points(
            misfit.table, np.tile(np.eye(dim), (count, 1, 1)) if misfit.weights is None else misfit.weights
        )
        return metric

    def _touched(self) -> Array:
        energy = self._energy
        mine = sum((table.coverage() for table in energy.tables.values()), np.zeros(energy.space.basis.size))
        return reduce_all(energy.comm, mine) + self._misfit.table.coverage() > _TOUCHES
