"""Whatever a file holds is written again, or is named in a note."""

import dolfinx
import h5py
import meshio
import numpy as np
import pytest

from dolfinx_grr.errors import InputError
from dolfinx_grr.io import formats, read_mesh, read_shape
from dolfinx_grr.parallel import on_root

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def count(file, tag):
    owned = file.mesh.topology.index_map(1).size_local
    return file.mesh.comm.allreduce(int((file.facets(tag) < owned).sum()))


def tagged_square(comm, path, **sets):
    """Let DOLFINx write a square of 2 by 2 with sets of facet tags: functions of the midpoints, NaN for no tag."""
    mesh = dolfinx.mesh.create_unit_square(comm, 2, 2)
    mesh.topology.create_connectivity(1, 2)
    facets = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(mesh)
        for name, function in sets.items():
            values = function(dolfinx.mesh.compute_midpoints(mesh, 1, facets).T)
            tags = dolfinx.mesh.meshtags(mesh, 1, facets[values == values], values[values == values].astype(np.int32))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)


def test_two_sets_of_tags_with_one_number_stay_apart(comm, folder):
    sides = {name: lambda x, at=at: np.where(x[0] == at, 1, np.nan) for at, name in enumerate(("inlet", "outlet"))}
    tagged_square(comm, folder / "in.xdmf", **sides)
    file = read_mesh(folder / "in.xdmf", comm)
    assert file.tag_names == {"inlet": 1, "outlet": 2} and count(file, 1) == count(file, 2) == 2
    assert "outlet is 2" in file.notes[0]


def test_two_sets_of_tags_with_one_name_stay_apart(comm, folder):
    tagged_square(comm, folder / "in.xdmf", a=lambda x: np.where(x[0] == 0, 1, np.nan), b=lambda x: 2 + 0 * x[0])
    path = folder / "in.xdmf"
    on_root(comm, lambda: path.write_text(path.read_text().replace('Name="b"', 'Name="a"')))
    assert read_mesh(path, comm).tag_names == {"a": 1, "a_2": 2}


@pytest.mark.parametrize("filler", [0, -1, 99])
def test_a_tag_that_fills_the_inside_is_no_marker_and_no_interface(comm, folder, filler):
    tagged_square(comm, folder / "in.xdmf", facets=lambda x: np.where(x[0] == 0, 3, filler))
    file = read_mesh(folder / "in.xdmf", comm)
    assert f"tag {filler} are in no marker" in file.write(folder / "out.su2")[0]
    assert count(read_mesh(folder / "out.su2", comm), filler) == 6 and read_shape(folder / "in.xdmf").inner is None
    for name in ("out.msh", "out.vtu"):
        file.write(folder / name)
        assert count(read_mesh(folder / name, comm), filler) == 14 and read_shape(folder / name).inner is None


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".vtk", ".su2"])
def test_fields_and_tags_below_one(tmp_path, suffix):
    on_cells = {"cell_tags": [[-1, 0]], "stress": [[0.5, 1.5]]}
    meshio.write_points_cells(tmp_path / "in.vtu", SQUARE, HALVES, {"T": np.arange(4.0)}, on_cells)
    notes = " ".join(read_mesh(tmp_path / "in.vtu").write(path := tmp_path / f"out{suffix}"))
    if suffix == ".su2":
        assert "fields T, stress" in notes and "no cell groups: -1, 0" in notes
        return
    result = formats.read_raw(path) if suffix == ".xdmf" else meshio.read(path, "gmsh" if suffix == ".msh" else None)
    assert np.ravel(result.point_data["T"]).tolist() == [0, 1, 2, 3]
    assert np.ravel(result.cell_data["stress"]).tolist() == [0.5, 1.5]
    assert [len(read_mesh(path).cells(tag)) for tag in (-1, 0)] == [1, 1] and ("became" in notes) == (suffix == ".msh")


