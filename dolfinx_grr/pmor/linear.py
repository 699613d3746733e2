"""Sparse systems with prescribed unknowns, on arrays of owned values."""

import math
import zlib
from collections.abc import Mapping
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


def assemble_vector(form: fem.Form) -> Array:
    """The owned entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


def multiply(matrix: Any, columns: Array) -> Array:
    """A PETSc matrix times owned values, of shape (n,) or (n, k). Collective."""
    width = math.prod(columns.shape[1:])
    if width == 0:
        return columns.copy()
    dense = PETSc.Mat().createDense((matrix.getSizes()[1], (PETSc.DECIDE, width)), comm=matrix.comm)
    dense.getDenseArray()[:] = columns.reshape(len(columns), width)
    dense.assemble()
    product = matrix.matMult(dense)
    result = product.getDenseArray().reshape(columns.shape).copy(order="F")
    product.destroy(), dense.destroy()
    return result


def dot(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """leftᵀ right, summed over the ranks. Collective."""
    return reduce_all(comm, np.asarray(left.T @ right))


def constrain(matrix: Any, load: Array, dofs: Array, values: Array) -> Array:
    """Make the rows and columns of `dofs` those of the identity, in place, and return the load to go with it."""
    known = np.zeros(load.shape)
    known[dofs] = values
    load = load - multiply(matrix, known)
    load[dofs] = values
    matrix.zeroRowsColumns((dofs + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
    return load


class Solver:
    """MUMPS, by Cholesky where it can, unless `options` say otherwise. It orders the unknowns only once."""

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None) -> None:
        self._comm, self._options = comm, dict(options or {})
        self._methods: dict[bool, Any] = {}

    def solve(self, matrix: Any, load: Array) -> Array:
        """The solution for each column of `load`, shape (n,) or (n, k). Collective."""
        symmetric = self._is_symmetric(matrix, len(load))
        if symmetric not in self._methods:
            self._methods[symmetric] = self._create(symmetric)
        method = self._methods[symmetric]
        method.setOperators(matrix)
        x, b = matrix.createVecs()
        result, converged = np.empty(load.shape), True
        for index in np.ndindex(load.shape[1:]):
            b.array[:] = load[:, *index]
            method.solve(b, x)
            result[:, *index] = x.array_r
            converged &= method.getConvergedReason() > 0
        x.destroy(), b.destroy()
        if not converged or not self._norm(multiply(matrix, result) - load) <= _RESIDUAL * self._norm(load):
            raise InputError(
                f"the linear solver failed (PETSc's reason: {method.getConvergedReason()}): the problem is singular "
                "(is a Dirichlet condition missing?), its data are not finite, or petsc_options do not suit it"
            )
        return result

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(np.vdot(values, values))))

    def _is_symmetric(self, matrix: Any, count: int) -> bool:
        probes = np.random.default_rng(self._comm.rank).standard_normal((count, 2))
        images = multiply(matrix, probes)
        products = dot(self._comm, probes, images)
        return bool(abs(products[0, 1] - products[1, 0]) <= 1e-12 * self._norm(images))

    def _create(self, symmetric: bool) -> Any:
        method = PETSc.KSP().create(self._comm)
        method.setType("preonly")
        method.getPC().setType("cholesky" if symmetric else "lu")
        # MUMPS reads its own options at the first solve, so they stay in PETSc's table, under a prefix of their own.
        method.setOptionsPrefix(f"grr_pmor_{zlib.crc32(repr(sorted(self._options.items())).encode())}_")
        table = PETSc.Options(method.getOptionsPrefix())
        for name, value in self._options.items():
            table[name] = value
        method.setFromOptions()
        if "pc_factor_mat_solver_type" not in self._options:
            method.getPC().setFactorSolverType("mumps")
        return method
