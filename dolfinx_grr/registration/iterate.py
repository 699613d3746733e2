"""A map in the making: its coefficients in a discretization, and what it does to the monitored cells."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.discretization import Discretization
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.pinches import Pinches
from dolfinx_grr.registration.placement import followed_by
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.validity.verdict import Verdict

# A mesh barrier is negligible on cells whose distortion is this far below its κ.
_NEGLIGIBLE = 3.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """Coefficients `a`, and whether the solve that found them `converged`. Methods are collective."""

    discretization: Discretization
    a: Array
    converged: bool = True

    @cached_property
    def coefficients(self) -> Array:
        return self.discretization.space.expand(self.a)

    @cached_property
    def map(self) -> Map:
        """In the user's coordinates, and with the placement."""
        formulation, space = self.discretization.formulation, self.discretization.space
        coefficients = followed_by(space.basis, self.coefficients, formulation.placement)
        return Map(space.basis, coefficients, formulation.frame or space.frame)

    def __call__(self, points: Array) -> Array:
        """The map in the coordinates of the work. It does not communicate."""
        basis, frame = self.discretization.space.basis, self.discretization.space.frame
        return points + frame.outward_vectors(basis.evaluate(self.coefficients, frame.inward(points)))

    @cached_property
    def verdict(self) -> Verdict:
        """On the whole mesh."""
        reference, table = self.discretization.formulation.reference, self.discretization.at_nodes
        return reference.judge(self.map, None if table is None else reference.x + table.apply(self.a))

    @cached_property
    def distortion(self) -> Array:
        """Of this rank's monitored cells."""
        return self.discretization.sample.distortion(self.map)

    @cached_property
    def worst(self) -> float:
        """The largest distortion among the monitored cells of all ranks; infinite if one is inverted."""
        comm = self.discretization.formulation.reference.comm
        return comm.allreduce(float(self.distortion.max(initial=1)), op=MPI.MAX)

    @cached_property
    def pinches(self) -> Pinches:
        """In the monitored cells that are strained or at the boundary. Only `register` looks for them."""
        formulation, sample = self.discretization.formulation, self.discretization.sample
        if formulation.frame is None or np.isinf(formulation.kappa) or not Defaults.mild < self.worst < np.inf:
            return Pinches.none(formulation.reference.dim)
        (nodes, cells), basis = sample.suspects(self.distortion > 2 * Defaults.mild), self.discretization.space.basis
        return Pinches.find(formulation.reference.comm, basis, self.coefficients, formulation.inward(nodes), cells)

    def resampled(self) -> "Iterate":
        """With the mesh barrier on the cells that this map distorts most; or itself, if it is there already."""
        sample, kappa = self.discretization.sample, self.discretization.formulation.kappa
        if not self.discretization.sample_is_final:
            sample = sample.enlarged(Defaults.sampled_cells_if_severe) if self.worst > Defaults.severe else sample
            sample = sample.whole_pool() if Defaults.extreme < self.worst < np.inf else sample
            sample = sample.following(self.distortion, max(Defaults.mild, kappa - _NEGLIGIBLE))
        return self.on(sample=sample.with_pinches(self.pinches))

    def on(self, space: Space | None = None, sample: CellSample | None = None) -> "Iterate":
        """The same map in a space on finer knots, or with another sample."""
        old = self.discretization
        space, sample = space or old.space, sample or old.sample
        if space is old.space and sample is old.sample:
            return self
        a = self.a if space is old.space else space.project(space.basis.transfer(old.space.basis, self.coefficients))
        return Iterate(Discretization(old.formulation, space, sample, old), a)
