"""The main fit of `register`: its first knots, first iterate and first ξ, and the loop that goes on from them."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import connected_pieces
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.registration.adaptive import Adaptive
from dolfinx_grr.registration.continuation import Path
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.goal import Goal, Request
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Loop, Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.warm_start import EndState, Workspace, recall, take_as_minimizer
from dolfinx_grr.solvers.options import PetscOptions, as_options
from dolfinx_grr.solvers.statement import Tikhonov

# A solve settles the points to within the aim, or this part of their motion if that is less.
_PART_OF_MOTION = 1e-3
# A run from an earlier map may leave this many times as much to the finish, lest a small step set off another round.
_ROOM = 2.0


class AdaptiveFit:
    """The loop with the adaptive schedule, set up from the identity or from the request's earlier map. Collective.

    The `objective` has an H² term of weight 1. The `knots` are the first ones; by default they suit the target.
    """

    def __init__(
        self,
        setup: MeshSetup,
        request: Request,
        goal: Goal,
        objective: Objective,
        options: PetscOptions,
        knots: Knots | None,
    ) -> None:
        self._setup, self._request, self._goal = setup, request, goal
        self._first, self._paired = goal.matchers[0].first(), request.source is not None
        earlier = None if request.start is None else setup.knots_of(request.start)
        ended, latest = recall(request.start, setup.reference) if request.start and earlier else (None, None)
        self.knots = (knots if request.start is None else earlier) or self._first_knots()
        self.formulation = self._formulate(objective, options)
        self._start = self._first_iterate(ended, latest, earlier is not None)
        steps = self._steps()
        self.schedule, self._aim = self._first_schedule(ended, steps)
        self.loop = Loop(goal.matchers, setup.walls, self.schedule)
        # Closest points that are near already need no approach.
        self._near = request.start is not None and not self._paired and lengths(steps).max() < setup.defaults.lag
        if request.start is not None:
            self._anchor(steps, latest)

    def run(self) -> Round:
        """Approach the target, and do rounds. Returns the best."""
        loop, first = self.loop, self._first
        path = Path(self._start(first.source), first.target, self._pieces(first.source))
        iterate = self._start if self._near else loop.approach(self._start, path, first, path.longest_step)[0]
        # With known partners, the approach was the first round.
        return loop.reviewed(loop.run(iterate, solved=self._paired))

    def end_state(self, best: Round) -> EndState:
        """What a run from this one's map carries on with."""
        assert isinstance(best.statement, Tikhonov)
        met = self._request.start is not None and best.miss <= self._aim
        aim = self._aim if met else _ROOM * max(best.miss, self._goal.aim)
        return EndState(best.statement.xi, best.iterate.discretization.sample, aim)

    def workspace(self, best: Round, result: Iterate) -> Workspace:
        """What a run from the map of this `result` need not build again."""
        handover, source = self.schedule.handover, (best.demands.matches if best.demands else self._first).source
        factored = handover.left if self._request.exact and handover.result is result.a else None
        return Workspace(self._setup, result.discretization, factored, source)

    @property
    def _slides(self) -> bool:
        """Whether nodes slide, or landmarks or the user's terms have a say. The run then starts loose and coarse."""
        walls = self._setup.walls
        on_walls, landmarks = bool(walls.sliding and walls.in_misfit), len(self._goal.matchers) > 1
        return not self._paired or on_walls or landmarks or self._request.objective is not None

    def _first_knots(self) -> Knots:
        held = np.vstack([matcher.first().source for matcher in self._goal.matchers])
        return self._setup.knots(float(lengths(self._first.target - self._first.source).max()), held, not self._slides)

    def _formulate(self, objective: Objective, options: PetscOptions) -> Formulation:
        """That of the adaptive schedule. With a statement, the user's options are kept for its solve."""
        setup, axis = self._setup, self._setup.walls.thin_axis
        return Formulation(
            setup.mesh,
            setup.reference,
            objective,
            options if self._request.statement is None else as_options(None),
            setup.frame,
            None if setup.walls else self._goal.placement,
            thickness=1.0 if axis is None else float(np.ptp(self.knots.breaks[axis])),
        )

    def _steps(self) -> Array:
        """How far each of the first matches has to go, from the reference or from where the earlier map puts it."""
        begun, start = self._first.source, self._request.start
        if start is not None:
            begun = self._goal.placement.inverse()(self._setup.inward(start)(begun))
        return self._first.target - begun

    def _first_schedule(self, ended: EndState | None, steps: Array) -> tuple[Adaptive, float]:
        """The schedule and its aim. An exact fit from an earlier map carries on where that run `ended`."""
        defaults, goal = self._setup.defaults, self._goal
        loose = self._slides and not (self._paired and self._request.start is not None)
        xi, aim = defaults.first_xi if loose else defaults.first_xi_for_partners, goal.aim
        if ended is not None and self._request.exact:
            xi, aim = ended.xi, max(goal.aim, ended.aim)
        accuracy = min(goal.aim, _PART_OF_MOTION * float(lengths(steps).max())) if self._paired else goal.aim
        return Adaptive(defaults, self._setup.walls, self.knots, xi, aim, goal.tolerance, accuracy), aim

    def _anchor(self, steps: Array, latest: Workspace | None) -> None:
        """Make the earlier map a minimizer for the target before its `steps`, by a change of the energy in place."""
        penalty = None
        if self._paired:
            demands = self.loop.arrival(self._start, self._first)
            penalty = self.schedule.statement.penalty(*self.schedule.subproblem(self._start, demands, False))
            if latest is not None and self._request.exact and not self.formulation.options:
                self.schedule.handover.offered = latest.preconditioner(self._start, demands.matches.source)
        take_as_minimizer(self._start.discretization, self._start.a, steps, penalty)

    def _first_iterate(self, ended: EndState | None, latest: Workspace | None, same_knots: bool) -> Iterate:
        """The identity, or the splines of the earlier map without its placement and its finish."""
        setup, start, knots, defaults = self._setup, self._request.start, self.knots, self._setup.defaults
        old = None if latest is None else latest.discretization
        # The earlier run's space brings its tables and matrices with it.
        space = latest.discretization.space if latest and latest.setup is setup else setup.walls.space(knots)
        if ended is not None:
            sample = ended.sample
        else:
            counts = defaults.sampled_cells, defaults.monitored_cells
            sample = CellSample.draw(setup.mesh, *counts, False, setup.frame.inward)
        if start is None:
            return Iterate(Discretization(self.formulation, space, sample), np.zeros(space.size))
        coefficients = start.coefficients
        if not same_knots or self.formulation.placement is not None:
            back, smooth = self._goal.placement.inverse(), setup.inward(Map(start.basis, coefficients, start.frame))
            coefficients = space.basis.interpolate(lambda points: back(smooth(points)) - points)
        iterate = Iterate(Discretization(self.formulation, space, sample, old), space.project(coefficients))
        return iterate if ended else iterate.on(sample=sample.enlarged(knots.count * 2 // 3)).resampled()

    def _pieces(self, source: Array) -> Array:
        """The piece of the moving boundary that each point is nearest to."""
        boundary = self._setup.boundary
        if not (pieces := connected_pieces(boundary.facets)).any():
            return np.zeros(len(source), int)
        return pieces[Locator(boundary.points[boundary.facets[:, 0]]).closest(source).facet]
