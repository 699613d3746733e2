"""`dolfinx-grr morph` with several targets, read back by VTK, and `dolfinx-grr info`."""

import json
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import meshio
import numpy as np
import pytest
from morphs import to_lines
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import dolfinx_grr as grr
from dolfinx_grr.cli import main
from dolfinx_grr.cli.targets import shapes_by_tag
from dolfinx_grr.parallel import on_root

CIRCLES = grr.examples.two_hole_points()
HOLES = [grr.examples.two_hole_points([0.2 + 0.01 * i, 0.2, 0.3] * 2) for i in range(3)]
# Two quadrilaterals under four triangles. Its sides have no tag.
MIXED = """NDIME= 2
NELEM= 6
9 0 1 4 3\n9 1 2 5 4\n5 3 4 7\n5 3 7 6\n5 4 5 8\n5 4 8 7
NPOIN= 9
0 0\n1 0\n2 0\n0 1\n1 1\n2 1\n0 2\n1 2\n2 2
NMARK= 2
MARKER_TAG= lid\nMARKER_ELEMS= 2\n3 6 7\n3 7 8
MARKER_TAG= floor\nMARKER_ELEMS= 2\n3 0 1\n3 1 2
"""
SIDES = "MARKER_TAG= sides\nMARKER_ELEMS= 4\n3 0 3\n3 3 6\n3 2 5\n3 5 8\n"


@pytest.fixture(autouse=True)
def inside(comm, folder, monkeypatch):
    def write():
        grr.examples.write_mesh("two_holes", folder / "plate.msh", 0.25)
        (folder / "mixed.su2").write_text(MIXED)
        x = np.linspace(0, 2, 30)
        tables = {"circles": CIRCLES, "one": HOLES[0][:100], "space": np.eye(3)}
        for i in range(3):
            tables |= {f"holes{i}": HOLES[i], f"lid{i}": np.c_[x, 0 * x + 2.1 + 0.1 * i], f"floor{i}": np.c_[x, 0 * x]}
        for name, rows in tables.items():
            np.savetxt(folder / f"{name}.txt", rows)

    on_root(comm, write)
    monkeypatch.chdir(folder)


def run(comm, capsys, line):
    """The exit status, and all that any rank printed."""
    status, printed = main(line.split()), capsys.readouterr()
    return status, "".join(comm.allgather(printed.out + printed.err))


def played(index):
    """The nodes and the types of the cells at each time. VTK has no reader for a .pvd index, only for its frames."""

    def content(reader):
        grid = reader.GetOutputDataObject(0)
        return vtk_to_numpy(grid.GetPoints().GetData())[:, :2].copy(), vtk_to_numpy(grid.GetCellTypes()).tolist()

    frames = {}
    if index.endswith(".pvd"):
        for entry in ET.parse(index).findall("Collection/DataSet"):
            reader = vtkXMLUnstructuredGridReader(file_name=entry.get("file"))
            reader.Update()
            frames[float(entry.get("timestep"))] = content(reader)
        return frames
    reader = vtkXdmfReader(file_name=index)
    reader.UpdateInformation()
    for time in reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()):
        reader.UpdateTimeStep(time)
        frames[time] = content(reader)
    return frames


def test_the_frames_follow_each_other_and_every_output_is_numbered(comm, capsys):
    line = "morph plate.msh holes?.txt --moving holes -o out.msh --report r.json --map m.npz"
    status, printed = run(comm, capsys, line)
    assert status == 0 and printed.count("frame 2 ") == 1 and "out.pvd" in printed
    frames, before = played("out.pvd"), meshio.read("plate.msh", "gmsh").points[:, :2]
    on_holes = to_lines(before, CIRCLES[:100], CIRCLES[100:]) < 1e-3
    assert list(frames) == [0, 1, 2] and not Path("out.msh").exists()
    for i, (x, _) in enumerate(frames.values()):
        assert to_lines(x[on_holes], HOLES[i][:100], HOLES[i][100:]).max() < 2e-3
        assert np.array_equal(meshio.read(f"out_000{i}.msh", "gmsh").points[:, :2], x)
        assert np.allclose(grr.Map.load(f"m_000{i}.npz")(before), x, rtol=0, atol=1e-12)
        assert json.loads(Path(f"r_000{i}.json").read_text())["valid"]
    steps = np.diff([x for x, _ in frames.values()], axis=0)
    assert np.abs(steps[1] - steps[0]).max() < 0.3 * np.abs(steps[0]).max()


