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
from dolfinx_grr.validity.estimates import Estimate, exact, linearized, minus_norm, norm_bounds
from dolfinx_grr.validity.patches import Patches
from dolfinx_grr.validity.region import INSIDE, OUTSIDE, BoxRegion, Region

# The search ends when the bound is this close, relatively, to a value that the map attains.
_GAP = 0.02
# Halving need not lessen what a correction may take from the bound, so it goes on only while less than this is left.
_LEFT_BY_CORRECTION = 0.25
# Points of the boundary at which a first value is taken.
_SEEDS = 2000
# A map that is known to fold needs no sharp figure: this relative gap will do, or a tenth of it absolutely.
_FOLDED_GAP = 0.2
# Coefficients that subdivision may convert, about a second's work. An unsettled sign is allowed four times as many.
_WORK = 8 * 10**7
# The fixed cost of a patch, in coefficients.
_OVERHEAD = 200
# After this many halvings the bounds differ from the values by little more than rounding.
_DEPTH = 22
# Up to this degree of the determinant, by dimension, its own coefficients are cheap and well conditioned.
_EXACT_DEGREE = {2: 15, 3: 11}


@dataclass(frozen=True)
class JacobianBound:
    """Two figures for the least value of det ∇Φ on a region.

    Attributes:
        lower: Proven, rounding allowed for. If it is positive, the map folds nowhere.
        attained: The least value met. If it is negative, the map folds, or would without its correction.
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

    The bound comes within 2% of the minimum unless the map folds or the allowed work runs out; it holds either way.
    All ranks pass the same arguments and get the same result, whatever their number.
    """
    if not np.isfinite(coefficients).all():
        return JacobianBound(-np.inf, -np.inf)
    region = region or BoxRegion(basis.box)
    degrees = tuple(basis.dim * axis.degree - 1 for axis in basis.axes)
    estimates: list[Estimate] = [linearized, exact] if max(degrees) <= _EXACT_DEGREE[basis.dim] else [linearized]
    attained = _least_jacobian(basis, coefficients, None, region.points[:: 1 + len(region.points) // _SEEDS])
    search = _Search(basis, coefficients, comm, region, correction, attained)
    return JacobianBound(*search.run(estimates, _jacobian_goal))


def _least_jacobian(basis: TensorBasis, coefficients: Array, correction: Correction | None, points: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        columns = np.array([basis.evaluate(coefficients, points, k).T for k in range(basis.dim)])
        if correction is not None:
            columns += [correction(points, k).T for k in range(basis.dim)]
        values = determinant(columns + np.eye(basis.dim)[:, :, None])
    return float(np.where(np.isnan(values), -np.inf, values).min(initial=np.inf))


def _jacobian_goal(attained: float) -> float:
    return attained * (1 - _GAP) if attained > 0 else attained - _FOLDED_GAP * max(-attained, 0.1)


def lipschitz_bound(basis: TensorBasis, coefficients: Array) -> float:
    """A proven upper bound of the spectral norm of I + grad u on the box, as a rule within 2% of its maximum."""
    if not np.isfinite(coefficients).all():
        return np.inf
    search = _Search(basis, coefficients, MPI.COMM_SELF, BoxRegion(basis.box), None, np.inf)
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
        dim = self.basis.dim
        patches = Patches.covering(self.basis, self.coefficients, self.region.lower, self.region.upper)
        allowance = max(_WORK // (patches.coefficient_count + _OVERHEAD) // len(estimates) ** 2, 2 * len(patches))
        patches, inside = self._within(patches, np.zeros(len(patches), bool))[:2]

        def doubtful() -> Array:
            aim = goal(self.attained)
            return (lower < aim) | ((aim > 0) & (lower - loss < _LEFT_BY_CORRECTION * aim))

        lower, loss = self._bound(patches, inside, estimates[0])
        for estimate in estimates[1:]:
            if (rows := doubtful()).any():
                lower[rows] = np.maximum(lower[rows], self._bound(patches.select(rows), inside[rows], estimate)[0])

        settled, spent = np.inf, 0
        while True:
            rows = doubtful() & (patches.level[0] < _DEPTH)
            settled = min(settled, (lower - loss)[~rows].min(initial=np.inf))
            patches, inside, lower, loss = patches.select(rows), inside[rows], lower[rows], loss[rows]
            proven = float(min(settled, (lower - loss).min(initial=np.inf)))
            if len(patches) == 0 or spent >= allowance * (4 if proven <= 0 < self.attained else 1):
                return proven, self.attained
            # The worst go first, so that the work is well spent if it runs out.
            worst, rest = np.split(np.argsort(lower - loss, kind="stable"), [1 + allowance // (16 * 2**dim)])
            halves, parents = patches.select(worst).split()
            spent += len(halves)
            halves, within, kept = self._within(halves, inside[worst][parents])
            parents, (sharper, smaller) = worst[parents[kept]], self._bound(halves, within, estimates[-1])
            patches, inside = patches.select(rest).join(halves), np.r_[inside[rest], within]
            lower = np.r_[lower[rest], np.maximum(lower[parents], sharper)]
            loss = np.r_[loss[rest], np.minimum(loss[parents], smaller)]

    def _within(self, patches: Patches, inside: Array) -> tuple[Patches, Array, Array]:
        """The patches that meet the region, whether each lies wholly in it, and their rows. Some are known `inside`."""
        places = np.full(len(patches), INSIDE)
        if not isinstance(self.region, BoxRegion) and not inside.all():
            places[~inside] = self.region.locate(*patches.select(~inside).corners())
        kept = np.flatnonzero(places != OUTSIDE)
        return patches.select(kept), places[kept] == INSIDE, kept

    def _bound(self, patches: Patches, inside: Array, estimate: Estimate) -> tuple[Array, Array]:
        """On each patch, a lower bound without the correction, and how much less the correction could make it."""
        mine = [np.empty((0, 4))]
        with np.errstate(over="ignore", invalid="ignore"):
            for gradient, error in patches.gradients(self.coefficients, share(self.comm, len(patches))):
                norms = np.zeros(error[:2].shape) if self.correction is None else norm_bounds(gradient, error)
                mine.append(np.column_stack([*estimate(gradient, error), *norms]))
        lower, values, norm, cofactors = gather_all(self.comm, np.concatenate(mine)).T
        lower, values = (np.where(np.isfinite(found), found, -np.inf) for found in (lower, values))
        self.attained = min(self.attained, float(values[inside].min(initial=np.inf)))
        if self.correction is None:
            return lower, np.zeros(len(lower))
        corners = [corner.T for corner in patches.corners()]
        # det(F + E) = det F + cof F : E + det E, and in 3D also F : cof E. The norm of E is at most `slope`.
        slope = self.correction.bounds(*corners)[1]
        higher = slope**2 / 2 if self.basis.dim == 2 else slope**2 * (norm + slope / 3) / np.sqrt(3)
        loss = np.nan_to_num(cofactors * slope + higher, nan=np.inf) * (1 + 1e-12)
        # If the correction folds the map, it is better to learn that than to go on halving.
        centres = np.mean(corners, axis=0)[inside & (lower <= loss)][:_SEEDS]
        if len(centres) and (least := _least_jacobian(self.basis, self.coefficients, self.correction, centres)) < 0:
            self.attained = min(self.attained, least)
        return lower, loss
