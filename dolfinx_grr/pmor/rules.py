"""Hyper-reduction: a quadrature rule for each form, and the probes of the error indicator."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.parallel import gather_all, reduce_all
from dolfinx_grr.pmor.terms import Term
from dolfinx_grr.reduction.quadrature import draw, select_weights

# Entities from which a rule is chosen at first. Neighbours say nearly the same, so they stand for any mesh.
_POOL = 6000
# Bytes that the table of candidates may take when the pool has to grow.
_TABLE = 2**30
_BLOCK = 16384


@dataclass(frozen=True, eq=False)
class Demand:
    """What a rule must integrate in one shape: the form, with one trial function and some test functions.

    Attributes:
        trial: The trial function's coefficients in the basis, or None for a linear form.
        tests: The test functions' coefficients, shape (basis functions, m). Their size says how much they matter.
        exact: The integrals over the whole mesh, shape (m,).
    """

    trial: Array | None
    tests: Array
    exact: Array

    def contributions(self, term: Term, local: Array, images: Array) -> Array:
        """Each entity's part in the integrals, shape (m, entities), given the basis at its unknowns."""
        tensors = term.tensors(images)
        if self.trial is not None:
            tensors = np.einsum("eij,ej->ei", tensors, local @ self.trial)
        return self.tests.T @ np.einsum("ein,ei->ne", local, tensors)


def find_rule(
    comm: MPI.Comm,
    terms: list[Term],
    basis: Array,
    demands: list[Demand],
    shapes: list[Array],
    error: float,
    sampled: Array,
) -> tuple[Array, Array]:
    """Keys, ascending, and weights of entities that meet the demands to a root mean square `error`. Collective.

    Args:
        comm: The ranks that share the mesh.
        terms: The integrals of one form.
        basis: The basis functions, ghosts included.
        demands: One for each shape.
        shapes: The images of the map's nodes in each shape.
        error: The error allowed in a shape.
        sampled: Which local cells are in the sample mesh so far. Those of this rule are added in place.
    """
    exact = np.concatenate([demand.exact for demand in demands])
    if not exact.any():
        return np.empty(0, dtype=np.uint64), np.empty(0)
    tolerance = min(0.5, error * np.sqrt(len(demands)) / lengths(exact))
    keys, cells = np.concatenate([term.keys for term in terms]), np.concatenate([term.cells for term in terms])
    for chosen in _pools(comm, terms, basis, demands[0], shapes[0], sampled[cells], _TABLE // exact.nbytes):
        masks = np.split(chosen, np.cumsum([len(term.keys) for term in terms])[:-1])
        pool = [(part := term.select(mask), basis[part.dofs]) for term, mask in zip(terms, masks, strict=True)]
        table = np.block(
            [[demand.contributions(*entry, x) for entry in pool] for demand, x in zip(demands, shapes, strict=True)]
        )
        rule = select_weights(comm, table, tolerance, keys=keys[chosen], total=exact)
        if rule.error <= tolerance:
            break
    sampled[cells[chosen][rule.cells]] = True
    keys, weights = gather_all(comm, keys[chosen][rule.cells]), gather_all(comm, rule.weights)
    return np.sort(keys), weights[np.argsort(keys)]


def _pools(
    comm: MPI.Comm, terms: list[Term], basis: Array, demand: Demand, images: Array, sampled: Array, most: int
) -> Iterator[Array]:
    """Ever larger sets of candidates, as masks. The first is what is sampled anyway, which costs little online."""
    if comm.allreduce(sampled.any(), op=MPI.LOR):
        yield sampled
    scores = np.concatenate([_importance(term, basis, demand, images) for term in terms])
    keys, everything = np.concatenate([term.keys for term in terms]), comm.allreduce(len(scores))
    # What is silent in this shape may speak in another.
    scores += comm.allreduce(scores.sum()) / everything or 1.0
    size = _POOL
    while True:
        chosen = sampled.copy()
        chosen[draw(comm, scores, uniform(keys, size), size)] = True
        yield chosen
        if size >= everything or (size := 4 * size) > most:
            return


def _importance(term: Term, basis: Array, demand: Demand, images: Array) -> Array:
    scores = np.empty(len(term.keys))
    for block in blocks(len(scores), _BLOCK):
        part = term.select(block)
        scores[block] = lengths(demand.contributions(part, basis[part.dofs], images).T)
    return scores


def find_probes(comm: MPI.Comm, keys: Array, residuals: Array, scales: Array, count: int) -> tuple[Array, Array]:
    """Keys, ascending, and gains of unknowns at which the weighted residual is as long as the error. Collective.

    Args:
        comm: The ranks that share the mesh.
        keys: Those of the owned free unknowns.
        residuals: The residuals there of typical errors of norm one (or zero), a column each.
        scales: What turns a residual into the norm of the local correction that would remove it.
        count: How many to choose.
    """
    odds = lengths(residuals) * scales
    # Quiet places get a share too: a shape outside the family may differ there.
    odds += 0.25 * comm.allreduce(odds.sum()) / max(comm.allreduce(len(odds)), 1) or 1.0
    chosen = draw(comm, odds, uniform(keys), count)
    gains = scales[chosen] / np.sqrt(odds[chosen])
    seen = np.sqrt(reduce_all(comm, gains**2 @ residuals[chosen] ** 2))
    if seen.any():
        gains /= np.exp(np.log(seen[seen > 0]).mean())
    else:
        # No error to learn from: fall back on the norm of the local corrections, summed over the mesh.
        gains *= np.sqrt(comm.allreduce(odds.sum()) / count)
    keys, gains = gather_all(comm, keys[chosen]), gather_all(comm, gains)
    return np.sort(keys), gains[np.argsort(keys)]
