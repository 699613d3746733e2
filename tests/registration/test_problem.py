"""RegistrationProblem: continuation, unsorted targets, large and tiny meshes, and bad input."""

from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import pytest
from landmarks import least_jacobian, splines, three_points, unit_box, unit_mesh

import dolfinx_grr as grr
from dolfinx_grr import examples
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.partition import partitioner
from dolfinx_grr.registration import problem as module
from dolfinx_grr.registration.sample import CellSample

serial = pytest.mark.serial
X, Y = three_points(0.5)


@pytest.fixture(scope="module")
def holed():
    """The square with a hole, and points on the hole."""
    along, across = np.arange(4) / 20 - 0.1, np.full(4, 0.1)
    sides = np.vstack([np.c_[along, -across], np.c_[across, along]])
    return examples.mesh("square_with_hole").mesh, 0.5 + np.vstack([sides, -sides])


@serial
def test_a_half_turn_finds_its_own_way(holed):
    (mesh, x), statement = holed, grr.Tikhonov(1e-8)
    problem = grr.RegistrationProblem(mesh, x, grr.SplineSpace(unit_box(), 16, boundary="fixed"), None, statement)
    report = problem.solve(1 - x, matched=True).report
    assert report.valid and report.residual < 1.5e-3


@serial
def test_continuation_takes_over_when_a_direct_solve_fails():
    """The three points cross the square."""
    y = np.array([[0.87, 0.58], [0.07, 0.7], [0.56, 0.81]])
    problem = grr.RegistrationProblem(unit_mesh(), X, splines(), None, grr.Morozov(1e-4))
    with pytest.raises(grr.RegistrationError, match="inverted"):
        problem.solve(y, matched=True, steps=1)
    assert np.abs(problem.solve(y, matched=True).map(X) - y).max() <= 1e-4


@pytest.mark.parametrize("statement", [grr.Tikhonov(), grr.Morozov(1e-5)], ids=repr)
def test_steps_and_warm_starts_lead_to_the_same_map(statement):
    x, y = three_points(0.85)
    problem = grr.RegistrationProblem(unit_mesh(), x, splines(), None, statement)
    direct = problem.solve(y, matched=True)
    stepped, warm = problem.solve(y, matched=True, steps=4), problem.solve(y, matched=True, start=direct.map)
    assert warm.report.iterations < direct.report.iterations / 2
    for result in stepped, warm:
        assert result.map.coefficients == pytest.approx(direct.map.coefficients, abs=1e-3)


def test_a_failure_carries_the_map_and_leaves_the_mesh_alone():
    mesh, (x, y) = unit_mesh(), three_points(1)
    before = mesh.geometry.x.copy()
    problem = grr.RegistrationProblem(mesh, x, splines(), grr.H2(), grr.Morozov(1e-6))
    with pytest.raises(grr.RegistrationError, match="inverted") as folded:
        problem.solve(y, matched=True)
    assert folded.value.report.inverted > 0 > least_jacobian(folded.value.map)
    with pytest.raises(grr.RegistrationError, match="tolerance") as loose:
        problem.solve(Y, matched=True, tolerance=1e-8)
    assert loose.value.report.valid and (mesh.geometry.x == before).all()


def test_a_valid_mesh_is_not_a_certified_map(comm):
    x, y = three_points(1)
    problem = grr.RegistrationProblem(dolfinx.mesh.create_unit_square(comm, 1, 1), x, splines(), grr.H2())
    assert not problem.solve(y, matched=True).report.certified
    with pytest.raises(grr.RegistrationError, match="not certified"):
        problem.solve(y, matched=True, certify=True)


def test_rounds_remove_the_error_of_cpd():
    rng, mesh, x = np.random.default_rng(0), examples.mesh("two_holes", 0.2).mesh, examples.two_hole_points()
    parameters, space = examples.two_hole_parameters(rng), grr.SplineSpace(grr.Box((-2, -2), (2, 2)), boundary="slip")
    cloud = rng.permutation(examples.two_hole_points(parameters))[:160]
    curves = Locator(examples.two_hole_points(parameters, 40_000))
    plain, refined = (
        curves.closest(grr.RegistrationProblem(mesh, x, space, matching=matching).solve(cloud).map(x)).distance.max()
        for matching in (grr.CPD(rounds=0), None)
    )
    assert refined < 1e-3 < plain < 2e-2


