"""From a target to the result of a shape model: the search, the measure of the fit, and the report."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_grr.arrays import lengths, unit
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.matches import Distances
from dolfinx_grr.matching.problem import ON_TARGET
from dolfinx_grr.parallel import collective, one_blas_thread
from dolfinx_grr.reduction.attached import ModelOnMesh
from dolfinx_grr.reduction.cloud import Cloud
from dolfinx_grr.reduction.online import Fit
from dolfinx_grr.reduction.search import search
from dolfinx_grr.reduction.sites import area_vectors
from dolfinx_grr.registration.goal import Goal, Request
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.report import Report, conclude
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.section import NotPlanar
from dolfinx_grr.registration.setup import MeshSetup

_UNCHECKED = "the mesh was not checked, and the distances are those of the target's points: Map.deform checks the mesh"
_OUTSIDE = "the shape is outside the trained family"


class Fitting:
    """One request to a model. Its `targets` must be set."""

    def __init__(self, model: ModelOnMesh, request: Request, began: float) -> None:
        assert request.targets is not None
        self._model, self._request, self._began = model, request, began
        contents, scale = model.contents, model.contents.space.frame.scale
        try:
            self._parts = model.reader(request.targets)
        except NotPlanar as cause:
            raise RegistrationError(f"{_OUTSIDE}: {cause}") from None
        limit = min(contents.limit, (request.tolerance or np.inf) / scale)
        self._fits = search(model.fitter, Cloud.of(*self._parts), limit, contents.signatures, request.partial)

    def unchecked(self) -> Result:
        """It does not communicate."""
        fit, model = next(self._fits), self._model
        map, scale, pose = model.map(fit.a, fit.placement), self._unit(fit), self._pose(fit)
        report = Report(
            mesh_to_target=fit.gap * scale,
            target_to_mesh=fit.farthest * scale,
            residual=(fit.residual + self._wall_shift(fit, map)) * scale,
            tolerance=self._accepted(fit),
            quality_before=model.reference.quality,
            quality_after=np.nan,
            worst_cell=None,
            worst_cell_centre=None,
            inverted=0,
            valid=None,
            outliers=0,
            unmatched=0,
            unmatched_distance=0.0,
            rotation=None if pose is None else pose.degrees,
            scale=None if pose is None else pose.scale,
            iterations=fit.rounds,
            seconds=time.perf_counter() - self._began,
            notes=(*self._request.target.notes, _UNCHECKED),
            _map=map,
            _first_cells=model.first_cells,
            _domain=model.reference.domain,
        )
        if not report.residual <= self._accepted(fit):
            raise _outside(report, map)
        return Result(map, report)

    def checked(self) -> Result:
        """The first fit that passes every check; or the failure of the first that was tried. Collective."""
        failures: list[RegistrationError] = []
        for fit in self._fits:
            if failures and not (fit.known or fit.residual * self._unit(fit) <= self._accepted(fit)):
                break
            try:
                return self._concluded(fit)
            except RegistrationError as failure:
                failures.append(failure)
        raise failures[0]

    def _concluded(self, fit: Fit) -> Result:
        model, request, accepted = self._model, self._request, self._accepted(fit)
        map, setup = model.map(fit.a, fit.placement), model.setup
        measure = partial(_measured, setup, request, map)
        with collective(model.mesh.comm):
            plain = self._to_points(fit)
            distances, goal = measure() if plain is None else (plain, None)
        verdict = model.judge(map)
        try:
            result = conclude(
                model.reference,
                map,
                distances,
                accepted,
                first_cells=model.first_cells,
                iterations=fit.rounds,
                seconds=time.perf_counter() - self._began,
                outliers=0 if goal is None else goal.matchers[0].outliers,
                notes=(*request.target.notes, *(() if goal is None else goal.matchers[0].notes)),
                pose=self._pose(fit),
                verdict=verdict,
            )
        except RegistrationError as failure:
            raise failure if distances.residual <= accepted else _outside(failure.report, map) from None
        return result if plain is None else Result(map, _DeferredReport.of(result.report, measure, plain))

    def _to_points(self, fit: Fit) -> Distances | None:
        """The distances of a cloud whose every point lies on the boundary, and that leaves no gap on it; else None.

        A curve or a surface through such a cloud would be a guess, and no better a one than the model's.
        """
        fitter, (shapes, _), scale = self._model.fitter, self._parts, self._unit(fit)
        bound = min(self._accepted(fit) / scale, ON_TARGET)
        linear, only_points = self._model.modes.curved is None, all(shape.facets is None for shape in shapes)
        if not (fit.farthest <= bound and linear and only_points and not self._model.contents.thin):
            return None
        cloud, farthest = fit.cloud, fit.farthest
        if len(cloud.points) < sum(len(shape.points) for shape in shapes):
            cloud = Cloud.of(*self._parts, thinned=False)
            farthest = float(np.abs(fitter.misses(cloud, fit.a, fit.placement)).max())
        gaps, uncovered = fitter.gaps(cloud, fit.a, fit.placement, np.arange(len(fitter.table.frames)), bound)
        if farthest > bound or uncovered.any():
            return None
        return Distances(gaps.max(), farthest, farthest).scaled(scale)

    def _wall_shift(self, fit: Fit, map: Map) -> float:
        """How far the finish at a curved wall, which the fit does not see, moves the boundary across itself."""
        model = self._model
        if model.modes.curved is None or map.correction is None:
            return 0.0
        shifts = map.correction(model.contents.sites.points)
        if model.contents.thin:
            return float(lengths(shifts).max())
        return float(np.abs(np.sum(shifts * unit(area_vectors(model.fitter.table.at(fit.a))), axis=1)).max())

    def _unit(self, fit: Fit) -> float:
        """The user's length for a length 1 of the fit."""
        return self._model.contents.space.frame.scale * fit.placement.scale

    def _accepted(self, fit: Fit) -> float:
        """The largest residual to accept, in the user's units."""
        contents = self._model.contents
        return self._request.tolerance or (contents.training_limit if fit.known else contents.limit) * self._unit(fit)

    def _pose(self, fit: Fit) -> Similarity | None:
        return fit.placement if self._model.contents.placed else None


