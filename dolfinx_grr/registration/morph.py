"""A map in the making: its knots, its coefficients, and the cells that keep it honest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.objectives.barriers import ExpJacobian, ExpMesh
from dolfinx_grr.objectives.domains import box_domain
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.walls import Walls
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.spaces.space import Space

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

import os

# The objective is ½ ∫ |∇∇u|² plus this many times the mean of the mesh barrier, in which all cells count alike.
_BARRIER_WEIGHT = float(os.environ.get("BW", 300.0))
# With κ = 2 the barrier is awake on every cell. Its early parabola keeps a needed large distortion affordable.
_MESH_BARRIER = ExpMesh(kappa=2.0, _cap=float(os.environ.get("CAP", 3.0)))
_JACOBIAN_BARRIER = ExpJacobian(epsilon=0.05, _cap=3.0)
# Cells in one draw of the sample.
_SAMPLE = 2500
# Below this distortion no cell needs more attention than the even sample gives it.
_AWAKE = 1.5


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
        self.space: Space = old.space if old and old.knots is knots else setting.walls.space(knots.basis, knots.cut)
        self._on_cells: Integral = (
            old._on_cells
            if old and old.sample is sample
            else Integral(_MESH_BARRIER, sample.domain(setting.frame.inward))
        )

    @cached_property
    def energy(self) -> Energy:
        comm, integrals = self.setting.comm, [(_BARRIER_WEIGHT, self._on_cells)]
        if self.jacobian:
            domain = box_domain(comm, self.knots.basis, self.space._frame)
            integrals.append((_BARRIER_WEIGHT, Integral(_JACOBIAN_BARRIER, domain)))
        return Energy(comm, self.space, self.space.box.volume, integrals)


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

    def fitted(self, matches: Matches, xi: float, grip: float, steps: int) -> tuple["Morph", int]:
        """Minimize ξ f + misfit from here. Returns the iterations too."""
        on = self.on
        misfit = Misfit(on.space._tabulate(matches.source), matches.target - matches.source, matches.stiffness(grip))
        solution = Penalty(on.energy, xi, misfit).minimize(
            self.a, None, on.setting.options, float(os.environ.get("RTOL", 1e-3)), steps
        )
        return Morph(on, solution.a), solution.iterations

    def resampled(self) -> "Morph":
        """With the barrier on the cells that this map distorts most."""
        return self.changed(sample=self.on.sample.following(self.distortion, _AWAKE))

    def changed(self, knots: Knots | None = None, sample: CellSample | None = None, jacobian: bool = False) -> "Morph":
        """The same map on finer knots, on another sample, or with the Jacobian barrier added."""
        old = self.on
        knots, sample, jacobian = knots or old.knots, sample or old.sample, jacobian or old.jacobian
        if knots is old.knots and sample is old.sample and jacobian == old.jacobian:
            return self
        on = Discretization(old.setting, knots, sample, jacobian, old)
        if knots is old.knots:
            return replace(self, on=on)
        return Morph(on, on.space._embedding.T @ knots.basis.transfer(old.knots.basis, self.coefficients).ravel())
