"""Sparse systems with prescribed unknowns, on arrays of owned values, and Newton's method on them."""

import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import reduce_all

# A direct solver reports success on a singular matrix, but leaves a residual far above this.
_RESIDUAL = 1e-4
# An iterative solver stops by a preconditioned residual. If the true one is still too large, it gets a second go.
_REFINEMENTS = 2
# Newton's method stops at this part of the first residual, or as SNES does by default at a negligible step.
_NEWTON = 1e-11
# The pivoting of a saddle point problem fills in more than the 20% that MUMPS allows by default.
_MUMPS_WORKSPACE, _PER_CENT = 14, 100


class ConvergenceError(InputError, RuntimeError):
    """Newton's method found no solution for this shape and these parameters."""


def assemble_vector(form: fem.Form) -> Array:
    """The owned entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


def multiply(matrix: Any, columns: Array) -> Array:
    """A square PETSc matrix times owned values, of shape (n,) or (n, k). Collective."""
    width = math.prod(columns.shape[1:])
    x, y = matrix.createVecs()
    result = np.empty((len(columns), width), order="F")
    for index, column in enumerate(columns.reshape(len(columns), width).T):
        x.array[:] = column
        matrix.mult(x, y)
        result[:, index] = y.array_r
    x.destroy(), y.destroy()
    return result.reshape(columns.shape)


def dot(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """leftᵀ right, summed over the ranks. Collective."""
    return reduce_all(comm, np.asarray(left.T @ right))


def hold(matrix: Any, dofs: Array) -> None:
    """Make the rows and columns of `dofs` those of the identity, in place."""
    matrix.zeroRowsColumns((dofs + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))


def constrain(matrix: Any, load: Array, dofs: Array, values: Array) -> Array:
    """`hold` the unknowns at these values, and return the load to go with it."""
    known = np.zeros(load.shape)
    known[dofs] = values
    load = load - multiply(matrix, known)
    load[dofs] = values
    hold(matrix, dofs)
    return load


class Solver:
    """MUMPS, by Cholesky where it can, unless `options` say otherwise. It orders the unknowns only once.

    Its methods are collective. Without `symmetry`, it takes no matrix for symmetric.
    """

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None, symmetry: bool = True) -> None:
        self._comm, self._options, self._symmetry = comm, dict(options or {}), symmetry
        # MUMPS reads its own options at the first solve, so they stay in PETSc's table, under a prefix of their own.
        self._prefix = f"grr_pmor_{zlib.crc32(repr(sorted(self._options.items())).encode())}_"
        self._methods: dict[bool, Any] = {}
        self._snes: Any = None
        self._regular = False

    def solve(self, matrix: Any, load: Array, check_rank: bool = False) -> Array:
        """The solution for each column of `load`, shape (n,) or (n, k).

        With `check_rank`, a singular matrix is refused even if this load happens to have solutions.
        """
        method = self._method(self._symmetry and self._is_symmetric(matrix, len(load)), matrix)
        result = self._apply(method, matrix, load, 1.0)
        # A second iterative solve costs as much as the first, so only the first matrix gets one.
        if check_rank and (method.getType() == "preonly" or not self._regular):
            sizes = self._row_sizes(matrix)
            generic = np.random.default_rng(self._comm.rank).uniform(0, 2, len(load))
            self._apply(method, matrix, sizes * generic, sizes)
            self._regular = True
        return result

    def newton(
        self,
        matrix: Any,
        start: Array,
        residual: Callable[[Array], Array],
        jacobian: Callable[[Array], None],
        size: float,
    ) -> Array:
        """The root of `residual`, by SNES. `jacobian` fills `matrix`, and `size` is that of an unconverged residual."""
        if self._snes is None:
            method = self._method(False, matrix)
            self._snes = PETSc.SNES().create(self._comm)
            self._snes.setOptionsPrefix(self._prefix)
            self._snes.setKSP(method)
        snes, (x, r) = self._snes, matrix.createVecs()

        def evaluate(_: Any, values: Any, result: Any) -> None:
            result.array[:] = residual(values.array_r)

        snes.setFunction(evaluate, r)
        snes.setJacobian(lambda _, values, *__: jacobian(values.array_r), matrix)
        snes.setTolerances(rtol=_NEWTON, atol=0 if "snes_rtol" in self._options else _NEWTON * size)
        snes.setFromOptions()
        x.array[:] = start
        try:
            snes.solve(None, x)
            reason, root = snes.getConvergedReason(), x.array_r.copy()
        except PETSc.Error as error:
            if (reason := snes.getConvergedReason()) >= 0:
                raise InputError(f"PETSc's SNES failed: do petsc_options suit it? {error}") from None
        finally:
            x.destroy(), r.destroy()
        if reason <= 0:
            name = next((name for name, code in vars(PETSc.SNES.ConvergedReason).items() if code == reason), reason)
            raise ConvergenceError(
                f"Newton's method failed after {self.iterations} iterations (PETSc's reason: {name}): "
                "start from a better guess in u, or see whether these parameters admit a solution"
            )
        return root

    @property
    def iterations(self) -> int:
        """How many iterations `newton` last took."""
        return int(self._snes.getIterationNumber())

    def destroy(self) -> None:
        """Free the factors now: the garbage collector would do so at another time on each rank."""
        while self._methods:
            self._methods.popitem()[1].destroy()

    def norm(self, values: Array) -> float:
        """The Euclidean norm over all ranks."""
        return float(np.sqrt(self._comm.allreduce(np.vdot(values, values))))

    def _apply(self, method: Any, matrix: Any, load: Array, scales: Array | float) -> Array:
        """Solve, and judge the residual with each row divided by its scale."""
        x, b = matrix.createVecs()
        result, residual, converged = np.zeros(load.shape), load, True
        try:
            for _ in range(_REFINEMENTS):
                for index in np.ndindex(load.shape[1:]):
                    b.array[:] = residual[:, *index]
                    method.solve(b, x)
                    result[:, *index] += x.array_r
                    converged &= method.getConvergedReason() > 0
                if not converged:
                    break
                residual = load - multiply(matrix, result)
                if self.norm(residual / scales) <= _RESIDUAL * self.norm(load / scales):
                    return result
        finally:
            x.destroy(), b.destroy()
        raise InputError(
            f"the linear solver failed (PETSc's reason: {method.getConvergedReason()}): the problem is singular "
            "(is a Dirichlet condition missing, or the level of a pressure left open?), its data are not finite, "
            "or petsc_options do not suit it"
        )

    def _row_sizes(self, matrix: Any) -> Array:
        starts, _, values = matrix.getValuesCSR()
        sizes = np.add.reduceat(np.append(np.abs(values), 0), starts[:-1])
        return np.where(sizes > 0, sizes, 1.0)

    def _is_symmetric(self, matrix: Any, count: int) -> bool:
        probes = np.random.default_rng(self._comm.rank).standard_normal((count, 2))
        images = multiply(matrix, probes)
        products = dot(self._comm, probes, images)
        return bool(abs(products[0, 1] - products[1, 0]) <= 1e-12 * self.norm(images))

    def _method(self, symmetric: bool, matrix: Any) -> Any:
        if symmetric not in self._methods:
            method = self._methods[symmetric] = PETSc.KSP().create(self._comm)
            method.setType("preonly")
            method.getPC().setType("cholesky" if symmetric else "lu")
            method.setOptionsPrefix(self._prefix)
            table = PETSc.Options(self._prefix)
            for name, value in self._options.items():
                table[name] = value
            method.setFromOptions()
            if "pc_factor_mat_solver_type" not in self._options:
                method.getPC().setFactorSolverType("mumps")
            method.setOperators(matrix)
            if (pc := method.getPC()).getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
                pc.setFactorSetUpSolverType()
                pc.getFactorMatrix().setMumpsIcntl(_MUMPS_WORKSPACE, _PER_CENT)
        self._methods[symmetric].setOperators(matrix)
        return self._methods[symmetric]
