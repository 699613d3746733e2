"""A trained family of shapes, which registers a new member in milliseconds and serves as a space of designs."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.io.archive import read_archive, write_archive
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import agree, collective, on_root, one_blas_thread
from dolfinx_grr.reduction import design
from dolfinx_grr.reduction.attached import ModelOnMesh
from dolfinx_grr.reduction.contents import Contents
from dolfinx_grr.reduction.facets import tag_list
from dolfinx_grr.reduction.fitting import Fitting
from dolfinx_grr.reduction.parts import ModelTarget, checked_targets, split, tagged, tagged_side
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.register import check_pose, register
from dolfinx_grr.registration.report import require_certificate
from dolfinx_grr.registration.result import Result
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_KIND = "shape model"


class ShapeModel:
    """A family of shapes of one mesh. It comes from `train` or `ShapeModel.load`, and every rank holds all of it.

    Attributes:
        space: The `ReducedSpace` of the family.
        coefficients: Those of the training shapes, a row each, shape (shapes, M).
        expected_error: The typical largest miss of a training shape by a model that had not seen it.
        tolerance: The residual beyond which a shape counts as outside the family.
        moving, sliding, free: This rank's facets of each role, or None if they were not given.
        periodic: This rank's facets of each pair of sides that was named.
        tags: For each of those roles that was given by tags, the tags.
        pose: As in `train`.
        failures: For each training shape that was left out, its name and the reason.
    """

    def __init__(self, mesh: "Mesh", contents: Contents) -> None:
        self._attached, self._contents, self._comm = ModelOnMesh(mesh, contents), contents, mesh.comm
        self.space, self.coefficients, self.pose = contents.space, contents.family.copy(), contents.pose
        self.tags, self.failures = dict(contents.tags), dict(contents.failures)
        self.expected_error = contents.expected * self.space.frame.scale
        self.tolerance = contents.limit * self.space.frame.scale
        roles = self._attached.facets.arguments
        self.moving, self.sliding, self.free, self.periodic = (
            roles[k] for k in ("moving", "sliding", "free", "periodic")
        )

    def __repr__(self) -> str:
        return f"<ShapeModel of {self.space.size} modes from {len(self.coefficients)} shapes>"

    def register(
        self,
        target: ModelTarget,
        *,
        tolerance: float | None = None,
        partial: bool | None = None,
        fallback: bool = False,
        check: bool = True,
        certify: bool = False,
    ) -> Result:
        """Find the map of the family that fits a target. The mesh is not moved. Collective if `check` is set.

        Args:
            target: Points (n, d) on the new shape of the moving facets, in any order, or a Shape. Or a target for each
                part, as in `train`.
            tolerance: The largest residual to accept, in place of the model's own.
            partial: Whether the target shows only some of the shape. By default, as in training.
            fallback: Where the model fails, call `register` in the full space, and say so in a note.
            check: Check every cell, and the fit at every point of the target. Without this the cost does not depend on
                the mesh, ranks may take different targets, and `report.valid` is None. `Map.deform` checks in any case.
            certify: Require that the map be proven one-to-one.

        Raises:
            InputError: If the target cannot be used, or the mesh has been moved.
            RegistrationError: If the shape is outside the family, or the map folds the mesh.
        """
        began, model = time.perf_counter(), self._attached
        if fallback and not check:
            raise InputError("a fallback needs check=True: the full registration takes all ranks")
        request = replace(self._request(target, tolerance, partial, check), certify=certify)
        with one_blas_thread():
            try:
                fitting = Fitting(model, request, began)
                result = fitting.checked() if check else fitting.unchecked()
                return require_certificate(result) if certify else result
            except RegistrationError as failure:
                if not fallback:
                    raise
                note = f"registered in the full space, since {failure}"
        full = self._in_full(target, request)
        seconds = self._comm.bcast(time.perf_counter() - began)
        return Result(full.map, replace(full.report, seconds=seconds, notes=(note, *full.report.notes)))

    def predict(self, parameters: ArrayLike, *, check: bool = True) -> Map:
        """The map for known parameters, by regression. With `check` it is collective, and checks every cell.

        Raises:
            InputError: If the model was trained without parameters, or these lie far outside their range.
            RegistrationError: If the map folds the mesh.
        """
        if (regression := self._contents.regression) is None:
            raise InputError("the model was trained without parameters: pass them to train")
        dim, names = self.space.box.dim, ("the array of parameters", "the predicted map")
        return design.map_for(self._attached, lambda: regression(parameters, dim), check, *names)

    def map(self, coefficients: ArrayLike, *, check: bool = True) -> Map:
        """The map with these M coefficients, in the reference's pose. `check` is as in `predict`."""
        size, names = self.space.size, ("the array of coefficients", "the map of these coefficients")
        return design.map_for(self._attached, lambda: (design.as_coefficients(coefficients, size), None), check, *names)

    def coefficients_of(self, map: Map | Result) -> Array:
        """The M coefficients of a map or a result of this model. Its pose, on a mesh without walls, is not in them."""
        return design.origin(self._attached, map).a.copy()

    def sample(self, count: int, seed: int = 0) -> list[Map]:
        """Random members of the family, each checked, and the same on every rank. Collective.

        Their coefficients are normally distributed, with the mean and the covariance of the training shapes. A draw
        that folds the mesh is replaced.
        """
        return design.sample(self._attached, count, seed)

    def jacobian(self, map: Map | Result, points: ArrayLike) -> Array:
        """The derivative of `map(points)` by the coefficients, for a map of this model: shape (n, d, M)."""
        return design.Tangent(self._attached, map)(as_points(points, "the points", self.space.box.dim))

    def value_and_gradient(
        self, map: Map | Result, solver: Any, output: str, parameters: Any = None
    ) -> tuple[float, Array]:
        """An output of a problem in the shape of one of this model's maps, and its derivatives by the M coefficients.

        Args:
            map: From this model.
            solver: A `pmor.ReducedModel`, with which the cost does not depend on the mesh, and only the first call for
                each output is collective. Or a full problem, with which every call is.
            output: The name of one of its outputs.
            parameters: Its physical parameters, by name.
        """
        return design.value_and_gradient(self._attached, map, solver, output, parameters)

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, whole or not at all. Collective."""
        on_root(self._comm, lambda: write_archive(path, _KIND, self._contents.pack()))

    @classmethod
    def load(cls, path: PathLike, mesh: "Mesh") -> "ShapeModel":
        """Read a model for the unmoved `mesh` that it was trained on, on any number of ranks. Collective."""
        with collective(Reference.of(mesh).comm):
            contents = read_archive(path, _KIND, Contents.unpack)
        return cls(mesh, contents)

    def has(self, role: str, facets: Array) -> bool:
        """Whether these are all the model's "moving", "sliding", "free" or "periodic" facets. Collective."""
        model, known = self._attached, getattr(self, role)
        if role == "periodic":
            known = np.concatenate([side for pair in known for side in pair]) if known else None
        if known is None and role != "moving":
            return False
        mine = model.roles.moving if role == "moving" else gather_boundary(model.mesh, known)
        return np.array_equal(gather_boundary(model.mesh, facets).nodes, mine.nodes)

    def _in_full(self, target: ModelTarget, request: Request) -> Result:
        facets, (sides, shapes) = self._attached.facets, split(target)
        local = [np.concatenate(tagged(facets.tags, side)) if tag_list(side) else side for side in sides]
        choices = {name: getattr(request, name) for name in ("tolerance", "certify", "pose", "partial")}
        whole = list(zip(local, shapes, strict=True)) if local else shapes[0]
        with facets.declared():
            return register(facets.mesh, whole, tags=facets.tags, **facets.arguments, **choices)

    def _request(self, target: ModelTarget, tolerance: float | None, partial: bool | None, check: bool) -> Request:
        model, (given, shapes) = self._attached, split(target)
        by_facets = [side for side in given if not tag_list(side)]
        if check:
            model.check_unmoved()
            agree(self._comm, "the number of parts", np.array([len(given), len(by_facets)]))
        elif by_facets and self._comm.size > 1:
            raise InputError("with check=False on several ranks, name the parts by their tags: facets take all ranks")
        gathered = iter([gather_boundary(model.mesh, side) for side in by_facets])
        with collective(self._comm if check else MPI.COMM_SELF):
            sides = [tagged_side(model.tagged, side) if tag_list(side) else next(gathered) for side in given]
            targets = checked_targets(model.reference, shapes, sides, model.tagged, None)
            if len((shape := targets.joined).points) <= shape.dim:
                raise InputError(f"the target has only {len(shape.points)} points")
            partial = self._contents.partial if partial is None else partial
            check_pose(self.pose, partial, False)
            tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
        if check:
            agree(self._comm, "the target", shape.points)
        return Request(shape, tolerance=tolerance, targets=targets, pose=self.pose, partial=partial)
