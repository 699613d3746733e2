"""Proven bounds on the gradient of a map over a region, by branch and bound on Bernstein coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import determinant
from dolfinx_grr.parallel import gather_all, share
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.validity.estimates import Estimate, exact, linearized, minus_norm
from dolfinx_grr.validity.patches import Patches
from dolfinx_grr.validity.region import INSIDE, OUTSIDE, BoxRegion, Region

# The search ends when the bound is this close, relatively, to a value that the map attains.
_GAP = 0.02
# With a correction this gap will do: its ranges narrow only in proportion to a patch, not to the square of it.
_CORRECTED_GAP = 0.25
# Points of the boundary at which a first value is taken.
_SEEDS = 2000
# A map that is known to fold needs no sharp figure: this relative gap will do, or a tenth of it absolutely.
_FOLDED_GAP = 0.2
# Coefficients that subdivision may convert, about a second's work.
_WORK = 8 * 10**7
# The multiples of that for a Jacobian whose sign is unsettled, and for one that is known to be negative.
_UNSETTLED, _FOLDED = 4, 1 / 16
# The fixed cost of a patch, in coefficients.
_OVERHEAD = 200
# After this many halvings the bounds differ from the values by little more than rounding.
_DEPTH = 22
# Up to this degree of the determinant, by dimension, its own coefficients are cheap and well conditioned.
_EXACT_DEGREE = {2: 15, 3: 11}


@dataclass(frozen=True)
class JacobianBound:
    """The least value of det ∇Φ on a region lies between these two.

    Attributes:
        lower: Proven, rounding allowed for. If it is positive, the map folds nowhere.
        attained: The least value is no more than this. If it is negative, the map folds.
    """

    lower: float
    attained: float


def jacobian_bound(
    basis: TensorBasis,
    coefficients: Array,
    comm: MPI.Comm,
    region: Region | None = None,
    correction: Correction | None = None,
) -> JacobianBound:
    """Bound det ∇Φ from below on a region, by default the box, for u with `coefficients` (*basis.shape, d). Collective.

    The bound comes within 2% of the minimum, or 25% with a correction, unless the map folds or the allowed work
    runs out; it holds either way.
    All ranks pass the same arguments and get the same result, whatever their number.
    """
    if not np.isfinite(coefficients).all():
        return JacobianBound(-np.inf, -np.inf)
    region = region or BoxRegion(basis.box)
    degrees = tuple(basis.dim * axis.degree - 1 for axis in basis.axes)
    estimates: list[Estimate] = [linearized, exact] if max(degrees) <= _EXACT_DEGREE[basis.dim] else [linearized]
    attained = _least_jacobian(basis, coefficients, correction, region.points[:: 1 + len(region.points) // _SEEDS])
    gap = _GAP if correction is None else _CORRECTED_GAP

    def goal(attained: float) -> float:
        return attained * (1 - gap) if attained > 0 else attained - _FOLDED_GAP * max(-attained, 0.1)

    return JacobianBound(*_Search(basis, coefficients, comm, region, correction, attained).run(estimates, goal))


def _least_jacobian(basis: TensorBasis, coefficients: Array, correction: Correction | None, points: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        columns = np.array([basis.evaluate(coefficients, points, k).T for k in range(basis.dim)])
        if correction is not None:
            columns += [correction(points, k).T for k in range(basis.dim)]
        values = determinant(columns + np.eye(basis.dim)[:, :, None])
    return float(np.where(np.isnan(values), -np.inf, values).min(initial=np.inf))


def lipschitz_bound(basis: TensorBasis, coefficients: Array, correction: Correction | None = None) -> float:
    """A proven upper bound of the spectral norm of ∇Φ on the box, as a rule within 2% of its maximum."""
    if not np.isfinite(coefficients).all():
        return np.inf
    search = _Search(basis, coefficients, MPI.COMM_SELF, BoxRegion(basis.box), correction, np.inf)
    return -search.run([minus_norm], lambda value: value * (1 + _GAP))[0]


@dataclass
class _Search:
    """Branch and bound. All ranks keep the same patches and take the same decisions; only estimates are shared out."""

    basis: TensorBasis
    coefficients: Array
    comm: MPI.Comm
    region: Region
    correction: Correction | None
    attained: float

    def run(self, estimates: list[Estimate], goal: Callable[[float], float]) -> tuple[float, float]:
        """A lower bound and the least value met. The last of `estimates` is the sharpest."""
        dim, jacobian = self.basis.dim, minus_norm not in estimates
        patches = Patches.covering(self.basis, self.coefficients, self.region.lower, self.region.upper)
        allowance = max(_WORK // (patches.coefficient_count + _OVERHEAD) // len(estimates) ** 2, 2 * len(patches))
        patches, inside = self._within(patches, np.zeros(len(patches), bool))[:2]

        lower = self._bound(patches, inside, estimates[0])
        for estimate in estimates[1:]:
            if (rows := lower < goal(self.attained)).any():
                lower[rows] = np.maximum(lower[rows], self._bound(patches.select(rows), inside[rows], estimate))

        settled, spent = np.inf, 0
        while True:
            rows = (lower < goal(self.attained)) & (patches.level[0] < _DEPTH)
            settled = min(settled, lower[~rows].min(initial=np.inf))
            patches, inside, lower = patches.select(rows), inside[rows], lower[rows]
            proven = float(min(settled, lower.min(initial=np.inf)))
            part = _UNSETTLED if proven <= 0 < self.attained else _FOLDED if self.attained < 0 and jacobian else 1
            if len(patches) == 0 or spent >= allowance * part:
                return proven, self.attained
            # The worst go first, so that the work is well spent if it runs out.
            worst, rest = np.split(np.argsort(lower, kind="stable"), [1 + allowance // (16 * 2**dim)])
            halves, parents = patches.select(worst).split()
            spent += len(halves)
            halves, within, kept = self._within(halves, inside[worst][parents])
            sharper = np.maximum(lower[worst[parents[kept]]], self._bound(halves, within, estimates[-1]))
            patches = patches.select(rest).join(halves)
            inside, lower = np.r_[inside[rest], within], np.r_[lower[rest], sharper]

    def _within(self, patches: Patches, inside: Array) -> tuple[Patches, Array, Array]:
        """The patches that meet the region, whether each lies wholly in it, and their rows. Some are known `inside`."""
        places = np.full(len(patches), INSIDE)
        if not isinstance(self.region, BoxRegion) and not inside.all():
            places[~inside] = self.region.locate(*patches.select(~inside).corners())
        kept = np.flatnonzero(places != OUTSIDE)
        return patches.select(kept), places[kept] == INSIDE, kept

    def _bound(self, patches: Patches, inside: Array, estimate: Estimate) -> Array:
        """A lower bound on each patch. Those that lie `inside` the region may lower `attained`."""
        mine = patches.select(share(self.comm, len(patches)))
        with np.errstate(over="ignore", invalid="ignore"):
            found = [np.column_stack(estimate(*f)) for f in mine.gradients(self.coefficients, self.correction)]
        lower, upper = gather_all(self.comm, np.concatenate([np.empty((0, 2)), *found])).T
        self.attained = min(
            self.attained, float(np.where(np.isfinite(upper), upper, -np.inf)[inside].min(initial=np.inf))
        )
        return np.where(np.isfinite(lower), lower, -np.inf)