@pytest.mark.serial
def test_other_data_in_an_h5_file_stays(tmp_path):
    meshio.write_points_cells(tmp_path / "in.xdmf", SQUARE, HALVES)
    for name, dataset in (("in.h5", "results/T"), ("other.h5", "history")):
        with h5py.File(tmp_path / name, "a") as heavy:
            heavy[dataset] = [1, 2]
            heavy[dataset].attrs["unit"] = "K"
    file = read_mesh(tmp_path / "in.xdmf")
    file.mesh.geometry.x[:] *= 2
    assert "results/T" in file.check_output(tmp_path / "out.msh")[0]
    for name, datasets in (("other", ["results/T", "history"]), ("in", ["results/T"])):
        file.write(tmp_path / f"{name}.xdmf")
        assert np.array_equal(meshio.read(tmp_path / f"{name}.xdmf").points, 2 * SQUARE)
        with h5py.File(tmp_path / f"{name}.h5") as heavy:
            assert all(heavy[dataset].attrs["unit"] == "K" for dataset in datasets)


def test_facet_tags_from_a_second_file(comm, folder):
    def write():
        meshio.write_points_cells(folder / "mesh.xdmf", SQUARE, HALVES)
        for name, points in (("facets", SQUARE[::-1]), ("foreign", SQUARE[:3] + 5)):
            lines = [("line", [[0, 1]])]
            meshio.write_points_cells(folder / f"{name}.xdmf", points, lines, cell_data={"name_to_read": [[3]]})

    on_root(comm, write)
    file = read_mesh(folder / "mesh.xdmf", comm, facet_tags=folder / "facets.xdmf")
    assert count(file, 3) == 1 and (dolfinx.mesh.compute_midpoints(file.mesh, 1, file.facets(3))[:, 1] == 1).all()
    assert "stay in facets.xdmf" in file.check_output(folder / "out.xdmf")[0]
    for name, cause in (("foreign", "do not lie on the nodes"), ("mesh", "no tagged facets")):
        with pytest.raises(InputError, match=cause):
            read_mesh(folder / "mesh.xdmf", comm, facet_tags=folder / f"{name}.xdmf")


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".msh"])
def test_a_mesh_in_another_plane_stays_there(comm, folder, suffix):
    on_root(comm, lambda: meshio.write_points_cells(folder / "in.vtu", SQUARE + [0, 0, 7], HALVES))
    file = read_mesh(folder / "in.vtu", comm)
    file.mesh.geometry.x[:] *= 2
    file.write(folder / f"out{suffix}")
    assert np.array_equal(formats.read_raw(folder / f"out{suffix}").points, 2 * SQUARE + [0, 0, 7])
    assert file.mesh.geometry.dim == read_shape(folder / f"out{suffix}").dim == 2


@pytest.mark.serial
def test_cells_that_share_no_nodes_are_joined(tmp_path):
    corners = np.r_[SQUARE, [[0.5, 0.5, 0]]][[0, 1, 4, 1, 2, 4, 2, 3, 4, 3, 0, 4]]
    meshio.write_points_cells(tmp_path / "in.vtu", corners, {"triangle": np.arange(12).reshape(4, 3)})
    file = read_mesh(tmp_path / "in.vtu")
    assert len(file.mesh.geometry.x) == 5 and len(read_shape(tmp_path / "in.vtu").facets) == 4
    file.mesh.geometry.x[:] *= 2
    file.write(tmp_path / "out.vtu")
    assert np.array_equal(meshio.read(tmp_path / "out.vtu").points, 2 * corners)


@pytest.mark.serial
def test_a_partitioned_su2_file_is_refused_for_that(tmp_path):
    (tmp_path / "in.su2").write_text("NMARK= 1\nMARKER_TAG= SEND_RECEIVE\nMARKER_ELEMS= 1\nSEND_TO= 2\n1 5 0\n")
    with pytest.raises(InputError, match="line 2: SEND_RECEIVE .* partitioned"):
        read_mesh(tmp_path / "in.su2")


@pytest.mark.serial
@pytest.mark.parametrize(("name", "library"), [("a.inp", "meshio"), ("a.step", "gmsh")])
def test_a_missing_extra_gives_the_line_that_installs_it(tmp_path, monkeypatch, name, library):
    import sys

    (tmp_path / name).write_text("anything")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}"):
        read_shape(tmp_path / name)
