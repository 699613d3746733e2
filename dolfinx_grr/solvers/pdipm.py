"""The constrained statements through PDIPM, TAO's primal-dual interior-point method."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg, sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.cholesky import Cholesky, solve
from dolfinx_grr.solvers.descent import Function
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Layout, Options, Solution, apply_options, open_tao
from dolfinx_grr.solvers.tube import Tube
from dolfinx_grr.spaces.basis import Matrix

_DEFAULTS = {
    "tao_type": "pdipm",
    "tao_max_it": 100,
    "tao_gatol": 1e-7,
    "tao_grtol": 0,
    "tao_catol": 1e-7,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Without these two, MUMPS may run out of room, and PDIPM then repeats the failed solve for ever.
    "ksp_error_if_not_converged": True,
    "mat_mumps_icntl_14": 400,
}


@dataclass(frozen=True, eq=False)
class _Problem:
    """Minimize `function` with `constraints` ≥ 0, or = 0 if `equal`. All are scaled to be of size one.

    PDIPM lays out its KKT matrix once, so the Hessian must stay within `pattern`.
    """

    function: Function
    hessian: Callable[[Array], Matrix]
    pattern: Matrix
    constraints: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    equal: bool = False


def pdipm_in_tube(tube: Tube, start: Array) -> Solution:
    """Morozov or interpolation, from a Tikhonov solution: PDIPM has no merit function to lead it there. Collective."""
    energy, table, metrics = tube.task.energy, tube.task.table, tube.metrics
    entry = tube.enter(start)[0]
    a, multipliers = entry.d, entry.multipliers
    reach = tube.radius or 1e-4 * np.abs(tube.wanted).max() or tube.delta
    xi = reach / max(np.abs(multipliers).max(), metrics.spring * reach)
    near = Penalty(energy, xi, Misfit(table, tube.wanted)).minimize(a, None, {})
    scale, rows = abs(energy(near.a)[0]) + 1e6 * tube.noise, sparse.csr_array(table.matrix) / reach
    if tube.radius:
        rows, offset = sparse.vstack([rows, -rows], format="csr"), 1 - np.r_[tube.wanted, -tube.wanted].ravel() / reach
    else:
        independent = _independent(rows)
        rows, offset = rows[independent], -tube.wanted.ravel()[independent] / reach
    problem = _Problem(
        lambda a: _scaled(energy(a), scale),
        lambda a: metrics.matrix(a) / scale,
        _pattern(energy, metrics.quadratic.metric),
        lambda a: rows @ a + offset,
        lambda a: rows,
        equal=not tube.radius,
    )
    solution = _run(energy.comm, problem, near, tube.task.options) if len(offset) else near
    if tube.holds(solution.a):
        return solution
    # Its iterates are feasible only in the limit.
    step = tube.step(metrics.quadratic, solution.a, 0 * a, 0 * multipliers, 1e-9 * scale)
    return Solution(a if step is None else solution.a + step.d, solution.iterations, solution.converged and bool(step))


def pdipm_below_bound(penalty: Penalty, barrier: Energy, bound: float, near: Solution, options: Options) -> Solution:
    """Minimize a penalty with `barrier` ≤ `bound`, from a solution that is `near`. Collective."""
    scale = abs(penalty(near.a)[0]) or 1.0

    def hessian(a: Array) -> Matrix:
        # petsc4py does not expose the multiplier, so it is estimated from stationarity, in the penalty's metric.
        metric, normal = penalty._coupled_metric(a), barrier(a)[1]
        along = solve(Cholesky(metric), normal)
        multiplier = max(-float(penalty(a)[1] @ along), 0) / (float(normal @ along) or 1.0)
        return (metric + multiplier * barrier.metric(a)) / scale

    problem = _Problem(
        lambda a: _scaled(penalty(a), scale),
        hessian,
        _pattern(barrier, _pattern(penalty.energy, penalty._coupled_metric(near.a))),
        lambda a: np.array([1 - barrier(a)[0] / bound]),
        lambda a: -barrier(a)[1][None] / bound,
    )
    return _run(barrier.comm, problem, near, options)


def _scaled(pair: tuple[float, Array], scale: float) -> tuple[float, Array]:
    return pair[0] / scale, pair[1] / scale


def _independent(rows: Matrix) -> Array:
    """Equations that repeat others would make the KKT matrix singular."""
    triangle, order = linalg.qr(rows.T.toarray(), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(pivots > 1e-11 * pivots[0])])


def _pattern(energy: Energy, known: Matrix) -> Matrix:
    """Positive wherever `known` or a metric of the energy can have an entry, however many cells wake up."""
    if not (sparse.issparse(known) and sparse.issparse(energy.space._h2)):
        return np.ones(known.shape)
    pattern = abs(known) + abs(energy.space._h2)
    for domain, table in energy.tables.items():
        dofs = domain.u.function_space.dofmap.list
        starts = np.arange(len(dofs) + 1) * dofs.shape[1]
        cells = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), len(domain.points)))
        touched = sparse.kron(cells, np.ones((1, domain.dim)), format="csr") @ abs(table.matrix)
        pattern = pattern + energy.add_up(touched.T @ touched)
    return pattern


class _Matrix:
    """A distributed PETSc matrix of a fixed pattern, filled from one that every rank holds whole."""

    def __init__(self, rows: Layout, columns: Layout, pattern: Matrix, stack: ExitStack) -> None:
        self._mine = rows.mine
        mine = sparse.csr_array(pattern)[rows.mine]
        mine.sort_indices()
        self._layout = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType)
        self.petsc = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), csr=self._layout, comm=rows.comm)
        stack.callback(self.petsc.destroy)

    def fill(self, matrix: Matrix) -> None:
        starts, columns = self._layout
        matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts)) + self._mine.start
        if len(rows):
            self.petsc.setValuesCSR(starts, columns, np.asarray(matrix[rows, columns]).ravel())
        self.petsc.assemble()


def _run(comm: MPI.Comm, problem: _Problem, near: Solution, options: Options) -> Solution:
    """PDIPM works on x, with a = near + x / √diag H, so that its tolerances mean the same in every space and unit."""
    metric, slopes = problem.hessian(near.a), problem.jacobian(near.a)
    unknowns, rows = Layout(comm, len(near.a) + comm.size), Layout(comm, slopes.shape[0])
    # PDIPM counts one entry too many in a row, and fails if the row is full. So each rank gets an idle unknown.
    idle = np.isin(np.arange(unknowns.size), comm.allgather(unknowns.mine.start))
    spread = sparse.eye_array(unknowns.size, format="csr")[~idle]
    scaling = sparse.diags_array(np.abs(metric.diagonal()) ** -0.5) @ spread

    def point(x: Any) -> Array:
        return near.a + scaling @ unknowns.get(x)

    def scaled(matrix: Matrix) -> Matrix:
        return scaling.T @ matrix @ scaling + sparse.diags_array(1.0 * idle)

    def evaluate(tao: Any, x: Any, gradient: Any) -> float:
        value, slope = problem.function(point(x))
        unknowns.put(gradient, scaling.T @ slope)
        return value

    with open_tao(comm, {**_DEFAULTS, **options}) as (tao, stack):
        fills = 0, 0, PETSc.NINFINITY, PETSc.INFINITY
        x, gradient, lower, upper = (unknowns.create(np.full(unknowns.size, fill)) for fill in fills)
        values = rows.create(np.zeros(rows.size))
        for vector in (x, gradient, lower, upper, values):
            stack.callback(vector.destroy)
        hessian = _Matrix(unknowns, unknowns, scaled(problem.pattern), stack)
        jacobian = _Matrix(rows, unknowns, (slopes if sparse.issparse(slopes) else 1 + abs(slopes)) @ spread, stack)
        hessian.fill(scaled(metric))
        jacobian.fill(slopes @ scaling)
        tao.setSolution(x)
        tao.setVariableBounds((lower, upper))  # It crashes without them.
        tao.setObjectiveGradient(evaluate, gradient)
        tao.setHessian(lambda _, x, *__: hessian.fill(scaled(problem.hessian(point(x)))), hessian.petsc)
        kind = "Equality" if problem.equal else "Inequality"
        getattr(tao, f"set{kind}Constraints")(lambda _, x, out: rows.put(out, problem.constraints(point(x))), values)
        getattr(tao, f"setJacobian{kind}")(
            lambda _, x, *__: jacobian.fill(problem.jacobian(point(x)) @ scaling), jacobian.petsc
        )
        apply_options(tao)
        tao.setUp()
        try:
            tao.solve()
        except PETSc.Error as error:
            if error.__cause__ is not None:  # It came from a callback, not from a singular KKT matrix.
                raise
            return Solution(near.a, near.iterations + tao.getIterationNumber(), False)
        return Solution(point(x), near.iterations + tao.getIterationNumber(), tao.getConvergedReason() > 0)
