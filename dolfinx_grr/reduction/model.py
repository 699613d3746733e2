"""A trained family of shapes, which registers a new member in milliseconds."""

import time
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.fingerprint import fingerprint
from dolfinx_grr.io.archive import read_archive, write_archive
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.parallel import agree, collective, on_root, one_blas_thread
from dolfinx_grr.reduction.audit import audit
from dolfinx_grr.reduction.contents import Contents
from dolfinx_grr.reduction.online import Fit, Fitter
from dolfinx_grr.reduction.whole import named_facets
from dolfinx_grr.registration.finishing import finished
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.placement import followed_by
from dolfinx_grr.registration.register import check_target, register
from dolfinx_grr.registration.report import Report, conclude, require_certificate
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.walls.roles import Roles
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_KIND = "shape model"
_UNCHECKED = "the mesh was not checked, and the distances are those of the target's points: Map.deform checks the mesh"


class ShapeModel:
    """A family of shapes of one mesh. It comes from `train` or `ShapeModel.load`, and every rank holds all of it.

    Attributes:
        space: The `ReducedSpace` of the family.
        expected_error: The typical largest miss of a training shape by a model that had not seen it.
        tolerance: The residual beyond which a shape counts as outside the family.
        tags: The "moving" and the "sliding" tags, if the facets were given so.
        failures: For each training shape that was left out, its name and the reason.
    """

    def __init__(self, mesh: "Mesh", contents: Contents) -> None:
        self._mesh, self._contents, self._reference = mesh, contents, Reference.of(mesh)
        self.space, self.tags, self.failures = contents.space, dict(contents.tags), dict(contents.failures)
        self.expected_error = contents.expected * self.space.frame.scale
        self.tolerance = contents.limit * self.space.frame.scale
        self._check_mesh("this is not the mesh that the model was trained on")
        self._fitter = Fitter(contents.space, contents.sites, contents.barrier, contents.family, contents.free)
        self._setup = MeshSetup(mesh, Roles.of(mesh, self.moving, self.sliding))
        self._first_cells = self._setup.first_cells

    def __repr__(self) -> str:
        return f"<ShapeModel of {self.space.size} modes from {len(self._contents.family)} shapes>"

    @cached_property
    def moving(self) -> Array | None:
        """This rank's moving facets, or None if they were not given. Collective the first time."""
        return self._facets("moving")

    @cached_property
    def sliding(self) -> Array | None:
        """Likewise."""
        return self._facets("sliding")

    def register(
        self,
        target: Shape | ArrayLike,
        *,
        tolerance: float | None = None,
        fallback: bool = False,
        check: bool = True,
        certify: bool = False,
    ) -> Result:
        """Find the map of the family that fits a target. The mesh is not moved. Collective if `check` is set.

        Args:
            target: Points (n, d) on the new shape of the moving facets, in any order, or a Shape.
            tolerance: The largest residual to accept, in place of the model's own.
            fallback: Where the model fails, call `register` in the full space, and say so in a note.
            check: Check every cell, and the fit at every boundary node. Without this the cost does not depend on the
                mesh, ranks may take different targets, and `report.valid` is None. `Map.deform` checks in any case.
            certify: Require that the map be proven one-to-one.

        Raises:
            InputError: If the target cannot be used, or the mesh has been moved.
            RegistrationError: If the shape is outside the family, or the map folds the mesh.
        """
        began = time.perf_counter()
        if not check:
            if fallback:
                raise InputError("a fallback needs check=True: the full registration takes all ranks")
            result = self._unchecked(*self._fit(*self._read(target, tolerance)), began)
            return require_certificate(result) if certify else result
        self._check_unmoved()
        with collective(self._mesh.comm):
            shape, tolerance = self._read(target, tolerance)
        agree(self._mesh.comm, "the target", shape.points)
        try:
            result = self._checked(*self._fit(shape, tolerance), began)
            return require_certificate(result) if certify else result
        except RegistrationError as failure:
            if not fallback:
                raise
            note = f"registered in the full space, since {failure}"
        full = register(
            self._mesh, shape, moving=self.moving, sliding=self.sliding, tolerance=tolerance, certify=certify
        )
        seconds = self._mesh.comm.bcast(time.perf_counter() - began)
        return Result(full.map, replace(full.report, seconds=seconds, notes=(note, *full.report.notes)))

    def predict(self, parameters: ArrayLike, *, check: bool = True) -> Map:
        """The map for known parameters, by regression. With `check` it is collective, and checks every cell.

        Raises:
            InputError: If the model was trained without parameters, or these lie far outside their range.
            RegistrationError: If the map folds the mesh.
        """
        if self._contents.regression is None:
            raise InputError("the model was trained without parameters: pass them to train")
        if not check:
            return self._map(*self._contents.regression(parameters, self._reference.dim))
        self._check_unmoved()
        with collective(self._mesh.comm):
            map = self.predict(parameters, check=False)
        agree(self._mesh.comm, "the array of parameters", np.asarray(parameters, dtype=float))
        if not (verdict := self._reference.judge(map)).valid:
            raise RegistrationError(f"the predicted map folds the mesh: {verdict.fault}", map=map)
        return map

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, whole or not at all. Collective."""
        on_root(self._mesh.comm, lambda: write_archive(path, _KIND, self._contents.pack()))

    @classmethod
    def load(cls, path: PathLike, mesh: "Mesh") -> "ShapeModel":
        """Read a model for the unmoved `mesh` that it was trained on, on any number of ranks. Collective."""
        with collective(Reference.of(mesh).comm):
            contents = read_archive(path, _KIND, Contents.unpack)
        return cls(mesh, contents)

    def _read(self, target: Shape | ArrayLike, tolerance: float | None) -> tuple[Shape, float | None]:
        shape = as_shape(target, self._reference.dim)
        check_target(self._reference, shape, None)
        if len(shape.points) <= shape.dim:
            raise InputError(f"the target has only {len(shape.points)} points")
        return shape, None if tolerance is None else positive(tolerance, "the tolerance")

    def _fit(self, shape: Shape, tolerance: float | None) -> tuple[Shape, Fit, float]:
        """The shape, its fit, and the residual to accept in the user's units."""
        frame = self.space.frame
        with one_blas_thread():
            fit = self._fitter.fit(Shape(frame.inward(shape.points), shape.facets), self._contents.limit)
        return shape, fit, tolerance or self.tolerance * fit.placement.scale

    def _unchecked(self, shape: Shape, fit: Fit, limit: float, began: float) -> Result:
        map, scale = self._map(fit.a, fit.placement), self.space.frame.scale * fit.placement.scale
        report = Report(
            mesh_to_target=fit.gap * scale,
            target_to_mesh=fit.farthest * scale,
            residual=fit.residual * scale,
            tolerance=limit,
            quality_before=self._reference.quality,
            quality_after=np.nan,
            worst_cell=None,
            worst_cell_centre=None,
            inverted=0,
            valid=None,
            outliers=0,
            iterations=fit.rounds,
            seconds=time.perf_counter() - began,
            notes=(*shape.notes, _UNCHECKED),
            _map=map,
            _first_cells=self._first_cells,
            _domain=self._reference.domain,
        )
        if not report.residual <= limit:
            raise RegistrationError(_outside(report), report, map)
        return Result(map, report)

    def _checked(self, shape: Shape, fit: Fit, limit: float, began: float) -> Result:
        map, setup = self._map(fit.a, fit.placement), self._setup
        with collective(self._mesh.comm), one_blas_thread():
            distances, outliers = audit(setup, map, shape)
        self._reference.judge(map)  # Its verdict is remembered, and its time belongs in the report.
        seconds = time.perf_counter() - began
        try:
            return conclude(
                self._reference,
                map,
                distances,
                limit,
                first_cells=self._first_cells,
                iterations=fit.rounds,
                seconds=seconds,
                outliers=outliers,
                notes=shape.notes,
            )
        except RegistrationError as failure:
            if failure.report.residual <= limit:
                raise
            raise RegistrationError(_outside(failure.report), failure.report, map) from None

    def _map(self, a: Array, placement: Similarity | None) -> Map:
        basis, coefficients = self.space.basis, self.space.expand(a)
        if self._contents.free and placement is not None:
            coefficients = followed_by(basis, coefficients, placement)
        return finished(Map(basis, coefficients, self.space.frame), self._setup.walls)

    def _facets(self, role: str) -> Array | None:
        self._check_unmoved()
        return named_facets(self._mesh, self._contents.facets[role]) if role in self._contents.facets else None

    def has(self, role: str, facets: Array) -> bool:
        """Whether these are the model's moving or sliding facets. Collective."""
        given = gather_boundary(self._mesh, facets).points
        if role == "moving":
            return np.array_equal(self._setup.frame.inward(given), self._setup.boundary.points)
        return self.sliding is not None and np.array_equal(given, gather_boundary(self._mesh, self.sliding).points)

    def _check_unmoved(self) -> None:
        if (reference := Reference.of(self._mesh)) is not self._reference:
            self._check_mesh("the model's mesh has been moved: use Map.applied, which moves it back")
            self._reference = reference

    def _check_mesh(self, complaint: str) -> None:
        if fingerprint(self._mesh) != self._contents.fingerprint:
            raise InputError(f"{complaint} (a node or a cell differs)")


def _outside(report: Report) -> str:
    return (
        f"the shape is outside the trained family: the model misses it by {report.residual:.3g}, "
        f"more than the tolerance {report.tolerance:.3g}"
    )
