"""One term, compiled on one domain."""

import tempfile
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.domains import Domain
from dolfinx_grr.objectives.objective import Term
from dolfinx_grr.parallel import collective
from dolfinx_grr.spaces.basis import Matrix

# Seconds to wait for another process that is compiling the same form.
_PATIENCE = 20


class Integral:
    """This rank's part of a term and of its derivatives, at the present values of `domain.u`.

    Ghost entries are not sent to their owners: Eᵀ, which has rows for them too, adds them up.
    """

    def __init__(self, term: Term, domain: Domain) -> None:
        self.term, self.domain = term, domain
        with collective(domain.comm):
            self._form = term._form(domain)
        self._test = ufl.TestFunction(domain.u.function_space)
        self._value = self._compile(self._form)
        self._gradient = self._compile(ufl.derivative(self._form, domain.u, self._test))

    def value(self) -> float:
        return float(fem.assemble_scalar(self._value))

    def gradient(self) -> Array:
        """Shape (n, d)."""
        forces = np.zeros(self.domain.points.shape)
        fem.assemble_vector(forces.reshape(-1), self._gradient)
        return forces

    def metric(self) -> Matrix:
        """Sparse, without the entries of cells where the term is asleep. Collective the first time."""
        form, matrix = self._metric
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        size = self.domain.points.size
        stiffness = matrix.to_scipy(ghosted=True).tocsr()[:size, :size]
        stiffness.data[np.abs(stiffness.data) < 1e-14 * np.abs(stiffness.data).max(initial=0)] = 0
        stiffness.eliminate_zeros()
        return stiffness

    @cached_property
    def _metric(self) -> tuple[Any, Any]:
        trial = ufl.TrialFunction(self.domain.u.function_space)
        form = self._compile(self.term._metric(self.domain, self._form, self._test, trial))
        return form, fem.create_matrix(form)

    def _compile(self, form: ufl.Form) -> Any:
        comm = self.domain.comm
        try:
            return fem.form(form, jit_comm=comm, jit_options={"timeout": _PATIENCE})
        except (TimeoutError, RuntimeError):
            # A run that was killed while compiling leaves its lock in the cache for ever. Any other fault recurs.
            with collective(comm), tempfile.TemporaryDirectory() as folder:
                return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})
