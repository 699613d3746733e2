"""The preconditioner across the ranks: as two halves of a band, and in PETSc."""

import numpy as np
import pytest
from scipy import sparse

import dolfinx_grr as grr
from dolfinx_grr.parallel import share
from dolfinx_grr.solvers.cholesky import solve
from dolfinx_grr.solvers.distributed import Rows, open_inverse
from dolfinx_grr.solvers.halves import Halves
from dolfinx_grr.solvers.penalty import Misfit
from dolfinx_grr.solvers.spline_metric import SplineFactor, SplineMetric
from dolfinx_grr.spaces.table import CombinedTable


@pytest.mark.parametrize("cells", [(30, 7), (3, 8, 4)])
@pytest.mark.parametrize("isotropic", [False, True])
def test_petsc_inverts_the_matrix(comm, cells, isotropic):
    dim, rng = len(cells), np.random.default_rng(0)
    space = grr.SplineSpace(grr.Box((0,) * dim, (1,) * dim), cells, 3, "slip")
    points, roots, a = rng.random((200, dim)), rng.normal(size=(100, dim, dim)), rng.normal(size=space.size)
    differences = sparse.kron(sparse.eye_array(100, 200) - sparse.eye_array(100, 200, k=70), np.eye(dim), format="csr")
    misfit = Misfit(CombinedTable(differences, space.tabulate(points), dim), points[:100], roots @ roots.mT)
    matrix = space.h2 + (space.restrict(misfit.metric(True)) if isotropic else misfit.metric(False))
    metric = SplineMetric(space, isotropic, 1.0)
    metric.add_points(misfit.table, misfit.weights)
    parts = [Rows(system.rows(share(comm, system.unknowns.shape[1])), system.unknowns) for system in metric.systems()]
    with open_inverse(comm, space.size, parts, {}) as inverse:
        assert inverse(matrix @ a) == pytest.approx(a, abs=1e-7)


@pytest.mark.parametrize(("cells", "isotropic"), [((8, 40, 8), True), ((3, 30, 3), False)])
def test_two_ranks_hold_half_of_a_large_factor_each(comm, cells, isotropic):
    rng, space = np.random.default_rng(0), grr.SplineSpace(grr.Box((0, 0, 0), (1, 5, 1)), cells, 3, "slip")
    points, roots = rng.random((900, 3)) * (1, 5, 1), rng.normal(size=(900, 3, 3))
    metric, b = SplineMetric(space, isotropic, 1.0), rng.normal(size=space.size)
    metric.add_points(space.tabulate(points), roots @ roots.mT)
    systems = metric.systems()
    assert isinstance(systems[0].factor(comm), Halves) == (comm.size > 1)
    whole, parted = SplineFactor(space.size, systems), SplineFactor(space.size, systems, comm)
    assert solve(parted, b) == pytest.approx(solve(whole, b), rel=1e-7, abs=1e-7)
    assert np.linalg.norm(parted.forward(b)) == pytest.approx(np.linalg.norm(whole.forward(b)), rel=1e-9)


def test_a_rank_sums_its_share_of_the_bending(comm):
    space = grr.SplineSpace(grr.Box((0, 0, 0), (1, 2, 3)), (2, 3, 4), 3, "slip")
    a = np.random.default_rng(0).normal(size=space.size)
    assert comm.allreduce(space.apply_h2(a, comm)) == pytest.approx(space.h2 @ a, rel=1e-10, abs=1e-10)


def test_petsc_shifts_a_matrix_that_is_not_definite(comm):
    matrix = sparse.csr_array([[1.0, 1.05, 0], [1.05, 1, 0], [0, 0, 1]])
    with open_inverse(comm, 3, [Rows(matrix[share(comm, 3)], np.arange(3)[None])], {}) as inverse:
        assert np.linalg.eigvalsh([inverse(b) for b in np.eye(3)]).min() > 0


@pytest.mark.parametrize(("name", "size"), [("square_with_hole", 0.07), ("ball", 0.4)])
def test_a_registration_is_the_same_with_petsc_as_the_solver(name, size):
    mesh = grr.examples.mesh(name, size=size).mesh
    source = np.random.default_rng(0).uniform(0.1, 0.5, (60, mesh.geometry.dim))
    own, by_petsc = (
        grr.register(mesh, source + 0.1 * np.sin(5 * source[:, ::-1]), source=source, petsc_options=options)
        for options in ({}, {"metric_pc_factor_mat_solver_type": "mumps"})
    )
    assert by_petsc.report.notes == own.report.notes
    assert by_petsc.report.iterations == own.report.iterations > 0
    assert by_petsc.map(0.9 * source) == pytest.approx(own.map(0.9 * source), abs=1e-6)
    with pytest.raises(grr.InputError, match="nowhere"):
        grr.register(mesh, 1.1 * source, source=source, petsc_options={"metric_pc_factor_mat_solver_type": "nowhere"})
