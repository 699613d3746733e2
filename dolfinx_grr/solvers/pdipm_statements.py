"""The constrained statements as nonlinear programs for PDIPM, TAO's primal-dual interior-point method."""

import numpy as np
from scipy import linalg, sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.solvers.box_constraints import BoxConstraints
from dolfinx_grr.solvers.cholesky import factorize, solve
from dolfinx_grr.solvers.pdipm import NonlinearProgram, run_pdipm
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.tao import Minimum, Options
from dolfinx_grr.spaces.basis import Matrix


def pdipm_within_box(constraints: BoxConstraints, start: Array) -> Minimum:
    """Morozov or interpolation, from a Tikhonov solution: PDIPM has no merit function to lead it there. Collective."""
    energy, table, models = constraints.subproblem.energy, constraints.subproblem.table, constraints.models
    entry = constraints.feasible_start(start)[0]
    a, multipliers = entry.d, entry.multipliers
    # The unit of the constraints, and a weight ξ that leaves misses of about that size.
    unit = constraints.radius or 1e-4 * np.abs(constraints.wanted).max() or constraints.delta
    xi = unit / max(np.abs(multipliers).max(), models.spring * unit)
    near = Penalty(energy, xi, Misfit(table, constraints.wanted)).minimize(a, None, {})
    scale, rows = abs(energy(near.a)[0]) + 1e6 * constraints.noise, sparse.csr_array(table.matrix) / unit
    if constraints.radius:
        rows = sparse.vstack([rows, -rows], format="csr")
        offset = 1 - np.r_[constraints.wanted, -constraints.wanted].ravel() / unit
    else:
        independent = _independent(rows)
        rows, offset = rows[independent], -constraints.wanted.ravel()[independent] / unit
    program = NonlinearProgram(
        lambda a: _scaled(energy(a), scale),
        lambda a: models.hessian(a) / scale,
        _pattern(energy, models.quadratic.metric),
        lambda a: rows @ a + offset,
        lambda a: rows,
        equal=not constraints.radius,
    )
    solution = run_pdipm(energy.comm, program, near, constraints.subproblem.options) if len(offset) else near
    if constraints.hold_at(solution.a):
        return solution
    # PDIPM's iterates are feasible only in the limit, so project the last one onto the constraints.
    step = constraints.step(models.quadratic, solution.a, 0 * a, 0 * multipliers, 1e-9 * scale)
    return Minimum(a if step is None else solution.a + step.d, solution.iterations, solution.converged and bool(step))


def pdipm_below_bound(penalty: Penalty, barrier: Energy, bound: float, near: Minimum, options: Options) -> Minimum:
    """Minimize a penalty with `barrier` ≤ `bound`, from a solution that is `near`. Collective."""
    scale = abs(penalty(near.a)[0]) or 1.0
    misfit_metric = penalty.misfit.metric(isotropic=False)

    def penalty_metric(a: Array) -> Matrix:
        return penalty.xi * penalty.energy.metric(a) + misfit_metric

    def hessian(a: Array) -> Matrix:
        # petsc4py does not expose the multiplier, so it is estimated from stationarity, in the penalty's metric.
        metric, normal = penalty_metric(a), barrier(a)[1]
        along = solve(factorize(metric), normal)
        multiplier = max(-float(penalty(a)[1] @ along), 0) / (float(normal @ along) or 1.0)
        return (metric + multiplier * barrier.metric(a)) / scale

    program = NonlinearProgram(
        lambda a: _scaled(penalty(a), scale),
        hessian,
        _pattern(barrier, _pattern(penalty.energy, penalty_metric(near.a))),
        lambda a: np.array([1 - barrier(a)[0] / bound]),
        lambda a: -barrier(a)[1][None] / bound,
    )
    return run_pdipm(barrier.comm, program, near, options)


def _scaled(pair: tuple[float, Array], scale: float) -> tuple[float, Array]:
    return pair[0] / scale, pair[1] / scale


def _independent(rows: Matrix) -> Array:
    """Equations that repeat others would make the KKT matrix singular."""
    triangle, order = linalg.qr(rows.T.toarray(), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(pivots > 1e-11 * pivots[0])])


def _pattern(energy: Energy, known: Matrix) -> Matrix:
    """Positive wherever `known` or a metric of the energy can have an entry, wherever a barrier becomes active."""
    if not (sparse.issparse(known) and sparse.issparse(energy.space.h2)):
        return np.ones(known.shape)
    pattern = abs(known) + abs(energy.space.h2)
    for domain, table in energy.tables.items():
        dofs = domain.cells
        starts = np.arange(len(dofs) + 1) * dofs.shape[1]
        cells = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), len(domain.points)))
        touched = sparse.kron(cells, np.ones((1, domain.dim)), format="csr") @ abs(table.matrix)
        pattern = pattern + energy.add_up(touched.T @ touched)
    return pattern
