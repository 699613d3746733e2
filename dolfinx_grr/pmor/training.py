"""From a problem and a family of samples to a reduced model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from dolfinx_grr.arrays import whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective, on_root, one_blas_thread
from dolfinx_grr.pmor.basis import ReducedBasis, find_basis
from dolfinx_grr.pmor.coverage import Features
from dolfinx_grr.pmor.demands import equation_demands, output_demands, states_of
from dolfinx_grr.pmor.estimate import calibrate, leading_modes
from dolfinx_grr.pmor.guard import prepare_proofs
from dolfinx_grr.pmor.model import ReducedModel
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Values
from dolfinx_grr.pmor.problem import FullProblem, equation_of
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.rules import find_probes, find_rule, find_watched
from dolfinx_grr.pmor.sample import SampleMesh
from dolfinx_grr.pmor.snapshots import RESOLUTION, Snapshots
from dolfinx_grr.pmor.storage import signature
from dolfinx_grr.pmor.system import ReducedRun, System
from dolfinx_grr.pmor.terms import can_split
from dolfinx_grr.pmor.unknowns import dof_keys, with_ghosts
from dolfinx_grr.progress import progress


def reduce(
    problem: FullProblem,
    maps: Iterable[MapLike],
    parameters: Iterable[Values] | None = None,
    *,
    tolerance: float = 1e-4,
    modes: int | None = None,
) -> ReducedModel:
    """Solve a problem for each map, and build a hyper-reduced POD-Galerkin model from the solutions. Collective.

    Args:
        problem: The full problem.
        maps: At least two members of the family, the same on every rank. Ten for each of its parameters is a start.
        parameters: For each map, the values of the problem's parameters by name.
        tolerance: The relative H¹ error in each field, as a root mean square over these maps, that the modes may
            leave. The quadrature may add as much again.
        modes: The number of modes of each field, in place of the tolerance's choice. There are fewer if the solutions
            span fewer.
    """
    samples = read_samples(problem, maps, parameters, tolerance)
    if modes is not None:
        modes = whole_number(modes, "the number of modes", 1)
    with one_blas_thread(), progress("reduce", len(samples), "shape") as advance:
        snapshots = Snapshots(problem._equation, tolerance)
        for index, sample in enumerate(samples):
            snapshots.add(*sample, f"training map {index}")
            advance(1)
        prepare_proofs(problem._equation, (map for map, _ in samples))
        return train(problem, snapshots, tolerance, modes)


def read_samples(
    problem: FullProblem, maps: Iterable[MapLike], parameters: Iterable[Values] | None, tolerance: float
) -> list[tuple[MapLike, Values]]:
    """Each map with its parameters, once the arguments are checked. Collective."""
    equation = equation_of(problem)
    with collective(equation.comm):
        if not all(form is None or can_split(form) for form in equation.compiled):
            raise InputError("a reduced model takes dx, ds and dS integrals, but none over vertices or edges")
        maps = list(maps) if isinstance(maps, Iterable) else []
        if len(maps) < 2:
            raise InputError("a reduced model needs a list of at least two maps to learn from")
        if not isinstance(tolerance, Real) or not RESOLUTION < tolerance < 1:
            raise InputError(f"the tolerance must lie between {RESOLUTION} and 1, not {tolerance}")
        listed = isinstance(parameters, Iterable) and not isinstance(parameters, Mapping)
        values = [None] * len(maps) if parameters is None else list(parameters) if listed else []
        if len(values) != len(maps):
            raise InputError(f"the parameters must be a list of {len(maps)} dicts, one for each map")
        for entry in values:
            equation.parameters.vector(entry)
    if len(set(equation.comm.allgather(len(maps)))) > 1:
        raise InputError("the number of maps differs between the ranks: give every rank all of them")
    return list(zip(maps, values, strict=True))


def train(problem: FullProblem, snapshots: Snapshots, tolerance: float, modes: int | None) -> ReducedModel:
    """The model of some snapshots. Collective."""
    equation = snapshots.equation
    basis = find_basis(snapshots, dof_keys(equation.space), tolerance, modes)
    leading = leading_modes(basis, tolerance)
    recipe = _hyper_reduce(snapshots, basis, tolerance, leading)
    sample = SampleMesh(equation, basis.functions, recipe)
    shapes = [equation.nodes.collect(sample.numbers, images) for images in snapshots.shapes]
    draft = replace(recipe, features=np.array(list(map(Features(sample), shapes))))

    def solve(index: int, count: int) -> ReducedRun:
        try:
            return System(sample, draft, shapes[index], count).solve(draft.starts[index], draft.parameters[index])
        except InputError as error:
            raise type(error)(f"the reduced model fails on its training map {index}: {error}") from None

    recipe = on_root(equation.comm, lambda: calibrate(draft, basis, np.array(snapshots.outputs), solve, leading))
    return ReducedModel(problem, basis.functions, recipe, signature(equation, basis.functions, recipe), sample)


def _hyper_reduce(snapshots: Snapshots, basis: ReducedBasis, tolerance: float, leading: int) -> Recipe:
    """A recipe that is not yet calibrated."""
    equation, states, keys = snapshots.equation, states_of(snapshots, basis), dof_keys(snapshots.equation.space)
    demands, residuals, rows = equation_demands(equation, basis, states, keys, tolerance, leading)
    free = np.setdiff1d(np.flatnonzero(rows), equation.dirichlet.dofs)
    probes, gains = find_probes(equation.comm, keys[free], residuals[free], rows[free])
    dofmap, functions = equation.space.dofmap, with_ghosts(equation.space, basis.functions)
    probed = np.isin(with_ghosts(equation.space, keys), probes).reshape(-1, dofmap.bs).any(axis=1)
    sampled = probed[dofmap.list].any(axis=1)

    # One rule serves the residual and its Jacobian, so that Newton's method and the adjoint are exact.
    terms = equation.terms(1) + (equation.terms(0) if equation.linear else [])
    rules = [find_rule(equation, terms, functions, demands, tolerance, sampled)] * 2
    for index, output in enumerate(equation.outputs.values(), 2):
        terms = equation.terms(index) + (equation.terms(index, output.derivative) if output.derivative else [])
        demands = output_demands(equation, basis, states, output) if terms else []
        rules.append(find_rule(equation, terms, functions, demands, tolerance, sampled))
    forms = np.repeat(np.arange(len(rules)), [len(weights) for _, weights in rules])
    entities, weights = (np.concatenate(entries) for entries in zip(*rules, strict=True))
    watched, guards = find_watched(equation, snapshots.shapes, sampled)
    return Recipe(
        *(basis.lifts, basis.gram, forms, entities, weights, basis.anchors, probes, gains, 0.0, basis.missed),
        watched=watched,
        guards=guards,
        parameters=np.array(snapshots.parameters),
        starts=basis.coefficients[:, 0],
    )
