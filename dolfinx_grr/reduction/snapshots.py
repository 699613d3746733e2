"""The full registrations of a training set: shared out over the ranks, and kept so that a run can resume."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_grr import __version__
from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.io.shapes import read_shape
from dolfinx_grr.matching.align import Similarity, align
from dolfinx_grr.parallel import collective
from dolfinx_grr.progress import progress
from dolfinx_grr.reduction.checkpoints import checkpoint, digest
from dolfinx_grr.reduction.limits import CLOSE, LEAST_LIMIT
from dolfinx_grr.reduction.parts import checked_targets
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.registrar import solve
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.section import NotPlanar
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.targets import Targets
from dolfinx_grr.shape import Shape
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.validity.reference import Reference

_LOG = logging.getLogger("dolfinx_grr")
# Shapes whose best fit to each other turns them by less than this lie alike.
_ALIKE = np.radians(20)
# The knots allow for targets that stick out by at most so many sizes of the moving boundary.
_MOST_REACH = 4


@dataclass(frozen=True, eq=False)
class TrainingSettings:
    """What all shapes of a training run share.

    Attributes:
        source, tolerance, pose, partial: As in `register`.
        tagged: The facets of each tag.
        folder: Where finished maps are kept and looked for.
        identity: What tells this mesh and its facets from any other.
    """

    source: Array | None
    tolerance: float | None
    pose: str
    partial: bool
    tagged: Mapping[str, Boundary]
    folder: Path | None
    identity: bytes


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A training shape with its map, or with the `error` that it met. The user's target is `targets` after `turn`."""

    name: str
    targets: Targets | None = None
    map: Map | None = None
    error: InputError | RegistrationError | None = None
    turn: Similarity | None = None
    not_planar: bool = False


def read_snapshot(
    index: int, sides: Sequence[Boundary], shapes: Sequence[Any], reference: Reference, settings: TrainingSettings
) -> Snapshot:
    """A snapshot without its map, from the shapes or the files of its parts."""
    paths = [shape for shape in shapes if isinstance(shape, str | os.PathLike)]
    name = " ".join(map(str, paths)) if paths else f"targets[{index}]"
    try:
        read = [
            read_shape(shape, as_listed=settings.source is not None) if isinstance(shape, str | os.PathLike) else shape
            for shape in shapes
        ]
        return Snapshot(name, checked_targets(reference, read, sides, settings.tagged, settings.source))
    except InputError as error:
        return Snapshot(name, error=error)


def take_snapshots(
    comm: MPI.Comm, setup: MeshSetup, read: list[Snapshot], settings: TrainingSettings
) -> tuple[list[Snapshot], Knots]:
    """Register this rank's shapes, on its whole copy of the mesh. Shape i is that of rank i mod size. Collective.

    Returns:
        This rank's snapshots, and the knots that all started from.
    """
    total, source = comm.allreduce(len(read)), settings.source
    with collective(comm):
        reach = max((_reach(setup, entry.targets.joined) for entry in read if entry.targets), default=0)
    if not setup.walls and source is None and settings.pose != "none" and not settings.partial:
        read = _turned_alike(comm, read)
    # All shapes start from the same knots and only ever halve them, so one basis will hold all their maps exactly.
    # The reach is rounded up to a half, so that one more shape rarely changes the knots and voids the checkpoints.
    motion = math.ceil(min(comm.allreduce(reach, op=MPI.MAX), _MOST_REACH) * 2 + 0.5) / 2
    knots = setup.knots(motion, None if source is None else setup.frame.inward(source))
    options = f"{__version__} {settings.tolerance} {settings.pose} {settings.partial} {setup.thin is None}"
    identity = settings.identity + (options + digest(source, *knots.breaks)).encode()

    def take(index: int, entry: Snapshot) -> Snapshot:
        if (targets := entry.targets) is None:
            return entry
        path = settings.folder and checkpoint(settings.folder, identity, targets)
        label = f"{index + 1} of {total}, {entry.name}"
        # A checkpoint that is missing or damaged is made again.
        with contextlib.suppress(InputError):
            if path:
                map = Map.load(path)
                _LOG.info("%s: resumed", label)
                return replace(entry, map=map)
        choices: dict[str, Any] = {"tolerance": settings.tolerance, "pose": settings.pose, "partial": settings.partial}
        try:
            with _warnings_only():
                result = _register_closely(setup, Request(targets.joined, source, targets=targets, **choices), knots)
        except (ValueError, RuntimeError, ArithmeticError) as error:
            _LOG.info("%s: failed", label)
            kind = InputError if isinstance(error, InputError) else RegistrationError
            return Snapshot(entry.name, error=kind(str(error)), not_planar=isinstance(error, NotPlanar))
        if path:
            result.map.save(path, MPI.COMM_SELF)
        _LOG.info("%s: residual %.2e, least quality %.3f", label, result.report.residual, result.report.quality_after)
        return replace(entry, map=result.map)

    snapshots = []
    # The ranks do not talk while they work, so the bar takes the pace of the first for that of all.
    with collective(comm), progress("train", total, "shape") as advance:
        for index, entry in zip(range(comm.rank, total, comm.size), read, strict=True):
            snapshots.append(take(index, entry))
            advance(min(comm.size, total - index))
    return snapshots, knots


