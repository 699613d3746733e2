"""Learning a family of shapes from some of its members."""

import logging
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.fingerprint import fingerprint
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.mesh_file import MeshFile
from dolfinx_grr.memory import require_memory
from dolfinx_grr.parallel import collective, on_root, one_blas_thread
from dolfinx_grr.reduction.checkpoints import make_folder
from dolfinx_grr.reduction.contents import Contents
from dolfinx_grr.reduction.facets import FacetNames, FacetTable, resolve, tabulate
from dolfinx_grr.reduction.learning import learn
from dolfinx_grr.reduction.model import ShapeModel
from dolfinx_grr.reduction.parts import Side, TrainingTarget, split
from dolfinx_grr.reduction.regression import check_parameters
from dolfinx_grr.reduction.snapshots import Snapshot, TrainingSettings, read_snapshot, take_snapshots
from dolfinx_grr.reduction.whole import whole_copy
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.register import check_pose, on_reference
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.targets import Tags, tag_groups
from dolfinx_grr.spaces.reduced import check_cut
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_LOG = logging.getLogger("dolfinx_grr")

# Bytes for each cell of a whole copy of the mesh, with its facets and its registration, by dimension.
_BYTES = {2: 500, 3: 700}


def train(
    mesh: "Mesh | MeshFile",
    targets: Iterable[TrainingTarget],
    *,
    moving: Side | None = None,
    sliding: Side | None = None,
    periodic: Sequence[tuple[Side, Side]] | None = None,
    free: Side | None = None,
    tags: Tags | None = None,
    pose: str = "auto",
    partial: bool = False,
    source: ArrayLike | None = None,
    tolerance: float | None = None,
    parameters: ArrayLike | None = None,
    pod_tolerance: float | None = None,
    modes: int | None = None,
    checkpoints: PathLike | None = None,
) -> ShapeModel:
    """Register a mesh to each of some shapes, and reduce the maps to a model of their family. Collective.

    Each rank takes a share of the shapes, on a whole copy of the mesh. A shape that fails is named in a warning and
    in `model.failures`, and the others go on.

    Args:
        mesh: The reference mesh, or what `io.read_mesh` returned. With the latter, a tag or a list of tags, as
            strings, may stand for facets everywhere.
        targets: Each is points, a Shape or the path of a file; or one of those for each part of the moving
            boundary, as a list of pairs (facets, target) or as a dict by tag. The same shapes on every rank.
        moving, sliding, periodic, free, pose, partial, source: As in `register`, for all targets.
        tags: As in `register`. By default those of the MeshFile.
        tolerance: The largest residual to accept, in training and from the model.
        parameters: A row for each target, if the shapes have known parameters. They enable `ShapeModel.predict`.
        pod_tolerance: Keep the fewest modes that hold all but this part of the energy. By default that is 1e-5, and
            modes are added until the model gives back every training shape, close and unfolded.
        modes: Keep this many instead.
        checkpoints: A folder that keeps the map of each finished shape, from which another run resumes.

    Raises:
        InputError: If the input cannot be used, or fewer than two of the targets can.
        RegistrationError: If fewer than two shapes could be registered.
    """
    given = mesh.mesh if isinstance(mesh, MeshFile) else mesh
    reference, comm = Reference.of(given), given.comm
    groups = tag_groups(given, mesh if tags is None and isinstance(mesh, MeshFile) else tags)
    with collective(comm):
        several = isinstance(targets, Iterable) and not isinstance(targets, str | os.PathLike)
        if len(listed := [split(target) for target in targets] if several else []) < 2:
            raise InputError("a family needs a list of at least two targets")
        check_cut(0.0 if pod_tolerance is None else pod_tolerance, modes)
        check_pose(pose, partial, source is not None)
        start = None if source is None else on_reference(reference, source, "the source")
        tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
        rows = None if parameters is None else check_parameters(parameters, len(listed))
        table, words = tabulate(mesh, {"moving": moving, "sliding": sliding, "free": free}, periodic)
        table |= {f"tag {name}": groups[name] for name in sorted(groups)}
        sides = [[np.asarray(resolve(mesh, side, "a part")) for side in parts] for parts, _ in listed]
        require_memory(_BYTES[reference.dim] * reference.count, "a copy of the mesh", "train on a coarser one")
    layouts = comm.allgather(([len(parts) for parts in sides], list(table)))
    if any(layout != layouts[0] for layout in layouts):
        raise InputError("the targets or the roles differ between the ranks: give every rank all of them")
    folder = None if checkpoints is None else on_root(comm, lambda: make_folder(Path(checkpoints)))

    whole, index = whole_copy(given), FacetNames(given)
    names = {key: index.of(facets) for key, facets in table.items()}
    side_keys, side_names = _named(comm, index, sides)
    if moving is None and side_names:
        names["moving"] = np.unique(np.concatenate([side_names[key] for key in next(filter(None, side_keys))]))
    with one_blas_thread():
        with collective(comm):
            index, facets, digits = FacetNames(whole), FacetTable.named(whole, names), fingerprint(whole)
            # Named again on the copy, the facets have the same names however the user's mesh is distributed.
            names = {key: index.of(found) for key, found in facets.table.items()}
            identity = digits.encode() + b"".join(key.encode() + found.tobytes() for key, found in names.items())
            settings = TrainingSettings(start, tolerance, pose, bool(partial), facets.tagged(), folder, identity)
            setup = MeshSetup(whole, facets.roles())
            parts = {key: gather_boundary(whole, index.facets(found)) for key, found in side_names.items()}
            read = [
                read_snapshot(i, [parts[key] for key in side_keys[i]], listed[i][1], setup.reference, settings)
                for i in range(comm.rank, len(listed), comm.size)
            ]
        setup, mine, knots = _registered(comm, setup, read, settings)
        shares = comm.gather(mine)

        def contents() -> Contents:
            snapshots = [shares[i % comm.size][i // comm.size] for i in range(len(listed))]  # type: ignore[index]
            failures, done = _failures(snapshots), [i for i, entry in enumerate(snapshots) if entry.map]
            cut, known = (pod_tolerance, modes), None if rows is None else rows[done]
            learnt = learn([snapshots[i] for i in done], setup, knots, settings, cut, known)
            return Contents(digits, names, words, pose, bool(partial), failures=failures, **learnt)

        # Through its packed form, so that a new model is to the last bit what a loaded one will be.
        model = ShapeModel(given, Contents.unpack(on_root(comm, lambda: contents().pack())))
    model._attached.prepare_proof()
    return model


def _named(comm: MPI.Comm, index: FacetNames, sides: list[list[Array]]) -> tuple[list[list[Any]], dict[Any, Array]]:
    """A key for each side of each target, and the names of the facets for each key. Most targets share their sides."""
    mine = [[zlib.crc32(side.tobytes()) for side in parts] for parts in sides]
    keys = [list(zip(*ranks, strict=True)) for ranks in zip(*comm.allgather(mine), strict=True)]
    distinct = {key: side for pair in zip(keys, sides, strict=True) for key, side in zip(*pair, strict=True)}
    return keys, {key: index.of(side) for key, side in distinct.items()}


def _registered(
    comm: MPI.Comm, setup: MeshSetup, read: list[Snapshot], settings: TrainingSettings
) -> tuple[MeshSetup, list[Snapshot], Knots]:
    """The snapshots, and the setup that suits them. A mesh one cell thick is taken as 3D if more shapes fit it so."""
    snapshots, knots = take_snapshots(comm, setup, read, settings)
    if comm.allreduce(any(entry.not_planar for entry in snapshots), op=MPI.LOR):
        with collective(comm):
            solid = MeshSetup(setup.mesh, setup.roles, pair_thin=False)
        again, other_knots = take_snapshots(comm, solid, read, settings)
        if comm.allreduce(sum(bool(new.map) - bool(old.map) for new, old in zip(again, snapshots, strict=True))) > 0:
            return solid, again, other_knots
    return setup, snapshots, knots


def _failures(snapshots: list[Snapshot]) -> dict[str, str]:
    """Name the shapes that failed, and raise if too few are left."""
    failed = [entry for entry in snapshots if entry.error]
    for entry in failed:
        _LOG.warning("left out %s: %s", entry.name, entry.error)
    if len(snapshots) - len(failed) < 2:
        kind = InputError if all(isinstance(entry.error, InputError) for entry in failed) else RegistrationError
        raise kind(
            f"a family needs two shapes, but {len(failed)} of the {len(snapshots)} failed, "
            f"first {failed[0].name}: {failed[0].error}"
        )
    return {entry.name: str(entry.error) for entry in failed}
