import functools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from pmor.cases import APPROACHES, Norms, Poisson, distance, exact, family, unit_mesh, wavy

from dolfinx_grr import pmor
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.registration.map import Map
from dolfinx_grr.spaces.correction import Correction, Interpolant
from dolfinx_grr.spaces.spline import SplineSpace

pytestmark = pytest.mark.filterwarnings("ignore:outside the reduced model")
TRAINING, UNSEEN = family(20, 0), family(12, 1)
FORMAT_1 = Path(__file__).parents[1] / "data" / "pmor_model_format_1.npz"


@functools.cache
def trained(approach=APPROACHES[0], dim=2, degree=1, n=24, lopsided=False):
    case = Poisson(unit_mesh(dim, n, lopsided=lopsided), approach, degree)
    problem = case.problem(outputs={"side": case.side} if (dim, degree) == (2, 1) else None)
    return case, problem, pmor.reduce(problem, TRAINING)


def errors_and_indicators(case, problem, model, maps, modes=None):
    norms, found = Norms(case), []
    for map in maps:
        full, reduced = problem.solve(map), model.solve(map, modes)
        with problem.applied(map):
            found.append((norms.relative(model.reconstruct(reduced), full.u), reduced.indicator))
    return np.transpose(found)


@pytest.mark.parametrize(
    "setting",
    [(APPROACHES[0],), (APPROACHES[1],), (APPROACHES[0], 2, 2, 12, True), (APPROACHES[1], 3, 1, 6, True)],
    ids=["deformed", "pulled back", "quadratic", "3D"],
)
def test_unseen_shapes_are_solved_on_a_part_of_the_mesh(setting):
    case, problem, model = trained(*setting)
    errors, indicators = errors_and_indicators(case, problem, model, UNSEEN[:6])
    assert errors.max() < 1e-3
    assert 1 / 4 < model.expected_error / errors.mean() < 4
    assert (np.abs(np.log(indicators / errors)) < np.log(4)).all()
    assert model.cells < 0.7 * case.mesh.topology.index_map(case.mesh.topology.dim).size_global
    assert model.solve(UNSEEN[0]).outputs == pytest.approx(problem.solve(UNSEEN[0]).outputs, rel=1e-4)


def test_the_online_work_does_not_grow_with_the_mesh():
    counts = []

    def counting(points):
        counts.append(len(points))
        return UNSEEN[0](points)

    for n in (40, 128):
        pmor.reduce(Poisson(unit_mesh(2, n)).problem(), TRAINING[:8]).solve(counting)
    assert len(counts) == 2
    assert counts[1] < 1.5 * counts[0] < 41**2 / 2


def test_the_indicator_follows_the_error_within_the_family_and_outside():
    case, problem, model = trained()
    strangers = [lambda x, a=a: UNSEEN[0](x) + a * np.sin(5 * x[:, ::-1] + 3 * x) for a in (0.003, 0.01, 0.03)]
    inside, outside = (errors_and_indicators(case, problem, model, maps) for maps in (UNSEEN, strangers))
    truncated = [errors_and_indicators(case, problem, model, UNSEEN[:3], modes) for modes in (2, 4)]
    errors, indicators = np.hstack([inside, outside, *truncated])
    assert np.corrcoef(np.log(errors), np.log(indicators))[0, 1] > 0.9
    assert (np.abs(np.log(indicators / errors)) < np.log(5)).all()
    assert 3 * inside[1].max() < outside[1, 0] < outside[1, 1] < outside[1, 2]


def test_a_tighter_tolerance_takes_more_modes_and_errs_less():
    case, problem, model = trained()
    loose = pmor.reduce(problem, iter(TRAINING), tolerance=3e-3)
    coarse, fine = (errors_and_indicators(case, problem, m, UNSEEN[:4])[0].mean() for m in (loose, model))
    assert loose.modes < model.modes
    assert 5 * fine < coarse < 1e-2
    assert pmor.reduce(problem, TRAINING[:6], modes=3).modes == 3


def test_a_family_of_one_shape_is_reproduced_and_another_shape_is_flagged():
    case = Poisson(unit_mesh(2, 12))
    problem = case.problem([(case.held, 0)])
    model = pmor.reduce(problem, [UNSEEN[0]] * 2)
    errors, indicators = errors_and_indicators(case, problem, model, UNSEEN[:2])
    assert model.modes == 1
    assert errors[0] < 3e-4
    assert indicators[0] < 3e-4
    assert indicators[1] > errors[1] / 4 > 1e-3


def test_spline_maps_give_what_any_function_gives_even_outside_their_box():
    model, rng = trained()[2], np.random.default_rng(0)
    for space in (SplineSpace(Box((0, 0), (1, 1)), 3), SplineSpace(Box((0.2, 0.1), (0.9, 0.8)), 3)):
        interpolant = Interpolant(rng.uniform(size=(20, 2)), 0.1)
        for corrected in (False, False, True, True):
            correction = Correction(interpolant, 1e-4 * rng.standard_normal((20, 2))) if corrected else None
            map = Map(space.basis, space.expand(0.005 * rng.standard_normal(space.size)), correction=correction)
            fast, slow = model.solve(map), model.solve(map.__call__)
            np.testing.assert_allclose(fast.coefficients, slow.coefficients, atol=1e-11)


