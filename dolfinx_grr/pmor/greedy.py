"""Training on few full solves, each where the model so far is worst."""

import warnings
from collections.abc import Iterable

import numpy as np

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.parallel import collective, gather_all, one_blas_thread, share
from dolfinx_grr.pmor.guard import prepare_proofs
from dolfinx_grr.pmor.model import ReducedModel
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Values
from dolfinx_grr.pmor.problem import FullProblem
from dolfinx_grr.pmor.snapshots import RESOLUTION, Snapshots
from dolfinx_grr.pmor.solver import ConvergenceError
from dolfinx_grr.pmor.training import read_samples, train
from dolfinx_grr.progress import progress

# The candidates that the first model is trained on.
_FIRST = 4
# Each round adds this part to the samples, so that all rounds of training cost a few times the last.
_GROWTH = 0.25
# The modes and the quadrature aim at this part of the tolerance, which is for the worst candidate and not the mean.
_MARGIN = 0.1


def reduce_greedily(
    problem: FullProblem,
    maps: Iterable[MapLike],
    parameters: Iterable[Values] | None = None,
    *,
    tolerance: float = 1e-3,
    max_solves: int | None = None,
) -> ReducedModel:
    """Like `reduce`, but solve in full only for the candidates whose indicator is worst. Collective.

    It ends when every candidate's indicator is within `tolerance`, and a full solve of the worst new one confirms that.
    If it cannot, it warns. `model.samples` tells how many full solutions the model holds.

    Args:
        problem: The full problem.
        maps: The candidates, the same on every rank. Each costs a reduced solve in each round, so hundreds are fine.
        parameters: For each map, the values of the problem's parameters by name.
        tolerance: The relative H¹ error to reach on every candidate.
        max_solves: Stop at so many full solves.
    """
    samples = read_samples(problem, maps, parameters, tolerance)
    limit = len(samples) if max_solves is None else min(len(samples), whole_number(max_solves, "max_solves", 2))
    inner = max(_MARGIN * tolerance, 2 * RESOLUTION)
    snapshots, solved = Snapshots(problem._equation, inner), np.zeros(len(samples), dtype=bool)

    def add(indices: Array) -> None:
        for index in indices[~solved[indices]].tolist():
            map, values = samples[index]
            snapshots.add(map, values, f"candidate {index}")
            solved[index] = True
            advance(1)

    with one_blas_thread(), progress("reduce", unit=" solves") as advance:
        add(np.linspace(0, len(samples) - 1, min(_FIRST, limit)).round().astype(int))
        while True:
            model = train(problem, snapshots, inner, None)
            indicators = _indicators(model, samples)
            worst, new = indicators.max(), np.argsort(-indicators, kind="stable")
            new = new[~solved[new]][: min(int(np.ceil(_GROWTH * len(snapshots))), limit - len(snapshots))]
            if len(new) and indicators[new[0]] <= tolerance:
                add(new[:1])
                if (error := _last_error(model, snapshots, samples[new[0]])) <= tolerance:
                    break
                worst = max(worst, error)
            if not len(new):
                break
            add(new)
    prepare_proofs(problem._equation, (map for map, _ in samples))
    if worst > tolerance:
        warnings.warn(
            f"after {len(snapshots)} full solves, the worst candidate still has an indicator of {worst:.1e}, "
            f"above the tolerance {tolerance:.1e}",
            stacklevel=2,
        )
    return model


def _indicators(model: ReducedModel, samples: list[tuple[MapLike, Values]]) -> Array:
    """The ranks share the candidates out. One that the model cannot solve is the worst."""
    comm, found = model._equation.comm, []
    with collective(comm):
        for map, parameters in samples[share(comm, len(samples))]:
            try:
                found.append(model._solve(map, None, parameters, False)[0].indicator)
            except ConvergenceError:
                found.append(np.inf)
    return gather_all(comm, np.array(found))


def _last_error(model: ReducedModel, snapshots: Snapshots, sample: tuple[MapLike, Values]) -> float:
    """The true relative error of a model on the last of the snapshots, in its worst field."""
    reduced = model._basis @ model._solve(sample[0], None, sample[1], False)[0].trajectory.T
    full = snapshots.columns[-1] @ snapshots.mixes[-1]
    errors, sizes = (np.trace(snapshots.grams(states), axis1=1, axis2=2) for states in (reduced - full, full))
    # A field that is zero but for rounding has no relative error.
    return float(np.sqrt(np.max(errors / np.maximum(sizes, RESOLUTION**2 * sizes.max() or 1))))
