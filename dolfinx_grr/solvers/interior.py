"""The constrained statements, put to PDIPM."""

import numpy as np
from scipy import linalg, sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.cholesky import Cholesky, solve
from dolfinx_grr.solvers.pdipm import Problem, run_pdipm
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Options, Solution
from dolfinx_grr.solvers.tube import Tube
from dolfinx_grr.spaces.basis import Matrix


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
    problem = Problem(
        lambda a: _scaled(energy(a), scale),
        lambda a: metrics.matrix(a) / scale,
        _pattern(energy, metrics.quadratic.metric),
        lambda a: rows @ a + offset,
        lambda a: rows,
        equal=not tube.radius,
    )
    solution = run_pdipm(energy.comm, problem, near, tube.task.options) if len(offset) else near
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

    problem = Problem(
        lambda a: _scaled(penalty(a), scale),
        hessian,
        _pattern(barrier, _pattern(penalty.energy, penalty._coupled_metric(near.a))),
        lambda a: np.array([1 - barrier(a)[0] / bound]),
        lambda a: -barrier(a)[1][None] / bound,
    )
    return run_pdipm(barrier.comm, problem, near, options)


def _scaled(pair: tuple[float, Array], scale: float) -> tuple[float, Array]:
    return pair[0] / scale, pair[1] / scale


def _independent(rows: Matrix) -> Array:
    """Equations that repeat others would make the KKT matrix singular."""
    triangle, order = linalg.qr(rows.T.toarray(), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(pivots > 1e-11 * pivots[0])])


def _pattern(energy: Energy, known: Matrix) -> Matrix:
    """Positive wherever `known` or a metric of the energy can have an entry, however many cells wake up."""
    if not (sparse.issparse(known) and sparse.issparse(energy.space.h2)):
        return np.ones(known.shape)
    pattern = abs(known) + abs(energy.space.h2)
    for domain, table in energy.tables.items():
        dofs = domain.u.function_space.dofmap.list
        starts = np.arange(len(dofs) + 1) * dofs.shape[1]
        cells = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), len(domain.points)))
        touched = sparse.kron(cells, np.ones((1, domain.dim)), format="csr") @ abs(table.matrix)
        pattern = pattern + energy.add_up(touched.T @ touched)
    return pattern