@pytest.mark.parametrize("index", ["out.xdmf", "out.pvd"])
def test_a_mixed_mesh_follows_its_parts(comm, capsys, index):
    line = f"morph mixed.su2 lid=lid0.txt floor=floor?.txt lid=lid1.txt lid=lid2.txt -o {index} -q"
    on_root(comm, lambda: Path("mixed.su2").write_text(MIXED.replace("NMARK= 2", "NMARK= 3") + SIDES))
    assert run(comm, capsys, f"{line} --sliding sides") == (0, "")
    frames = played(index)
    assert list(frames) == [0, 1, 2]
    for time, (x, types) in frames.items():
        assert types[:6] == [9, 9, 5, 5, 5, 5]
        assert np.abs(x[6:, 1] - 2.1 - 0.1 * time).max() < 1e-3 and np.abs(x[:3, 1]).max() < 1e-3


def test_a_later_failure_keeps_the_frames_before_and_names_those_of_another_run(comm, capsys):
    line = "morph plate.msh {} --moving holes -o out.vtu -q"
    assert run(comm, capsys, line.format("holes?.txt --source circles.txt")) == (0, "")
    earlier = Path("out_0001.vtu").read_bytes()
    status, printed = run(comm, capsys, line.format("holes2.txt one.txt holes0.txt"))
    assert status == 1 and printed.count("frame 1 (one.txt)") == 1 and "out_0001.vtu and any later" in printed
    assert list(played("out.pvd")) == [0] and Path("out_0001.vtu").read_bytes() == earlier


@pytest.mark.parametrize(
    "words, cause",
    [
        ("absent.txt", "cannot read absent.txt"),
        ("space.txt", "space.txt is 3D"),
        ("one.txt --source circles.txt", "one.txt has 100"),
        ("holes=holes1.txt", "say which facets holes0.txt"),
        ("holes1.txt --landmarks one.txt", "does not go with a series"),
        ("out_0001.msh", "also an input"),
        ("holes1.txt -o .", "folder"),
    ],
)
def test_a_bad_later_target_is_found_before_any_file_is_written(comm, capsys, words, cause):
    before = sorted(Path().iterdir())
    status, printed = run(comm, capsys, f"morph -o out.msh --moving holes plate.msh holes0.txt {words}")
    assert status == 2 and cause in printed and sorted(Path().iterdir()) == before


@pytest.mark.serial
def test_patterns_sort_by_number_and_tags_need_as_many_files():
    for name in ("t10", "t2"):
        Path(name).touch()
    assert shapes_by_tag(["a=t[0-9]*", "b=t2", "b=x"]) == [
        {Path("t2"): ["a", "b"]},
        {Path("t10"): ["a"], Path("x"): ["b"]},
    ]
    with pytest.raises(grr.InputError, match="2 for 'a', 1 for 'b'"):
        shapes_by_tag(["a=t[0-9]*", "b=x"])


def test_info_counts_the_files_own_cells_and_tags(comm, capsys):
    status, printed = run(comm, capsys, "info mixed.su2")
    assert status == 0 and printed.count("4 of type triangle, 2 of type quadrilateral") == 1
    assert re.search(r"lid \(1\) +2 facets in 1 piece +from \(0, 2\) to \(2, 2\)", printed)
    assert re.search(r"no tag +4 facets in 2 pieces", printed)
    # The radius ratio of a right isosceles triangle is 2 (√2 - 1).
    assert "least 0.828, median 0.828" in printed and "1 to 1.41 long" in printed


def test_info_lists_targets_and_refuses_a_folded_mesh(comm, capsys):
    def write():
        corners = np.vstack([np.zeros(3), np.eye(3)])
        meshio.write_points_cells("open.vtu", corners, {"triangle": [[0, 1, 2], [0, 3, 1], [0, 2, 3]]})
        Path("folded.su2").write_text(MIXED.replace("\n1 1\n", "\n1 3\n"))

    on_root(comm, write)
    assert "2D, 200 points and no facets" in run(comm, capsys, "info holes0.txt")[1]
    status, printed = run(comm, capsys, "info open.vtu")
    assert status == 0 and "3 facets in 1 piece, open at 3 points" in printed and "only be a target" in printed
    status, printed = run(comm, capsys, "info folded.su2")
    assert status == 2 and "lid (1)" in printed and "already folded" in printed
    assert run(comm, capsys, "info absent.msh")[0] == 2
