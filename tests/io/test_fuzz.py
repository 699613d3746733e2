"""Whatever the damage, a parser of ours gives a valid result or an InputError, and prints nothing."""

import re

import meshio
import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_mesh, read_shape

pytestmark = pytest.mark.serial

SHAPES = ["csv", "dat", "obj", "ply", "text.ply"]
MESHES = ["msh", "22.msh", "binary.msh", "22binary.msh", "su2", "xdmf", "inp", "mesh", "nas"]
WORDS = [*b'0 1 -1 3 15 99999999999 1e400 1e300 nan 2.5 x , ; " = % $ \xff \x00'.split(b" "), b"", b"\n", b"9" * 30]


def damaged(data, rng):
    for _ in range(rng.integers(1, 3)):
        pieces = re.split(rb"(\s+)", data) if rng.random() < 0.6 else data.splitlines(keepends=True) or [b""]
        at, other = rng.integers(len(pieces), size=2)
        match rng.integers(6):
            case 0:
                del pieces[at]
            case 1:
                pieces[at] = pieces[other]
            case 2:
                pieces[at:] = [pieces[at][: rng.integers(9)]]
            case 3:
                spot = rng.integers(len(pieces[at]) + 1)
                pieces[at] = pieces[at][:spot] + rng.bytes(1) + pieces[at][spot + 1 :]
            case _:
                pieces[at] = WORDS[rng.integers(len(WORDS))]
        data = b"".join(pieces)
    return data


def sample(folder, kind):
    path, t = folder / f"sample.{kind}", np.linspace(0, 2 * np.pi, 13)
    if kind in ("csv", "dat"):
        points = np.c_[(1 + np.cos(t)) / 2, np.sin(t) / 9]
        np.savetxt(path, points, "%.4f", "," if kind == "csv" else " ", header="x,y", comments="")
    elif kind in ("msh", "su2", "inp", "mesh", "nas"):
        examples.write_mesh("square", path, 1.0)
    else:
        examples.write_mesh("square_with_hole", folder / "source.msh", 1.0)
        mesh = meshio.read(folder / "source.msh", "gmsh")
        if path.suffix == ".msh":
            meshio.write(path, mesh, "gmsh22" if "22" in kind else "gmsh", binary="binary" in kind)
        else:
            options = {"xdmf": {"data_format": "XML"}, "text.ply": {"binary": False}}.get(kind, {})
            meshio.write_points_cells(
                path, mesh.points, [("triangle", np.int32(mesh.cells_dict["triangle"]))], **options
            )
    return path


@pytest.mark.parametrize("kind", [*SHAPES, *MESHES])
def test_damaged_files(tmp_path, capfd, recwarn, kind):
    path, rng, accepted = sample(tmp_path, kind), np.random.default_rng(0), 0
    whole, output, trials = path.read_bytes(), tmp_path / f"out.{kind}", 120
    capfd.readouterr()
    recwarn.clear()
    for _ in range(trials):
        path.write_bytes(damaged(whole, rng))
        try:
            assert np.isfinite(read_shape(path).points).all()
            file = None if kind in SHAPES else read_mesh(path)
        except InputError:
            continue
        accepted += 1
        if file is not None:
            file.write(output)
            assert np.array_equal(read_mesh(output).mesh.geometry.x, file.mesh.geometry.x)
    assert 0 < accepted < trials
    assert capfd.readouterr() == ("", "") and not recwarn.list
