"""An objective as a function of the coefficients of a space."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.domains import Domain
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.objectives.objective import Objective, Place
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space


class Energy:
    """f(a) = Σ weight · assemble(form) at u = E a. All ranks pass the same `a` and get the same results.

    The H² term is quadratic, and its matrix is a sum of products of 1D matrices, which the space builds exactly
    and far faster than its form can be assembled.
    """

    def __init__(self, comm: MPI.Comm, space: Space, h2: float, integrals: Sequence[tuple[float, Integral]]) -> None:
        self.comm, self.space, self.h2, self.integrals = comm, space, h2, tuple(integrals)
        domains = dict.fromkeys(integral.domain for _, integral in integrals)
        self.tables = {domain: space.tabulate(domain.points) for domain in domains}

    @classmethod
    def of(cls, comm: MPI.Comm, space: Space, objective: Objective, domains: Mapping[Place, Domain]) -> "Energy":
        """Compile an objective; `domains` has the mesh for each place that it needs. Collective."""
        h2 = sum(weight for weight, term in objective.terms if isinstance(term, H2))
        others = [(weight, term) for weight, term in objective.terms if not isinstance(term, H2)]
        return cls(comm, space, h2, [(weight, Integral(term, domains[term.place])) for weight, term in others])

    def part(self, barriers: bool) -> "Energy":
        """The barriers alone, or all the rest."""
        chosen = [pair for pair in self.integrals if pair[1].term.is_barrier == barriers]
        return Energy(self.comm, self.space, 0.0 if barriers else self.h2, chosen)

    def __call__(self, a: Array) -> tuple[float, Array]:
        """The value and the gradient. Collective."""
        total = np.zeros(len(a) + 1)
        if self.integrals:
            self.displace(a)
            for weight, integral in self.integrals:
                total[0] += weight * integral.value()
                total[1:] += weight * self.tables[integral.domain].adjoint(integral.gradient())
            total = reduce_all(self.comm, total)
        bending = self.h2 * self.space.apply_h2(a)
        return float(total[0] + a @ bending / 2), total[1:] + bending

    def metric(self, a: Array | None, isotropic: bool = False) -> Matrix:
        """A symmetric stand-in for the Hessian at `a`. Collective.

        Args:
            a: Where to take it. With None it is taken at the identity, and the barriers are left out.
            isotropic: Return one matrix on the scalar basis that serves for every component. That is what 3D can
                afford; terms on the box are then not assembled, and the H¹ seminorm stands in for them.
        """
        self.displace(np.zeros(self.space.size) if a is None else a)
        total = self.h2 * (self.space.scalar_h2 if isotropic else self.space.h2)
        parts = []
        for weight, integral in self.integrals:
            if isotropic and integral.term.place == "box":
                total = total if integral.term.is_barrier else total + weight * self._scalar_h1
            elif a is not None or not integral.term.is_barrier:
                parts.append(self.tables[integral.domain].pull(weight * integral.metric(), isotropic))
        return total + self.add_up(sum(parts[1:], parts[0])) if parts else total

    @cached_property
    def _scalar_h1(self) -> Matrix:
        return 3 * self.space.basis.gram([1]) / self.space.box.volume

    def displace(self, a: Array) -> None:
        """Set u = E a on every domain."""
        for domain, table in self.tables.items():
            domain.u.x.array[:] = table.apply(a).ravel()

    def add_up(self, matrix: Matrix) -> Matrix:
        """The sum over the ranks, the same to the last bit on each."""
        if self.comm.size == 1 or not sparse.issparse(matrix):
            return reduce_all(self.comm, matrix)
        return self.comm.bcast(self.comm.reduce(matrix))
