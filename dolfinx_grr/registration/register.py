"""The main job: carry a mesh onto a target, with everything chosen from the data."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, extent, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.parallel import agree, collective, one_blas_thread
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.registrar import Registrar
from dolfinx_grr.registration.report import Result, require_certificate
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.solvers.tao import as_options
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# A target this many times as far away or as large as the mesh would leave the mesh no digits of its own.
_RANGE = 1e9


def register(
    mesh: "Mesh",
    target: Shape | ArrayLike,
    *,
    moving: ArrayLike | None = None,
    sliding: ArrayLike | None = None,
    source: ArrayLike | None = None,
    landmarks: ArrayLike | None = None,
    tolerance: float | None = None,
    certify: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a smooth map that carries `mesh` onto `target` and keeps it valid. The mesh is not moved. Collective.

    Args:
        mesh: The reference mesh, in 2D or 3D.
        target: Points (n, d) on the new shape of the moving facets, in any order, or a Shape. The same on every rank.
        moving: This rank's indices of the facets that the target describes. By default all that are not sliding.
            The other boundary facets stay where they are.
        sliding: Facets whose nodes may move along their wall: exactly on a plane, within the tolerance on a curve.
        source: Points (n, d) of the reference. Row i then goes to row i of the target.
        landmarks: A few known pairs beside the target: two arrays (k, d), on the reference and on the target, or one
            array (k, 2d) with a pair in each row.
        tolerance: The largest residual to accept, in the mesh's units. By default the fit is made as close as the
            cells bear, and refused above 1% of the size of the moving boundary.
        certify: Require that the map be proven one-to-one, not only that the mesh be valid.
        petsc_options: Passed on to each TAO solve, without prefix: `{"tao_monitor": None}`.

    Raises:
        InputError: If the input cannot be used.
        RegistrationError: If no valid map that fits was found. It carries the best map and its report.
    """
    began, reference = time.perf_counter(), Reference.of(mesh)
    with collective(mesh.comm):
        shape = as_shape(target, reference.dim)
        start = None if source is None else on_reference(reference, source, "the source")
        check_target(reference, shape, start)
        pairs = _landmarks(reference, landmarks)
        tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
    agree(mesh.comm, "the target", np.vstack([shape.points, *pairs, *([] if start is None else [start])]))
    options = as_options(petsc_options)
    with one_blas_thread():
        registrar = Registrar(mesh, moving, sliding, options)
        return solve(registrar, shape, start, pairs, tolerance, began, certify)


def solve(
    registrar: Registrar,
    shape: Shape,
    start: Array | None,
    pairs: tuple[Array, Array],
    tolerance: float | None,
    began: float,
    certify: bool = False,
    knots: Knots | None = None,
) -> Result:
    """`register` for checked input, from the given first `knots` or from those that suit the target."""
    goal = registrar.goal(shape, start, pairs, tolerance)
    knots = knots or registrar.knots(goal)
    try:
        result = registrar.fit(goal, knots, began, shape.notes)
        return require_certificate(result) if certify else result
    except RegistrationError as failure:
        # The mesh barrier cannot see a map fold in a hole or between cells. The Jacobian barrier can, at a price.
        report = failure.report
        if report is None or report.inverted or report.residual > report.tolerance:
            raise
    goal = registrar.goal(shape, start, pairs, tolerance)
    result = registrar.fit(goal, knots, began, shape.notes, jacobian=True)
    return require_certificate(result) if certify else result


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
