"""Proven bounds on the gradient of a map over its whole box, by branch and bound on Bernstein coefficients."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.vectors import adjugate, determinant, largest_stretch
from dolfinx_grr.parallel import gather_all, share
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.validity import bernstein
from dolfinx_grr.validity.patches import Patches, contract, extremes

# From the gradient on some patches and its error (see `Patches.gradients`): a lower bound and a value on each.
type Estimate = Callable[[Array, Array], tuple[Array, Array]]

# The search ends when the bound is this close, relatively, to a value that the map attains.
_GAP = 0.02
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
# Rounding in a few sums and products, relative to the size of their terms.
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class JacobianBound:
    """The least value of det(I + grad u) on the box lies between these two.

    Attributes:
        lower: Proven, rounding allowed for. If it is positive, the map folds nowhere.
        attained: The least value met. If it is negative, the map folds.
    """

    lower: float
    attained: float


def jacobian_bound(basis: TensorBasis, coefficients: Array, comm: MPI.Comm) -> JacobianBound:
    """Bound det(I + grad u) from below, for u with `coefficients` (*basis.shape, d). Collective.

    The bound comes within 2% of the minimum unless the map folds or the allowed work runs out; it holds either way.
    All ranks pass the same coefficients and get the same result, whatever their number.
    """
    degrees = tuple(basis.dim * axis.degree - 1 for axis in basis.axes)
    exact = max(degrees) <= _EXACT_DEGREE[basis.dim]
    estimates: list[Estimate] = [_linearized, _exact] if exact else [_linearized]

    def goal(attained: float) -> float:
        return attained * (1 - _GAP) if attained > 0 else attained - _FOLDED_GAP * max(-attained, 0.1)

    return JacobianBound(*_minimize(basis, coefficients, comm, estimates, goal))


def lipschitz_bound(basis: TensorBasis, coefficients: Array) -> float:
    """A proven upper bound of the spectral norm of I + grad u on the box, as a rule within 2% of its maximum."""
    return -_minimize(basis, coefficients, MPI.COMM_SELF, [_minus_norm], lambda value: value * (1 + _GAP))[0]


def _minimize(
    basis: TensorBasis, coefficients: Array, comm: MPI.Comm, estimates: list[Estimate], goal: Callable[[float], float]
) -> tuple[float, float]:
    """A lower bound and the least value met. The last of `estimates` is the sharpest.

    All ranks keep the same list of patches and take the same decisions; only the estimates are shared out.
    """
    if not np.isfinite(coefficients).all():
        return -np.inf, -np.inf
    attained = np.inf

    def bound(patches: Patches, estimate: Estimate) -> Array:
        nonlocal attained
        with np.errstate(over="ignore", invalid="ignore"):
            mine = [np.column_stack(estimate(*f)) for f in patches.gradients(coefficients, share(comm, len(patches)))]
        found = gather_all(comm, np.concatenate([np.empty((0, 2)), *mine]))
        found[~np.isfinite(found)] = -np.inf
        attained = min(attained, float(found[:, 1].min()))
        return found[:, 0]

    patches = Patches.covering(basis)
    lower = bound(patches, estimates[0])
    for estimate in estimates[1:]:
        if (doubtful := lower < goal(attained)).any():
            lower[doubtful] = np.maximum(lower[doubtful], bound(patches.select(doubtful), estimate))

    allowance = max(_WORK // (patches.coefficient_count + _OVERHEAD) // len(estimates) ** 2, 2 * len(patches))
    settled, spent = np.inf, 0
    while True:
        doubtful = (lower < goal(attained)) & (patches.level < _DEPTH)
        settled = min(settled, lower[~doubtful].min(initial=np.inf))
        patches, lower = patches.select(doubtful), lower[doubtful]
        proven = float(min(settled, lower.min(initial=np.inf)))
        if len(patches) == 0 or spent >= allowance * (4 if proven <= 0 < attained else 1):
            return proven, attained
        # The worst go first, so that the work is well spent if it runs out.
        worst, rest = np.split(np.argsort(lower, kind="stable"), [1 + allowance // (16 * 2**basis.dim)])
        halves = patches.select(worst).split()
        sharper = np.maximum(np.repeat(lower[worst], 2**basis.dim), bound(halves, estimates[-1]))
        patches, lower = patches.select(rest).join(halves), np.concatenate([lower[rest], sharper])
        spent += len(halves)


def _linearized(gradient: Array, error: Array) -> tuple[Array, Array]:
    """Expand det(M + D) about the middle M of the gradient's range.

    The part linear in D has Bernstein coefficients without any product of polynomials. The rest is of second order
    in the size of the patch, and is bounded by the range of D.
    """
    dim, entries = len(gradient), _flat(gradient)
    low, high = extremes(entries)
    middle, radius = (high + low) / 2, (high - low) / 2
    cofactors = np.array(adjugate(middle))
    linear = sum(cofactors[at][:, None] * entries[at] for at in np.ndindex(dim, dim))
    size = np.abs(middle)
    rest = _permanent(radius)
    if dim == 3:
        rest += sum(_permanent(np.where(np.arange(3)[:, None, None] == k, size, radius)) for k in range(3))
    lower = extremes(np.asarray(linear))[0] - (dim - 1) * determinant(middle) - rest
    return lower - _perturbation(size + radius, error), extremes(determinant(_corners(gradient)))[0]


def _exact(gradient: Array, error: Array) -> tuple[Array, Array]:
    """The least Bernstein coefficient of the determinant itself, found from its values on a grid."""
    dim, sizes = len(gradient), gradient.shape[3:]
    to_grid, from_grid = zip(*[_grid(size - 1, dim) for size in sizes], strict=True)
    values = determinant(contract(gradient.reshape(-1, *sizes), to_grid).reshape(dim, dim, gradient.shape[2], -1))
    coefficients = contract(values.reshape(len(values), *[len(matrix) for matrix in from_grid]), from_grid)
    low, high = extremes(_flat(gradient))
    size = np.maximum(high, -low)
    # An error at the grid points grows between them by the Lebesgue constant at most, whatever it does to coefficients.
    growth = sum(np.abs(matrix).sum(axis=0).max() for matrix in from_grid)
    allowance = _perturbation(size, error) + growth * _ROUNDING * _permanent(size)
    allowance *= bernstein.lebesgue(max(map(len, from_grid))) ** dim
    return extremes(coefficients.reshape(len(values), -1))[0] - allowance, extremes(values)[0]


def _minus_norm(gradient: Array, error: Array) -> tuple[Array, Array]:
    """The gradient is a convex combination of its coefficient matrices, and a norm is convex."""
    upper = extremes(largest_stretch(_flat(gradient)))[1] * (1 + 1e-7)  # the closed form keeps half the digits
    return -upper - len(gradient) * error.max(axis=0), -extremes(largest_stretch(_corners(gradient)))[1]


@functools.cache
def _grid(degree: int, dim: int) -> tuple[Array, Array]:
    """From an entry's coefficients to values, and from values to the determinant's coefficients, along one axis."""
    product = dim * degree - 1
    return bernstein.basis(degree, bernstein.lobatto(product)).T.copy(), bernstein.from_values(product).T.copy()


def _flat(gradient: Array) -> Array:
    return gradient.reshape(*gradient.shape[:3], -1)


def _corners(gradient: Array) -> Array:
    ends = [slice(None, None, size - 1) for size in gradient.shape[3:]]
    return _flat(gradient[:, :, :, *ends])


def _permanent(sizes: Array) -> Array:
    """The greatest determinant that entries of these sizes (d, d, n) could have, term by term."""
    rows = np.arange(len(sizes))
    return sizes[rows, np.array(list(itertools.permutations(rows)))].prod(axis=1).sum(axis=0)


def _perturbation(sizes: Array, error: Array) -> Array:
    """How far rounding, and `error` in the columns, can move the determinant of entries of these sizes."""
    return _permanent(sizes + error[:, None]) * (1 + _ROUNDING) - _permanent(sizes)
