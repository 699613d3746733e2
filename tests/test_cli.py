"""`dolfinx-grr morph` as a user meets it: its files, its messages and its exit status."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import meshio
import numpy as np
import pytest
from morphs import nodes, on_sphere, polygon, to_lines

import dolfinx_grr as grr
from dolfinx_grr.cli import main
from dolfinx_grr.parallel import on_root

CIRCLES, HOLES = grr.examples.two_hole_points(), grr.examples.two_hole_points([0.2] * 6)
SPHERE = on_sphere(400)
INNER = polygon([(0.4, 0.4), (0.6, 0.4), (0.6, 0.6), (0.4, 0.6)], 16)
TABLES = {
    "holes": HOLES,
    "circles": CIRCLES,
    "nan": np.vstack([HOLES, [0, np.nan]]),
    "inf": np.vstack([HOLES, [np.inf, 0]]),
    "empty": np.empty((0, 2)),
    "equal": np.ones((50, 2)),
    "one": HOLES[:100],
    "through": HOLES + [1, 0],
    "millimetres": 1000 * HOLES,
    "sphere": SPHERE,
    "hollow": np.vstack([SPHERE, 0.4 * SPHERE[:200]]),
    "pair": [[*CIRCLES[0], *HOLES[0]]],
    "far": [[50, 0, 1, 1]],
    "lid": np.c_[np.linspace(0, 1, 40), np.linspace(1.1, 1.3, 40)],
    "inner": INNER,
    "turned": 1 - INNER,
}
PLATE = "plate.msh holes.txt --moving holes"


def write_inputs(folder):
    for name, rows in TABLES.items():
        np.savetxt(folder / f"{name}.txt", rows)
    grr.examples.write_mesh("two_holes", folder / "plate.msh", 0.25)
    grr.examples.write_mesh("ball", folder / "ball.msh", 0.5)
    grr.examples.write_mesh("square", folder / "square.xdmf", 0.2)
    (folder / "cut.msh").write_bytes((folder / "plate.msh").read_bytes()[:5000])
    (folder / "out.msh").write_text("an earlier result")
    for name, kind in (("plate", "triangle"), ("ball", "tetra")):
        mesh = meshio.read(folder / f"{name}.msh", "gmsh")
        mesh.points[-1, 0] += 0.9
        meshio.write_points_cells(folder / f"folded_{name}.vtu", mesh.points, {kind: mesh.cells_dict[kind]})
    meshio.write_points_cells(folder / "surface.vtu", mesh.points, {"triangle": mesh.cells_dict["triangle"]})
    return folder


@pytest.fixture(scope="module")
def inputs(comm, tmp_path_factory):
    return on_root(comm, lambda: write_inputs(tmp_path_factory.mktemp("inputs")))


@pytest.fixture(autouse=True)
def inside(comm, folder, inputs, monkeypatch):
    """Each test works in its own copy of the inputs."""
    on_root(comm, lambda: shutil.copytree(inputs, folder, dirs_exist_ok=True))
    monkeypatch.chdir(folder)


def arguments(line):
    return ["morph", "-o", "out.msh", *line.split()]


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def areas(points, cells):
    return np.linalg.det(points[cells[:, 1:], :2] - points[cells[:, :1], :2])


def moved(reference, output):
    """The nodes before and after, once another reader has found the same cells and none inverted."""
    before, after = meshio.read(reference, "gmsh"), meshio.read(output, "gmsh")
    cells = before.cells_dict["triangle"]
    assert np.array_equal(cells, after.cells_dict["triangle"])
    assert (areas(before.points, cells) * areas(after.points, cells) > 0).all()
    return before.points[:, :2], after.points[:, :2]


BAD_INPUT = {
    "plate.msh nan.txt": "line 201",
    "plate.msh inf.txt": "infinite",
    "plate.msh empty.txt": "empty",
    "plate.msh equal.txt": "all points of the target are equal",
    "plate.msh sphere.txt": "the target is 3D, but the mesh is 2D",
    "ball.msh holes.txt": "the target is 2D, but the mesh is 3D",
    "plate.msh through.txt --moving holes": "passes through a fixed wall",
    "plate.msh millimetres.txt --moving holes": "check its units",
    "plate.msh one.txt --moving holes": "has 1 closed outline, but",
    "ball.msh hollow.txt": "number of holes",
    "plate.msh holes.txt --moving wing": "walls (1), holes (2)",
    "absent.msh holes.txt": "cannot read absent.msh",
    "plate.msh absent.txt": "cannot read absent.txt",
    "cut.msh holes.txt": "cut off",
    "folded_plate.vtu holes.txt": "already folded",
    "folded_ball.vtu sphere.txt": "already folded",
    "surface.vtu sphere.txt": "surface mesh",
    f"{PLATE} --source one.txt": "the source has 100 points, but the target has 200",
    f"{PLATE} --landmarks one.txt": "(k, 4)",
    f"{PLATE} --landmarks far.txt": "far outside the mesh",
    f"{PLATE} --tolerance 0": "tolerance must be a positive",
    f"{PLATE} --tolerance nan": "tolerance must be a positive",
    f"{PLATE} --sliding 2": "both moving and sliding",
    f"{PLATE} --report out.msh": "also another output",
    f"{PLATE} -o out.xdmf --map out.h5": "also another output",
    f"{PLATE} --map holes.txt": "also an input",
    "square.xdmf lid.txt --map square.h5": "also an input",
    f"{PLATE} -o absent/out.msh": "does not exist",
    f"{PLATE} -o out.obj": "must end in one of",
    f"{PLATE} --plot out.obj": "must end in one of",
}
NO_MAP = {"square.xdmf lid.txt --moving 3": "misses the target"}


@pytest.mark.parametrize("line", [*BAD_INPUT, *NO_MAP])
def test_a_fault_gives_one_message_and_changes_nothing(comm, capsys, line):
    before = contents()
    assert main(arguments(f"{line} --quiet")) == (2 if line in BAD_INPUT else 1)
    assert contents() == before
    messages = "".join(comm.allgather(capsys.readouterr().err)).splitlines()
    assert len(messages) == 1 and (BAD_INPUT | NO_MAP)[line] in messages[0]


def test_every_output_tells_of_the_same_morph(comm):
    extras = "--landmarks pair.txt --report report.json --plot plot.png --displacement u.vtu --map map.npz"
    assert main(arguments(f"{PLATE} {extras}")) == 0
    before, after = moved("plate.msh", "out.msh")
    on_holes = to_lines(before, CIRCLES[:100], CIRCLES[100:]) < 1e-3
    on_walls = (np.abs(before) == np.abs(before).max(axis=0)).any(axis=1)
    assert to_lines(after[on_holes], HOLES[:100], HOLES[100:]).max() < 2e-3
    assert np.abs(after - before)[on_walls].max() < 1e-9
    assert np.allclose(grr.Map.load("map.npz")(before), after, rtol=0, atol=1e-12)
    field = meshio.read("u.vtu")
    warped = (field.points + field.point_data["displacement"])[:, :2]
    assert np.linalg.norm(warped[:, None] - after, axis=2).min(axis=0).max() < 1e-12
    assert json.loads(Path("report.json").read_text())["inverted"] == 0
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_sides_of_an_xdmf_mesh_slide(comm):
    assert main(arguments("square.xdmf lid.txt --moving 3 --sliding 2 --sliding 4 -o out.xdmf")) == 0
    loaded = grr.io.read_mesh("out.xdmf", comm)
    left, top, bottom = (nodes(loaded.mesh, loaded.facets(tag)) for tag in (4, 3, 1))
    assert np.abs(left[:, 0]).max() < 1e-9 and np.abs(bottom[:, 1]).max() < 1e-9
    assert np.abs(top[:, 1] - 1.1 - 0.2 * top[:, 0]).max() < 1e-3


@pytest.mark.serial
def test_a_source_turns_the_square_by_180_degrees():
    grr.examples.write_mesh("square_with_hole", "ring.msh", 0.025)
    assert main(arguments("ring.msh turned.txt --source inner.txt --moving hole")) == 0
    before, after = moved("ring.msh", "out.msh")
    radius = np.abs(before - 0.5).max(axis=1)
    assert np.linalg.norm(after - (1 - before), axis=1)[radius < 0.1 + 1e-9].max() < 1e-4
    assert np.abs(after - before)[radius > 0.5 - 1e-9].max() < 1e-9


def launch(line, ranks=1, **variables):
    """The command in a process group of its own."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "dolfinx_grr"]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(
        [*command, *arguments(f"{line} -q")], env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    )


