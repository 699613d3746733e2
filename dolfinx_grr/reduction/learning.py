"""From the maps of the training shapes to a model of their family. Nothing here communicates."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array, unit
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.memory import require_memory
from dolfinx_grr.reduction.barrier import ReducedBarrier
from dolfinx_grr.reduction.cloud import Cloud, CloudReader
from dolfinx_grr.reduction.limits import CLOSE, LEAST_LIMIT, limit_for
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.reduction.online import SiteFitter
from dolfinx_grr.reduction.regression import Regression, check_parameters
from dolfinx_grr.reduction.search import search
from dolfinx_grr.reduction.sites import Sites, SiteTable, area_vectors
from dolfinx_grr.reduction.snapshots import Snapshot, TrainingSettings
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.placement import followed_by
from dolfinx_grr.registration.section import Section
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.spaces.reduced import ReducedSpace, modes_needed

_LOG = logging.getLogger("dolfinx_grr")

# By default the modes hold at least all but this part of the energy.
_POD_TOLERANCE = 1e-5
# While a training shape folds the mesh in the reduced space, the number of modes grows by this factor.
_GROWTH = 1.3
# The model is tried on one part in so many of its shapes at a time, having been built from the others.
_FOLDS = 6


def learn(
    snapshots: list[Snapshot],
    setup: MeshSetup,
    knots: Knots,
    settings: TrainingSettings,
    cut: tuple[float | None, int | None],
    parameters: Array | None,
) -> dict[str, Any]:
    """The fields of `Contents` that follow from snapshots with maps. `cut` is `pod_tolerance` and `modes`."""
    section, placed = Section(setup.thin) if setup.thin else None, not setup.walls and settings.pose != "none"
    sites = Sites.on(setup.boundary, section)
    section = section if sites.tangents.shape[1] < setup.reference.dim - 1 else None
    maps, placements = _on_one_basis(snapshots, setup, sites, knots, placed)
    whole = ReducedSpace(maps, 0.0)
    coordinates = np.array([whole.project(map.coefficients) for map in maps])
    whole_table = SiteTable.of(sites, Modes(whole), section)
    dim = whole_table.frames.shape[1]
    count = cut[1] or modes_needed(whole.eigenvalues, _POD_TOLERANCE if cut[0] is None else cut[0])
    if growing := cut == (None, None):
        count = max(count, _modes_to_fit(whole_table, coordinates, CLOSE * LEAST_LIMIT[dim]))
    modes = _unfolded(whole, coordinates, min(count, whole.size), growing, setup, snapshots)
    family, table = coordinates[:, : modes.size], SiteTable.of(sites, modes, section)
    barrier = ReducedBarrier.reduced(modes, setup.reference.cells, setup.frame.inward(setup.reference.x), family)

    reader, everywhere = CloudReader(setup.roles.moving, setup.frame, sites, section), np.arange(len(sites.points))
    clouds = [Cloud.of(*reader(entry.targets)) for entry in snapshots if entry.targets]
    fitter = SiteFitter(table, barrier, family, placed, np.ones(len(everywhere), bool))
    starts = placements if placed else [Similarity.identity(fitter.dim)] * len(maps)
    own = [fitter.fit(*each, True, frozen=True) for each in zip(clouds, family, starts, strict=True)]
    uncovered = [
        fitter.gaps(cloud, fit.a, fit.placement, everywhere)[1] for cloud, fit in zip(clouds, own, strict=True)
    ]
    # An opening is a place that most targets lack. What a partial scan lacks, a whole one need not.
    shown = (np.mean(np.array(uncovered) > 0, axis=0) < 0.5) | settings.partial
    accepted = setup.defaults.tolerance if settings.tolerance is None else settings.tolerance / setup.frame.scale
    limit = limit_for(np.array([fit.miss for fit in own]), dim, accepted) if settings.tolerance is None else accepted
    fitter = SiteFitter(table, barrier, family, placed, shown)
    own = [
        fitter.fit(cloud, fit.a, fit.placement, settings.partial, True) for cloud, fit in zip(clouds, own, strict=True)
    ]
    errors = _held_out(whole_table, coordinates, fitter, clouds, limit, settings.partial)
    _LOG.info("%d modes from %d shapes, a barrier on %d cells", modes.size, len(maps), len(barrier.weights))
    poses = [_turned(pose, entry.turn, setup) for pose, entry in zip(placements, snapshots, strict=True)]
    regression = (
        None if parameters is None else Regression.learn(check_parameters(parameters, len(maps)), family, poses)
    )
    return {
        "thin": section is not None,
        "placed": placed,
        "space": modes.space,
        "correction": modes.correction,
        "finished": modes.curved is None,
        "family": family,
        "signatures": np.array([fit.signature for fit in own]),
        "sites": sites,
        "shown": shown,
        "barrier": barrier,
        "expected": float(np.median(errors)),
        "limit": limit,
        "training_limit": accepted,
        "regression": regression,
    }


def _on_one_basis(
    snapshots: list[Snapshot], setup: MeshSetup, sites: Sites, knots: Knots, placed: bool
) -> tuple[list[Map], list[Similarity]]:
    """The smooth maps on the knots of all of them. If `placed`, each is rid of the similarity that is nearest to it."""
    maps, dim = [entry.map for entry in snapshots if entry.map], setup.reference.dim
    breaks = tuple(np.unique(np.concatenate([map.basis.axes[k].breaks for map in maps])) for k in range(dim))
    knots = replace(knots, breaks=breaks)
    basis, aligned, placements = knots.basis, [], []
    require_memory(8 * 8 * dim * basis.size * len(maps), "the POD of these maps", "train on fewer shapes")
    space = setup.walls.space(knots)
    for map in maps:
        coefficients, placement = map.coefficients, Similarity.identity(dim)
        if placed:
            placement = fit_similarity(sites.points, sites.points + map.basis.evaluate(coefficients, sites.points))
            coefficients = followed_by(map.basis, coefficients, placement.inverse())
        coefficients = basis.transfer(map.basis, coefficients)
        # What the walls hold is zero but for the rounding of the transfer.
        aligned.append(
            Map(basis, space.expand(space.project(coefficients)) if setup.walls else coefficients, setup.frame)
        )
        placements.append(placement)
    return aligned, placements


def _turned(placement: Similarity, turn: Similarity | None, setup: MeshSetup) -> Similarity:
    """A placement in the frame's coordinates, followed by a turn in the user's."""
    if turn is None:
        return placement
    corners = np.vstack([np.zeros(setup.reference.dim), np.eye(setup.reference.dim)])
    return fit_similarity(corners, setup.frame.inward(turn(setup.frame.outward(placement(corners)))))


def _modes_to_fit(table: SiteTable, coordinates: Array, bound: float) -> int:
    """The fewest modes from which on no training shape's boundary is farther than `bound` from that of its full map."""
    count = 1
    for a in coordinates:
        shifts = np.einsum("ni,nim->nm", unit(area_vectors(table.at(a))), table.changes[:, 0]) * a
        lost = np.abs(np.cumsum(shifts[:, ::-1], axis=1)).max(axis=0)[::-1]
        count = max(count, 1 + int(np.flatnonzero(lost > bound).max(initial=0)))
    return count


