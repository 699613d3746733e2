"""Learning a family of shapes from some of its members."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.fingerprint import fingerprint
from dolfinx_grr.io.atomic import PathLike, check_writable
from dolfinx_grr.io.mesh_file import MeshFile
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.memory import require_memory
from dolfinx_grr.parallel import collective, on_root, one_blas_thread
from dolfinx_grr.reduction.barrier import Barrier
from dolfinx_grr.reduction.contents import ROLES, Contents
from dolfinx_grr.reduction.model import ShapeModel
from dolfinx_grr.reduction.online import Fitter
from dolfinx_grr.reduction.regression import Regression, check_parameters
from dolfinx_grr.reduction.sites import Sites
from dolfinx_grr.reduction.snapshots import Snapshot, Target, take_snapshots
from dolfinx_grr.reduction.whole import facet_names, named_facets, whole_copy
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.placement import followed_by
from dolfinx_grr.registration.register import on_reference
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.walls.roles import Roles
from dolfinx_grr.shape import Shape
from dolfinx_grr.spaces.reduced import ReducedSpace, check_cut
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_LOG = logging.getLogger("dolfinx_grr")

# The model is tried on one part in so many of its shapes at a time, having been built from the others.
_FOLDS = 6
# A shape is outside the family if it is missed by this many times the worst of those trials. In units of the size
# of the moving boundary, that limit stays above the error of tracing a cloud and below what `register` accepts.
_SURPRISE, _LIMITS = 3.0, (2e-3, 1e-2)
# Bytes for each cell of a whole copy of the mesh, with its facets and its registration, by dimension.
_BYTES = {2: 500, 3: 700}


def train(
    mesh: "Mesh | MeshFile",
    targets: Iterable[Target],
    *,
    moving: ArrayLike | Sequence[str] | None = None,
    sliding: ArrayLike | Sequence[str] | None = None,
    source: ArrayLike | None = None,
    tolerance: float | None = None,
    parameters: ArrayLike | None = None,
    pod_tolerance: float = 1e-5,
    modes: int | None = None,
    checkpoints: PathLike | None = None,
) -> ShapeModel:
    """Register a mesh to each of some shapes, and reduce the maps to a model of their family. Collective.

    Each rank takes a share of the shapes, on a whole copy of the mesh. A shape that fails is named in a warning and
    in `model.failures`, and the others go on.

    Args:
        mesh: The reference mesh, or what `io.read_mesh` returned.
        targets: Points, Shapes or paths of files. The same list on every rank.
        moving: As in `register`; or, with a MeshFile, a list of tags as strings.
        sliding: Likewise.
        source: As in `register`, for all targets.
        tolerance: The largest residual to accept, in training and from the model.
        parameters: A row for each target, if the shapes have known parameters. They enable `ShapeModel.predict`.
        pod_tolerance: Keep the fewest modes that hold all but this part of the energy.
        modes: Keep this many instead.
        checkpoints: A folder that keeps the map of each finished shape, from which another run resumes.

    Raises:
        InputError: If the input cannot be used, or fewer than two of the targets can.
        RegistrationError: If fewer than two shapes could be registered.
    """
    given = mesh.mesh if isinstance(mesh, MeshFile) else mesh
    reference, comm = Reference.of(given), given.comm
    with collective(comm):
        several = isinstance(targets, Iterable) and not isinstance(targets, str | os.PathLike)
        if len(listed := list(targets) if several else []) < 2:
            raise InputError("a family needs a list of at least two targets")
        check_cut(pod_tolerance, modes)
        start = None if source is None else on_reference(reference, source, "the source")
        tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
        rows = None if parameters is None else check_parameters(parameters, len(listed))
        facets, tags = _resolve(mesh, dict(zip(ROLES, (moving, sliding), strict=True)))
        require_memory(_BYTES[reference.dim] * reference.count, "a copy of the mesh", "train on a coarser one")
    if len(set(comm.allgather(len(listed)))) > 1:
        raise InputError("the targets differ between the ranks: give every rank all of them")
    folder = None if checkpoints is None else on_root(comm, lambda: _make_folder(Path(checkpoints)))

    whole, names = whole_copy(given), {role: facet_names(given, chosen) for role, chosen in facets.items()}
    with one_blas_thread():
        with collective(comm):
            facets = {role: named_facets(whole, chosen) for role, chosen in names.items()}
            names = {role: facet_names(whole, chosen) for role, chosen in facets.items()}
            setup, digits = MeshSetup(whole, Roles.of(whole, **facets)), fingerprint(whole)
        identity = digits.encode() + b"".join(role.encode() + chosen.tobytes() for role, chosen in names.items())
        mine, knots = take_snapshots(comm, setup, listed, start, tolerance, folder, identity)
        shares = comm.gather(mine)

        def learn() -> Contents:
            snapshots = [shares[i % comm.size][i // comm.size] for i in range(len(listed))]  # type: ignore[index]
            failures = _failures(snapshots)
            done = [entry for entry in snapshots if entry.map]
            sites = Sites.on(setup.boundary)
            maps, placements = _on_one_basis(done, setup, sites, knots)
            space = ReducedSpace(maps, pod_tolerance, modes)
            family = _coefficients(space, maps)
            barrier = Barrier.reduced(space, setup.reference.cells, space.frame.inward(setup.reference.x), family)
            errors, farthest = _held_out(done, maps, space, sites, barrier, not setup.walls)
            limit = (
                np.clip(_SURPRISE * max(errors.max(), np.median(farthest)), *_LIMITS)
                if tolerance is None
                else tolerance / space.frame.scale
            )
            known = None if rows is None else check_parameters(rows[[entry in done for entry in snapshots]], len(done))
            regression = None if known is None else Regression.learn(known, family, placements)
            _LOG.info("%d modes from %d shapes, a barrier on %d cells", space.size, len(done), len(barrier.weights))
            figures = not setup.walls, float(np.median(errors)), float(limit)
            return Contents(digits, names, tags, space, family, sites, barrier, *figures, regression, failures)

        # Through its packed form, so that a new model is to the last bit what a loaded one will be.
        return ShapeModel(given, Contents.unpack(on_root(comm, lambda: learn().pack())))


def _resolve(mesh: "Mesh | MeshFile", roles: dict[str, Any]) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """The facets of the roles that were given, and the tags of those given so."""
    facets, tags = {role: given for role, given in roles.items() if given is not None}, {}
    for role, given in facets.items():
        if np.asarray(given).dtype.kind == "U":
            if not isinstance(mesh, MeshFile):
                raise InputError(f"{role} names tags, which a bare mesh does not have: pass the MeshFile, or facets")
            tags[role] = tuple(np.ravel(given).tolist())
            facets[role] = mesh.facets(*tags[role])
    return facets, tags


def _make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(folder / "shape.npz")
    return folder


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


def _on_one_basis(
    snapshots: list[Snapshot], setup: MeshSetup, sites: Sites, knots: Knots
) -> tuple[list[Map], list[Similarity]]:
    """The maps on the knots of all of them. Without walls, each is rid of the similarity that is nearest to it."""
    maps, frame = [entry.map for entry in snapshots if entry.map], setup.frame
    dim = maps[0].dim
    breaks = tuple(np.unique(np.concatenate([map.basis.axes[k].breaks for map in maps])) for k in range(dim))
    knots = replace(knots, breaks=breaks)
    basis, aligned, placements = knots.basis, [], []
    require_memory(8 * 8 * dim * basis.size * len(maps), "the POD of these maps", "train on fewer shapes")
    space = setup.walls.space(knots)
    for map, entry in zip(maps, snapshots, strict=True):
        coefficients, placement = map.coefficients, Similarity(1.0, np.eye(dim), np.zeros(dim))
        if not setup.walls:
            placement = fit_similarity(sites.points, sites.points + map.basis.evaluate(coefficients, sites.points))
            coefficients = followed_by(map.basis, coefficients, placement.inverse())
        # What the walls hold is zero but for the rounding of the transfer.
        coefficients = space.expand(space.project(basis.transfer(map.basis, coefficients)))
        aligned.append(Map(basis, coefficients, frame))
        if entry.turn is not None:
            corners = np.vstack([np.zeros(dim), np.eye(dim)])
            placement = fit_similarity(corners, frame.inward(entry.turn(frame.outward(placement(corners)))))
        placements.append(placement)
    return aligned, placements


def _coefficients(space: ReducedSpace, maps: list[Map]) -> Array:
    return np.array([space.project(map.coefficients) for map in maps])


def _held_out(
    snapshots: list[Snapshot], maps: list[Map], space: ReducedSpace, sites: Sites, barrier: Barrier, free: bool
) -> Array:
    """`Fit.shared` and `Fit.farthest` of each shape, in a model of as many modes that was built without it."""
    fits = []
    for fold in range(min(_FOLDS, len(maps))):
        others = [map for index, map in enumerate(maps) if index % _FOLDS != fold]
        if not any(map.coefficients.any() for map in others):
            continue
        smaller = ReducedSpace(others, modes=space.size)
        change = np.column_stack([space.project(mode) for mode in smaller.embedding.T])
        rule = Barrier(barrier.slopes @ change, barrier.weights)
        fitter = Fitter(smaller, sites, rule, _coefficients(smaller, others), free)
        for shape in [entry.shape for entry in snapshots[fold::_FOLDS] if entry.shape]:
            fits.append(fitter.fit(Shape(space.frame.inward(shape.points), shape.facets), _LIMITS[0]))
    return np.array([(fit.shared, fit.farthest) for fit in fits]).T
