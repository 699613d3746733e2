"""Steering one run of `register`, from the raw target to the checked map."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.parallel import shared
from dolfinx_grr.progress import progress
from dolfinx_grr.registration.adaptive_fit import AdaptiveFit
from dolfinx_grr.registration.derivative import Derivative, of_last_round
from dolfinx_grr.registration.finishing import finishes
from dolfinx_grr.registration.goal import Goal, Request
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.prescribed import Partners, convergence_notes
from dolfinx_grr.registration.report import Report, conclude
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.stated import solve_statement
from dolfinx_grr.registration.warm_start import remember
from dolfinx_grr.solvers.constrained import Morozov
from dolfinx_grr.solvers.options import PetscOptions
from dolfinx_grr.solvers.statement import Statement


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
    """The adaptive fit; then the user's statement, if there is one; then the finish and the checks."""

    def __init__(
        self, setup: MeshSetup, request: Request, objective: Objective, options: PetscOptions, knots: Knots | None
    ) -> None:
        self._setup, self._request, self._options = setup, request, options
        self._statement_notes: tuple[str, ...] = ()
        with shared(setup.reference.comm):
            self._stated = objective if request.statement is None else request.statement.complete(objective, options)
            self._goal = goal = Goal.of(setup, request)
        self._fit = AdaptiveFit(setup, request, goal, objective / _h2_weight(objective), options, knots)

    def result(self, began: float) -> Result:
        """Fit, and hand over the best finish that passes the checks. If none does, raise the last one's error."""
        setup, request, goal = self._setup, self._request, self._goal
        with progress("fit", unit=" solves") as self._fit.schedule.count_solves:
            best = self._fit.run()
        iterate, tolerance = best.iterate, goal.tolerance * self._unit
        if request.statement is not None and best.demands is not None:
            iterate = self._solve_statement(request.statement, iterate, best.demands.matches)
            if request.tolerance is None and isinstance(request.statement, Morozov):
                tolerance += np.sqrt(setup.reference.dim) * request.statement.delta
        failure, exact = None, request.exact and best.miss <= goal.tolerance
        for map, partners_finished, remarks in finishes(setup, iterate.map, request, exact, goal.placement.scale):
            try:
                report = self._checked_report(map, tolerance, remarks, began)
            except RegistrationError as error:
                failure = error
                continue
            remember(map, self._fit.end_state(best), self._fit.workspace(best, iterate))
            return Result(map, report, self._derivative(best, map, partners_finished))
        assert failure is not None
        raise failure

    @property
    def _unit(self) -> float:
        """The user's length that is 1 to the loop."""
        return self._setup.frame.scale * self._goal.placement.scale

    def _solve_statement(self, statement: Statement, fit: Iterate, matches: Matches) -> Iterate:
        formulation = replace(self._fit.formulation, objective=self._stated, options=self._options)
        partners, walls = self._partners(matches), self._setup.walls
        solved, iterations = solve_statement(statement, formulation, fit, partners, walls, self._fit.schedule)
        self._fit.loop.iterations += iterations
        self._statement_notes = convergence_notes(solved)
        return solved

    def _checked_report(self, map: Map, tolerance: float, remarks: list[str], began: float) -> Report:
        """Raises a RegistrationError if the map cannot be handed over."""
        setup, goal = self._setup, self._goal
        with shared(setup.reference.comm):
            distances = goal.distances(setup.inward(map)).scaled(setup.frame.scale)
        return conclude(
            setup.reference,
            map,
            distances,
            tolerance,
            iterations=self._fit.loop.iterations,
            seconds=time.perf_counter() - began,
            outliers=goal.matchers[0].outliers,
            notes=(*self._notes(map, distances.residual / self._unit), *remarks, *self._options.notes()),
            certify=self._request.certify,
            first_cells=setup.first_cells,
            pose=goal.pose,
        ).report

    def _derivative(self, best: Round, map: Map, partners_finished: bool) -> Derivative | None:
        if self._request.source is None or self._request.statement is not None or best.demands is None:
            return None
        return of_last_round(self._setup, self._request, self._fit.knots, best, map, partners_finished)

    def _partners(self, matches: Matches) -> Partners:
        """All known pairs; or each matched point once, with its foot on the target."""
        frame, request, back = self._setup.frame, self._request, self._goal.placement.inverse()
        if request.source is not None:
            return Partners(frame.inward(request.source), back(frame.inward(request.target.points)))
        matches = matches.select(np.sort(np.unique(matches.source, axis=0, return_index=True)[1]))
        return Partners(matches.source, matches.target)

    def _notes(self, map: Map, residual: float) -> Iterator[str]:
        goal = self._goal
        yield from self._request.target.notes
        yield from self._setup.wall_setup.notes
        yield from self._statement_notes
        yield from goal.matchers[0].notes
        yield from goal.advice
        if self._request.statement is None and 10 * goal.aim < residual <= goal.tolerance:
            yield "a closer fit was not found, or would have cost too much cell quality: ask for it with a tolerance"
        yield from self._setup.wall_setup.partings(self._setup.inward(map))


def _h2_weight(objective: Objective) -> float:
    """The schedule's ξ is for an H² term of weight 1."""
    return sum(weight for weight, term in objective.terms if isinstance(term, H2)) or 1.0
