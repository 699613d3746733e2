"""The schedule of `register`: lower ξ and refine the knots until the fit is close enough."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.history import History
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Round, Schedule
from dolfinx_grr.registration.walls.walls import Demands, Walls
from dolfinx_grr.solvers.statement import Handover, Subproblem, Tikhonov

_LOG = logging.getLogger("dolfinx_grr")

# A factor that couples the components in 3D is afforded up to this many operations, about half a second's.
_COUPLED_WORK = 2e10


class Adaptive(Schedule):
    """Tikhonov's statement with a falling ξ, on knots that are halved where they fall short.

    Args:
        defaults: Of the run.
        walls: They restrict the space.
        knots: Those of the first iterate.
        xi: The first ξ.
        aim: The miss at which to stop.
        tolerance: The miss above which the result will be refused.
        accuracy: Each solve settles the matched points to within this.
    """

    statement: Tikhonov

    def __init__(
        self, defaults: Defaults, walls: Walls, knots: Knots, xi: float, aim: float, tolerance: float, accuracy: float
    ) -> None:
        self._defaults, self._walls, self._knots, self._aim, self._accuracy = defaults, walls, knots, aim, accuracy
        self.statement, self.resample_above = Tikhonov(xi), 2 * defaults.severe
        self._history = History(defaults, aim, tolerance)
        self._skip_refinement, self.handover = False, Handover()
        self.count_solves: Callable[[int], object] = lambda gain: None

    def subproblem(self, iterate: Iterate, demands: Demands, intermediate: bool) -> tuple[Subproblem, Array]:
        self.count_solves(1)
        discretization, space = iterate.discretization, iterate.discretization.space
        # An isotropic preconditioner takes a wall to be as stiff along itself as across, and nodes would hardly slide.
        # The band of a coupled matrix holds about three layers of unknowns across the longest axis.
        band = 3.2 * space.size / max(space.basis.shape)
        coupled = self._walls.thin_axis is not None or (demands.slides and space.size * band**2 < _COUPLED_WORK)
        subproblem = Subproblem(
            discretization.energy,
            demands.table(space),
            discretization.formulation.options,
            weights=demands.weights(self._defaults.tangential_weight),
            enough=self._accuracy**2 * float(np.median(demands.matches.weight)),
            coupled=coupled,
            handover=self.handover,
        )
        return subproblem, demands.wanted

    def accepts(self, iterate: Iterate) -> bool:
        return bool(np.isfinite(iterate.worst))

    def tightens(self, misses: Sequence[float]) -> bool:
        if misses[-1] < self._defaults.lag or (len(misses) > 1 and misses[-1] > 0.7 * misses[-2]):
            return False
        self._scale_xi(0.1)
        return True

    def after(self, start: Iterate, last: Round) -> Iterate | Round:
        history, solved = self._history, last.iterate
        history.add(last)
        self._log(last)
        stalled = not self._skip_refinement and history.stalled()
        if history.arrived() or stalled or len(history) == self._defaults.most_rounds:
            return history.best()
        if last.demands is None:
            # Back to the map before, with more attention to the cells that folded.
            self._scale_xi(3)
            return self._refined(start.on(sample=solved.resampled().discretization.sample), last)
        if not (met := history.meets_aim(last)):
            self._scale_xi(float(np.clip(0.4 * self._aim / max(last.miss, 1e-300), 0.1, 0.3)))
        # In 3D finer knots cost ten times as much, so a lower ξ alone gets its chance at a near miss.
        in_space = len(self._knots.varying) == 3
        self._skip_refinement = in_space and last.miss < 5 * self._aim and not self._skip_refinement
        following = solved.resampled() if self._skip_refinement else self._refined(solved.resampled(), last)
        return history.best() if met and following is solved else following

    def _refined(self, iterate: Iterate, last: Round) -> Iterate:
        """On knots halved where they, and not ξ, kept a point of the `last` round off, and at its strained cells."""
        defaults, discretization = self._defaults, last.iterate.discretization
        comm, frame = discretization.formulation.reference.comm, discretization.formulation.frame
        assert frame is not None
        strained = last.iterate.distortion > max(defaults.strained, 0.7 * min(last.iterate.worst, defaults.extreme))
        strained &= comm.allreduce(int(strained.sum())) <= defaults.most_strained_cells
        centres, widths = (gather_all(comm, values) for values in discretization.sample.places(strained))
        points, finest, urgency = frame.inward(centres), 0.6 * widths / frame.scale, np.full(len(widths), 0.5)
        if last.demands is not None:
            places, spacing, weight = last.demands.places
            far = last.misses > max(self._aim, 0.1 * last.miss)
            # A miss bends the map over this length, where ξ |∇∇u|² and the misfit balance. Finer knots follow nothing.
            influence = (self.statement.xi * spacing[far] ** (len(self._knots.varying) - 1) / weight[far]) ** (1 / 3)
            points, urgency = np.vstack([places[far], points]), np.r_[last.misses[far] / last.miss, urgency]
            finest = np.r_[np.maximum(3 * influence, 1.2 * spacing[far]), finest]
        return self._on_knots(iterate, self._knots.refined(points, finest, urgency, defaults))

    def refined_at_misses(self, iterate: Iterate, last: Round) -> Iterate:
        """On knots halved wherever the `last` round misses much, whatever ξ is."""
        assert last.demands is not None
        far = last.misses > 0.1 * last.miss
        points, urgency = last.demands.places[0][far], last.misses[far] / last.miss
        finest = np.full(len(points), self._defaults.finest_spacing)
        return self._on_knots(iterate, self._knots.refined(points, finest, urgency, self._defaults))

    def _on_knots(self, iterate: Iterate, knots: Knots) -> Iterate:
        """The same map on finer knots, with a sample that keeps up with them."""
        space, self._knots = None if knots is self._knots else self._walls.space(knots), knots
        return iterate.on(space, iterate.discretization.sample.enlarged(knots.count * 2 // 3))

    def _scale_xi(self, factor: float) -> None:
        self.statement = Tikhonov(max(factor * self.statement.xi, self._defaults.least_xi))

    def _log(self, last: Round) -> None:
        formulation, worst = last.iterate.discretization.formulation, last.iterate.worst
        if formulation.reference.comm.rank == 0 and formulation.frame is not None:
            shape = " x ".join(map(str, last.iterate.discretization.space.basis.shape))
            miss = last.miss * formulation.frame.scale
            _LOG.info("round %d: miss %.2e, distortion %.3g, %s splines", len(self._history), miss, worst, shape)
