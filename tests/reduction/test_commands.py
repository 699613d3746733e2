import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dolfinx_grr as grr
from dolfinx_grr.cli import main


@pytest.fixture
def files(family, folder, comm, monkeypatch):
    monkeypatch.chdir(folder)
    if comm.rank == 0:
        for name in ("plate.msh", "model.npz"):
            shutil.copy(family.folder / name, name)
        for name, cloud in zip("abcd", [family.clouds[k] for k in (0, 9, 2, 3)], strict=True):
            np.savetxt(f"{name}.txt", cloud)
        np.savetxt("new.txt", family.cloud((0.3, 0.2)))
        np.savetxt("far.txt", family.cloud((0.3, 0.2)) + (0, 0.15))
    comm.barrier()
    yield
    comm.barrier()


def run(line):
    return main(line.split())


def test_train_and_morph(files, comm, capfd):
    assert run("train plate.msh a.txt d.txt missing.txt b.txt -o two.npz --moving holes") == 0
    if comm.rank == 0:
        out, err = capfd.readouterr()
        assert "2 of 4" in out and "left out d.txt" in err and "left out missing.txt" in err
    assert run("morph plate.msh b.txt -o out.msh --model two.npz --report out.json") == 0
    assert json.loads(Path("out.json").read_text())["mesh_to_target"] < 1e-3
    x = np.vstack(comm.allgather(grr.io.read_mesh("out.msh").mesh.geometry.x))
    assert np.linalg.norm(np.loadtxt("b.txt")[:, None] - x[:, :2], axis=2).min(axis=1).max() < 0.13


def test_train_takes_the_words_of_morph(files, comm, capfd):
    assert run("train plate.msh holes=[ab].txt holes=c.txt -o out.npz --free walls --pose none") == 0
    assert comm.rank > 0 or "3 of 3" in capfd.readouterr().out
    plate = grr.io.read_mesh("plate.msh", comm)
    model = grr.ShapeModel.load("out.npz", plate.mesh)
    assert (model.tags, model.pose) == ({"free": ("walls",)}, "none")
    assert model.has("moving", plate.facets("holes")) and not model.has("free", plate.facets("holes"))
    morph = "morph plate.msh holes=a.txt holes=b.txt -o series.pvd --model out.npz"
    assert run(f"{morph} --free walls --pose none") == 0 and Path("series_0001.vtu").exists()
    assert [run(f"{morph} {words}") for words in ("--free holes", "--pose rigid")] == [2, 2]
    assert run(morph.replace("holes=", "walls=")) == 2


def test_outside_the_family(files, comm):
    line = "morph plate.msh far.txt -o out.msh --model model.npz --moving holes --report out.json"
    assert run(line) == 1
    assert not Path("out.msh").exists()
    comm.barrier()
    assert run(f"{line} --fallback") == 0
    assert "full space" in json.loads(Path("out.json").read_text())["notes"][0]


def test_bad_input(files, comm, capfd):
    morph = "morph plate.msh new.txt -o out.msh"
    for line, message in [
        (f"{morph} --model a.txt", "damaged"),
        (f"{morph} --model model.npz --moving walls", "trained with --moving holes"),
        (f"{morph} --model model.npz --sliding walls", "leave --sliding out"),
        (f"{morph} --model model.npz --source a.txt", "neither --source"),
        (f"{morph} --model model.npz --map model.npz", "also an input"),
        (f"{morph} --fallback", "needs --model"),
        ("train plate.msh a.txt b.txt -o nowhere/out.npz", "does not exist"),
        ("train plate.msh a.txt b.txt -o out.msh", ".npz file"),
        ("train plate.msh a.txt -o out.npz", "at least two"),
        ("train plate.msh holes=a.txt b.txt -o out.npz", "as TAG="),
        ("train plate.msh holes=[ab].txt walls=c.txt -o out.npz", "one file for each shape"),
        ("train plate.msh a.txt b.txt -o out.npz --moving holes --periodic walls holes", "matching nodes"),
        ("train plate.msh d.txt missing.txt -o out.npz --moving holes", "2 of the 2 failed"),
    ]:
        assert run(line) == 2
        assert comm.rank > 0 or message in capfd.readouterr().err
    comm.barrier()
    assert not list(Path().glob("out*"))


@pytest.mark.serial
def test_a_killed_run_resumes(files, caplog):
    line = "train plate.msh a.txt b.txt c.txt new.txt far.txt -o out.npz --moving holes -q"
    with subprocess.Popen([sys.executable, "-m", "dolfinx_grr", *line.split()]) as process:
        while process.poll() is None and len(list(Path().glob("out.npz.resume/shape-*"))) < 2:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert not Path("out.npz").exists()
    assert run(line) == 0
    assert caplog.text.count("resumed") >= 2
    assert [path.name for path in Path().glob("*out*")] == ["out.npz"]


@pytest.mark.serial
def test_training_succeeds_though_nobody_reads_its_summary(files):
    words = ["train", "plate.msh", "a.txt", "b.txt", "-o", "unread.npz", "--moving", "holes"]
    with subprocess.Popen([sys.executable, "-m", "dolfinx_grr", *words], stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.wait(timeout=300) == 0
    assert Path("unread.npz").exists()
