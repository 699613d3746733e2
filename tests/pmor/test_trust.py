"""What must not go wrong in silence."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from morphs import SQUARE
from pmor.cases import APPROACHES, Poisson, distance, family, unit_mesh, wavy
from pmor.equations import Plate, cooled_plate, samples, side

from dolfinx_grr import pmor
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.register import register
from dolfinx_grr.spaces.correction import Correction, Interpolant
from dolfinx_grr.spaces.spline import SplineSpace
from dolfinx_grr.validity.reference import Reference

BENT = wavy([0.4, -0.3])


def error_of(problem, model, reduced, full):
    """The relative H¹ error on the reference mesh, by the plate's own matrix."""
    matrix, miss = problem.assemble(lambda x: x, {"k": 0})[0], model.reconstruct(reduced)
    miss.x.array[:] -= full.u.x.array
    return np.sqrt(np.divide(*((matrix * f.x.petsc_vec).dot(f.x.petsc_vec) for f in (miss, full.u))))


def dented(x, centre, depth, radius):
    return x - [0, depth] * np.clip(1 - np.sum((x - centre) ** 2, axis=1, keepdims=True) / radius**2, 0, None) ** 2


def test_data_that_change_reach_the_full_solver_and_stop_the_reduced_one():
    plate = Plate(6)
    values, top = fem.Function(plate.V), side(plate.mesh, 1, 1)
    bcs = [fem.dirichletbc(plate.level, fem.locate_dofs_topological(plate.V, 1, plate.bottom), plate.V)]
    bcs.append(fem.dirichletbc(values, fem.locate_dofs_topological(plate.V, 1, top)))
    problem = plate.problem(bcs, names=["biot"])
    model, before = pmor.reduce(problem, family(4, 0)), problem.solve(BENT)
    changes = {
        "Function 'conductivity'": plate.conductivity.x.array,
        "Constant of the Dirichlet data": plate.level.value,
        "Function of the Dirichlet data": values.x.array,
        "Constant of the problem": plate.k.value,
    }
    for message, array in changes.items():
        array[...] += 1
        assert distance(problem.solve(BENT).u, before.u) > 1e-2
        with pytest.raises(InputError, match=f"{message}.* has changed"):
            model.solve(BENT)
        array[...] -= 1
    assert model.solve(BENT).outputs == pytest.approx(before.outputs, rel=1e-2)


def test_a_dirichletbc_may_hold_a_parameter():
    plate = Plate(6)
    problem = plate.problem(
        [fem.dirichletbc(plate.level, fem.locate_dofs_topological(plate.V, 1, plate.bottom), plate.V)]
    )
    model = pmor.reduce(problem, *samples(12, 0, level=(-2, 2)))
    full, reduced = (solver.solve(BENT, parameters={"level": -1}) for solver in (problem, model))
    assert full.outputs["probe"] < 0
    assert reduced.outputs == pytest.approx(full.outputs, rel=5e-3)


def test_a_singular_problem_is_refused_even_with_a_load_that_it_can_bear():
    plate = Plate(12)
    problem = pmor.Problem(plate.a, ufl.TestFunction(plate.V).dx(0) * ufl.dx, parameters={"biot": plate.biot})
    problem.solve(BENT, {"biot": 1e-4})
    with pytest.raises(InputError, match="singular"):
        problem.solve(BENT, {"biot": 0})


def test_forms_that_are_partly_pulled_back_get_a_warning():
    case = Poisson(unit_mesh(2, 4), APPROACHES[1])
    g, u, v = case.pullback, ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        case.problem(outputs={"side": case.side, "by hand": v * g.J * ufl.dx(degree=1)})
    for L in (v * ufl.dx, ufl.CellDiameter(case.mesh) * v * ufl.dx):
        with pytest.warns(UserWarning, match="^L is only partly pulled back"):
            pmor.Problem(case.a, L, pullback=g)
    with pytest.warns(UserWarning, match="^a is only partly pulled back"):
        pmor.Problem(ufl.inner(ufl.grad(u), g.grad(v)) * g.dx, case.L, pullback=g)


@pytest.mark.parametrize(
    ("map", "parameters", "message"),
    [
        (BENT, {"biot": 6}, "biot = 6 was trained from"),
        (BENT, {"k": 1}, "k = 1 was trained from 0 to 0"),
        (wavy([2, 1.5]), {}, "times as far out"),
        (lambda x: dented(BENT(x), BENT(np.array([[0.6, 1]])), 0.02, 0.2), {}, "by a strain of"),
    ],
)
def test_what_is_outside_the_training_set_is_named_and_not_understated(map, parameters, message):
    problem, model = cooled_plate()
    with pytest.warns(UserWarning, match=message):
        reduced = model.solve(map, parameters=parameters)
    full = problem.solve(map, parameters)
    assert reduced.outside and reduced.checked == (not parameters)
    assert reduced.indicator > error_of(problem, model, reduced, full) / 3
    assert all(reduced.errors[name] > abs(reduced.outputs[name] - value) for name, value in full.outputs.items())