def _register_closely(setup: MeshSetup, request: Request, knots: Knots) -> Result:
    """`register`, and again with a tolerance if its fit is worse than a model would accept from a new shape.

    By default `register` gives up a detail, such as a blunt trailing edge, to keep the cells good. The second try is
    made in the plane only, where it is cheap.
    """

    def attempt(tolerance: float | None) -> Result:
        return solve(setup, replace(request, tolerance=tolerance), as_options(None), time.perf_counter(), knots)

    if request.tolerance is not None or (setup.reference.dim == 3 and setup.thin is None):
        return attempt(request.tolerance)
    try:
        first: Result | RegistrationError = attempt(None)
    except RegistrationError as failure:
        first = failure
    # Without walls, the target has a scale of its own. The tolerance of a report is in that scale.
    if (report := first.report) is not None and report.tolerance and report.residual <= report.tolerance:
        limit = LEAST_LIMIT[2] * report.tolerance / setup.defaults.tolerance
        with contextlib.suppress(RegistrationError):
            first = attempt(CLOSE * limit) if report.residual > limit else first
    if isinstance(first, RegistrationError):
        raise first
    return first


def _turned_alike(comm: MPI.Comm, read: list[Snapshot]) -> list[Snapshot]:
    """Turn unaligned scans to lie like the first. The reference cannot say how they should lie if it is round.

    Several parts do say so, and a target that has them stays as it is.
    """
    single = [(k, it.targets) for k, it in enumerate(read) if it.targets and not _has_parts(it.targets)]
    mine = [(k * comm.size + comm.rank, targets.joined.points) for k, targets in single[:1]]
    firsts = [pair for pairs in comm.allgather(mine) for pair in pairs]
    turned, alike = list(read), []
    with collective(comm):
        for k, targets in single:
            (shape,) = targets.shapes
            rotation, centre = align(min(firsts)[1], shape.points).rotation, shape.points.mean(axis=0)
            turn = Similarity(1.0, rotation, centre - rotation @ centre)
            back = replace(targets, shapes=[replace(shape, points=turn.inverse()(shape.points))])
            turned[k] = replace(read[k], targets=back, turn=turn)
            alike.append(np.trace(rotation) > shape.dim - 2 + 2 * np.cos(_ALIKE))
    return read if 2 * comm.allreduce(int(sum(alike))) > comm.allreduce(len(alike)) + 1 else turned


def _has_parts(targets: Targets) -> bool:
    return len(targets.shapes) > 1 or sum(name in targets.tags for name in targets.shapes[0].parts) > 1


def _reach(setup: MeshSetup, shape: Shape) -> float:
    """How far the bulk of a target sticks out of the box around the moving boundary."""
    here, there = setup.boundary.points, np.quantile(setup.frame.inward(shape.points), [0.02, 0.98], axis=0)
    return float(max((here.min(axis=0) - there[0]).max(), (there[1] - here.max(axis=0)).max(), 0))


@contextlib.contextmanager
def _warnings_only() -> Iterator[None]:
    """Keep the progress of a single registration out of the log."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    _LOG.filters.insert(0, important)
    try:
        yield
    finally:
        _LOG.removeFilter(important)