def finish(process):
    try:
        errors = process.communicate(timeout=300)[1]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    return process.returncode, errors


@pytest.mark.serial
def test_the_mesh_is_written_though_nobody_reads_the_report():
    command = [sys.executable, "-m", "dolfinx_grr", *arguments(PLATE)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.close()
        assert process.wait(timeout=300) == 0
    before, after = moved("plate.msh", "out.msh")
    assert np.abs(after - before).max() > 0.01


@pytest.mark.serial
def test_a_missing_compiler_is_named_once_under_mpirun(tmp_path):
    before = contents()
    status, errors = finish(launch(PLATE, ranks=2, CC="no-such-compiler", XDG_CACHE_HOME=tmp_path))
    assert status == 2 and errors.count("'no-such-compiler' was not found") == 1 and "Traceback" not in errors
    assert contents() == before


@pytest.mark.serial
def test_a_kill_while_compiling_leaves_no_output_and_the_cache_mends(tmp_path):
    slow, started = tmp_path / "slow_compiler.sh", tmp_path / "started"
    slow.write_text(f'case "$*" in *libffcx*) touch {started}; exec sleep 20 2>/dev/null;; esac; exec cc "$@"')
    # On straight simplices no form is compiled.
    grr.examples.mesh("two_holes", 0.4, quads=True).write("plate.msh")
    before, process = contents(), launch(PLATE, XDG_CACHE_HOME=tmp_path, CC=f"sh {slow}")
    while not started.exists() and process.poll() is None:
        time.sleep(0.01)
    sources = list(tmp_path.glob("fenics/*.c"))
    process.terminate()
    assert finish(process) == (130, "dolfinx-grr: interrupted\n")
    assert contents() == before
    assert finish(launch(PLATE, XDG_CACHE_HOME=tmp_path)) == (0, "")
    assert sources[0].with_suffix(".c.cached").exists()


@pytest.mark.serial
def test_the_su2_airfoil_keeps_its_numbering_and_its_markers(data):
    shutil.copyfile(data / "meshes" / "mesh_NACA0012_inv.su2", "naca.su2")
    shutil.copyfile(data / "airfoils" / "aerosandbox" / "naca2412.dat", "target.dat")
    assert finish(launch("naca.su2 target.dat --moving airfoil -o out.su2")) == (0, "")
    old, new = ([line.split() for line in Path(name).read_text().splitlines()] for name in ("naca.su2", "out.su2"))
    start = next(row for row, words in enumerate(old) if words[:1] == ["NPOIN="]) + 1
    stop = start + int(old[start - 1][1])
    assert old[:start] == new[:start] and old[stop:] == new[stop:] and ["MARKER_TAG=", "airfoil"] in new
    before, after = (np.array(lines[start:stop], float)[:, :2] for lines in (old, new))
    cells = np.array([words[1:4] for words in old[:start] if words[:1] == ["5"]], int)
    assert (areas(before, cells) * areas(after, cells) > 0).all()
    edges = np.array([words[1:3] for words in old[stop:] if words[:1] == ["3"]], int).ravel()
    far = np.linalg.norm(before[edges], axis=1) > 2
    assert np.abs(after - before)[edges[far]].max() < 1e-9
    assert to_lines(after[edges[~far]], np.loadtxt("target.dat", skiprows=1)).max() < 2e-3
