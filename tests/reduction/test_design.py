"""A model as a space of designs, and the proof that spares the check of most cells."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from morphs import SQUARE, facets, turn
from pmor.cases import unit_mesh
from registration.test_walls import Square, sector
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_grr as grr
from dolfinx_grr import pmor
from dolfinx_grr.reduction import proof
from dolfinx_grr.reduction.proof import CellProof
from dolfinx_grr.validity.cells import Cells

T = np.linspace(0, 1, 70)


@pytest.fixture(scope="module")
def arch(comm):
    """A sector with curved fixed walls, whose modes have a correction; and its Poisson problem, full and reduced."""
    square = Square(comm, sector, lopsided=True)
    heights = [(0.1, 0), (-0.05, 0.05), (0.03, -0.06), (0, 0.08)]
    targets = [sector(np.c_[T, 1 + np.sin(np.pi * T) ** 2 * (p + q * np.cos(np.pi * T))]) for p, q in heights]
    model, V = grr.train(square.mesh, targets, moving=square.top), fem.functionspace(square.mesh, ("Lagrange", 1))
    u, v = TrialFunction(V), TestFunction(V)
    problem = pmor.Problem(inner(grad(u), grad(v)) * dx, v * dx, [(square.top, 0.0)], outputs={"heat": v * dx})
    return model, targets, problem, pmor.reduce(problem, model.sample(20))


def test_coefficients_and_maps_go_both_ways(arch):
    model, targets, *_ = arch
    result, x = model.register(targets[1]), sector(np.c_[T, T])
    np.testing.assert_array_equal(model.map(model.coefficients_of(result))(x), result.map(x))
    np.testing.assert_allclose(model.map(model.coefficients[1])(x), result.map(x), atol=2e-3)
    with pytest.raises(grr.RegistrationError, match="folds the mesh"):
        model.map(-40 * model.coefficients[0])
    for bad in (model.coefficients[0, 1:], np.nan * model.coefficients[0], "a"):
        with pytest.raises(grr.InputError, match="finite numbers"):
            model.map(bad)
    with pytest.raises(grr.InputError, match="not a map of this model"):
        model.coefficients_of(grr.Map(result.map.basis, result.map.coefficients))


@pytest.mark.parametrize("reduced", [False, True], ids=["full", "reduced"])
def test_taylor_remainders_are_of_second_order(arch, reduced):
    model, solver = arch[0], arch[2 + reduced]
    a, direction = model.coefficients.mean(axis=0), model.coefficients[0] - model.coefficients[3]
    value, gradient = model.value_and_gradient(model.map(a), solver, "heat")
    remainders = [
        solver.solve(model.map(a + h * direction)).outputs["heat"] - value - h * gradient @ direction
        for h in (1e-2, 1e-3)
    ]
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


def test_a_reduced_solve_finds_the_folds_of_unchecked_maps_by_the_proof(arch):
    model, reduced = arch[0], arch[3]
    assert not reduced.solve(model.map(model.coefficients.mean(axis=0), check=False)).checked
    maps = [model.map(-size * model.coefficients[0], check=False) for size in np.geomspace(1, 40, 12)]
    inverts = [model._attached.reference.judge(map_).inverted > 0 for map_ in maps]
    assert [reduced._guard._inverts_unproven_cell(map_) for map_ in maps] == inverts
    assert any(inverts) and not all(inverts)


def test_samples_have_the_moments_of_the_family(arch, comm):
    model = arch[0]
    drawn = np.array([model.coefficients_of(map_) for map_ in model.sample(300, seed=1)])
    spread = model.coefficients.std(axis=0, ddof=1)
    assert (np.abs(drawn.mean(axis=0) - model.coefficients.mean(axis=0)) < 0.2 * spread).all()
    np.testing.assert_allclose(drawn.std(axis=0), spread, rtol=0.15)
    np.testing.assert_array_equal(drawn, comm.bcast(drawn))


@pytest.mark.serial
def test_the_jacobian_follows_the_pose(comm):
    model = grr.train(create_unit_square(comm, 5, 5), [SQUARE * (s, 1) for s in (1.1, 1.3, 1.5)])
    fitted = model.register(3 * (SQUARE * (1.2, 1)) @ turn(20) + 1).map
    a, step = model.coefficients_of(fitted), model.coefficients[2] - model.coefficients[0]
    here, there = (model.map(b)(SQUARE) for b in (a, a + step))
    affine = np.linalg.lstsq(np.c_[here, np.ones(len(here))], fitted(SQUARE))[0]
    np.testing.assert_allclose(model.jacobian(fitted, SQUARE) @ step, (there - here) @ affine[:2], atol=1e-12)


def bulging_cube(comm):
    mesh, (x, y) = unit_mesh(3, 7, comm, lopsided=True), (each.ravel() for each in np.meshgrid(T[::3], T[::3]))
    source, top = np.c_[x, y, 0 * x + 1], facets(mesh, lambda x: x[2] > 0.999)
    bulges = [np.outer(np.sin(np.pi * x) * np.sin(np.pi * y), shift) for shift in ([0, 0, 0.2], [0.1, 0, -0.15])]
    return grr.train(mesh, [source + bulge for bulge in bulges], moving=top, source=source, tolerance=5e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_proof_gives_the_verdict_of_the_whole_check(family, comm, dim):
    model = family.model if dim == 2 else bulging_cube(comm)
    reference, modes, rng = model._attached.reference, model._attached.modes, np.random.default_rng(0)
    clusters, shares, valid = CellProof(reference, modes, model.coefficients), [], []
    assert CellProof.suited(reference, modes)
    for size in np.geomspace(0.3, 20, 25):
        a = rng.dirichlet(np.ones(len(model.coefficients))) @ model.coefficients * size
        doubtful = clusters.doubtful(a, modes.map(a))
        quick, whole = reference.judge_among(modes.map(a), doubtful), reference.judge(modes.map(a))
        assert (quick.valid, quick.inverted, quick.cell) == (whole.valid, whole.inverted, whole.cell)
        assert quick.quality == pytest.approx(whole.quality, abs=1e-12)
        inverted = np.flatnonzero(np.isinf(reference.distortion(modes.map(a))))
        assert np.isin(inverted, doubtful).all() and np.isin(inverted, clusters.unproven(a)).all()
        shares.append(comm.allreduce(len(doubtful)) / reference.count)
        valid.append(whole.valid)
    assert any(valid) and not all(valid) and min(shares) < (0.5 if dim == 2 else 1)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_the_bound_of_the_quality_holds_and_is_nearly_met(comm, dim):
    rng, count, element = np.random.default_rng(0), 20_000, Cells.of(unit_mesh(dim, 1, comm)).element
    corners = rng.normal(size=(count, dim + 1, dim))
    F = np.eye(dim) + 0.4 * rng.normal(size=(count, dim, dim))
    change, delta = rng.normal(size=F.shape), rng.uniform(0, 0.2, count) ** 3
    true = F + change * (delta / np.linalg.norm(change, axis=(1, 2)))[:, None, None]
    cells = Cells(np.arange(count * (dim + 1)).reshape(count, -1), element)
    quality = cells.quality((corners @ true.mT).reshape(-1, dim)) * (np.linalg.det(true) > 0)
    bound = proof._Bounds.of(np.moveaxis(F, 0, 2), delta).least_quality(*[proof._shapes(corners)] * 2)
    assert (bound <= quality + 1e-12).all() and (bound > (0.95 if dim == 2 else 0.6) * quality).any()