@pytest.mark.filterwarnings("ignore:outside the reduced model")
def test_the_indicator_rises_at_the_resonances_of_helmholtz():
    plate = Plate()
    plate.biot.value = 0
    problem = plate.problem([(plate.bottom, 0)], names=["k"])
    model, found = pmor.reduce(problem, *samples(30, 0, k=(1, 5))), []
    for map, parameters in zip(*samples(25, 1, k=(1, 8)), strict=True):
        reduced = model.solve(map, parameters=parameters)
        found.append((error_of(problem, model, reduced, problem.solve(map, parameters)), reduced.indicator))
    errors, indicators = np.transpose(found)
    assert errors.max() > 100 * errors.min()
    assert (indicators > errors / 3).all() and np.median(indicators / errors) < 5


def test_a_fold_that_the_sample_misses_is_found():
    problem = Plate(36).problem()
    model, space = pmor.reduce(problem, family(8, 0)), SplineSpace(Box((0, 0), (1, 1)), 2)
    inner = np.stack(np.meshgrid(*[np.arange(1, 36) / 36] * 2), axis=2).reshape(-1, 2)
    gaps = np.linalg.norm(inner[:, None] - model.points, axis=2).min(axis=1)
    nodes = inner[gaps > 1.9 / 36][::8]
    # A Map whose correction throws a few nodes over their neighbours, and moves no others.
    correction = Correction(Interpolant(nodes, 0.01), np.tile([0.04, 0.01], (len(nodes), 1)))
    folded = Map(space.basis, space.expand(np.zeros(space.size)), correction=correction)
    assert not model.solve(folded, check=False).checked
    trusted = Map(folded.basis, folded.coefficients, correction=correction)
    Reference.of(problem.function_space.mesh).passed.add(trusted)
    attempts = [
        lambda: model.solve(folded),
        lambda: model.solve(trusted),
        lambda: model.solve(trusted),  # This one goes through the tables that maps of one family share.
        lambda: model.solve(folded.__call__, check=True),
        lambda: model.solve(lambda x: [1, 3] * folded(x)),
    ]
    for attempt in attempts:
        with pytest.raises(InputError, match="folds .* cells of the mesh"):
            attempt()


def test_a_map_is_checked_on_the_whole_mesh_once_unless_that_was_done_before(folder):
    plate = Plate(6)
    registered = register(plate.mesh, BENT(SQUARE), source=SQUARE).map
    model = pmor.reduce(plate.problem(), [registered, *family(3, 0)])
    registered.save(folder / "map.npz")
    loaded = Map.load(folder / "map.npz")
    assert [model.solve(map).checked for map in (registered, loaded, loaded)] == [False, True, False]


def test_a_map_that_closes_a_narrow_gap_is_found(comm):
    square = unit_mesh(2, 12)
    centres = meshes.compute_midpoints(square, 2, np.arange(square.topology.index_map(2).size_local, dtype=np.int32))
    kept = np.flatnonzero((abs(centres[:, 0] - 13 / 24) > 1 / 24) | (centres[:, 1] < 0.25)).astype(np.int32)
    mesh = meshes.create_submesh(square, 2, kept)[0]
    V, space = fem.functionspace(mesh, ("Lagrange", 1)), SplineSpace(Box((0, 0), (1, 1)), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = pmor.Problem(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, [(side(mesh, 1, 0), 0)])
    lip = np.array([[0.5, 1.0]])

    def pushed(by):
        correction = Correction(Interpolant(lip, 0.02), np.array([[by, -0.02]]))
        return Map(space.basis, space.expand(np.zeros(space.size)), correction=correction)

    model = pmor.reduce(problem, [pushed(by) for by in (-0.06, -0.02, 0.03, 0.08)])
    with pytest.raises(InputError, match="cross itself"):
        model.solve(pushed(0.09))
    # A Map that is trusted, as those of a shape model are, is still checked across the gaps.
    Reference.of(mesh).passed.update(trusted := [pushed(0.05), pushed(0.09)])
    assert not model.solve(trusted[0]).checked
    with pytest.raises(InputError, match="cross itself"):
        model.solve(trusted[1])
