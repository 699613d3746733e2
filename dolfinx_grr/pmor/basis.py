"""The reduced basis: harmonic liftings of the Dirichlet data, POD modes of each field, and supremizers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.parallel import gather_all, on_root, reduce_all
from dolfinx_grr.pmor.snapshots import RESOLUTION, Snapshots
from dolfinx_grr.pmor.solver import Solver, constrain, dot, multiply

# Boundary data are cut at this fraction of the tolerance: what is dropped oscillates, so it weighs more in H¹.
_BOUNDARY = 1e-2
# The Dirichlet data are read at a few unknowns, the anchors: twice as many as there are liftings, and so many more.
# Without the extra ones, data that the liftings miss would go unseen.
_EXTRA_ANCHORS = 8
# A field this much smaller than the largest is zero but for rounding.
_NEGLIGIBLE = 1e-11
# In a sample where a field all but vanishes, its error is measured against this part of the whole solution.
_LEAST_SHARE = 1e-2
# A function that adds less than this to the span of the earlier ones is dropped.
_INDEPENDENT = 1e-5
# Cross-validation leaves out one sample at a time, or with more samples than this, one of so many groups.
FOLDS = 32


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """A basis for some snapshots. Norms are those of the snapshots' product, with each field in its typical size.

    Attributes:
        functions: Columns of owned values: the liftings, then the modes, which are orthonormal and vanish on the
            Dirichlet boundary. Any number of leading modes is a stable basis too.
        lifts: The number of liftings.
        gram: The inner products of the functions.
        anchors: The keys of constrained unknowns that determine the liftings' coefficients.
        coefficients: Those of each sample's projection, shape (samples, steps, functions).
        norms: The norm of each sample, as a root mean square over its steps.
        tails: The norm of what the projection misses of it.
        missed: The root mean square of the relative errors of projections on the modes of the other samples.
        diagonal: The diagonal of the inner product's matrix.
    """

    functions: Array
    lifts: int
    gram: Array
    anchors: Array
    coefficients: Array
    norms: Array
    tails: Array
    missed: float
    diagonal: Array


def find_basis(snapshots: Snapshots, keys: Array, tolerance: float, count: int | None) -> ReducedBasis:
    """For each field `count` modes, or the fewest that leave a root mean square error of `tolerance`. Collective."""
    comm, product, fields = snapshots.equation.comm, snapshots.product, snapshots.fields
    owners = np.repeat(np.arange(len(snapshots)), [part.shape[1] for part in snapshots.columns])
    rest = np.asfortranarray(np.hstack(snapshots.columns))
    sizes = np.sqrt([np.bincount(owners, np.diag(gram)) for gram in snapshots.grams(rest)])
    if not sizes.any():
        raise InputError("the solution is zero in every shape: there is nothing to reduce")
    units = np.sqrt(np.mean(sizes**2, axis=1))
    units[units < _NEGLIGIBLE * units.max()] = units.max()
    sizes /= units[:, None]
    norms = np.linalg.norm(sizes, axis=0)
    norms[norms == 0] = norms.max()
    rest /= units[fields, None]
    rest /= norms[owners]
    liftings, amounts, anchors = _lift(snapshots, keys, rest, tolerance)
    rest -= liftings @ amounts
    rest[snapshots.equation.dirichlet.dofs] = 0

    groups, misses, grams = [], np.zeros(len(norms)), snapshots.grams(rest)
    for field, gram in enumerate(grams):
        shares = np.maximum(sizes[field] / norms, _LEAST_SHARE)
        scaled = gram / np.outer(shares[owners], shares[owners])
        combinations, errors = on_root(comm, partial(_pod, scaled, owners, tolerance, count))
        modes = (fields == field)[:, None] * (rest @ (combinations / shares[owners, None]))
        groups += [_supremizers(snapshots, field, modes, units), modes] if snapshots.multipliers[field] else [modes]
        misses += errors * shares**2
    # The groups take turns, each supremizer just before its mode.
    turns = np.concatenate([np.arange(group.shape[1]) / max(group.shape[1], 1) for group in groups])
    modes = np.hstack(groups)[:, np.argsort(turns, kind="stable")]
    # The Gram matrix squares the condition number, so the modes of least energy need a second pass.
    for _ in range(2):
        modes = modes @ on_root(comm, partial(_orthonormalizer, snapshots.grams(modes).sum(axis=0)))

    parts = dot(comm, multiply(product, modes), rest)
    tails = np.bincount(owners, np.maximum(np.diag(grams.sum(axis=0)) - np.sum(parts**2, axis=0), 0))
    parts = np.vstack([amounts, parts]) * norms[owners]
    coefficients = np.array([(parts[:, owners == k] @ mix).T for k, mix in enumerate(snapshots.mixes)])
    functions = np.hstack([liftings, modes])
    gram = snapshots.grams(functions).sum(axis=0)
    functions *= units[fields, None]
    diagonal, missed = product.getDiagonal().array / units[fields] ** 2, float(np.sqrt(misses.mean()))
    return ReducedBasis(
        functions, len(amounts), gram, anchors, coefficients, norms, np.sqrt(tails) * norms, missed, diagonal
    )


def _lift(snapshots: Snapshots, keys: Array, columns: Array, tolerance: float) -> tuple[Array, ...]:
    """The extended POD modes of the boundary values, their coefficients in each column, and the anchors."""
    from scipy.linalg import qr

    comm, dofs = snapshots.equation.comm, snapshots.equation.dirichlet.dofs
    names, data = gather_all(comm, keys[dofs]), gather_all(comm, columns[dofs])

    def compress() -> tuple[Array, ...]:
        order = np.argsort(names)
        left, values, right = np.linalg.svd(data[order], full_matrices=False)
        count = int(np.count_nonzero(_tails(values**2) > (_BOUNDARY * tolerance) ** 2 * (values @ values)))
        pivots = qr(left[:, :count].T, mode="r", pivoting=True)[1][:count] if count else np.empty(0, dtype=int)
        anchors = np.union1d(names[order[pivots]], names[np.argsort(uniform(names))[: count + _EXTRA_ANCHORS]])
        return left[np.argsort(order), :count], values[:count, None] * right[:count], anchors

    traces, amounts, anchors = on_root(comm, compress)
    first = comm.exscan(len(dofs)) or 0
    return (
        _represent(snapshots, np.zeros((len(keys), len(amounts))), traces[first : first + len(dofs)]),
        amounts,
        anchors,
    )


def _represent(snapshots: Snapshots, loads: Array, boundary: Array) -> Array:
    """The functions with these boundary values whose inner products with all test functions are the `loads`."""
    if not loads.shape[1]:
        return loads
    matrix, solver = snapshots.product.copy(), Solver(snapshots.equation.comm)
    try:
        return solver.solve(matrix, constrain(matrix, loads, snapshots.equation.dirichlet.dofs, boundary))
    finally:
        solver.destroy()
        matrix.destroy()


def _supremizers(snapshots: Snapshots, field: int, modes: Array, units: Array) -> Array:
    """For each mode of a multiplier, the function of the other fields on which it acts most, in a middling shape.

    A basis of velocities that are all nearly free of divergence could not determine the pressure.
    """
    equation, fields = snapshots.equation, snapshots.fields
    mean = sum(snapshots.shapes) / len(snapshots)
    middle = int(reduce_all(equation.comm, np.array([np.sum((x - mean) ** 2) for x in snapshots.shapes])).argmin())
    with equation.at(snapshots.shapes[middle], snapshots.parameters[middle]), equation.clock.at(0):
        equation.assign(snapshots.columns[middle] @ snapshots.mixes[middle][:, 0])
        loads = multiply(equation.jacobian(), modes) * (units[fields] * (fields != field))[:, None]
    return _represent(snapshots, loads, np.zeros((len(equation.dirichlet.dofs), modes.shape[1])))


def _tails(energies: Array) -> Array:
    """Entry k is the energy that is lost if only the first k modes are kept."""
    return np.cumsum(energies[::-1])[::-1]


def _pod(products: Array, owners: Array, tolerance: float, count: int | None) -> tuple[Array, Array]:
    """The combinations of the columns that are the leading modes, and each sample's squared error when left out."""
    samples = owners[-1] + 1
    energies, vectors = np.linalg.eigh(products)
    energies, vectors = energies[::-1], vectors[:, ::-1]
    noise = RESOLUTION**2 * max(samples, energies[0])
    resolved = int(np.count_nonzero(energies > noise))
    count = min(resolved, count or int(np.count_nonzero(_tails(energies) > tolerance**2 * samples)))
    coordinates, errors = vectors[:, :resolved] * np.sqrt(energies[:resolved]), np.diag(products).copy()
    for fold in range(min(samples, FOLDS) if count else 0):
        left_out = owners % FOLDS == fold
        spreads, directions = np.linalg.eigh(coordinates[~left_out].T @ coordinates[~left_out])
        known = directions[:, -count:][:, spreads[-count:] > noise]
        errors[left_out] -= np.sum((coordinates[left_out] @ known) ** 2, axis=1)
    return vectors[:, :count] / np.sqrt(energies[:count]), np.bincount(owners, np.maximum(errors, 0))


def _orthonormalizer(gram: Array) -> Array:
    """Gram-Schmidt on functions known by their inner products: the combinations that are orthonormal, in order."""
    kept = np.empty((len(gram), 0))
    for column, square in zip(np.eye(len(gram)), np.diag(gram), strict=True):
        for _ in range(2):
            column = column - kept @ (kept.T @ (gram @ column))
        if (left := column @ gram @ column) > _INDEPENDENT**2 * square:
            kept = np.column_stack([kept, column / np.sqrt(left)])
    return kept
