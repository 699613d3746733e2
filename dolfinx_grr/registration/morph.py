"""A map in the making: its knots, its coefficients, and the cells that keep it honest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.registration.discretization import Discretization, Setting
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.sample import WATCHED, CellSample
from dolfinx_grr.solvers.descent import quasi_newton
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


# By dimension: steps of BQNLS in one metric (halved if it is steep, and soon out of date), and metrics in one solve.
_STEPS, _METRICS = {2: 6, 3: 30}, {2: 12, 3: 2}
# Cells in the first draw of the sample; fewer under the light barrier of a large mesh. It then keeps up with the knots,
# or the map would learn it by heart.
_SAMPLE = 2500
# Below this distortion no cell needs more attention than the even sample gives it.
_AWAKE = 1.5
# Above this one the barrier outweighs the H² term, and would push the strain into any cell that it cannot see.
SEVERE = 6.0


@dataclass(frozen=True, eq=False)
class Morph:
    """Coefficients `a` in a discretization. Its methods are collective, and return a new Morph."""

    on: Discretization
    a: Array

    @classmethod
    def identity(cls, mesh: "Mesh", setting: Setting, knots: Knots, jacobian: bool) -> "Morph":
        budget = _SAMPLE if Reference.of(mesh).count <= WATCHED else _SAMPLE * 3 // 5
        on = Discretization(setting, knots, CellSample.draw(mesh, budget, by_measure=False), jacobian)
        return cls(on, np.zeros(on.space.size))

    @cached_property
    def coefficients(self) -> Array:
        return self.on.space.expand(self.a)

    @cached_property
    def map(self) -> Map:
        """In the user's coordinates."""
        return Map(self.on.knots.basis, self.coefficients, self.on.setting.frame)

    def __call__(self, points: Array) -> Array:
        """The map in the coordinates of the box."""
        return points + self.on.knots.basis.evaluate(self.coefficients, points)

    @cached_property
    def distortion(self) -> Array:
        """Of this rank's watched cells."""
        return self.on.sample.distortion(self.map)

    @cached_property
    def worst(self) -> float:
        """The largest distortion among the watched cells of all ranks; infinite if one is inverted."""
        return self.on.setting.comm.allreduce(float(self.distortion.max(initial=1)), op=MPI.MAX)

    def crosses(self, reference: Reference) -> bool:
        """Whether the boundary of the mesh crosses itself."""
        return reference.crosses(self.map(reference.boundary.points))

    def fitted(self, matches: Matches, xi: float, grip: float, accuracy: float) -> tuple["Morph", int]:
        """Minimize ξ f + misfit from here, until the matches are settled to `accuracy`. Returns the iterations too."""
        on, dim = self.on, self.on.space.box.dim
        misfit = Misfit(on.space.tabulate(matches.source), matches.target - matches.source, matches.stiffness(grip))
        penalty, data = Penalty(on.energy, xi, misfit), misfit.metric(isotropic=dim == 3)
        a, iterations, settled = self.a, 0, accuracy**2 * float(np.median(matches.weight))
        for _ in range(_METRICS[dim]):
            before = penalty(a)[0]
            factor, steep = on.factor(a, xi, data)
            steps = _STEPS[dim] // 2 if steep else _STEPS[dim]
            last = quasi_newton(
                on.setting.comm, penalty, a, factor, steps, min(settled / before, 1e-4), on.setting.options
            )
            a, iterations = last.a, iterations + last.iterations
            if last.converged or last.iterations == 0 or penalty(a)[0] > (0.98 if steep else 0.2) * before:
                break
        return Morph(on, a), iterations

    def resampled(self) -> "Morph":
        """With the barrier on the cells that this map distorts most."""
        sample = self.on.sample.enlarged(4 * _SAMPLE) if self.worst > SEVERE else self.on.sample
        return self.changed(sample=sample.following(self.distortion, _AWAKE))

    def changed(self, knots: Knots | None = None, sample: CellSample | None = None) -> "Morph":
        """The same map on finer knots, or on another sample."""
        old = self.on
        knots, sample = knots or old.knots, sample or old.sample
        sample = sample.enlarged(knots.basis.size * 2 // 3)
        if knots is old.knots and sample is old.sample:
            return self
        on = Discretization(old.setting, knots, sample, old.jacobian, old)
        if knots is old.knots:
            return replace(self, on=on)
        return Morph(on, on.space.embedding.T @ knots.basis.transfer(old.knots.basis, self.coefficients).ravel())
