"""From a problem and a family of maps to a reduced model."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import one_blas_thread
from dolfinx_grr.pmor.basis import RESOLUTION, Basis, find_basis
from dolfinx_grr.pmor.linear import dot, multiply
from dolfinx_grr.pmor.model import ReducedModel
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.problem import Problem
from dolfinx_grr.pmor.recipe import Recipe, identify
from dolfinx_grr.pmor.rules import Demand, find_probes, find_rule
from dolfinx_grr.pmor.sample import Sample
from dolfinx_grr.pmor.terms import split
from dolfinx_grr.pmor.unknowns import dof_keys, with_ghosts
from dolfinx_grr.spaces.space import whole_number

# Snapshots hardly excite the last modes. Shaking them by this many tolerances makes the rule get the whole reduced
# matrix right to a few per cent, which keeps it stable.
_SHAKE = 20
# Unknowns at which the indicator reads the residual. Each costs the cells around it.
_PROBES = 32
# Outputs are integrated to this fraction of the tolerance: their rules are small, and so fit new shapes less well.
_OUTPUTS = 0.1


def reduce(
    problem: Problem, maps: Iterable[MapLike], *, tolerance: float = 1e-4, modes: int | None = None
) -> ReducedModel:
    """Solve a problem for each map, and build a hyper-reduced POD-Galerkin model from the solutions. Collective.

    Args:
        problem: The full problem.
        maps: At least two members of the family, the same on every rank. Ten for each of its parameters is a start.
        tolerance: The relative H¹ error, as a root mean square over these maps, that the modes may leave. The
            quadrature may add as much again.
        modes: The number of modes, in place of the tolerance's choice. There are fewer if the solutions span fewer.
    """
    maps = list(maps) if isinstance(maps, Iterable) else []
    if len(maps) < 2:
        raise InputError("a reduced model needs a list of at least two maps to learn from")
    if not RESOLUTION < tolerance < 1:
        raise InputError(f"the tolerance must lie between {RESOLUTION} and 1, not {tolerance}")
    if modes is not None:
        modes = whole_number(modes, "the number of modes", 1)
    with one_blas_thread():
        return _reduce(problem, maps, tolerance, modes)


def _reduce(problem: Problem, maps: list[MapLike], tolerance: float, modes: int | None) -> ReducedModel:
    comm, space, terms = problem._comm, problem.function_space, split(problem)
    keys = dof_keys(space)
    shapes, snapshots = [], np.empty((len(keys), len(maps)), order="F")
    for index, map in enumerate(maps):
        try:
            shapes.append(problem._nodes.images(map))
            snapshots[:, index] = problem._solve(shapes[-1])[0]
        except InputError as error:
            raise InputError(f"training map {index} (counting from 0): {error}") from None
    basis = find_basis(problem, keys, snapshots, tolerance, modes)
    del snapshots

    demands, residuals, diagonal = _survey(problem, basis, shapes, tolerance)
    functions = with_ghosts(space, basis.functions)
    free = np.setdiff1d(np.flatnonzero(diagonal), problem._dirichlet.dofs)
    scales = np.sqrt(basis.diagonal[free]) / diagonal[free]
    probes, gains = find_probes(comm, keys[free], residuals[free], scales, _PROBES)
    probed = np.isin(with_ghosts(space, keys), probes).reshape(-1, space.dofmap.bs).any(axis=1)
    sampled = probed[space.dofmap.list].any(axis=1)
    rules = [find_rule(comm, t, functions, d, shapes, tolerance, sampled) for t, d in zip(terms, demands, strict=True)]
    forms = np.repeat(np.arange(len(rules)), [len(weights) for _, weights in rules])
    entities, weights = (np.concatenate(entries) for entries in zip(*rules, strict=True))
    recipe = Recipe(basis.lifts, basis.gram, forms, entities, weights, basis.anchors, probes, gains, 0.0, basis.missed)

    identity, sample = identify(problem), Sample(problem, terms, basis.functions, recipe)
    draft = ReducedModel(problem, identity, basis.functions, recipe, sample)
    gaps = np.array([draft.solve(map).coefficients for map in maps]) - basis.coefficients.T
    floor = float(np.sqrt(np.mean(np.sum(gaps @ basis.gram * gaps, axis=1) / basis.norms**2)))
    recipe = replace(recipe, floor=floor, expected_error=float(np.hypot(floor, basis.missed)))
    return ReducedModel(problem, identity, basis.functions, recipe, sample)


def _survey(
    problem: Problem, basis: Basis, shapes: list[Array], tolerance: float
) -> tuple[list[list[Demand]], Array, Array]:
    """For each form its demands; the residuals of `basis.misses`; and the mean size of the matrix's diagonal."""
    comm, functions, lifts = problem._comm, basis.functions, basis.lifts
    size, rng = functions.shape[1], np.random.default_rng(0)
    demands: list[list[Demand]] = [[] for _ in problem._forms]
    residuals, diagonal = np.empty(basis.misses.shape), np.zeros(len(functions))
    typical = np.diag(lengths(basis.coefficients))
    for index, (images, norm) in enumerate(zip(shapes, basis.norms, strict=True)):
        matrix, vectors = problem._assemble(images)
        residuals[:, index] = multiply(matrix, basis.misses[:, index])
        diagonal += np.abs(matrix.getDiagonal().array) / len(shapes)
        reduced = dot(comm, functions, multiply(matrix, functions))
        load, *outputs = (dot(comm, functions, vector) for vector in vectors)
        # With these test functions, an error in an integral is the relative error that it causes in the solution.
        tests = np.zeros((size, size - lifts))
        tests[lifts:] = np.linalg.inv(reduced[lifts:, lifts:]).T / norm
        trial = basis.coefficients[:, index].copy()
        trial[lifts:] += _SHAKE * tolerance * norm * unit(rng.standard_normal(size - lifts))
        demands[0].append(Demand(trial, tests, tests.T @ reduced @ trial))
        demands[1].append(Demand(None, tests, tests.T @ load))
        for group, output in zip(demands[2:], outputs, strict=True):
            group.append(Demand(None, typical, typical @ output))
    for group in demands[2:]:
        scale = _OUTPUTS * np.sqrt(np.mean([demand.exact @ demand.exact for demand in group])) or 1.0
        group[:] = [Demand(None, demand.tests / scale, demand.exact / scale) for demand in group]
    return demands, residuals, diagonal
