"""One term, compiled on one domain."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.objectives.domains import Domain
from dolfinx_grr.objectives.objective import Term
from dolfinx_grr.parallel import collective
from dolfinx_grr.spaces.basis import Matrix


class Integral:
    """This rank's part of a term and of its derivatives, at the present values of `domain.u`.

    Ghost entries are not sent to their owners: Eᵀ, which has rows for them too, adds them up.
    """

    def __init__(self, term: Term, domain: Domain) -> None:
        self.term, self.domain = term, domain
        with collective(domain.comm):
            self._form = term._form(domain)
        self._test = ufl.TestFunction(domain.u.function_space)
        self._value = compile_form(self._form, domain.comm)
        self._gradient = compile_form(ufl.derivative(self._form, domain.u, self._test), domain.comm)

    def assemble(self) -> tuple[float, Array]:
        """The value, and the gradient, of shape (n, d)."""
        forces = np.zeros(self.domain.points.shape)
        fem.assemble_vector(forces.reshape(-1), self._gradient)
        return float(fem.assemble_scalar(self._value)), forces

    def metric(self) -> Matrix:
        """Sparse, without the entries of cells where the term is negligible. Collective the first time."""
        return self._assembled(*self._metric)

    def hessian(self) -> Matrix:
        """The true second derivative, where `metric` may leave out what is indefinite. Collective."""
        u = self.domain.u
        second = ufl.derivative(ufl.derivative(self._form, u, self._test), u, ufl.TrialFunction(u.function_space))
        form = compile_form(second, self.domain.comm)
        return self._assembled(form, fem.create_matrix(form))

    def _assembled(self, form: Any, matrix: Any) -> Matrix:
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
        form = compile_form(self.term._metric(self.domain, self._form, self._test, trial), self.domain.comm)
        return form, fem.create_matrix(form)
