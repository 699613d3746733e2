"""The user's own objective and statement, with the matching and the walls of `register`."""

import numpy as np
import pytest
import ufl
from morphs import SQUARE, nodes, turn
from pmor.cases import unit_mesh

import dolfinx_grr as grr

PARAMETERS = [0.2, 0.3, 0.2] * 2
SOURCE, TARGET = grr.examples.two_hole_points(count=30), grr.examples.two_hole_points(PARAMETERS, 30)
CLOUD = np.random.default_rng(0).permutation(grr.examples.two_hole_points(PARAMETERS))


@pytest.fixture(scope="module")
def plate():
    return grr.examples.mesh("two_holes", size=0.2)


def change_of_area(u):
    return (ufl.det(ufl.Identity(2) + ufl.grad(u)) - 1) ** 2 * ufl.dx


def test_the_default_objective_is_the_default_at_any_scale(plate):
    plain, named = (
        grr.register(plate.mesh, CLOUD, moving=plate.facets("holes"), objective=objective).map(SOURCE)
        for objective in (None, 1e3 * grr.default_objective(2))
    )
    assert np.abs(plain - named).max() < 1e-8


@pytest.mark.parametrize("on", ["mesh", "box"])
def test_a_functional_sees_the_true_displacement(comm, on):
    """The mesh is turned, shifted and stretched along a line. Only the term can say what happens across that line."""
    mesh, source = unit_mesh(2, 6, comm, lopsided=True), np.c_[np.linspace(0, 1, 7), np.full(7, 0.5)]
    mesh.geometry.x[:, :2], source = 3 * mesh.geometry.x[:, :2] + 5, 3 * source + 5
    objective = grr.H2() + 1e3 * grr.Functional(change_of_area, on=on)
    map = grr.register(mesh, 1.2 * source @ turn(40), source=source, objective=objective).map
    assert np.linalg.det(map.gradient(3 * SQUARE + 5)) == pytest.approx(1, abs=0.01)


def test_a_built_in_term_on_the_box(plate):
    source = nodes(plate.mesh, plate.facets("holes"))
    centres = np.sign(source[:, :1]) * [1, 0]
    arguments = {"target": centres + 0.6 * (source - centres), "moving": plate.facets("holes"), "source": source}
    inside = np.random.default_rng(0).uniform((0.7, -0.3), (1.3, 0.3), (200, 2))
    plain, guarded = (
        np.linalg.det(grr.register(plate.mesh, **arguments, objective=objective).map.gradient(inside)).min()
        for objective in (grr.H2(), grr.H2() + 100 * grr.ExpJacobian(0.3))
    )
    assert plain < 0.22 and guarded > 0.27


@pytest.mark.parametrize("method", ["auto", pytest.param("pdipm", marks=pytest.mark.serial)])
def test_morozov_uses_its_room_in_the_users_coordinates(method):
    plate = grr.examples.mesh("two_holes", size=0.3)
    plate.mesh.geometry.x[:, :2] = 10 * plate.mesh.geometry.x[:, :2] @ turn(30)
    source, target = (10 * points @ turn(30) for points in (SOURCE, TARGET))
    statement = grr.Morozov(0.05, method=method)
    result = grr.register(plate.mesh, target, moving=plate.facets("holes"), source=source, statement=statement)
    assert 0.049 < np.abs(result.map(source) - target).max() <= 0.05


@pytest.mark.serial
@pytest.mark.parametrize(
    ("statement", "low", "high"),
    [(grr.Interpolation(), 0, 1e-9), (grr.Tikhonov(1e-6), 1e-6, 1e-2), (grr.Inverted(1e-7, 1e3), 1e-8, 1e-3)],
)
def test_the_other_statements(plate, statement, low, high):
    report = grr.register(plate.mesh, TARGET, moving=plate.facets("holes"), source=SOURCE, statement=statement).report
    assert low <= report.residual < high


def test_an_infeasible_statement_says_so(plate):
    source, target = np.r_[SOURCE, SOURCE[:1]], np.r_[TARGET, TARGET[:1] + 0.01]
    with pytest.raises(grr.RegistrationError, match="infeasible"):
        grr.register(plate.mesh, target, moving=plate.facets("holes"), source=source, statement=grr.Morozov(1e-3))


def test_a_problem_gives_the_same_map_after_its_mesh_has_moved(comm):
    mesh, objective = unit_mesh(2, 6, comm), grr.H2() + 1e3 * grr.Functional(change_of_area, on="mesh")
    space = grr.SplineSpace(grr.Box((0, 0), (1, 1)), 6, boundary="slip")
    problem = grr.RegistrationProblem(mesh, [[0.5, 0.5]], space, objective, grr.Tikhonov(1e-4))
    first = problem.solve([[0.7, 0.5]], matched=True).map
    first.deform(mesh)
    moved = mesh.geometry.x.copy()
    assert np.abs(problem.solve([[0.7, 0.5]], matched=True).map(SQUARE) - first(SQUARE)).max() < 1e-12
    assert np.array_equal(mesh.geometry.x, moved)


def test_an_option_that_petsc_did_not_use_gets_a_note(plate):
    options = {"tao_monitr": None}
    report = grr.register(plate.mesh, TARGET, moving=plate.facets("holes"), source=SOURCE, petsc_options=options).report
    assert "tao_monitr" in report.notes[-1]


@pytest.mark.parametrize("part", ["objective", "statement", "start"])
def test_bad_parts(plate, part):
    with pytest.raises(grr.InputError, match=part):
        grr.register(plate.mesh, CLOUD, moving=plate.facets("holes"), **{part: "H2"})
