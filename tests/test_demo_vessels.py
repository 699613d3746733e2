"""The demo of open scans, on a coarse mesh."""

import runpy
from pathlib import Path


def test_a_model_of_open_scans_puts_the_outlet_into_its_rim(folder, monkeypatch):
    monkeypatch.chdir(folder)
    figures = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_vessels.py"))["main"](["--quick"])
    assert figures["failures"] == 0 and figures["residual"] < 0.1 and figures["off_plane"] < 0.1
    assert (folder / "output" / "vessels.png").stat().st_size > 10_000
