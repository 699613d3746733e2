"""A map in the making: its knots, its coefficients, and the cells that keep it honest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.reference import Reference
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.objectives.barriers import ExpJacobian, ExpMesh
from dolfinx_grr.objectives.domains import box_domain
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.metric import BarrierMetric
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.walls import Walls
from dolfinx_grr.solvers.cholesky import Cholesky, Factor, factor_isotropic
from dolfinx_grr.solvers.descent import quasi_newton
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


# The objective is ½ ∫ |∇∇u|² plus this many times the mean of the mesh barrier, by dimension.
_BARRIER_WEIGHT = {2: 900.0, 3: 100.0}
# On a large mesh the sample is sparse, and a heavy barrier would favour its cells at the cost of all the others.
_LIGHT_WEIGHT = 60.0
# With κ = 2 the barrier is awake on every cell. Its early parabola keeps a needed large distortion affordable.
_MESH_BARRIER = ExpMesh(kappa=2.0, _cap=3.0)
_JACOBIAN_BARRIER = ExpJacobian(epsilon=0.05, _cap=3.0)
# By dimension: steps of BQNLS in one metric (halved if it is steep, and soon out of date), and metrics in one solve.
_STEPS, _METRICS = {2: 6, 3: 30}, {2: 12, 3: 2}
# Cells in one draw of the sample, at the least. It keeps up with the knots, or the map would learn it by heart.
_SAMPLE = 2500
# Below this distortion no cell needs more attention than the even sample gives it.
_AWAKE = 1.5
# Above this one the barrier outweighs the H² term, and would push the strain into any cell that it cannot see.
SEVERE = 6.0


@dataclass(frozen=True, eq=False)
class Setting:
    """What one registration never changes."""

    comm: MPI.Comm
    frame: Frame
    walls: Walls
    options: Options


class Discretization:
    """The space on some knots, with the barriers on some cells. Parts that have not changed are taken from `old`."""

    def __init__(
        self, setting: Setting, knots: Knots, sample: CellSample, jacobian: bool, old: "Discretization | None" = None
    ) -> None:
        self.setting, self.knots, self.sample, self.jacobian = setting, knots, sample, jacobian
        self._weight = _BARRIER_WEIGHT[len(knots.breaks)] if sample.whole else _LIGHT_WEIGHT
        self.space: Space = old.space if old and old.knots is knots else setting.walls.space(knots.basis, knots.cut)
        self._on_cells: Integral = (
            old._on_cells
            if old and old.sample is sample
            else Integral(_MESH_BARRIER, sample.domain(setting.frame.inward))
        )

    @cached_property
    def _on_box(self) -> Integral:
        domain = box_domain(self.setting.comm, self.knots.basis, self.space._frame)
        # All cells count alike, for a map folds where its knots are finest.
        share = domain.constant(1 / math.prod(len(breaks) - 1 for breaks in self.knots.breaks))
        domain.density = share / abs(ufl.JacobianDeterminant(domain.mesh))
        return Integral(_JACOBIAN_BARRIER, domain)

    @cached_property
    def energy(self) -> Energy:
        integrals = [self._on_cells, self._on_box] if self.jacobian else [self._on_cells]
        return Energy(self.setting.comm, self.space, self.space.box.volume, [(self._weight, i) for i in integrals])

    @cached_property
    def _barrier_metric(self) -> BarrierMetric:
        return BarrierMetric(_MESH_BARRIER, self._on_cells, self.knots.basis)

    def factor(self, a: Array, xi: float, misfit: Matrix) -> tuple[Factor, bool]:
        """Of the metric of ξ f plus that of the `misfit`, at `a`; and whether a barrier is steep there. Collective."""
        space, energy, planar = self.space, self.energy, self.space.box.dim == 2
        energy.displace(a)
        calm, steep = self._barrier_metric.at(
            space._expand(a), energy.tables[self._on_cells.domain] if planar else None
        )
        scalar = xi * energy.h2 * space._scalar_h2 + xi * self._weight * energy.add_up(calm)
        if not planar:
            return factor_isotropic(space, scalar + misfit), False
        if self.jacobian:
            on_box = energy.tables[self._on_box.domain].pull(self._on_box.metric())
            steep = on_box if steep is None else steep + on_box
        if steep is None:
            return Cholesky(space._restrict(scalar) + misfit), False
        return Cholesky(space._restrict(scalar) + (misfit + xi * self._weight * energy.add_up(steep))), True


@dataclass(frozen=True, eq=False)
class Morph:
    """Coefficients `a` in a discretization. Its methods are collective, and return a new Morph."""

    on: Discretization
    a: Array

    @classmethod
    def identity(cls, mesh: "Mesh", setting: Setting, knots: Knots, jacobian: bool) -> "Morph":
        on = Discretization(setting, knots, CellSample.draw(mesh, _SAMPLE, by_measure=False), jacobian)
        return cls(on, np.zeros(on.space.size))

    @cached_property
    def coefficients(self) -> Array:
        return self.on.space._expand(self.a)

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
        misfit = Misfit(on.space._tabulate(matches.source), matches.target - matches.source, matches.stiffness(grip))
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

    def changed(self, knots: Knots | None = None, sample: CellSample | None = None, jacobian: bool = False) -> "Morph":
        """The same map on finer knots, on another sample, or with the Jacobian barrier added."""
        old = self.on
        knots, sample, jacobian = knots or old.knots, sample or old.sample, jacobian or old.jacobian
        sample = sample.enlarged(knots.basis.size * 2 // 3)
        if knots is old.knots and sample is old.sample and jacobian == old.jacobian:
            return self
        on = Discretization(old.setting, knots, sample, jacobian, old)
        if knots is old.knots:
            return replace(self, on=on)
        return Morph(on, on.space._embedding.T @ knots.basis.transfer(old.knots.basis, self.coefficients).ravel())
