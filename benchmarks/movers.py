"""Ways to move a mesh with its boundary.

Each takes a `Case` and an error to aim for, which only the RBF heeds. It does what is not to be timed, and returns the
work, which moves the mesh in place and may return figures of its own. The peers run on one rank.
"""

from functools import partial

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.interpolate import RBFInterpolator

import dolfinx_grr as grr

MOST_CENTRES = 2000
# The direct solver is the faster one up to so many unknowns, by dimension; multigrid above.
DIRECT = {2: 20_000, 3: 2_000}


def ours(case, error=0.0):
    return lambda: grr.register(case.mesh, case.target, moving=case.facets, source=case.source).map.deform(case.mesh)


def ours_unsorted(case, error=0.0):
    cloud = case.shape.cloud(2000)
    return lambda: grr.register(case.mesh, cloud, moving=case.facets).map.deform(case.mesh)


def thin_plate(centres, shifts):
    """SciPy's interpolant, with its input centred and scaled."""
    middle, size = centres.mean(axis=0), np.ptp(centres, axis=0).max()
    interpolant = RBFInterpolator((centres - middle) / size, shifts, kernel="thin_plate_spline")
    return lambda x: interpolant((x - middle) / size)


def fewest_centres(points, shifts, error):
    """Add centres where the miss is largest, a tenth more at a time, until it is within `error` at all points."""
    chosen, gaps = [], np.full(len(points), np.inf)

    def add(index):
        chosen.append(index)
        reach = np.linalg.norm(points - points[index], axis=1)
        near = reach < gaps[index]
        np.minimum(gaps, reach, out=gaps)
        return near

    while len(chosen) < 8:
        add(gaps.argmax())
    while len(chosen) < min(MOST_CENTRES, len(points)):
        misses = np.linalg.norm(thin_plate(points[chosen], shifts[chosen])(points) - shifts, axis=1) * (gaps > 0)
        if misses.max() <= error:
            break
        for _ in range(len(chosen) // 10 + 1):
            if misses.max() > error:
                misses[add(misses.argmax())] = 0
    return chosen


def rbf(case, error=0.0):
    """Centres on the moving boundary and on the walls. The search for the fewest is not timed."""
    walls = case.x[case.walls]
    points, shifts = np.r_[case.source, walls], np.r_[case.target - case.source, 0 * walls]
    chosen = fewest_centres(points, shifts, error) if error else np.arange(len(points))

    def work():
        case.x[:] += thin_plate(points[chosen], shifts[chosen])(case.x)
        return {"centres": len(chosen)}

    return work


def rigid_motions(x):
    """The near-null space of elasticity."""
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.ravel(), bsize=x.shape[1]))


def extension(case, error=0.0, elastic=False):
    """Linear elements. The harmonic extension assembles and factors one scalar matrix for all components."""
    shifts = np.zeros_like(case.x)
    shifts[case.moving] = case.shape.image(case.x[case.moving]) - case.x[case.moving]

    def work():
        mesh, dim = case.mesh, case.shape.dim
        V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)) if elastic else ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if elastic:  # Poisson's ratio is 0.3.
            form = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + 1.5 * ufl.div(u) * ufl.div(v)
        else:
            form = ufl.inner(ufl.grad(u), ufl.grad(v))
        node = np.empty(len(shifts), np.int32)
        node[V.dofmap.list] = mesh.geometry.dofmaps[0]
        held = np.flatnonzero(np.isin(node, np.r_[case.moving, case.walls]))
        held = (dim * held[:, None] + np.arange(dim) if elastic else held).ravel().astype(PETSc.IntType)
        matrix = petsc.assemble_matrix(fem.form(form * ufl.dx))
        matrix.assemble()
        # The solutions start as the boundary data; their images lift that data onto the right-hand sides.
        columns = shifts[node].reshape(1, -1) if elastic else shifts[node].T.copy()
        solutions, loads = [matrix.createVecRight() for _ in columns], [matrix.createVecLeft() for _ in columns]
        for column, solution, load in zip(columns, solutions, loads, strict=True):
            solution.array[:] = -column
            matrix.mult(solution, load)
            load.array[held] = 0
        matrix.zeroRowsColumns(held)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        direct = matrix.size[0] <= DIRECT[dim]
        if elastic and not direct:
            matrix.setNearNullSpace(rigid_motions(case.x[node]))
        solver = linear_solver(matrix, direct)
        for column, solution, load in zip(columns, solutions, loads, strict=True):
            solver.solve(load, solution)
            solution.array[held] = 0
            column += solution.array_r
        case.x[node] += columns.reshape(-1, dim) if elastic else columns.T
        return {"solver": "MUMPS" if direct else "CG, GAMG"}

    return work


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


MOVERS = {
    "ours": ours,
    "RBF": rbf,
    "harmonic": extension,
    "elastic": partial(extension, elastic=True),
    "ours, unsorted": ours_unsorted,
}
