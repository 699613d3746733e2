from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from pmor.cases import distance, family, unit_mesh, wavy
from pmor.equations import COOLING, Channel, Heat, Plate, broken_cube, cooled_plate, samples

from dolfinx_grr import pmor
from dolfinx_grr.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BENT = wavy([0.4, -0.3])
FORMAT_2 = Path(__file__).parents[1] / "data" / "pmor_model_format_2.npz"


def test_parameters_act_like_their_constants_and_are_restored():
    plate = Plate(6)
    problem = plate.problem()
    given = problem.solve(BENT, parameters={"biot": 3, "level": -1})
    assert (float(plate.biot), float(plate.level)) == (1, 0.5)
    assert distance(problem.solve(BENT).u, given.u) > 0.1
    plate.biot.value, plate.level.value = 3, -1
    assert problem.solve(BENT).outputs == pytest.approx(given.outputs, rel=1e-13)


def test_every_kind_of_output_is_right_where_the_solution_is_known():
    plate = Plate(4, lopsided=True)
    plate.conductivity.x.array[:] = 1e12  # The temperature is then that of the bottom throughout.
    outputs = plate.problem([(plate.bottom, plate.level)]).solve(lambda x: x * [1, 2], {"level": 3}).outputs
    assert outputs == pytest.approx({"load": 6 * (np.e - 1), "square": 18, "probe": 3}, rel=1e-6)


def test_a_reduced_model_follows_shape_and_parameters_within_its_estimates():
    problem, model = cooled_plate()
    for map, parameters in zip(*samples(5, 1, **COOLING), strict=True):
        full, reduced = problem.solve(map, parameters), model.solve(map, parameters=parameters)
        assert distance(model.reconstruct(reduced), full.u) < 2e-3
        for name, value in full.outputs.items():
            assert abs(reduced.outputs[name] - value) < reduced.errors[name] < 5e-3 * abs(value)


def test_poiseuille_flow_is_exact_and_an_open_pressure_level_is_refused():
    channel = Channel(3)
    solution = channel.problem().solve(lambda x: x * [2, 1], {"viscosity": 0.05, "speed": 1.5})
    assert solution.outputs["p"] == pytest.approx(8 * 0.05 * 1.5 * 1.8, rel=1e-9)
    assert not channel.w.x.array.any()
    with pytest.raises(InputError, match="singular"):
        channel.problem(closed=True).solve(lambda x: x)


