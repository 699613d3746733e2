import runpy
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


def run(name, folder, monkeypatch, comm):
    monkeypatch.chdir(folder)
    numbers = runpy.run_path(str(DEMOS / f"demo_{name}.py"))["main"](["--quick"])
    assert comm.rank > 0 or (folder / "output" / f"{name}.png").stat().st_size > 10_000
    return numbers


def test_an_ellipse_becomes_the_disc(folder, monkeypatch, comm):
    numbers = run("design_disc", folder, monkeypatch, comm)
    assert numbers["history"][0] == pytest.approx(0.8, abs=1e-3) and 0.995 < numbers["history"][-1] < 1
    assert numbers["least_quality"] > 0.3 and abs(numbers["area_error"]) < 1e-12


@pytest.mark.serial
def test_the_full_solver_confirms_the_lower_drag(folder, monkeypatch, comm):
    pytest.importorskip("gmsh")
    numbers = run("design_drag", folder, monkeypatch, comm)
    assert numbers["gain"] > 0.03 and abs(numbers["gain_error"]) < 0.01 and abs(numbers["area_error"]) < 1e-6
