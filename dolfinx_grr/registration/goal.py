"""Making a target ready: the matchers that pair the moving boundary with it, and how close the fit is to be."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Pairs
from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.problem import MatchProblem
from dolfinx_grr.matching.surface.matcher import SpatialMatcher
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.section import Section, SectionMatcher
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.targets import Targets
from dolfinx_grr.registration.walls.clearance import check_clearance
from dolfinx_grr.shape import Shape
from dolfinx_grr.solvers.statement import Statement


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `register` that are not facets, in the user's units.

    `landmarks` is (2, k, d). `targets` holds the parts and the tags, if there are any; `target` is then their union.
    """

    target: Shape
    source: Array | None = None
    landmarks: Array | None = None
    tolerance: float | None = None
    certify: bool = False
    objective: Objective | None = None
    statement: Statement | None = None
    start: Map | None = None
    targets: Targets | None = None
    pose: str = "auto"
    partial: bool = False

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
        pose: The similarity that carries the moving boundary roughly onto the target, with or without walls.
        aim: The miss at which to stop.
        tolerance: The largest miss to accept.
        advice: Notes on the target.
    """

    matchers: list[Matcher]
    placement: Similarity
    pose: Similarity
    aim: float
    tolerance: float
    advice: tuple[str, ...]

    @classmethod
    def of(cls, setup: MeshSetup, request: Request) -> "Goal":
        """Pair the moving boundary with the target. It does not communicate."""
        frame, defaults, dim = setup.frame, setup.defaults, setup.reference.dim
        _check_units(setup, request.target)
        here, there = frame.inward(np.empty((2, 0, dim)) if request.landmarks is None else request.landmarks)
        accepted = defaults.tolerance if request.tolerance is None else request.tolerance / frame.scale
        main: Pairs | PlanarMatcher | SpatialMatcher | SectionMatcher
        advice: list[str] = []
        if request.source is not None:
            source, points = frame.inward(request.source), frame.inward(request.target.points)
            if setup.thin is not None:
                Section(setup.thin).check_pairs(source, points)
            turn = Similarity.identity(dim) if request.pose == "none" else fit_similarity(source, points)
            pose = Similarity.identity(dim) if setup.walls else turn
            main = Pairs(source, pose.inverse()(points))
            cloud = main.target
        else:
            problem, advice = _problem(setup, request, (here, there), accepted)
            if setup.thin is not None:
                main = SectionMatcher(Section(setup.thin), problem)
            else:
                main = PlanarMatcher(problem) if dim == 2 else SpatialMatcher(problem)
            turn, pose, cloud = main.pose, main.placement, main.cloud
            advice += _advice(setup, main.noise * pose.scale, cloud)
        aim = defaults.aim_before_finish if request.exact else defaults.aim
        if request.tolerance is not None:
            accepted /= pose.scale
            aim = 0.6 * accepted
        check_clearance(setup.walls, setup.boundary.points, cloud, min(accepted, 1e-3) + 4 * main.noise, frame)
        landmarks = [Pairs(here, pose.inverse()(there), defaults.landmark_weight * len(here))] if len(here) else []
        return cls([main, *landmarks], pose, turn, aim, accepted, tuple(advice))

    def distances(self, motion: Motion) -> Distances:
        """How well a map fits: one in the frame's coordinates that includes the placement, and measured after it."""
        back = self.placement.inverse()
        main, *others = (matcher.distances(lambda points: back(motion(points))) for matcher in self.matchers)
        return main._replace(residual=max(part.residual for part in [main, *others])).scaled(self.placement.scale)


def _problem(
    setup: MeshSetup, request: Request, landmarks: tuple[Array, Array], tolerance: float
) -> tuple[MatchProblem, list[str]]:
    """What the matcher of an unsorted target is to do, and notes on the parts."""
    moving, targets = setup.roles.moving, request.targets or Targets([request.target], [], None, {})
    parts, notes = targets.parts(moving)
    problem = MatchProblem(
        setup.boundary,
        [replace(it, target=replace(it.target, points=setup.frame.inward(it.target.points))) for it in parts],
        landmarks,
        unbound=not setup.walls,
        tolerance=tolerance,
        strict=request.tolerance is not None,
        pose=request.pose,
        partial=request.partial,
        start=None if request.start is None else setup.inward(request.start),
        on_walls=np.isin(moving.nodes, np.concatenate([setup.roles.fixed.nodes, setup.roles.sliding.nodes])),
        tags=targets.labels(moving),
    )
    return problem, notes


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
