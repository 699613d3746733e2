"""Setting a mesh up for `register`, and steering one registration from the raw target to the checked map."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, Motion, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import connected_pieces
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Pairs
from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.sliding import SlidingMatcher
from dolfinx_grr.matching.surface.matcher import SpatialMatcher
from dolfinx_grr.parallel import collective
from dolfinx_grr.registration.discretization import Setting
from dolfinx_grr.registration.knots import Knots, choose_frame
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.morph import Morph
from dolfinx_grr.registration.report import Result, conclude
from dolfinx_grr.registration.rounds import Rounds
from dolfinx_grr.registration.walls import Patch, Walls, split_boundary
from dolfinx_grr.shape import Shape, Wall
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# In units of the size of the moving boundary: the miss to aim for, by dimension, and the largest to accept.
_AIM, _TOLERANCE = {2: 4e-5, 3: 3e-4}, 1e-2
# The weight of one landmark, where the whole boundary has weight 1.
_LANDMARK = 0.05
# Between walls, a target this many times too large or too small is likely in other units. An inch is 25.4 mm.
_OVERSIZE = 20


@dataclass(frozen=True, eq=False)
class Goal:
    """A target, made ready: in the frame's coordinates, and brought back by `placement`.

    Attributes:
        matchers: That of the target; then those of the landmarks and of the curved sliding walls.
        placement: The similarity that follows the fitted map. It is the identity if there are walls.
        matched: Whether the partners are known.
        aim: The miss at which to stop.
        tolerance: The largest miss to accept.
    """

    matchers: list[Matcher]
    placement: Similarity
    matched: bool
    aim: float
    tolerance: float

    def distances(self, motion: Motion) -> Distances:
        main, *others = (matcher.distances(motion) for matcher in self.matchers)
        return main._replace(residual=max(part.residual for part in [main, *others])).scaled(self.placement.scale)


class Registrar:
    """A mesh with its boundary split into moving, fixed and sliding facets. All methods are collective."""

    def __init__(self, mesh: "Mesh", moving: ArrayLike | None, sliding: ArrayLike | None, options: Options) -> None:
        self.mesh, self.reference = mesh, Reference.of(mesh)
        moves, fixed, slides = split_boundary(mesh, moving, sliding)
        held, guides = Patch.all_of(fixed), Patch.all_of(slides)
        planes = [patch for patch in guides if patch.normal is not None]
        self.frame = frame = choose_frame(moves.points, planes, held)
        self.free = not held and not guides
        self.boundary = Wall(frame.inward(moves.points), moves.facets)
        self._curved = [patch.inward(frame).shape for patch in guides if patch.normal is None]
        walls = Walls([patch.inward(frame) for patch in held], [patch.inward(frame) for patch in planes])
        self.setting = Setting(mesh.comm, frame, walls, options)

    def goal(
        self, target: Shape, source: Array | None, landmarks: tuple[Array, Array], tolerance: float | None
    ) -> Goal:
        """Pair the boundary with a checked target. All arguments are in the user's units."""
        frame, dim = self.frame, self.reference.dim
        shape = Shape(frame.inward(target.points), target.facets)
        here, there = (frame.inward(points) for points in landmarks)
        # Medians, so that stray points do not count.
        width = 2 * np.median(lengths(target.points - np.median(target.points, axis=0)))
        if self.setting.walls.fixed and width > _OVERSIZE * self.reference.size:
            raise InputError(
                f"the target is about {width:.3g} across, but the whole mesh with its fixed walls only "
                f"{self.reference.size:.3g}: check its units"
            )
        with collective(self.mesh.comm):
            main: Pairs | PlanarMatcher | SpatialMatcher
            if source is not None:
                start = frame.inward(source)
                pose = fit_similarity(start, shape.points) if self.free else Similarity(1.0, np.eye(dim), np.zeros(dim))
                main = Pairs(start, pose.inverse()(shape.points))
                cloud = main.target
            else:
                blunt = _TOLERANCE if tolerance is None else tolerance / frame.scale
                arguments = self.boundary, shape, (here, there), self.free
                main = PlanarMatcher(*arguments, blunt) if dim == 2 else SpatialMatcher(*arguments)
                pose, cloud = main.placement, main.cloud
            accepted = _TOLERANCE if tolerance is None else tolerance / frame.scale / pose.scale
            self.setting.walls.check_clear_of(cloud, min(accepted, 1e-3) + 4 * main.noise, frame)
        matchers: list[Matcher] = [main]
        if len(here):
            matchers.append(Pairs(here, pose.inverse()(there), _LANDMARK * len(here)))
        matchers += [SlidingMatcher(wall, 1 / min(len(self.boundary.points), 2000)) for wall in self._curved]
        return Goal(matchers, pose, source is not None, _AIM[dim] if tolerance is None else 0.6 * accepted, accepted)

    def knots(self, goal: Goal) -> Knots:
        """The box and the first knots for a goal."""
        firsts = [matcher.first() for matcher in goal.matchers]
        corners = np.vstack([self.frame.inward(self.reference.boundary.points), *(first.source for first in firsts)])
        motion = float(lengths(firsts[0].target - firsts[0].source).max())
        return Knots.around(self.boundary.points, motion, corners, self.setting.walls)

    def fit(self, goal: Goal, knots: Knots, began: float, notes: tuple[str, ...], jacobian: bool = False) -> Result:
        """Run the rounds and check the whole mesh; with `jacobian`, under a barrier on det ∇Φ as well.

        Raises:
            RegistrationError: If the mesh is not valid or does not fit.
        """
        reference, rounds = self.reference, Rounds(self.reference, goal.matchers, goal.aim, goal.tolerance)
        morph = Morph.identity(self.mesh, self.setting, knots, jacobian)
        best = rounds.run(rounds.approach(morph, self._groups(goal), goal.matched), goal.matched)
        map = self._placed(best.morph, goal.placement)
        # Only a pool of a large mesh's cells has been watched. If another is much worse, it joins them.
        for _ in range(3):
            sample = best.morph.on.sample
            if not best.valid or (widened := sample.widened(reference.judge(map).distortion)) is sample:
                break
            best = rounds.again(best, best.morph.changed(sample=widened))
            map = self._placed(best.morph, goal.placement)
        distances = goal.distances(best.morph).scaled(self.frame.scale)
        return conclude(
            reference,
            map,
            distances,
            goal.tolerance * self.frame.scale * goal.placement.scale,
            iterations=rounds.iterations,
            seconds=time.perf_counter() - began,
            outliers=goal.matchers[0].outliers,
            notes=(*notes, *self._notes(goal, best.miss)),
        )

    def _notes(self, goal: Goal, miss: float) -> Iterator[str]:
        main = goal.matchers[0]
        yield from main.notes
        if noise := main.noise * self.frame.scale * goal.placement.scale:
            yield f"the target was smoothed: its noise is about {noise:.2g}"
        if not self.free and isinstance(main, (PlanarMatcher, SpatialMatcher)):
            ratio = extent(main.cloud) / extent(self.boundary.points)
            if not 1 / _OVERSIZE < ratio < _OVERSIZE:
                yield f"the target is {ratio:.2g} times the size of the moving boundary: check its units"
        if goal.aim * 10 < miss <= goal.tolerance:
            yield "a closer fit was not found, or would have cost too much cell quality: ask for it with a tolerance"

    def _groups(self, goal: Goal) -> Array:
        """The piece of the moving boundary that each first match is nearest to."""
        source, facets = goal.matchers[0].first().source, self.boundary.facets
        pieces = connected_pieces(facets)
        if not pieces.any():
            return np.zeros(len(source), int)
        return pieces[Locator(self.boundary.points[facets[:, 0]]).closest(source).facet]

    def _placed(self, morph: Morph, placement: Similarity) -> Map:
        """The similarity after the map. The splines hold every affine field, so it is exact."""
        if not self.free:
            return morph.map
        basis, linear = morph.on.knots.basis, placement.scale * placement.rotation
        coefficients = basis.affine(linear - np.eye(basis.dim), placement.shift) + morph.coefficients @ linear.T
        return Map(basis, coefficients, self.frame)