def _unfolded(
    whole: ReducedSpace, coordinates: Array, count: int, growing: bool, setup: MeshSetup, snapshots: list[Snapshot]
) -> Modes:
    """The first `count` modes; if `growing`, with as many more as keep the mesh valid for every training shape."""
    while True:
        modes = Modes.holding(whole.leading(count), setup.walls, coordinates[:, :count])
        folded = (k for k, a in enumerate(coordinates) if not setup.reference.judge(modes.map(a[:count])).valid)
        if not growing or count == whole.size:
            for k in folded:
                _LOG.warning("with %d modes, the model's map for %s folds the mesh", count, snapshots[k].name)
            return modes
        if next(folded, None) is None:
            return modes
        count = min(math.ceil(_GROWTH * count), whole.size)


def _held_out(
    table: SiteTable, coordinates: Array, model: SiteFitter, clouds: list[Cloud], limit: float, partial: bool
) -> list[float]:
    """`Fit.shared` of each shape, in a model of as many modes that was built without it.

    The `table` and the `coordinates` are in the modes that hold all the shapes.
    """
    size, folds, errors = model.family.shape[1], np.arange(len(clouds)) % _FOLDS, []
    for fold in np.unique(folds):
        if not (others := coordinates[folds != fold]).any():
            continue
        _, values, rows = np.linalg.svd(others, full_matrices=False)
        change = rows[: min(size, int((values > 1e-7 * values[0]).sum()))].T
        smaller = SiteTable(table.frames, np.tensordot(table.changes, change, 1))
        barrier = ReducedBarrier(model.barrier.slopes @ change[:size], model.barrier.weights)
        fitter = SiteFitter(smaller, barrier, others @ change, model.placed, model.shown)
        errors += [next(search(fitter, cloud, limit, None, partial)).shared for cloud in clouds[fold::_FOLDS]]
    return errors
