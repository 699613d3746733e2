"""The demos of a single morph, on coarser meshes."""

import runpy
from pathlib import Path


def test_it_ends_with_a_mesh_a_report_and_a_picture(folder, monkeypatch, capsys, comm):
    monkeypatch.chdir(folder)
    figures = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_morph.py"))["main"](["--quick"])
    assert figures["residual"] < 2e-4 and figures["quality"] > 0.4
    assert (folder / "output" / "morph.png").stat().st_size > 10_000 and (folder / "output" / "morphed.msh").exists()
    assert ("valid, 0 cells inverted" in capsys.readouterr().out) == (comm.rank == 0)


def test_the_airfoil_keeps_its_boundary_layer(folder, monkeypatch, comm):
    monkeypatch.chdir(folder)
    figures = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_airfoil.py"))["main"](["--quick"])
    assert (
        figures["residual"] < 1e-4 and figures["turn"] < 10 and 0.5 < figures["height"][0] < figures["height"][1] < 1.5
    )
    comm.barrier()
    assert (folder / "output" / "airfoil.png").stat().st_size > 10_000
