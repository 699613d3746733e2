"""Making a target ready: the matchers that pair the moving boundary with it, and how close the fit is to be."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Pairs
from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.surface.matcher import SpatialMatcher
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.section import Section, SectionMatcher
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.walls.clearance import check_clearance
from dolfinx_grr.shape import Shape, Wall
from dolfinx_grr.solvers.statement import Statement


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `register` that are not facets, in the user's units. `landmarks` is (2, k, d)."""

    target: Shape
    source: Array | None = None
    landmarks: Array | None = None
    tolerance: float | None = None
    certify: bool = False
    objective: Objective | None = None
    statement: Statement | None = None
    start: Map | None = None

    @property
    def exact(self) -> bool:
        """Whether known partners are to be met to rounding. A tolerance or a statement says how close instead."""
        return self.source is not None and self.tolerance is None and self.statement is None


@dataclass(frozen=True, eq=False)
class Goal:
    """A target in the frame's coordinates, brought back by `placement`.

    Attributes:
        matchers: That of the target; then that of the landmarks.
        placement: The similarity that follows the fitted map. It is the identity if there are walls.
        aim: The miss at which to stop.
        tolerance: The largest miss to accept.
        advice: Notes on the target.
    """

    matchers: list[Matcher]
    placement: Similarity
    aim: float
    tolerance: float
    advice: tuple[str, ...]

    @classmethod
    def of(cls, setup: MeshSetup, request: Request) -> "Goal":
        """Pair the moving boundary with the target. It does not communicate."""
        frame, defaults, dim = setup.frame, setup.defaults, setup.reference.dim
        _check_units(setup, request.target)
        shape = Shape(frame.inward(request.target.points), request.target.facets)
        here, there = frame.inward(np.empty((2, 0, dim)) if request.landmarks is None else request.landmarks)
        accepted = defaults.tolerance if request.tolerance is None else request.tolerance / frame.scale
        main: Pairs | PlanarMatcher | SpatialMatcher | SectionMatcher
        if request.source is not None:
            source, pose = frame.inward(request.source), Similarity(1.0, np.eye(dim), np.zeros(dim))
            if setup.thin is not None:
                Section(setup.thin).check_pairs(source, shape.points)
            pose = pose if setup.walls else fit_similarity(source, shape.points)
            main = Pairs(source, pose.inverse()(shape.points))
            cloud = main.target
        else:
            start = None if request.start is None else setup.inward(request.start)
            main = _unsorted(setup, shape, (here, there), accepted, start)
            pose, cloud = main.placement, main.cloud
        aim = defaults.aim_before_finish if request.exact else defaults.aim
        if request.tolerance is not None:
            accepted /= pose.scale
            aim = 0.6 * accepted
        check_clearance(setup.walls, setup.boundary.points, cloud, min(accepted, 1e-3) + 4 * main.noise, frame)
        landmarks = [Pairs(here, pose.inverse()(there), defaults.landmark_weight * len(here))] if len(here) else []
        advice = () if request.source is not None else tuple(_advice(setup, main.noise * pose.scale, cloud))
        return cls([main, *landmarks], pose, aim, accepted, advice)

    def distances(self, motion: Motion) -> Distances:
        """How well a map fits: one in the frame's coordinates that includes the placement, and measured after it."""
        back = self.placement.inverse()
        main, *others = (matcher.distances(lambda points: back(motion(points))) for matcher in self.matchers)
        return main._replace(residual=max(part.residual for part in [main, *others])).scaled(self.placement.scale)


def _unsorted(
    setup: MeshSetup, target: Shape, landmarks: tuple[Array, Array], tolerance: float, start: Motion | None
) -> PlanarMatcher | SpatialMatcher | SectionMatcher:
    if setup.thin is not None:
        section = Section(setup.thin)

        def in_section(boundary: Wall, outline: Shape) -> PlanarMatcher:
            marks = section.flatten(landmarks[0]), section.flatten(landmarks[1])
            flat = None if start is None else SectionMatcher.flattened(section, start)
            return PlanarMatcher(boundary, outline, marks, False, tolerance, flat)

        return SectionMatcher(section, setup.boundary, target, in_section)
    arguments = setup.boundary, target, landmarks, not setup.walls
    return PlanarMatcher(*arguments, tolerance, start) if target.dim == 2 else SpatialMatcher(*arguments, start)


def _check_units(setup: MeshSetup, target: Shape) -> None:
    # Medians, so that stray points do not count.
    width = 2 * np.median(lengths(target.points - np.median(target.points, axis=0)))
    if setup.walls.fixed and width > setup.defaults.oversize * setup.reference.size:
        raise InputError(
            f"the target is about {width:.3g} across, but the whole mesh with its fixed walls only "
            f"{setup.reference.size:.3g}: check its units"
        )


def _advice(setup: MeshSetup, noise: float, cloud: Array) -> Iterator[str]:
    if noise:
        yield f"the target was smoothed: its noise is about {noise * setup.frame.scale:.2g}"
    ratio, limit = extent(cloud) / extent(setup.boundary.points), setup.defaults.oversize
    if setup.walls and setup.thin is None and not 1 / limit < ratio < limit:
        yield f"the target is {ratio:.2g} times the size of the moving boundary: check its units"
