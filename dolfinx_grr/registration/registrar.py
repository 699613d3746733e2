"""Steering one run of `register`, from the raw target to the checked map."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import connected_pieces
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.parallel import shared
from dolfinx_grr.progress import progress
from dolfinx_grr.registration.adaptive import Adaptive
from dolfinx_grr.registration.continuation import Path
from dolfinx_grr.registration.derivative import Derivative
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.finishing import finishes
from dolfinx_grr.registration.goal import Goal, Request
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Loop, Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.prescribed import Partners
from dolfinx_grr.registration.report import conclude
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.stated import solve_statement
from dolfinx_grr.registration.walls.finish import WIDTH, Finish
from dolfinx_grr.registration.warm_start import EndState, recall, remember, take_as_minimizer
from dolfinx_grr.solvers.constrained import Morozov
from dolfinx_grr.solvers.options import PetscOptions, as_options
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.statement import Tikhonov

# A solve settles the points to within the aim, or this part of their motion if that is less.
_PART_OF_MOTION = 1e-3
# A run from an earlier map may leave this many times as much to the finish, lest a small step set off another round.
_ROOM = 2.0


def solve(
    setup: MeshSetup, request: Request, options: PetscOptions, began: float, knots: Knots | None = None
) -> Result:
    """`register` for checked input, from the given first `knots` or from those that suit the target. Collective.

    Raises:
        RegistrationError: If the mesh is not valid or does not fit.
    """
    objective = request.objective or setup.defaults.objective
    try:
        return _Run(setup, request, objective, options, knots).result(began)
    except RegistrationError as failure:
        # The mesh barrier cannot see a map fold in a hole or between cells. The Jacobian barrier can, at a price.
        report = failure.report
        if report is None or report.inverted or report.residual > report.tolerance:
            raise
        if report.valid and not request.certify:
            raise
    barrier = _h2_weight(objective) * setup.defaults.jacobian_barrier
    return _Run(setup, request, objective + barrier, options, knots).result(began)


class _Run:
    """The loop with the adaptive schedule; then with the user's statement, if there is one; then the finish."""

    def __init__(
        self, setup: MeshSetup, request: Request, objective: Objective, options: PetscOptions, knots: Knots | None
    ) -> None:
        self._setup, self._request, self._options = setup, request, options
        with shared(setup.reference.comm):
            self._stated = objective if request.statement is None else request.statement.complete(objective, options)
            self._goal = goal = Goal.of(setup, request)
        defaults, self._first, start = setup.defaults, goal.matchers[0].first(), request.start
        # Where nodes slide, or the user's own terms have a say, the run starts loosely and on coarse knots.
        paired, on_walls = request.source is not None, bool(setup.walls.sliding and setup.walls.in_misfit)
        slides = not paired or on_walls or len(goal.matchers) > 1 or request.objective is not None
        knots = knots if start is None else setup.knots_of(start)
        ended, latest = recall(start, setup) if start is not None and knots is not None else (None, None)
        if knots is None:
            held = np.vstack([matcher.first().source for matcher in goal.matchers])
            knots = setup.knots(float(lengths(self._first.target - self._first.source).max()), held, not slides)
        self._knots = knots
        self._formulation = Formulation(
            setup.mesh,
            setup.reference,
            objective / _h2_weight(objective),
            options if request.statement is None else as_options(None),
            setup.frame,
            None if setup.walls else goal.placement,
            thickness=1.0 if (axis := setup.walls.thin_axis) is None else float(np.ptp(knots.breaks[axis])),
        )
        self._start = self._first_iterate(ended, latest)
        source = self._first.source
        steps = self._first.target - (
            source if start is None else goal.placement.inverse()(setup.inward(start)(source))
        )
        xi, self._aim = (
            defaults.first_xi if slides and not (paired and start) else defaults.first_xi_for_partners,
            goal.aim,
        )
        if ended is not None and request.exact:
            xi, self._aim = ended.xi, max(goal.aim, ended.aim)
        accuracy = min(goal.aim, _PART_OF_MOTION * float(lengths(steps).max())) if paired else goal.aim
        self._schedule = Adaptive(defaults, setup.walls, knots, xi, self._aim, goal.tolerance, accuracy)
        self._loop = Loop(goal.matchers, setup.walls, self._schedule)
        # Closest points that are near already need no approach.
        self._near = start is not None and not paired and lengths(steps).max() < defaults.lag
        if start is not None:
            penalty = None
            if paired:
                demands = self._loop.arrival(self._start, self._first)
                penalty = self._schedule.statement.penalty(*self._schedule.subproblem(self._start, demands, False))
            take_as_minimizer(self._start.discretization, self._start.a, steps, penalty)

    def result(self, began: float) -> Result:
        setup, request, goal = self._setup, self._request, self._goal
        with progress("fit", unit=" solves") as self._schedule.count_solves:
            best, unit = self._fit(), setup.frame.scale * goal.placement.scale
        tolerance, notes = goal.tolerance * unit, [*request.target.notes, *setup.wall_setup.notes]
        iterate, iterations = best.iterate, self._loop.iterations
        if (statement := request.statement) is not None and best.demands is not None:
            if request.tolerance is None and isinstance(statement, Morozov):
                tolerance += np.sqrt(setup.reference.dim) * statement.delta
            formulation = replace(self._formulation, objective=self._stated, options=self._options)
            partners = self._partners(best.demands.matches)
            iterate, more = solve_statement(statement, formulation, iterate, partners, setup.walls, self._schedule)
            iterations += more
            notes += [] if iterate.converged else ["the optimizer stopped before it had converged"]
        failure, exact = None, request.exact and best.miss <= goal.tolerance
        for map, partners_finished, remarks in finishes(setup, iterate.map, request, exact, goal.placement.scale):
            with shared(setup.reference.comm):
                distances = goal.distances(setup.inward(map)).scaled(setup.frame.scale)
            try:
                report = conclude(
                    setup.reference,
                    map,
                    distances,
                    tolerance,
                    iterations=iterations,
                    seconds=time.perf_counter() - began,
                    outliers=goal.matchers[0].outliers,
                    notes=(*notes, *self._notes(map, distances.residual / unit), *remarks, *self._options.notes()),
                    certify=request.certify,
                    first_cells=setup.first_cells,
                    pose=goal.pose,
                ).report
            except RegistrationError as error:
                failure = error
                continue
            assert isinstance(best.statement, Tikhonov)
            aim = self._aim if request.start and best.miss <= self._aim else _ROOM * max(best.miss, goal.aim)
            remember(map, EndState(best.statement.xi, best.iterate.discretization.sample, aim), iterate.discretization)
            return Result(map, report, self._derivative(best, map, partners_finished))
        assert failure is not None
        raise failure

    def _first_iterate(self, ended: EndState | None, latest: Discretization | None) -> Iterate:
        setup, start, knots, defaults = self._setup, self._request.start, self._knots, self._setup.defaults
        space = setup.walls.space(knots)
        if (
            latest is not None
            and latest.space.size == space.size
            and (latest.space.embedding != space.embedding).nnz == 0
        ):
            space = latest.space
        if ended is not None:
            sample = ended.sample
        else:
            counts = defaults.sampled_cells, defaults.monitored_cells
            sample = CellSample.draw(setup.mesh, *counts, False, setup.frame.inward)
        if start is None:
            return Iterate(Discretization(self._formulation, space, sample), np.zeros(space.size))
        back, smooth = self._goal.placement.inverse(), setup.inward(Map(start.basis, start.coefficients, start.frame))
        a = space.project(space.basis.interpolate(lambda points: back(smooth(points)) - points))
        iterate = Iterate(Discretization(self._formulation, space, sample, latest), a)
        return iterate if ended else iterate.on(sample=sample.enlarged(knots.count * 2 // 3)).resampled()

    def _derivative(self, best: Round, map: Map, partners_finished: bool) -> Derivative | None:
        """It holds only what is small, for a user may keep many results."""
        request, setup, demands, statement = self._request, self._setup, best.demands, best.statement
        if request.source is None or request.statement is not None or demands is None:
            return None
        formulation, sample, a = self._formulation, best.iterate.discretization.sample, best.iterate.a
        knots = replace(self._knots, breaks=tuple(axis.breaks for axis in map.basis.axes))
        source, weights = setup.frame.inward(request.source), demands.weights(setup.defaults.tangential_weight)
        width = WIDTH if map.correction is None else map.correction.interpolant.width

        def build() -> tuple[Discretization, Penalty, Finish]:
            assert isinstance(statement, Tikhonov)
            discretization = Discretization(formulation, space := setup.walls.space(knots), sample)
            with formulation.unmoved():
                misfit = Misfit(demands.table(space), demands.wanted, weights)
                penalty = Penalty(
                    discretization.energy, statement.xi, misfit, coupled=demands.slides or len(knots.varying) < map.dim
                )
            return discretization, penalty, Finish(setup.walls, map.basis, source if partners_finished else None, width)

        landmarks = 0 if request.landmarks is None else request.landmarks.shape[1]
        return Derivative(build, a, map, source, demands.matches.source[: len(demands.matches.source) - landmarks])

    def _fit(self) -> Round:
        loop, first = self._loop, self._first
        path = Path(self._start(first.source), first.target, self._pieces(first.source))
        iterate = self._start if self._near else loop.approach(self._start, path, first, path.longest_step)[0]
        # With known partners, the approach was the first round.
        return loop.reviewed(loop.run(iterate, solved=self._request.source is not None))

    def _partners(self, matches: Matches) -> Partners:
        """All known pairs; or each matched point once, with its foot on the target."""
        frame, request, back = self._setup.frame, self._request, self._goal.placement.inverse()
        if request.source is not None:
            return Partners(frame.inward(request.source), back(frame.inward(request.target.points)))
        matches = matches.select(np.sort(np.unique(matches.source, axis=0, return_index=True)[1]))
        return Partners(matches.source, matches.target)

    def _pieces(self, source: Array) -> Array:
        """The piece of the moving boundary that each point is nearest to."""
        boundary = self._setup.boundary
        if not (pieces := connected_pieces(boundary.facets)).any():
            return np.zeros(len(source), int)
        return pieces[Locator(boundary.points[boundary.facets[:, 0]]).closest(source).facet]

    def _notes(self, map: Map, residual: float) -> Iterator[str]:
        goal = self._goal
        yield from goal.matchers[0].notes
        yield from goal.advice
        if self._request.statement is None and 10 * goal.aim < residual <= goal.tolerance:
            yield "a closer fit was not found, or would have cost too much cell quality: ask for it with a tolerance"
        yield from self._setup.wall_setup.partings(self._setup.inward(map))


def _h2_weight(objective: Objective) -> float:
    """The schedule's ξ is for an H² term of weight 1."""
    return sum(weight for weight, term in objective.terms if isinstance(term, H2)) or 1.0
