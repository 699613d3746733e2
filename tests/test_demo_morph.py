"""The first demo, as `make demo` runs it but on a coarser mesh."""

import runpy
from pathlib import Path


def test_it_ends_with_a_mesh_a_report_and_a_picture(folder, monkeypatch, capsys, comm):
    monkeypatch.chdir(folder)
    figures = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_morph.py"))["main"](["--quick"])
    assert figures["residual"] < 2e-4 and figures["quality"] > 0.4
    assert (folder / "output" / "morph.png").stat().st_size > 10_000 and (folder / "output" / "morphed.msh").exists()
    assert ("valid, 0 cells inverted" in capsys.readouterr().out) == (comm.rank == 0)
