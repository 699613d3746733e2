"""The reduced basis: harmonic liftings of the Dirichlet data, and POD modes of the rest in H¹."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.parallel import gather_all, on_root
from dolfinx_grr.pmor.linear import Solver, constrain, dot, multiply
from dolfinx_grr.pmor.problem import Problem

# The eigenvalues of a Gram matrix resolve no smaller relative error.
RESOLUTION = 2e-7
# Boundary data are cut at this fraction of the tolerance: what is dropped oscillates, so it weighs more in H¹.
_BOUNDARY = 1e-2
# Anchors beyond twice the number of liftings. Without spare ones, data that the liftings miss would go unseen.
_SPARE = 8


@dataclass(frozen=True, eq=False)
class Basis:
    """A basis for some snapshots. Functions are columns of owned values.

    Attributes:
        functions: The liftings, then the modes, which are orthonormal and vanish on the Dirichlet boundary.
        lifts: The number of liftings.
        gram: The inner products of the functions.
        anchors: The keys of constrained unknowns that determine the liftings' coefficients.
        coefficients: Those of each snapshot, shape (functions, snapshots).
        norms: The norm of each snapshot.
        misses: What the modes of the other snapshots miss of each, scaled to norm one.
        missed: The root mean square of these misses, relative to the snapshots.
        diagonal: That of the inner product's matrix.
    """

    functions: Array
    lifts: int
    gram: Array
    anchors: Array
    coefficients: Array
    norms: Array
    misses: Array
    missed: float
    diagonal: Array


def find_basis(problem: Problem, keys: Array, snapshots: Array, tolerance: float, count: int | None) -> Basis:
    """`count` modes, or the fewest that bring the relative errors' root mean square within `tolerance`. Collective."""
    comm, product = problem._comm, _inner_product(problem)

    def gram(columns: Array) -> Array:
        return dot(comm, columns, multiply(product, columns))

    norms = np.sqrt(np.diag(gram(snapshots)))
    if not norms.any():
        raise InputError("the solution is zero in every shape: there is nothing to reduce")
    norms[norms == 0] = norms.max()
    rest = snapshots / norms
    liftings, amounts, anchors = _lift(problem, product, keys, rest, tolerance)
    rest -= liftings @ amounts
    rest[problem._dirichlet.dofs] = 0

    products = gram(rest)
    combinations = on_root(comm, lambda: _pod(products, tolerance, count))
    modes = rest @ combinations
    # The Gram matrix squares the condition number, so the faint modes need a second pass.
    modes = modes @ np.linalg.inv(np.linalg.cholesky(gram(modes))).T
    coefficients = np.vstack([amounts, dot(comm, multiply(product, modes), rest)]) * norms
    leftovers, missed = on_root(comm, lambda: _leave_one_out(products, modes.shape[1]))
    functions, diagonal = np.hstack([liftings, modes]), product.getDiagonal().array.copy()
    return Basis(
        functions, len(amounts), gram(functions), anchors, coefficients, norms, rest @ leftovers, missed, diagonal
    )


def _inner_product(problem: Problem) -> Any:
    """The matrix of ∫ ∇u·∇v + u·v / ℓ² on the reference mesh, where its size ℓ takes out the units."""
    space, size = problem.function_space, problem._nodes.reference.size
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) + fem.Constant(space.mesh, size**-2) * ufl.inner(u, v)) * ufl.dx
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def _lift(problem: Problem, product: Any, keys: Array, snapshots: Array, tolerance: float) -> tuple[Array, ...]:
    """The extended POD modes of the boundary values, their coefficients in each snapshot, and the anchors."""
    from scipy.linalg import qr

    comm, dofs = problem._comm, problem._dirichlet.dofs
    names, data = gather_all(comm, keys[dofs]), gather_all(comm, snapshots[dofs])

    def compress() -> tuple[Array, ...]:
        order = np.argsort(names)
        left, values, right = np.linalg.svd(data[order], full_matrices=False)
        count = int(np.count_nonzero(_tails(values**2) > (_BOUNDARY * tolerance) ** 2 * (values @ values)))
        pivots = qr(left[:, :count].T, mode="r", pivoting=True)[1][:count] if count else np.empty(0, dtype=int)
        anchors = np.union1d(names[order[pivots]], names[np.argsort(uniform(names))[: count + _SPARE]])
        return left[np.argsort(order), :count], values[:count, None] * right[:count], anchors

    traces, amounts, anchors = on_root(comm, compress)
    liftings, first = np.zeros((len(keys), len(amounts))), comm.exscan(len(dofs)) or 0
    if len(amounts):
        matrix = product.copy()
        liftings = Solver(comm).solve(matrix, constrain(matrix, liftings, dofs, traces[first : first + len(dofs)]))
    return liftings, amounts, anchors


def _tails(energies: Array) -> Array:
    return np.cumsum(energies[::-1])[::-1]


def _pod(products: Array, tolerance: float, count: int | None) -> Array:
    """The combinations of the snapshots that are the leading modes."""
    energies, vectors = np.linalg.eigh(products)
    energies, vectors = energies[::-1], vectors[:, ::-1]
    resolved = int(np.count_nonzero(energies > RESOLUTION**2 * max(len(products), energies[0])))
    count = min(resolved, count or int(np.count_nonzero(_tails(energies) > tolerance**2 * len(products))))
    return vectors[:, :count] / np.sqrt(energies[:count])


def _leave_one_out(products: Array, count: int) -> tuple[Array, float]:
    """The combinations of the snapshots that are `Basis.misses`, and `Basis.missed`."""
    size = len(products)
    leftovers, errors = np.eye(size), np.empty(size)
    for left_out in range(size):
        others = np.arange(size) != left_out
        modes = _pod(products[np.ix_(others, others)], 0, count)[:, :count]
        parts = products[left_out, others] @ modes
        squares = products[left_out, left_out] - np.cumsum(np.r_[0, parts**2])
        errors[left_out] = np.sqrt(max(squares[-1], 0))
        # If the modes miss only rounding, the last one that matters shows better what an error looks like.
        used = max(np.count_nonzero(squares > RESOLUTION**2) - 1, 0)
        leftovers[others, left_out] = -modes[:, :used] @ parts[:used]
        leftovers[:, left_out] *= squares[used] ** -0.5 if squares[used] > RESOLUTION**2 else 0
    return leftovers, float(np.sqrt(np.mean(errors**2)))
