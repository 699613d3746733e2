"""The harmonic and the elastic extension of a boundary motion, by linear elements.

Stiffening divides each cell's stiffness by its volume, as flow solvers do, so that small cells move almost rigidly.
"""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

# The direct solver is the faster one up to so many unknowns, by dimension; multigrid above.
DIRECT = {2: 30_000, 3: 2_000}


class Extension:
    """On a mesh as it lies at each call. The harmonic extension factors one scalar matrix for all components."""

    def __init__(self, mesh, boundary_nodes, elastic, stiffened):
        dim = mesh.geometry.dim
        V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)) if elastic else ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if elastic:  # Poisson's ratio is 0.3.
            form = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + 1.5 * ufl.div(u) * ufl.div(v)
        else:
            form = ufl.inner(ufl.grad(u), ufl.grad(v))
        self.form = fem.form((form / abs(ufl.JacobianDeterminant(mesh)) if stiffened else form) * ufl.dx)
        self.x, self.elastic = mesh.geometry.x[:, :dim], elastic
        self.node = np.empty(len(self.x), np.int32)
        self.node[V.dofmap.list] = mesh.geometry.dofmaps[0]
        held = np.flatnonzero(np.isin(self.node, boundary_nodes))
        self.held = (dim * held[:, None] + np.arange(dim) if elastic else held).ravel().astype(PETSc.IntType)

    def move(self, shifts):
        """Move the mesh in place. `shifts` has a row for each node, which is zero but on the boundary."""
        node, held, dim = self.node, self.held, self.x.shape[1]
        matrix = petsc.assemble_matrix(self.form)
        matrix.assemble()
        # The solutions start as the boundary data; their images lift that data onto the right-hand sides.
        columns = shifts[node].reshape(1, -1) if self.elastic else shifts[node].T.copy()
        solutions, loads = [matrix.createVecRight() for _ in columns], [matrix.createVecLeft() for _ in columns]
        for column, solution, load in zip(columns, solutions, loads, strict=True):
            solution.array[:] = -column
            matrix.mult(solution, load)
            load.array[held] = 0
        matrix.zeroRowsColumns(held)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        direct = matrix.size[0] <= DIRECT[dim]
        if self.elastic and not direct:
            coordinates = PETSc.Vec().createWithArray(self.x[node].ravel(), bsize=dim)
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        solver = linear_solver(matrix, direct)
        for column, solution, load in zip(columns, solutions, loads, strict=True):
            solver.solve(load, solution)
            solution.array[held] = 0
            column += solution.array_r
        self.x[node] += columns.reshape(-1, dim) if self.elastic else columns.T


def linear_solver(matrix, direct):
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setErrorIfNotConverged(True)
    solver.setType("preonly" if direct else "cg")
    solver.pc.setType("cholesky" if direct else "gamg")
    if direct:
        solver.pc.setFactorSolverType("mumps")
    solver.setTolerances(rtol=1e-6)
    return solver
