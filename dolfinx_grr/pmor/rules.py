"""Choosing the few places that a reduced model looks at: its quadrature, its probes and further cells."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths
from dolfinx_grr.geometry.fingerprint import cell_keys, uniform
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.demands import Demand
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.terms import LocalIntegral
from dolfinx_grr.reduction.quadrature import draw, select_weights

# Entities from which a rule is chosen at first. Neighbours contribute nearly alike, so these serve on any mesh.
_POOL = 6000
# Bytes that the table of candidates may take when the pool has to grow.
_TABLE = 2**30
# Entities whose element tensors are held at one time.
_BLOCK = 16384
# Unknowns at which the indicator reads the residual. Each costs the cells around it.
_PROBES = 32
# Cells that fill the widest gaps of the sample, at the boundary and again anywhere, so that a change of shape is seen.
# They come from so many that are drawn by count, which keeps them where a graded mesh is fine.
_FILLERS, _CANDIDATES = 24, 256
# Of the cells whose volume varies most, so many are checked for folds in every map, and so many in a `Map`.
_STRAINED, _GUARDS = 16, 768


def find_rule(
    equation: Equation,
    terms: list[LocalIntegral],
    basis: Array,
    demands: list[Demand],
    error: float,
    sampled: Array,
) -> tuple[Array, Array]:
    """Keys, ascending, and weights of entities that meet the demands to a root mean square `error`. Collective.

    Args:
        equation: Where the terms come from.
        terms: The integrals that the demands sum up. Those that give an entity the same key share its weight.
        basis: The basis functions, ghosts included.
        demands: One for each state.
        error: The error allowed in a state.
        sampled: Which local cells are in the sample mesh so far. Those of this rule are added in place.
    """
    comm, exact = equation.comm, np.concatenate([np.empty(0), *(demand.exact for demand in demands)])
    if not exact.any():
        return np.empty(0, dtype=np.uint64), np.empty(0)
    keys = np.unique(np.concatenate([term.keys for term in terms]))
    rows = [np.searchsorted(keys, term.keys) for term in terms]
    known, scores = np.zeros(len(keys), dtype=bool), np.zeros(len(keys))
    for term, mine in zip(terms, rows, strict=True):
        known[mine] = sampled[term.cells].all(axis=1)
        for block in blocks(len(term), _BLOCK):
            part = term.select(block)
            scores[mine[block]] += lengths(demands[0].contributions(equation, part, basis[part.dofs]))

    # A residual sums to nearly zero, as it would without any weights. So they must also add up to the count.
    mass = np.sqrt(len(demands))
    exact, share = np.r_[mass, exact], mass / comm.allreduce(len(keys))
    tolerance = min(0.5, error * mass / lengths(exact))
    for chosen in _pools(comm, keys, scores, known, _TABLE // exact.nbytes):
        table, place = np.zeros((np.count_nonzero(chosen), len(exact))), np.cumsum(chosen) - 1
        table[:, 0] = share
        for term, mine in zip(terms, rows, strict=True):
            part, start = term.select(chosen[mine]), 1
            local, places = basis[part.dofs], place[mine[chosen[mine]]]
            for demand in demands:
                table[places, start : (start := start + len(demand.exact))] += demand.contributions(
                    equation, part, local
                )
        rule = select_weights(comm, table.T, tolerance, keys=keys[chosen], total=exact)
        if rule.error <= tolerance:
            break
    keys = keys[chosen][rule.cells]
    for term in terms:
        sampled[term.cells[np.isin(term.keys, keys)]] = True
    return _ascending(comm, keys, rule.weights)


def _pools(comm: MPI.Comm, keys: Array, scores: Array, known: Array, most: int) -> Iterator[Array]:
    """Ever larger sets of candidates, as masks. The first is what is sampled anyway, which costs little online."""
    if comm.allreduce(known.any(), op=MPI.LOR):
        yield known
    everything, size = comm.allreduce(len(scores)), _POOL
    # The scores are those of the first state. An entity that adds nothing there may still matter in another.
    scores = scores + (comm.allreduce(scores.sum()) / everything or 1.0)
    while True:
        chosen = known.copy()
        chosen[draw(comm, scores, uniform(keys, size), size)] = True
        yield chosen
        if size >= everything or (size := 4 * size) > most:
            return


def find_probes(comm: MPI.Comm, keys: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
    """Keys, ascending, and gains of unknowns whose residuals estimate the norm of the local corrections. Collective.

    Args:
        comm: The ranks that share the mesh.
        keys: Those of the owned free unknowns.
        residuals: The typical size of the residual at each.
        rows: The residual that a function of norm one next to it causes.
    """
    odds = residuals / rows
    # Places with small residuals get a share too: a shape outside the family may differ there.
    odds += 0.25 * comm.allreduce(odds.sum()) / max(comm.allreduce(len(odds)), 1) or 1.0
    chosen = draw(comm, odds, uniform(keys), _PROBES)
    return _ascending(comm, keys[chosen], np.sqrt(comm.allreduce(odds.sum()) / _PROBES / odds[chosen]) / rows[chosen])


def find_watched(equation: Equation, shapes: list[Array], sampled: Array) -> tuple[Array, Array]:
    """The keys for `Recipe.watched` and `Recipe.guards`, given the cells that are `sampled` so far. Collective."""
    comm, nodes, every = equation.comm, equation.nodes, cell_keys(equation.space.mesh, ghosts=True)
    cells = nodes.cells.select(slice(len(nodes.reference.cells)))
    keys, sums, squares = every[: len(cells)], np.zeros(len(cells)), np.zeros(len(cells))
    for images in shapes:
        volumes = cells.measures(images)
        sums, squares = sums + volumes, squares + volumes**2
    # The rounding keeps ties from being broken by rounding errors, which depend on the partition.
    strain = np.round(len(shapes) * squares / sums**2 - 1, 9) + 1e-9 * (1 + uniform(keys))
    even, outer = np.ones(len(keys)), np.isin(np.arange(len(keys)), nodes.reference.outer).astype(float)

    def drawn(odds: Array, count: int, chance: Array) -> tuple[Array, Array]:
        rows = draw(comm, odds, chance, count)
        return _ascending(comm, keys[rows], nodes.points[cells.nodes[rows]].mean(axis=1))

    watched = [gather_all(comm, every[sampled]), drawn(strain, _STRAINED, 0 * even)[0]]
    seen = gather_all(comm, nodes.points[nodes.cells.nodes[sampled]].mean(axis=1))
    for odds in (outer, even):
        names, centres = drawn(odds, _CANDIDATES, uniform(keys))
        gaps = lengths(centres[:, None] - seen).min(axis=1, initial=nodes.reference.size)
        for _ in range(_FILLERS):
            best = [int(np.argmax(np.round(gaps / nodes.reference.size, 9)))]
            gaps, seen = np.minimum(gaps, lengths(centres - centres[best])), np.vstack([seen, centres[best]])
            watched.append(names[best])
    guards = [drawn(strain, _GUARDS, 0 * even)[0], drawn(even + 4 * outer, _GUARDS, uniform(keys, 1))[0]]
    return np.unique(np.concatenate(watched)), np.unique(np.concatenate(guards))


def _ascending(comm: MPI.Comm, keys: Array, values: Array) -> tuple[Array, Array]:
    keys, values = gather_all(comm, keys), gather_all(comm, values)
    return np.sort(keys), values[np.argsort(keys)]