def test_a_vector_problem_with_drift_materials_and_curved_quadrilaterals(comm):
    mesh = unit_mesh(2, 10, cell_type=meshes.CellType.quadrilateral)
    stiffness = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    stiffness.interpolate(lambda x: 1 + 4 * (x[1] > 0.5))
    g, V = pmor.Pullback(mesh), fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    halves = meshes.meshtags(mesh, 2, cells, (meshes.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32))
    strain = ufl.sym(g.grad(u))
    a = (stiffness * ufl.inner(strain, g.grad(v)) + g.div(u) * g.div(v) + ufl.dot(g.grad(u)[:, 0], v)) * g.dx
    L = -v[1] * g.dx(1, subdomain_data=halves)
    left, right = (meshes.locate_entities_boundary(mesh, 1, lambda x, s=s: np.isclose(x[0], s)) for s in (0, 1))
    pulled = fem.dirichletbc(0.1, fem.locate_dofs_topological(V.sub(0), 1, right), V.sub(0))
    problem = pmor.Problem(a, L, [(left, lambda x: 0.1 * x[1::-1]), pulled], pullback=g)
    model = pmor.reduce(problem, TRAINING)
    for map in UNSEEN[:3]:
        assert distance(model.reconstruct(model.solve(map)), problem.solve(map).u) < 1e-3
    with pytest.raises(InputError, match="singular"):
        pmor.Problem(a, L, pullback=g).solve(UNSEEN[0])


@pytest.mark.parametrize("setting", [(APPROACHES[1], 2, 1, 24), (APPROACHES[0], 2, 2, 12, True)])
def test_a_saved_model_loads_under_any_partition(comm, folder, setting):
    approach, _, degree, n = setting[:4]
    _, problem, model = trained(*setting) if degree == 2 else trained(approach)
    model.save(folder / "model.npz")
    expected = model.solve(UNSEEN[0])
    for ranks in (comm, MPI.COMM_SELF):
        case = Poisson(unit_mesh(2, n, ranks), approach, degree)
        twin = case.problem(outputs=dict.fromkeys(expected.outputs, case.side))
        loaded = pmor.ReducedModel.load(folder / "model.npz", twin)
        found = loaded.solve(UNSEEN[0])
        np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-10)
        assert found.indicator == pytest.approx(expected.indicator, rel=1e-6)
        assert distance(loaded.reconstruct(found), twin.solve(UNSEEN[0]).u) < 1e-3


def test_a_file_of_format_1_still_opens():
    case = Poisson(unit_mesh(2, 8))
    problem = case.problem(outputs={"side": case.side})
    model = pmor.ReducedModel.load(FORMAT_1, problem)
    reduced, full = model.solve(wavy([0.3, -0.2])), problem.solve(wavy([0.3, -0.2]))
    assert distance(model.reconstruct(reduced), full.u) < 1e-3
    assert reduced.outputs == pytest.approx(full.outputs, rel=1e-3)


def test_a_file_refuses_another_mesh_or_problem(comm, folder):
    def load(case, bcs=None, output="side", path=FORMAT_1):
        return pmor.ReducedModel.load(path, case.problem(bcs, outputs={output: case.side}))

    case, hotter = Poisson(unit_mesh(2, 8)), Poisson(unit_mesh(2, 8))
    hotter.source.value = 3.0001
    if comm.rank == 0:
        (folder / "cut.npz").write_bytes(FORMAT_1.read_bytes()[:-200])
    attempts = {
        "another mesh": lambda: load(Poisson(unit_mesh(2, 8, diagonal=meshes.DiagonalType.left))),
        "This is map-then-discretize": lambda: load(Poisson(case.mesh, APPROACHES[1])),
        r"outputs \['flux'\]": lambda: load(case, output="flux"),
        "differs in L": lambda: load(hotter),
        "differs in the Dirichlet data": lambda: load(case, [(case.held, lambda x: 2 * exact(x))]),
        "differs in the Dirichlet boundary": lambda: load(case, []),
        "damaged": lambda: load(case, path=folder / "cut.npz"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_bad_input_is_refused():
    case, problem, model = trained()
    attempts = {
        "at least two maps": lambda: pmor.reduce(problem, TRAINING[:1]),
        "tolerance must lie": lambda: pmor.reduce(problem, TRAINING, tolerance=0),
        "and 1, not None": lambda: pmor.reduce(problem, TRAINING, tolerance=None),
        "number of modes": lambda: pmor.reduce(problem, TRAINING, modes=0),
        "training map 1 .* folds": lambda: pmor.reduce(problem, [TRAINING[0], lambda x: x[:, ::-1]]),
        "folds .* that the reduced model looks at": lambda: model.solve(lambda x: x + 0.3 * np.sin(8 * x)),
        "modes, not 99": lambda: model.solve(UNSEEN[0], 99),
        "what this model's solve returned": lambda: model.reconstruct(np.zeros(3)),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()
    case.source.value = 4
    with pytest.raises(InputError, match="Constant .* has changed"):
        model.solve(UNSEEN[0])
    case.source.value = 3
