"""The main job: carry a mesh onto a target, with everything chosen from the data."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, extent, positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.matching.problem import POSES
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.parallel import agree, collective, one_blas_thread
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.registrar import solve
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.section import NotPlanar
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.targets import Tags, Target, Targets
from dolfinx_grr.registration.walls.roles import FacetPairs, Roles
from dolfinx_grr.registration.warm_start import Workspace, recall
from dolfinx_grr.shape import Shape
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.solvers.statement import Statement
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# A target this many times as far away or as large as the mesh would leave the mesh no digits of its own.
_RANGE = 1e9


def register(
    mesh: "Mesh",
    target: Target,
    *,
    moving: ArrayLike | None = None,
    sliding: ArrayLike | None = None,
    periodic: FacetPairs | None = None,
    free: ArrayLike | None = None,
    tags: Tags | None = None,
    pose: str = "auto",
    partial: bool = False,
    source: ArrayLike | None = None,
    landmarks: ArrayLike | None = None,
    tolerance: float | None = None,
    certify: bool = False,
    objective: Objective | None = None,
    statement: Statement | None = None,
    start: Map | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a smooth map that carries `mesh` onto `target` and keeps it valid. The mesh is not moved. Collective.

    Args:
        mesh: The reference mesh, in 2D or 3D.
        target: Points (n, d) on the new shape of the moving facets, in any order, or a Shape. The same on every rank.
            Or a list of pairs (facets, target), one for each part of the moving boundary.
        moving: This rank's indices of the facets that the target describes. By default all that have no other role.
            Boundary facets with no role are fixed. The nodes of every kind of wall hold to rounding.
        sliding: Facets whose nodes may move along their wall, flat or curved.
        periodic: Pairs of sides (facets, facets) with matching nodes, which stay copies of each other under their
            translation or rotation. Those that the mesh's file declares need not be named.
        free: Facets that have no target and no wall: they follow the rest.
        tags: Names with this rank's facets, or the `MeshFile` that has them. A target's parts pair with the tags of
            the same name, and the rim of an open target may take the border of a tag.
        pose: How the target may lie. "auto" keeps the mesh's frame unless a turn fits much better, "none" always
            keeps it, "rigid" takes the best turn and shift, and "similarity" the best scale too.
        partial: Whether the target shows only some of the shape. The scale is kept, and the rest follows.
        source: Points (n, d) of the reference. Row i then goes to row i of the target: to rounding, unless a
            `tolerance` or a `statement` is given.
        landmarks: A few known pairs beside the target: two arrays (k, d), on the reference and on the target, or one
            array (k, 2d) with a pair in each row.
        tolerance: The largest residual to accept, in the mesh's units. By default the fit is made as close as the
            cells bear, and refused above 1% of the size of the moving boundary.
        certify: Require that the map be proven one-to-one, not only that the mesh be valid.
        objective: What to minimize, in place of `default_objective(d)`. The built-in terms are taken in units of the
            size of the moving boundary, and a `Functional` as it is written.
        statement: How to trade the objective against the misses, in the mesh's units. By default ξ is lowered until
            the fit is close enough.
        start: The map for a nearby target, from which the knots and the matches carry on.
        petsc_options: Passed on to each TAO solve, without prefix: `{"tao_monitor": None}`.

    Raises:
        InputError: If the input cannot be used.
        RegistrationError: If no valid map that fits was found. It carries the best map and its report.
    """
    began, reference = time.perf_counter(), Reference.of(mesh)
    targets = Targets.of(mesh, target, tags)
    with collective(mesh.comm):
        shape = targets.joined
        check_pose(pose, partial, source is not None)
        if source is not None and targets.sides:
            raise InputError("known partners need no parts: with `source`, give the target as one array")
        partners = None if source is None else on_reference(reference, source, "the source")
        check_target(reference, shape, partners)
        pairs = np.array(_landmarks(reference, landmarks))
        tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
        _check_parts(reference, objective, statement, start)
        request = Request(
            shape, partners, pairs, tolerance, certify, objective, statement, start, targets, pose, partial
        )
        options = as_options(petsc_options)
    agree(mesh.comm, "the target", np.vstack([shape.points, *pairs, *([] if partners is None else [partners])]))
    if start is not None:
        agree(mesh.comm, "the start", start.coefficients)
    with one_blas_thread():
        latest = None if start is None else recall(start, reference)[1]
        setup = _set_up(mesh, (targets.moving if moving is None else moving, sliding, periodic, free), latest)
        try:
            return solve(setup, request, options, began)
        except NotPlanar:
            return solve(MeshSetup(mesh, setup.roles, pair_thin=False), request, options, began)


