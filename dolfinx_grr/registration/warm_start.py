"""Carrying on from the map of an earlier run."""

import weakref
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.registration.discretization import Anchor, Discretization
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.solvers.cholesky import Factored
from dolfinx_grr.solvers.penalty import Penalty
from dolfinx_grr.validity.reference import Reference

# Up to about this step, in units of the moving boundary's size, the start counts as an exact minimizer.
_SMALL_STEP = 0.02


@dataclass(frozen=True, eq=False)
class EndState:
    """Where the schedule of a run ended: its last ξ and sample, and the miss that it settled for."""

    xi: float
    sample: CellSample
    aim: float


@dataclass(frozen=True, eq=False)
class Workspace:
    """What a run has built, and the next need not build again.

    Attributes:
        factored: Its last preconditioner, or None; `source` are the matched points of that solve.
    """

    setup: MeshSetup
    discretization: Discretization
    factored: Factored | None
    source: Array

    def preconditioner(self, start: Iterate, source: Array) -> Factored | None:
        """That one, if it is as good as new for a solve with the same ξ from this `start`."""
        mine, theirs = self.discretization, start.discretization
        if self.factored is None or mine.space is not theirs.space or not np.array_equal(self.source, source):
            return None
        alike = mine.sample is theirs.sample and mine.formulation.objective == theirs.formulation.objective
        return self.factored if alike and np.abs(start.a - self.factored.a).max() < _SMALL_STEP else None


# A state lives as long as its map. A workspace is large, so only those of the maps that were last made or
# started from are kept: enough for finite differences about one map, or for two series side by side.
_WORKSPACES = 3
_STATES: "weakref.WeakKeyDictionary[Map, EndState]" = weakref.WeakKeyDictionary()
_LATEST: "weakref.WeakKeyDictionary[Map, Workspace]" = weakref.WeakKeyDictionary()


def remember(map: Map, state: EndState, workspace: Workspace) -> None:
    """Keep what a run that starts from this map can reuse."""
    # Springs pull towards the cells of this shape, so the next one finds its own.
    sample = state.sample if state.sample.pinches is None else replace(state.sample, pinches=None)
    _STATES[map] = replace(state, sample=sample)
    _LATEST[map] = workspace
    for old in list(_LATEST)[:-_WORKSPACES]:
        del _LATEST[old]


def recall(map: Map, reference: Reference) -> tuple[EndState | None, Workspace | None]:
    """What is known of the run that made a map on this mesh. Nothing is known of a map from a file. Collective."""
    state, latest = _STATES.get(map), _LATEST.pop(map, None)
    if latest is not None:
        _LATEST[map] = latest
    known = np.array([state is not None and state.sample.reference is reference, latest is not None])
    reference.comm.Allreduce(MPI.IN_PLACE, known, op=MPI.LAND)
    return state if known[0] else None, latest if known.all() else None


def take_as_minimizer(discretization: Discretization, a: Array, steps: Array, penalty: Penalty | None) -> None:
    """Tilt the energy, in place, so that `a` was a minimizer before the matched points moved by `steps`.

    A solve stops short of its minimum. Going on would move the nodes by more than a small change of the target does:
    a series would jitter, and finite differences would see only that. The tilt fades for large steps, so that no
    error builds up. With the `penalty` of known partners, what the splines missed of them stays too.
    """
    share = float(np.exp(-((np.abs(steps).max() / _SMALL_STEP) ** 2)))
    energy, space = discretization.energy, discretization.space
    discretization.anchor = Anchor(space.basis, space.expand(a), share)
    value, gradient = 0.0, np.zeros(len(a))
    if penalty is not None:
        misfit = penalty.misfit
        before = misfit.wanted - np.vstack([steps, 0 * misfit.wanted[len(steps) :]])
        # The misfit's slope is that for the partners before their steps, and its value leaves out what the steps add.
        added = replace(misfit, wanted=misfit.wanted - before)(0 * a)[0]
        value, gradient = (misfit(a)[0] - added) / penalty.xi, replace(misfit, wanted=before)(a)[1] / penalty.xi
    energy.subtract_tangent(a, share, value, gradient)
