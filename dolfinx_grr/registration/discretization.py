"""The objective that `register` minimizes, on given knots and a given sample of cells."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import ufl

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.objectives.barriers import ExpJacobian, ExpMesh
from dolfinx_grr.objectives.domains import box_domain
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.metric import BarrierMetric
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.walls import Walls
from dolfinx_grr.solvers.cholesky import Cholesky, Factor, factor_isotropic
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space

# The objective is ½ ∫ |∇∇u|² plus this many times the mean of the mesh barrier, by dimension.
_BARRIER_WEIGHT = {2: 900.0, 3: 100.0}
# On a large mesh the sample is sparse, and a heavy barrier would favour its cells at the cost of all the others.
_LIGHT_WEIGHT = 60.0
# With κ = 2 the barrier is awake on every cell. Its early parabola keeps a needed large distortion affordable.
_MESH_BARRIER = ExpMesh(kappa=2.0, cap=3.0)
_JACOBIAN_BARRIER = ExpJacobian(epsilon=0.05, cap=3.0)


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
        domain = box_domain(self.setting.comm, self.knots.basis, self.space.frame)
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
        calm, steep = self._barrier_metric.at(space.expand(a), energy.tables[self._on_cells.domain] if planar else None)
        scalar = xi * energy.h2 * space.scalar_h2 + xi * self._weight * energy.add_up(calm)
        if not planar:
            return factor_isotropic(space, scalar + misfit), False
        if self.jacobian:
            on_box = energy.tables[self._on_box.domain].pull(self._on_box.metric())
            steep = on_box if steep is None else steep + on_box
        if steep is None:
            return Cholesky(space.restrict(scalar) + misfit), False
        return Cholesky(space.restrict(scalar) + (misfit + xi * self._weight * energy.add_up(steep))), True