def test_reduced_navier_stokes_gets_the_pressure_too():
    problem, ranges = Channel().problem(), {"viscosity": (0.05, 0.2)}
    model = pmor.reduce(problem, *samples(14, 0, **ranges), tolerance=1e-3)
    full, reduced = problem.solve(BENT, {"viscosity": 0.1}), model.solve(BENT, parameters={"viscosity": 0.1})
    for field in range(2):
        assert distance(model.reconstruct(reduced).sub(field).collapse(), full.u.sub(field).collapse()) < 2e-2
    # Without a supremizer for each pressure mode, a part of the basis would be unstable.
    for modes in (model.modes // 2, model.modes):
        assert model.solve(BENT, modes).outputs == pytest.approx(full.outputs, rel=5e-2)


def test_time_steps_are_a_loop_of_steady_solves():
    heat = Heat(5, lopsided=True)
    heat.previous.interpolate(lambda x: x[1])
    initial, solution, steady = heat.previous.x.array.copy(), heat.transient(3).solve(BENT), heat.steady()
    np.testing.assert_array_equal(heat.previous.x.array, initial)
    for u, output in zip(solution.trajectory, solution.history["square"], strict=True):
        heat.time.value += 0.05
        step = steady.solve(BENT)
        assert distance(u, step.u) < 1e-8 and output == pytest.approx(step.outputs["square"])
        heat.previous.x.array[:] = step.u.x.array


def test_a_reduced_trajectory_follows_the_full_one_and_loads_on_one_rank(folder):
    heats = [Heat(comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    for heat in heats:
        heat.previous.interpolate(lambda x: 0.3 * np.sin(3 * x[1]))
    problem = heats[0].transient()
    model = pmor.reduce(problem, *samples(10, 0, power=(1, 4)), tolerance=1e-3)
    full, reduced = problem.solve(BENT), model.solve(BENT)
    assert max(distance(model.reconstruct(reduced, k), u) for k, u in enumerate(full.trajectory)) < 5e-3
    np.testing.assert_allclose(reduced.history["square"], full.history["square"], rtol=3e-3)
    model.save(folder / "model.npz")
    loaded = pmor.ReducedModel.load(folder / "model.npz", heats[1].transient()).solve(BENT)
    assert (loaded.outputs, loaded.indicator) == (pytest.approx(reduced.outputs), pytest.approx(reduced.indicator))


def test_a_file_of_format_2_opens_and_knows_its_problem():
    heat = Heat(4)
    problem = heat.transient(3)
    model = pmor.ReducedModel.load(FORMAT_2, problem)
    reduced, full = model.solve(BENT, parameters={"power": 2.5}), problem.solve(BENT, {"power": 2.5})
    assert (
        abs(reduced.outputs["square"] - full.outputs["square"])
        < reduced.errors["square"]
        < 2e-2 * full.outputs["square"]
    )
    with pytest.warns(UserWarning, match="power = 9 was trained from"):
        model.solve(BENT, parameters={"power": 9})
    with pytest.raises(InputError, match="in 3 steps. This is .* in 4 steps"):
        pmor.ReducedModel.load(FORMAT_2, heat.transient(4))
    heat.spread.value = 1.1
    with pytest.raises(InputError, match="differs in F"):
        pmor.ReducedModel.load(FORMAT_2, problem)


def test_a_newton_iteration_that_fails_raises():
    heat = Heat(5)
    heat.spread.value, heat.dt.value = 0, 1e9  # Bratu's problem, which has no solution beyond a critical ignition.
    problem = heat.steady()
    model = pmor.reduce(problem, *samples(6, 0, power=(0, 0.1), ignition=(0.1, 0.3)))
    for solver in (problem, model):
        with pytest.raises(pmor.ConvergenceError, match="Newton's method failed"):
            solver.solve(BENT, parameters={"ignition": 20})
    assert not heat.u.x.array.any() and not heat.g.displacement.x.array.any()
    inside = {"power": 0.05, "ignition": 0.2}
    assert model.solve(BENT, parameters=inside).outputs == pytest.approx(problem.solve(BENT, inside).outputs, rel=1e-2)


def test_interior_facets_are_reduced_too():
    problem = broken_cube()
    model = pmor.reduce(problem, family(14, 0))
    full, reduced = problem.solve(BENT), model.solve(BENT)
    assert distance(model.reconstruct(reduced), full.u) < 2e-3
    assert reduced.outputs == pytest.approx(full.outputs, rel=5e-3)


def test_a_subdomain_may_occur_in_two_integrals():
    plate = Plate()
    cells = np.arange(plate.mesh.topology.index_map(2).size_local, dtype=np.int32)
    right = meshes.compute_midpoints(plate.mesh, 2, cells)[:, 0] > 0.4
    dx = ufl.dx(plate.mesh, subdomain_data=meshes.meshtags(plate.mesh, 2, cells, right.astype(np.int32)))
    v = ufl.TestFunction(plate.V)
    plate.outputs = {"twice": v * dx((0, 1)) + ufl.SpatialCoordinate(plate.mesh)[1] ** 3 * v * dx(1, degree=3)}
    problem = plate.problem()
    reduced = pmor.reduce(problem, family(12, 0)).solve(BENT)
    assert reduced.outputs == pytest.approx(problem.solve(BENT).outputs, rel=3e-4)


def test_greedy_training_meets_its_tolerance_with_few_solves_or_warns():
    problem, (maps, parameters) = Plate(8).problem(), samples(60, 0, biot=(0.1, 5))
    model = pmor.reduce_greedily(problem, maps, parameters, tolerance=1e-2)
    assert 4 < model.samples < 25
    for map, values in list(zip(maps, parameters, strict=True))[::6]:
        assert distance(model.reconstruct(model.solve(map, parameters=values)), problem.solve(map, values).u) < 1e-2
    with pytest.warns(UserWarning, match="after 5 full solves"):
        assert pmor.reduce_greedily(problem, maps[:9], parameters[:9], tolerance=1e-4, max_solves=5).samples == 5


def test_bad_parameters_outputs_and_residuals_are_refused():
    plate, heat, channel = Plate(4), Heat(3), Channel(2)
    problem, w = plate.problem(), fem.Function(plate.V)
    attempts = {
        "no parameter 'boit'": lambda: problem.solve(BENT, {"boit": 1}),
        "real, finite number": lambda: problem.solve(BENT, {"biot": [1, 2]}),
        "must be a fem.Constant": lambda: pmor.Problem(plate.a, plate.L, parameters={"biot": 1.0}),
        "'level' occurs neither": lambda: plate.problem([(plate.bottom, 0)]),
        "list of 2 dicts": lambda: pmor.reduce(problem, family(2, 0), [{"biot": 1}]),
        "pass that as `u`": lambda: pmor.Problem(plate.a, plate.L, outputs={"mean": w * ufl.dx}),
        "outside the mesh": lambda: pmor.Problem(plate.a, plate.L, outputs={"far": pmor.PointValue((2, 0))}),
        "needs a component": lambda: pmor.NonlinearProblem(
            channel.F, channel.w, outputs={"p": pmor.PointValue((0, 0))}
        ),
        "every field": lambda: pmor.NonlinearProblem(channel.F, channel.w, [(channel.walls, 0)]),
        "does not depend on u": lambda: pmor.NonlinearProblem(plate.L, w),
        "no trial function": lambda: pmor.NonlinearProblem(plate.a, w),
        "come with dt": lambda: pmor.TransientProblem(heat.F, heat.u, heat.previous, steps=2, time=heat.time),
        "number of steps": lambda: heat.transient(0),
        "only steady problems": lambda: heat.transient().gradient(BENT, "square"),
        "no output 'heat'": lambda: problem.gradient(BENT, "heat"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_interior_facets_need_ghost_cells(comm):
    V = fem.functionspace(unit_mesh(2, 4, ghost_mode=meshes.GhostMode.none), ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if comm.size == 1:
        pytest.skip("one rank has all cells")
    with pytest.raises(InputError, match="shared_facet"):
        pmor.Problem(u("+") * v("+") * ufl.dS, v * ufl.dx)