@serial
def test_the_inner_interfaces_of_a_target_are_left_out(holed):
    """As `read_shape` gives them for a mesh of two zones."""
    (mesh, x), corners = holed, 0.5 + 0.11 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [0, -0.5], [0, 0.5]])
    facets = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [4, 5]])
    problem = grr.RegistrationProblem(mesh, x, splines(), grr.H2())
    plain, zoned = grr.Shape(corners[:4], facets[:4]), grr.Shape(corners, facets, inner=np.arange(5) == 4)
    assert np.array_equal(problem.solve(zoned).map(x), problem.solve(plain).map(x))


def test_a_rank_that_has_cells_but_monitors_none():
    sample = CellSample.draw(unit_mesh(), 10, 20, by_measure=True)
    empty = replace(sample, **{name: getattr(sample, name)[:0] for name in ("pool", "shares", "chances", "tickets")})
    assert len(empty.distortion(np.asarray)) == 0 and not empty.domain().shares.any()


def test_a_start_that_differs_between_the_ranks_is_refused(comm):
    if comm.size == 1:
        pytest.skip("needs two ranks")
    problem = grr.RegistrationProblem(unit_mesh(), X, splines(), grr.H2())
    start = problem.solve(Y, matched=True).map
    with pytest.raises(grr.InputError, match="the start differs"):
        problem.solve(Y, matched=True, start=start if comm.rank == 0 else None)


def test_the_barrier_of_a_large_mesh_is_sampled_and_still_holds(comm):
    mesh, (x, y) = dolfinx.mesh.create_unit_square(comm, 125, 125), three_points(0.85)
    problem = grr.RegistrationProblem(mesh, x, splines(), None, grr.Morozov(1e-4))
    ((_, barrier),) = problem._energy.integrals
    assert comm.allreduce(len(barrier.domain.cells)) < 1.1 * module._BARRIER_CELLS < 2 * 125**2
    result = problem.solve(y, matched=True)
    assert problem._reference.distortion(result.map).max(initial=1) < 20
    assert np.abs(result.map(x) - y).max() <= 1e-4


@pytest.mark.parametrize(
    "statement", [grr.Tikhonov(), grr.Morozov(1e-4), grr.Morozov(1e-4, method="pdipm"), grr.Inverted()], ids=repr
)
def test_a_rank_without_cells(comm, statement):
    """One triangle, and a box mesh of one cell."""
    mine, element = comm.rank == 0, basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    cells, nodes = np.array([[0, 1, 2]])[: int(mine)], np.array([[0.2, 0.2], [0.8, 0.2], [0.4, 0.8]])[: 3 * mine]
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, nodes, partitioner(comm))
    space = grr.SplineSpace(unit_box(), 1, 2)
    objective = grr.H2() + grr.ExpMesh(2) + grr.ExpJacobian(0.2)
    result = grr.RegistrationProblem(mesh, X, space, objective, statement).solve(Y, matched=True)
    assert result.report.residual < 2e-4 and not result.report.notes
    assert all((other == result.map(X)).all() for other in comm.allgather(result.map(X)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": X + 1}, "outside the box"),
        ({"source": X * np.nan}, "NaN"),
        ({"source": X[:0]}, "empty"),
        ({"source": three_points(0, 3)[0]}, "3D"),
        ({"space": splines(3)}, "3D"),
        ({"space": unit_box()}, "space"),
        ({"objective": grr.H2}, "objective"),
        ({"statement": "Morozov"}, "statement"),
        ({"statement": 0}, "statement"),
        ({"matching": "cpd"}, "matching"),
        ({"petsc_options": "-tao_monitor"}, "dictionary"),
    ],
)
def test_bad_parts_are_refused(change, message):
    with pytest.raises(grr.InputError, match=message):
        grr.RegistrationProblem(**{"mesh": unit_mesh(), "source": X, "space": splines(), **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": Y[:2]}, "3 points"),
        ({"target": Y * np.inf}, "infinite"),
        ({"steps": 0}, "steps"),
        ({"tolerance": -1}, "tolerance"),
        ({"start": X}, "start"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    problem = grr.RegistrationProblem(unit_mesh(), X, splines(), grr.H2())
    with pytest.raises(grr.InputError, match=message):
        problem.solve(**{"target": Y, "matched": True, **change})


@serial
@pytest.mark.parametrize("parameters", [{"beta": 0}, {"lam": -1}, {"w": 1}, {"w": "0"}, {"rounds": 1.5}])
def test_bad_matching_is_refused(parameters):
    with pytest.raises(grr.InputError, match=next(iter(parameters))):
        grr.CPD(**parameters)
