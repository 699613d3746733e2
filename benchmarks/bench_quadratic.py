"""Our solver for the quadratic programs of Morozov against PIQP, a kept library (`pip install piqp`).

    python benchmarks/bench_quadratic.py [--quick]

Each program minimizes H² with every miss within δ, to a duality gap of a millionth of the value. `seconds` is the
mean CPU time for a further shape, and `ratio` holds it against ours. `new Hessian` is that ratio with the set-up
included, as in an SQP step at an active barrier. PIQP gets the program in units of δ and of the value, in each form
that suits it. The last form condenses it onto the misses, and needs independent rows.
"""

import sys
import time

import numpy as np
import piqp
from scipy import sparse
from tables import markdown

import dolfinx_grr as grr
from dolfinx_grr.examples import bent_ellipsoid, two_hole_parameters, two_hole_points
from dolfinx_grr.parallel import one_blas_thread
from dolfinx_grr.solvers.cholesky import Cholesky, solve
from dolfinx_grr.solvers.quadratic import QuadraticProgram

GAP = 1e-6


def cases(quick):
    """A name, a space, the source points, some targets and δ."""
    rng, plate, cube = np.random.default_rng(0), grr.Box((-2, -2), (2, 2)), grr.Box((-2,) * 3, (2,) * 3)
    targets = [two_hole_points(two_hole_parameters(rng)) for _ in range(2 if quick else 5)]
    yield "plate, splines", grr.SplineSpace(plate, boundary="slip"), two_hole_points(), targets, 1e-4
    yield "plate, Q19", grr.PolynomialSpace(plate, 19, "slip"), two_hole_points(), targets, 1e-4
    for count in () if quick else (300, 2000):
        x = rng.normal(size=(count, 3))
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        yield f"ball, {count} points", grr.SplineSpace(cube, boundary="slip"), x, [bent_ellipsoid(x)], 1e-3


def dense(matrix):
    return np.asfortranarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def ours(hessian, table, delta, value):
    program, zero = QuadraticProgram(hessian, table, split=True), np.zeros(hessian.shape[0])
    return lambda wanted: program.solve(zero, -wanted, delta, 0 * wanted, GAP * value).d


def configured(solver):
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = GAP
    return solver


def whole(hessian, table, delta, value, kind=None):
    """The program as it stands: for the dense solver, or for the sparse one with this `kind` of KKT solver."""
    solver, convert = (piqp.DenseSolver(), dense) if kind is None else (piqp.SparseSolver(), sparse.csc_matrix)
    if kind is not None:
        solver.settings.kkt_solver = kind
    ones = np.ones(table.matrix.shape[0])
    configured(solver).setup(
        convert(hessian / value), np.zeros(hessian.shape[0]), G=convert(table.matrix / delta), h_l=-ones, h_u=ones
    )

    def run(wanted):
        solver.update(h_l=wanted / delta - 1, h_u=wanted / delta + 1)
        solver.solve()
        return solver.result.x.copy()

    return run


def condensed(hessian, table, delta, value):
    """Minimize ½ uᵀ (E H⁻¹ Eᵀ)⁻¹ u over the displacements u = wanted + δ x of the points, with |x| ≤ 1."""
    responses = solve(Cholesky(hessian), dense(table.matrix.T))
    factor, ones = Cholesky(table.matrix @ responses), np.ones(table.matrix.shape[0])
    stiffness, solver = solve(factor, np.diag(ones)), configured(piqp.DenseSolver())
    solver.setup(dense(stiffness * delta**2 / value), 0 * ones, x_l=-ones, x_u=ones)

    def run(wanted):
        solver.update(c=stiffness @ wanted * delta / value)
        solver.solve()
        return responses @ solve(factor, wanted + delta * solver.result.x)

    return run


def methods(space, table):
    yield "ours", ours
    if sparse.issparse(space.h2):
        yield "PIQP, sparse", lambda *program: whole(*program, piqp.KKTSolver.sparse_ldlt)
        yield "PIQP, sparse, rows eliminated", lambda *program: whole(*program, piqp.KKTSolver.sparse_ldlt_cond)
    if space.box.dim == 2:
        yield "PIQP, dense", whole
    if table.matrix.shape[0] < space.size:
        yield "PIQP, condensed", condensed


def run(quick):
    """Yield a row for each case and method. `value` and `miss` are the worst, against ours and against δ."""
    for case, space, source, targets, delta in cases(quick):
        hessian, table, wanted = space.h2, space.tabulate(source), [(y - source).ravel() for y in targets]
        typical = ours(hessian, table, delta, 1.0)(wanted[0])
        reference = None
        for method, prepare in methods(space, table):
            began = time.process_time()
            minimize = prepare(hessian, table, delta, typical @ hessian @ typical / 2)
            set_up, began = time.process_time() - began, time.process_time()
            steps = [minimize(displacement) for displacement in wanted]
            seconds, values = (time.process_time() - began) / len(steps), np.array([d @ hessian @ d for d in steps])
            reference = reference or (seconds, values, set_up + seconds)
            yield {
                "case": case,
                "method": method,
                "seconds": seconds,
                "ratio": seconds / reference[0],
                "new Hessian": (set_up + seconds) / reference[2],
                "value": float((values / reference[1]).max()),
                "miss": max(np.abs(table.matrix @ d - r).max() for d, r in zip(steps, wanted, strict=True)) / delta,
            }


if __name__ == "__main__":
    with one_blas_thread():
        print(markdown(list(run("--quick" in sys.argv))))
