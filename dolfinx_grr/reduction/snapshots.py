"""The full registrations of a training set: shared out over the ranks, and kept so that a run can resume."""

import contextlib
import hashlib
import logging
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr import __version__
from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.shapes import read_shape
from dolfinx_grr.matching.align import Similarity, align
from dolfinx_grr.parallel import collective
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.register import check_target
from dolfinx_grr.registration.registrar import solve
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.validity.reference import Reference

type Target = Shape | ArrayLike | PathLike

_LOG = logging.getLogger("dolfinx_grr")
CHECKPOINTS = "shape-*.npz"
# Shapes whose best fit to each other turns them by less than this lie alike.
_ALIKE = np.radians(20)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A training shape with its map, or with the `error` that it met. The target is the `shape` after `turn`."""

    name: str
    shape: Shape | None = None
    map: Map | None = None
    error: InputError | RegistrationError | None = None
    turn: Similarity | None = None


def take_snapshots(
    comm: MPI.Comm,
    setup: MeshSetup,
    targets: Sequence[Target],
    source: Array | None,
    tolerance: float | None,
    folder: Path | None,
    identity: bytes,
) -> tuple[list[Snapshot], Knots]:
    """Register target i on rank i mod size. Collective.

    Args:
        comm: The ranks that share the targets.
        setup: On this rank's whole copy of the mesh.
        targets: All of them.
        source: As in `register`.
        tolerance: Likewise.
        folder: Where finished maps are kept and looked for.
        identity: What tells this mesh and its facets from any other.

    Returns:
        This rank's snapshots, and the knots that all started from.
    """
    mine = range(comm.rank, len(targets), comm.size)
    with collective(comm):
        read = [_read(index, targets[index], setup.reference, source) for index in mine]
        reach = max((_reach(setup, entry.shape) for entry in read if entry.shape), default=0)
    if not setup.walls and source is None:
        read = _turned_alike(comm, read)
    # All shapes start from the same knots and only ever halve them, so one basis will hold all their maps exactly.
    motion = math.ceil(min(comm.allreduce(reach, op=MPI.MAX), 4) * 2 + 0.5) / 2
    knots = setup.knots(motion, None if source is None else setup.frame.inward(source))
    identity += f"{__version__} {tolerance}".encode() + _digest(source, *knots.breaks).encode()

    def take(index: int, entry: Snapshot) -> Snapshot:
        if (shape := entry.shape) is None:
            return entry
        key = _digest(np.frombuffer(identity, np.uint8), shape.points, shape.facets)
        path, began = folder and folder / CHECKPOINTS.replace("*", key), time.perf_counter()
        label = f"{index + 1} of {len(targets)}, {entry.name}"
        # A checkpoint that is missing or damaged is made again.
        with contextlib.suppress(InputError):
            if path:
                map = Map.load(path)
                _LOG.info("%s: resumed", label)
                return replace(entry, map=map)
        try:
            with _rounds_untold():
                result = solve(setup, Request(shape, source, tolerance=tolerance), as_options(None), began, knots)
        except (ValueError, RuntimeError, ArithmeticError) as error:
            _LOG.info("%s: failed", label)
            kind = InputError if isinstance(error, InputError) else RegistrationError
            return Snapshot(entry.name, error=kind(str(error)))
        if path:
            result.map.save(path, MPI.COMM_SELF)
        _LOG.info("%s: residual %.2e, least quality %.3f", label, result.report.residual, result.report.quality_after)
        return replace(entry, map=result.map)

    with collective(comm):
        snapshots = [take(index, entry) for index, entry in zip(mine, read, strict=True)]
    return snapshots, knots


def _read(index: int, target: Target, reference: Reference, source: Array | None) -> Snapshot:
    name = f"targets[{index}]"
    try:
        if isinstance(target, str | os.PathLike):
            name = str(target)
            target = read_shape(target, as_listed=source is not None)
        shape = as_shape(target, reference.dim)
        check_target(reference, shape, source)
    except InputError as error:
        return Snapshot(name, error=error)
    return Snapshot(name, shape)


def _turned_alike(comm: MPI.Comm, read: list[Snapshot]) -> list[Snapshot]:
    """Turn unaligned scans to lie like the first. The reference cannot say how they should lie if it is round."""
    mine = [(k * comm.size + comm.rank, entry.shape.points) for k, entry in enumerate(read) if entry.shape]
    firsts = [pair for pairs in comm.allgather(mine[:1]) for pair in pairs]
    turned, alike = list(read), []
    with collective(comm):
        for k, entry in enumerate(read):
            if (shape := entry.shape) is not None:
                rotation, centre = align(min(firsts)[1], shape.points).rotation, shape.points.mean(axis=0)
                turn = Similarity(1.0, rotation, centre - rotation @ centre)
                turned[k] = replace(entry, shape=replace(shape, points=turn.inverse()(shape.points)), turn=turn)
                alike.append(np.trace(rotation) > shape.dim - 2 + 2 * np.cos(_ALIKE))
    return read if 2 * comm.allreduce(int(sum(alike))) > comm.allreduce(len(alike)) + 1 else turned


def _reach(setup: MeshSetup, shape: Shape) -> float:
    """How far the bulk of a target sticks out of the box around the moving boundary."""
    here, there = setup.boundary.points, np.quantile(setup.frame.inward(shape.points), [0.02, 0.98], axis=0)
    return float(max((here.min(axis=0) - there[0]).max(), (there[1] - here.max(axis=0)).max(), 0))


def _digest(*arrays: Array | None) -> str:
    parts = (b"-" if values is None else str(values.shape).encode() + values.tobytes() for values in arrays)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


@contextlib.contextmanager
def _rounds_untold() -> Iterator[None]:
    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    _LOG.addFilter(important)
    try:
        yield
    finally:
        _LOG.removeFilter(important)