def _set_up(mesh: "Mesh", facets: tuple[Any, Any, Any, Any], latest: Workspace | None) -> MeshSetup:
    """For the arguments of `Roles.of`. The setup of the `latest` run is taken over, if they are the same."""
    earlier = latest.setup if latest is not None and latest.setup.pair_thin else None
    roles = Roles.of(mesh, *facets, known=None if earlier is None else earlier.roles)
    return earlier if earlier is not None and roles is earlier.roles else MeshSetup(mesh, roles)


def _check_parts(reference: Reference, objective: Any, statement: Any, start: Any) -> None:
    for name, (given, kind) in {"objective": (objective, Objective), "statement": (statement, Statement)}.items():
        if given is not None and not isinstance(given, kind):
            raise InputError(f"{given!r} cannot serve as the {name}")
    if start is not None and not (isinstance(start, Map) and start.dim == reference.dim):
        raise InputError(f"start must be a {reference.dim}D Map, such as the `map` of an earlier result, not {start!r}")


def check_pose(pose: Any, partial: Any, matched: bool) -> None:
    """Raise an InputError unless these are a `pose` and a `partial`. `matched` targets have known partners."""
    if not isinstance(pose, str) or pose not in POSES:
        raise InputError(f"the pose must be one of {', '.join(POSES)}, not {pose!r}")
    if not isinstance(partial, bool | np.bool_):
        raise InputError(f"partial must be True or False, not {partial!r}")
    if partial and matched:
        raise InputError("known partners may cover any part of the mesh: `partial` does not go with `source`")


def check_target(reference: Reference, target: Shape, source: Array | None) -> None:
    """Raise an InputError if no map could be told from this target."""
    if source is not None and len(source) != len(target.points):
        raise InputError(f"the source has {len(source)} points, but the target has {len(target.points)}")
    size = extent(target.points)
    if size == 0 and (source is None or extent(source) > 0):
        raise InputError("all points of the target are equal")
    reach = np.abs(target.points - reference.boundary.points[0]).max()
    if reach > _RANGE * min(reference.size, size or np.inf) or 0 < size < reference.size / _RANGE:
        sizes = f"sizes {size:.3g} and {reference.size:.3g}, {reach:.3g} apart"
        raise InputError(f"the target is out of all proportion to the mesh: {sizes}")


def on_reference(reference: Reference, values: ArrayLike, name: str) -> Array:
    """Checked points that are meant to lie on the mesh, or an InputError if one is far from it."""
    points = as_points(values, name, reference.dim)
    if not (inside := Box.around(reference.boundary.points, 0.25).contains(points)).all():
        raise InputError(f"row {np.argmin(inside)} of {name} lies far outside the mesh: it must be on the reference")
    return points


def _landmarks(reference: Reference, landmarks: Any) -> tuple[Array, Array]:
    dim = reference.dim
    try:
        pairs = np.asarray(np.empty((2, 0, dim)) if landmarks is None else landmarks, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim == 2 and pairs.shape[1] in (2 * dim, 6):
        pairs = pairs.reshape(len(pairs), 2, -1).swapaxes(0, 1)
    if pairs.ndim != 3 or len(pairs) != 2:
        raise InputError(f"landmarks must be two arrays of shape (k, {dim}), or one of shape (k, {2 * dim})")
    return on_reference(reference, pairs[0], "the landmarks"), as_points(pairs[1], "the landmarks", dim)
