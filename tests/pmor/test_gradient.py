import functools

import numpy as np
import pytest
from pmor.cases import family, wavy
from pmor.equations import Heat, broken_cube, cooled_plate, samples

from dolfinx_grr import pmor

AT, TOWARDS = np.array([0.3, -0.2]), np.array([1.0, 0.7])


@functools.cache
def heated():
    heat = Heat(8, lopsided=True)
    heat.time.value, heat.dt.value = 0.5, 1
    problem = heat.steady()
    return problem, pmor.reduce(problem, *samples(16, 0, power=(1, 4)))


@functools.cache
def broken():
    return broken_cube(), pmor.reduce(broken_cube(), family(14, 0))


CASES = [
    *((cooled_plate, output, {"biot": 1.2, "level": 0.6}) for output in ("load", "square", "probe")),
    (heated, "square", {"power": 2.0}),
    (broken, "jumps", {}),
]
NAMES = ["linear form", "scalar form", "point", "nonlinear, pulled back", "interior facets and cell sizes"]


def slope(comm, gradient, parameters):
    """The change along the family, with every parameter growing at its own size."""
    motion = wavy(AT + TOWARDS)(gradient.points) - wavy(AT)(gradient.points)
    return comm.allreduce(np.sum(gradient * motion)) + sum(gradient.parameters[k] * v for k, v in parameters.items())


@pytest.mark.parametrize("reduced", [False, True], ids=["full", "reduced"])
@pytest.mark.parametrize(("make", "output", "parameters"), CASES, ids=NAMES)
def test_taylor_remainders_are_of_second_order(comm, make, output, parameters, reduced):
    solver, remainders = make()[reduced], []
    gradient = solver.gradient(wavy(AT), output, parameters)
    for h in (1e-2, 1e-3):
        moved = solver.solve(wavy(AT + h * TOWARDS), parameters={k: (1 + h) * v for k, v in parameters.items()})
        remainders.append(moved.outputs[output] - gradient.value - h * slope(comm, gradient, parameters))
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(("make", "output", "parameters"), CASES, ids=NAMES)
def test_the_reduced_gradient_is_the_full_one_along_the_family(comm, make, output, parameters):
    full, reduced = (slope(comm, solver.gradient(wavy(AT), output, parameters), parameters) for solver in make())
    assert reduced == pytest.approx(full, rel=1e-2)


def test_the_full_gradient_holds_for_a_rough_motion(comm):
    problem = cooled_plate()[0]
    gradient = problem.gradient(wavy(AT), "square")
    ahead, behind = (
        problem.solve(lambda x, h=h: wavy(AT)(x) + h * np.sin(40 * x + 70 * x[:, ::-1])) for h in (1e-6, -1e-6)
    )
    motion = np.sin(40 * gradient.points + 70 * gradient.points[:, ::-1])
    expected = (ahead.outputs["square"] - behind.outputs["square"]) / 2e-6
    assert comm.allreduce(np.sum(gradient * motion)) == pytest.approx(expected, rel=1e-6)
    assert type(2 * gradient) is np.ndarray


def test_ranks_take_sampled_gradients_by_themselves(comm):
    model = cooled_plate()[1]
    expected = slope(comm, model.gradient(wavy(AT), "load"), {})
    for _ in range(1 + comm.rank):
        sampled = model.sampled_gradient(wavy(AT), "load")
    np.testing.assert_array_equal(sampled.points, model.points)
    assert np.sum(sampled * (wavy(AT + TOWARDS)(model.points) - wavy(AT)(model.points))) == pytest.approx(expected)
