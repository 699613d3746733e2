import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.serial
DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(folder, monkeypatch):
    pytest.importorskip("gmsh")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(DEMOS / "paper")

    def quickly(script, picture):
        numbers = runpy.run_path(str(DEMOS / script))["main"](["--quick"])
        assert (folder / "output" / picture).stat().st_size > 10_000
        return numbers

    return quickly


def test_the_whole_chain_on_two_holes(run):
    numbers = run("demo_pmor_laplace.py", "pmor_laplace.png")
    assert numbers["h1_errors"][-1] < min(2e-2, numbers["h1_errors"][0] / 3)
    assert numbers["heat_error"] < 5e-3


def test_the_whole_chain_in_3d(run):
    numbers = run("demo_pmor_3d.py", "pmor_3d.png")
    assert numbers["heat_error"] < 1e-2 and numbers["residual"] < 5e-3


def test_a_cooled_plate_with_a_biot_number(run):
    numbers = run("demo_pmor_cooling.py", "pmor_cooling.png")
    assert (numbers["errors"] < numbers["estimates"]).all() and numbers["errors"].max() < 1e-2
    assert numbers["solves"] < 12


def test_navier_stokes_past_an_obstacle(run):
    numbers = run("demo_pmor_flow.py", "pmor_flow.png")
    assert numbers["drag_error"] < 1e-2 and numbers["velocity_error"] < 2e-2


def test_an_unsteady_problem(run):
    assert run("demo_pmor_heating.py", "pmor_heating.png")["error"] < 5e-3


def test_the_papers_reduction(run):
    numbers = run("paper/demo_reduction.py", "reduction_energy.png")
    errors = {name: row["error"][0] for name, row in numbers["rows"].items()}
    assert np.max(list(numbers["modes"].values())) <= 22 and errors["Tikhonov, the paper's modes"] < 1.5e-4
    assert errors["reduced CPD"] < errors["full CPD"]
    assert numbers["rows"]["reduced CPD, rounds"]["distance"][0] < 5e-4
