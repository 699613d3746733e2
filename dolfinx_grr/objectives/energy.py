"""An objective as a function of the coefficients of a space."""

from collections.abc import Callable, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.domains import Nodes
from dolfinx_grr.objectives.objective import Term
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.space import Space


class Assembled(Protocol):
    """This rank's part of a term, at the displacement of its domain; see `Integral`."""

    @property
    def term(self) -> Term: ...

    @property
    def domain(self) -> Nodes: ...

    def assemble(self) -> tuple[float, Array]: ...

    def metric(self) -> Matrix: ...

    def hessian(self) -> Matrix: ...


class Energy:
    """f(a) = Σ weight · assemble(form) at u = E a. All ranks pass the same `a` and get the same results.

    The H² term, of weight `h2`, is quadratic. Its matrix is a sum of products of 1D matrices, which the space builds
    exactly and far faster than its form can be assembled.
    """

    def __init__(self, comm: MPI.Comm, space: Space, h2: float, integrals: Sequence[tuple[float, Assembled]]) -> None:
        self.comm, self.space, self.h2, self.integrals = comm, space, h2, tuple(integrals)
        domains = dict.fromkeys(integral.domain for _, integral in integrals)
        self.tables = {domain: domain.tabulate(space) for domain in domains}
        # (g, c), to subtract g · a + c.
        self._tilt: tuple[Array, float] | None = None

    def __call__(self, a: Array) -> tuple[float, Array]:
        """The value and the gradient. Collective."""
        total = reduce_all(self.comm, self.my_part(a))
        return float(total[-1]), total[:-1]

    def my_part(self, a: Array) -> Array:
        """This rank's term of the gradient, followed by that of the value."""
        total = np.empty(len(a) + 1)
        gradient = np.multiply(self.space.apply_h2(a, self.comm), self.h2, out=total[:-1])
        total[-1] = a @ gradient / 2
        self.displace(a)
        for weight, integral in self.integrals:
            value, forces = integral.assemble()
            total[-1] += weight * value
            gradient += weight * self.tables[integral.domain].adjoint(forces)
        if self._tilt is not None and self.comm.rank == 0:
            total[-1] -= self._tilt[0] @ a + self._tilt[1]
            gradient -= self._tilt[0]
        return total

    def subtract_tangent(self, a: Array, share: float, value: float = 0.0, gradient: Array | float = 0.0) -> None:
        """Subtract a share of the tangent plane at `a`, in place, with this `value` and `gradient` added to it.

        With a share of 1 that makes `a` a minimizer of value zero, so a solver's relative tests are relative to a step.
        """
        mine, slope = self(a)
        self._tilt = share * (slope + gradient), share * float(mine + value - (slope + gradient) @ a)

    def metric(self, a: Array | None) -> Matrix:
        """The Gauss-Newton matrix at `a`; with None, that at the identity without the barriers. Collective."""
        self.displace(np.zeros(self.space.size) if a is None else a)
        parts = [
            self.tables[integral.domain].pull(weight * integral.metric())
            for weight, integral in self.integrals
            if a is not None or not integral.term.is_barrier
        ]
        smooth = self.h2 * self.space.h2
        return smooth + self.add_up(sum(parts[1:], parts[0])) if parts else smooth

    def hessian(self, a: Array) -> Callable[[Array], Array]:
        """The product with the true second derivative at `a`. Both this and each product are collective."""
        self.displace(a)
        parts = [(self.tables[integral.domain], weight * integral.hessian()) for weight, integral in self.integrals]

        def product(v: Array) -> Array:
            mine = self.h2 * self.space.apply_h2(v, self.comm)
            for table, stiffness in parts:
                u = table.apply(v)
                mine += table.adjoint((stiffness @ u.ravel()).reshape(u.shape))
            return reduce_all(self.comm, mine)

        return product

    def displace(self, a: Array) -> None:
        """Set u = E a on every domain."""
        for domain, table in self.tables.items():
            np.add(domain.offset, table.apply(a), out=domain.displacement)

    def add_up(self, matrix: Matrix) -> Matrix:
        """The sum over the ranks, the same to the last bit on each."""
        if self.comm.size == 1 or not sparse.issparse(matrix):
            return reduce_all(self.comm, matrix)
        return self.comm.bcast(self.comm.reduce(matrix))