def _measured(setup: MeshSetup, request: Request, map: Map) -> tuple[Distances, Goal]:
    """The distances as `register` measures them, in the user's units. It does not communicate."""
    try:
        goal = Goal.of(setup, replace(request, start=map))
    except NotPlanar as cause:
        raise RegistrationError(f"{_OUTSIDE}: {cause}") from None
    except InputError:
        # A poor start can make a sound target look faulty. One that is faulty fails here too.
        goal = Goal.of(setup, request)
    return goal.distances(setup.inward(map)).scaled(setup.frame.scale), goal


class _DeferredReport(Report):
    """A report that traces the target for its two distances only when one is asked for. That is most of its cost."""

    _measure: Callable[[], tuple[Distances, Goal]]
    _rough: Distances

    @classmethod
    def of(cls, report: Report, measure: Callable[[], tuple[Distances, Goal]], rough: Distances) -> Report:
        deferred = cls.__new__(cls)
        vars(deferred).update(vars(report), _measure=measure, _rough=rough)
        del vars(deferred)["mesh_to_target"], vars(deferred)["target_to_mesh"]
        return deferred

    @cached_property
    def _distances(self) -> Distances:
        try:
            with one_blas_thread():
                return self._measure()[0]
        except InputError:  # The points are too few to trace, so the distances are those to the points.
            return self._rough

    @cached_property
    def mesh_to_target(self) -> float:  # type: ignore[override]
        return float(self._distances.to_target)

    @cached_property
    def target_to_mesh(self) -> float:  # type: ignore[override]
        return float(self._distances.from_target)

    def __reduce__(self) -> tuple[Any, ...]:
        """The measure holds the mesh, which cannot be pickled."""
        return Report, tuple(getattr(self, entry.name) for entry in fields(self))


def _outside(report: Report, map: Map) -> RegistrationError:
    misses = f"the model misses it by {report.residual:.3g}, more than the tolerance {report.tolerance:.3g}"
    return RegistrationError(f"{_OUTSIDE}: {misses}", report, map)
