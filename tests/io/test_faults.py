"""Bad meshes and failed writes: one InputError on every rank, no noise, and nothing lost."""

import meshio
import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_mesh
from dolfinx_grr.parallel import on_root

SUFFIXES = [".msh", ".su2", ".vtu", ".xdmf"]
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0]])
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]
BAD = {
    "NaN or infinite": (np.where(SQUARE == 1, np.nan, SQUARE), HALVES),
    "surface mesh in 3D": (SQUARE[:, [0, 1, 0]], HALVES),
    "mixes orders": (SQUARE, [*HALVES, ("triangle6", [[1, 4, 5, 2, 3, 0]])]),
    "different nodes on their common edge": (
        np.r_[SQUARE, SQUARE + [0.5, 0, 0]],
        [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 9]])],
    ),
    "it has no triangles": (SQUARE, [("line", [[0, 1]])]),
    "same node twice": (SQUARE, [("triangle", [[0, 1, 1]])]),
    "not among its 6 nodes": (SQUARE, [("triangle", [[0, 1, 9]])]),
    "more than two cells": (SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3], [0, 2, 4]])]),
}


@pytest.fixture(scope="module")
def square(comm):
    return examples.mesh("square", 0.5, comm=comm)


def contents(comm, folder):
    return on_root(comm, lambda: {path.name: path.read_bytes() for path in folder.iterdir()})


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
@pytest.mark.parametrize("cause", BAD)
def test_bad_meshes(comm, folder, capfd, suffix, cause):
    path = folder / f"bad{suffix}"
    on_root(comm, lambda: meshio.write_points_cells(path, *BAD[cause], file_format={".msh": "gmsh22"}.get(suffix)))
    capfd.readouterr()
    with pytest.raises(InputError, match=cause):
        read_mesh(path, comm)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".h5"])
def test_cut_off_and_missing_files(comm, folder, capfd, square, suffix):
    path, damaged = folder / f"mesh{suffix.replace('h5', 'xdmf')}", folder / f"mesh{suffix}"
    square.write(path)
    whole = on_root(comm, damaged.read_bytes)
    for size in np.linspace(0, 0.95 * len(whole), 12, dtype=int):
        on_root(comm, lambda size=size: damaged.write_bytes(whole[:size]))
        with pytest.raises(InputError, match=f"cannot read {path}: .*(cut off|empty|no \\$)"):
            read_mesh(path, comm)
    on_root(comm, damaged.unlink)
    with pytest.raises(InputError, match="No such file|is missing"):
        read_mesh(path, comm)
    assert capfd.readouterr() == ("", "")


def test_an_unknown_tag_lists_the_known_ones(square):
    for tag in ("wall", 6):
        with pytest.raises(InputError, match=r"unknown tag .*bottom \(1\), right \(2\).*walls \(5\)"):
            square.facets("top", tag)


def test_a_tag_on_facets_that_no_cell_has(comm, folder):
    cells, tags = [*HALVES, ("line", [[0, 1], [1, 3]])], {"tags": [[1, 1], [4, 5]]}
    on_root(comm, lambda: meshio.write_points_cells(folder / "in.vtu", SQUARE, cells, cell_data=tags))
    file = read_mesh(folder / "in.vtu", comm)
    assert comm.allreduce(len(file.facets(4))) == 1
    with pytest.raises(InputError, match="belong to no cell"):
        file.facets(5)


@pytest.mark.parametrize(("name", "cause"), [("out.stl", "must end in"), ("absent/out.msh", "does not exist")])
def test_a_bad_output_is_found_first(comm, folder, square, name, cause):
    with pytest.raises(InputError, match=cause):
        square.check_output(folder / name)
    assert contents(comm, folder) == {}


def test_the_data_of_an_xdmf_input_is_not_overwritten(comm, folder, square):
    square.write(folder / "in.xdmf")
    with pytest.raises(InputError, match="holds the data of the input"):
        read_mesh(folder / "in.xdmf", comm).write(folder / "in.xmf")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_leaves_the_old_output(comm, folder, capfd, square, suffix):
    import resource

    larger = examples.mesh("square", 0.03, comm=comm)
    square.write(folder / f"out{suffix}")
    before, limits = contents(comm, folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            larger.write(folder / f"out{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(comm, folder) == before and capfd.readouterr() == ("", "")


@pytest.mark.serial
def test_an_xdmf_pair_is_whole_at_every_moment(tmp_path, square, monkeypatch):
    """A kill can fall between any two renames, so look at the output after each."""
    from pathlib import Path

    path, rename, seen = tmp_path / "out.xdmf", Path.replace, []
    other = examples.mesh("ball", 0.9)
    square.write(path)

    def watch(self, target):
        rename(self, target)
        seen.append(read_mesh(path).tag_names)

    monkeypatch.setattr(Path, "replace", watch)
    other.write(path)
    assert seen == [square.tag_names, square.tag_names, other.tag_names]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["out.h5", "out.xdmf"]
