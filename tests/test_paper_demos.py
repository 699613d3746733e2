"""The paper's experiments: the demos in their quick mode, and the headline figures at full size."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import dolfinx_grr as grr

serial = pytest.mark.serial


@pytest.fixture
def demo(folder, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "demos" / "paper")
    monkeypatch.chdir(folder)
    return lambda name: importlib.import_module(f"demo_{name}")


def pictures(comm):
    comm.barrier()
    return sum(path.read_bytes().startswith(b"\x89PNG") for path in Path("output").iterdir())


@serial
def test_three_points(demo, comm):
    figures = demo("three_points").main(["--quick"])
    h2, jacobian, cells = (figures["sweeps"][name]["δ = 1e-06"][1] for name in ("H2", "exp-jac", "exp-mesh"))
    assert not h2["valid"] and h2["J_min"] < 0
    assert jacobian["J_min"] > 0.08 and jacobian["certified"]
    assert cells["valid"] and cells["q_min"] > jacobian["q_min"]
    assert figures["spaces"]["potential"][0.7]["q_min"] < figures["spaces"]["full"][0.7]["q_min"]
    assert figures["elastic"]["linear elasticity"]["J_min"] < figures["elastic"]["neo-Hookean"]["J_min"]
    assert all(row["miss"] <= 1e-6 for row in (h2, jacobian, cells, *figures["degrees"].values()))
    assert pictures(comm) == 5


@serial
@pytest.mark.parametrize(("name", "t", "least", "most"), [("H2", 0.7, 0.011, 0.014), ("exp-jac", 1, 0.08, 0.1)])
def test_three_points_at_degree_24(demo, name, t, least, most):
    d = demo("three_points")
    space = grr.PolynomialSpace(d.BOX, 24, "slip")
    problem = grr.RegistrationProblem(
        grr.examples.mesh("square").mesh, d.X, space, d.OBJECTIVES[name], grr.Morozov(1e-6)
    )
    row = d.measure(name, problem, d.X, (1 - t) * d.X + t * d.Y)[1]
    assert least < row["J_min"] < most and row["miss"] <= 1e-6


def test_turning_square(demo, comm):
    figures = demo("turning_square").main(["--quick"])
    for row in figures["both"][120], figures["exp-mesh"][40], figures["exp-jac"][40]:
        assert row["valid"] and row["certified"] and row["miss"] <= 1e-6
    assert pictures(comm) == 2


@serial
def test_two_holes(demo, comm):
    tables = demo("two_holes").main(["--quick"])
    # The mean errors of the paper's tables. For Morozov it is the bound, which no member may break.
    papers = {
        "Tikhonov": (9.53e-5, 8.1e-5),
        "Morozov": np.sqrt(2) * np.array([1e-3, 1e-4]),
        "Inverted": (3.37e-4, 7.9e-5),
    }
    for statement, errors in papers.items():
        rows = [row for name, row in tables["sorted"].items() if name.startswith(statement)]
        assert all(row["error"][1] <= error and row["q_min"][1] > 0.1 for row, error in zip(rows, errors, strict=True))
    assert tables["sorted"]["Tikhonov, ξ = 1e-5"]["iterations"][0] <= 10
    for name, row in tables["unsorted, with rounds"].items():
        assert row["error"][0] < 6.93e-3
        assert row["distance"][0] < tables["unsorted, CPD alone"][name]["distance"][0] / 3
    assert pictures(comm) == 1
