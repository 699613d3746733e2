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
from dolfinx_grr.parallel import collective
from dolfinx_grr.registration.adaptive import Adaptive
from dolfinx_grr.registration.continuation import Path
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.finishing import finishes
from dolfinx_grr.registration.goal import Goal, Request
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Loop, Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.prescribed import Partners, Prescribed
from dolfinx_grr.registration.report import conclude
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.solvers.constrained import Morozov
from dolfinx_grr.solvers.options import PetscOptions, as_options
from dolfinx_grr.solvers.statement import Infeasible, Statement

# A solve settles the points to within the aim, or this part of their motion if that is less.
_PART_OF_MOTION = 1e-3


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
    barrier = _h2_weight(objective) * setup.defaults.jacobian_barrier
    return _Run(setup, request, objective + barrier, options, knots).result(began)


class _Run:
    """The loop with the adaptive schedule; then with the user's statement, if there is one; then the finish."""

    def __init__(
        self, setup: MeshSetup, request: Request, objective: Objective, options: PetscOptions, knots: Knots | None
    ) -> None:
        self._setup, self._request, self._options = setup, request, options
        with collective(setup.reference.comm):
            self._stated = objective if request.statement is None else request.statement.complete(objective, options)
            self._goal = goal = Goal.of(setup, request)
        defaults, self._first = setup.defaults, goal.matchers[0].first()
        knots = knots if request.start is None else setup.knots_of(request.start)
        if knots is None:
            held = np.vstack([matcher.first().source for matcher in goal.matchers])
            knots = setup.knots(float(lengths(self._first.target - self._first.source).max()), held)
        thickness = 1.0 if (axis := setup.walls.thin_axis) is None else float(np.ptp(knots.breaks[axis]))
        formulation = Formulation(
            setup.mesh,
            setup.reference,
            objective / _h2_weight(objective),
            options if request.statement is None else as_options(None),
            setup.frame,
            None if setup.walls else goal.placement,
            thickness=thickness,
        )
        self._start = self._first_iterate(formulation, knots)
        motion = float(lengths(self._first.target - self._start(self._first.source)).max())
        slides = request.source is None or len(goal.matchers) > 1 or bool(setup.walls.sliding and setup.walls.in_misfit)
        xi = defaults.first_xi if slides and request.start is None else defaults.first_xi_for_partners
        accuracy = goal.aim if request.source is None else min(goal.aim, _PART_OF_MOTION * motion)
        self._schedule = Adaptive(defaults, setup.walls, knots, xi, goal.aim, goal.tolerance, accuracy)
        self._loop = Loop(goal.matchers, setup.walls, self._schedule)

    def result(self, began: float) -> Result:
        setup, request, goal = self._setup, self._request, self._goal
        best, unit = self._fit(), setup.frame.scale * goal.placement.scale
        tolerance, notes = goal.tolerance * unit, [*request.target.notes, *setup.wall_setup.notes]
        if request.statement is not None:
            if request.tolerance is None and isinstance(request.statement, Morozov):
                tolerance += np.sqrt(setup.reference.dim) * request.statement.delta
            best = self._solve_statement(best, request.statement)
            notes += [] if best.iterate.converged else ["the optimizer stopped before it had converged"]
        exact = request.exact and best.miss <= goal.tolerance
        failure = None
        for map, remarks in finishes(setup, best.iterate.map, request, exact, goal.placement.scale):
            distances = goal.distances(setup.inward(map)).scaled(setup.frame.scale)
            try:
                return conclude(
                    setup.reference,
                    map,
                    distances,
                    tolerance,
                    iterations=self._loop.iterations,
                    seconds=time.perf_counter() - began,
                    outliers=goal.matchers[0].outliers,
                    notes=(*notes, *self._notes(map, distances.residual / unit), *remarks, *self._options.notes()),
                    certify=request.certify,
                    first_cells=setup.first_cells,
                )
            except RegistrationError as error:
                failure = error
        assert failure is not None
        raise failure

    def _first_iterate(self, formulation: Formulation, knots: Knots) -> Iterate:
        setup, start = self._setup, self._request.start
        space, defaults = setup.walls.space(knots), setup.defaults
        sample = CellSample.draw(
            setup.mesh, defaults.sampled_cells, defaults.monitored_cells, False, setup.frame.inward
        )
        a = np.zeros(space.size)
        if start is not None:
            back, smooth = (
                self._goal.placement.inverse(),
                setup.inward(Map(start.basis, start.coefficients, start.frame)),
            )
            a = space.project(knots.basis.interpolate(lambda points: back(smooth(points)) - points))
            sample = sample.enlarged(knots.count * 2 // 3)
        iterate = Iterate(Discretization(formulation, space, sample), a)
        return iterate if start is None else iterate.resampled()

    def _fit(self) -> Round:
        loop, first = self._loop, self._first
        path = Path(self._start(first.source), first.target, self._pieces(first.source))
        iterate, _ = loop.approach(self._start, path, first, path.longest_step)
        # With known partners, the approach was the first round.
        return loop.reviewed(loop.run(iterate, solved=self._request.source is not None))

    def _solve_statement(self, best: Round, statement: Statement) -> Round:
        """From the fit of the adaptive schedule, whose matches stay. Knots are refined while it is infeasible."""
        if best.demands is None:
            return best
        iterate, old = best.iterate, best.iterate.discretization
        formulation = replace(old.formulation, objective=self._stated, options=self._options)
        iterate = Iterate(Discretization(formulation, old.space, old.sample), iterate.a)
        partners = Partners(*self._partners(best.iterate, best.demands.matches))
        loop = Loop([partners], self._setup.walls, Prescribed([statement], lambda _: True))
        while True:
            try:
                last = loop.run(iterate)
                self._loop.iterations += loop.iterations
                return last
            except Infeasible as infeasible:
                closest = loop.assess(Iterate(iterate.discretization, infeasible.a))
                if (
                    finer := self._schedule.refined_at_misses(iterate, closest)
                ).discretization.space is iterate.discretization.space:
                    raise RegistrationError(str(infeasible), None, closest.iterate.map) from None
                iterate = finer

    def _partners(self, iterate: Iterate, matches: Matches) -> tuple[Array, Array]:
        """All known pairs; or each matched point once, with its foot on the target."""
        frame, request = self._setup.frame, self._request
        if request.source is not None:
            return frame.inward(request.source), self._goal.placement.inverse()(frame.inward(request.target.points))
        matches = matches.select(np.sort(np.unique(matches.source, axis=0, return_index=True)[1]))
        return matches.source, matches.target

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
