"""A mesh goes out as it came in, but for its coordinates. meshio, gmsh and DOLFINx are the witnesses."""

import subprocess
import sys

import dolfinx
import h5py
import meshio
import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_mesh, read_shape, write_displacement
from dolfinx_grr.parallel import gather_all, on_root
from dolfinx_grr.validity.cells import Cells

SUFFIXES = [".msh", ".su2", ".vtu", ".xdmf"]


def warp(x):
    return x + np.roll(x, 1, axis=1) ** 2 / 30 + np.pi


def move(mesh):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = warp(x)


def rows(mesh, values):
    """The distinct rows of all ranks, sorted."""
    return np.unique(gather_all(mesh.comm, values).round(10), axis=0)


def midpoints(file, *tags):
    mesh = file.mesh
    return rows(mesh, dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, file.facets(*tags)))


def volume(mesh):
    return mesh.comm.allreduce(Cells.of(mesh).measures(mesh.geometry.x).sum())


def stored(path, cell):
    """The points and cells of a file, by another reader. meshio refuses XDMF with grids of tags."""
    if path.suffix == ".xdmf":
        with h5py.File(path.with_suffix(".h5")) as file:
            return file["mesh/geometry"][()], file["mesh/topology"][()]
    mesh = meshio.read(path)
    return mesh.points, mesh.cells_dict[cell]


def box(path, dim, order=1, quads=False, version=4.1, binary=False, groups=True):
    """Let gmsh mesh the unit square or cube. Its side x = 0 is "left" (7), and all its sides are "all" (9)."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.addPoint(5, 5, 5)  # A node that no cell uses, saved only when there are no groups.
        gmsh.model.occ.synchronize()
        if groups:
            gmsh.model.addPhysicalGroup(dim - 1, [4 if dim == 2 else 1], 7, "left")
            gmsh.model.addPhysicalGroup(dim - 1, range(1, 2 * dim + 1), 9, "all")
            gmsh.model.addPhysicalGroup(dim, [1], 3, "domain")
        options = {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, "ElementOrder": order, "MshFileVersion": version}
        for name, value in {**options, "Binary": binary}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if quads:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


@pytest.mark.parametrize(
    ("dim", "order", "quads", "version", "binary", "groups"),
    [
        (2, 1, False, 4.1, False, True),
        (2, 1, False, 2.2, False, False),
        (2, 3, False, 2.2, True, True),
        (2, 2, True, 4.1, True, False),
        (3, 1, False, 4.1, False, False),
        (3, 2, False, 2.2, False, True),
        (3, 3, True, 4.1, True, True),
    ],
)
def test_gmsh_changes_only_in_its_coordinates(comm, folder, dim, order, quads, version, binary, groups):
    source, output = folder / "in.msh", folder / "out.msh"
    on_root(comm, lambda: box(source, dim, order, quads, version, binary, groups))
    file = read_mesh(source, comm)
    assert (file.mesh.geometry.dim, file.mesh.geometry.cmaps[0].degree) == (dim, order)
    assert volume(file.mesh) == pytest.approx(1)
    if groups:
        assert file.tag_names == {"left": 7, "all": 9} and set(file.cell_tags.values) <= {3}
        left, every = midpoints(file, "left"), midpoints(file, 9)
        assert np.array_equal(left, every[every[:, 0] == 0]) and len(every) == 2 * dim * len(left)
    else:
        assert file.facet_tags is None and file.cell_tags is None
    move(file.mesh)
    file.write(output)
    expected = meshio.read(source, "gmsh").points
    used = expected[:, 0] != 5
    assert used.all() == groups
    expected[used, :dim] = warp(expected[used, :dim])
    assert np.array_equal(meshio.read(output, "gmsh").points, expected)
    before, after = source.read_bytes(), output.read_bytes()
    assert before.partition(b"$Nodes")[0] == after.partition(b"$Nodes")[0]
    assert before.partition(b"$EndNodes")[2] == after.partition(b"$EndNodes")[2]


@pytest.mark.parametrize("first", SUFFIXES)
@pytest.mark.parametrize(("dim", "cell"), [(2, "triangle"), pytest.param(3, "tetra", marks=pytest.mark.serial)])
def test_any_format_to_any_other(comm, folder, first, dim, cell):
    on_root(comm, lambda: box(folder / "box.msh", dim))
    original, witness = read_mesh(folder / "box.msh", comm), meshio.read(folder / "box.msh", "gmsh")
    original.write(folder / f"in{first}")
    file = read_mesh(folder / f"in{first}", comm)
    move(file.mesh)
    move(original.mesh)
    for second in SUFFIXES:
        file.write(folder / f"out{second}")
        again = read_mesh(folder / f"out{second}", comm)
        points, cells = stored(folder / f"out{second}", cell)
        assert np.array_equal(points[:, :dim], warp(witness.points[:, :dim]))
        assert np.array_equal(cells, witness.cells_dict[cell])
        for name in ("left", "all"):
            assert np.array_equal(midpoints(again, name), midpoints(original, name))
        if ".su2" not in (first, second):
            assert again.tag_names == original.tag_names and set(again.cell_tags.values) <= {3}


@pytest.mark.parametrize(("dim", "order", "quads"), [(2, 2, False), (2, 2, True), (3, 2, False), (3, 2, True)])
def test_dolfinx_and_we_read_each_others_xdmf(comm, folder, dim, order, quads):
    on_root(comm, lambda: box(folder / "box.msh", dim, order, quads))
    ours = read_mesh(folder / "box.msh", comm)
    ours.write(folder / "ours.xdmf")
    with dolfinx.io.XDMFFile(comm, folder / "ours.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(dim - 1, dim)
        cell_tags = file.read_meshtags(mesh, "mesh")
        assert np.array_equal(file.read_meshtags(mesh, "cell_tags").values, cell_tags.values)
        inside = file.read_meshtags(mesh, "facet_tags", xpath="/Xdmf/Domain/Grid/Information")
        assert np.array_equal(file.read_meshtags(mesh, "facet_tags").indices, inside.indices)
    assert np.array_equal(rows(mesh, dolfinx.mesh.compute_midpoints(mesh, dim - 1, inside.indices)), midpoints(ours, 9))
    assert volume(mesh) == pytest.approx(1) and set(cell_tags.values) <= {3}
    left = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    facet_tags = dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(left), np.zeros(len(left), np.int32))
    cell_tags.name, facet_tags.name = "cells", "facets"
    with dolfinx.io.XDMFFile(comm, folder / "theirs.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(cell_tags, mesh.geometry)
        file.write_meshtags(facet_tags, mesh.geometry)
    theirs = read_mesh(folder / "theirs.xdmf", comm)
    assert np.array_equal(midpoints(theirs, 0), midpoints(ours, "left")) and set(theirs.cell_tags.values) <= {3}
    theirs.mesh.geometry.x[:] *= 2
    theirs.write(folder / "theirs.xdmf")
    with dolfinx.io.XDMFFile(comm, folder / "theirs.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(dim - 1, dim)
        found = dolfinx.mesh.compute_midpoints(mesh, dim - 1, file.read_meshtags(mesh, "facets").indices)
    np.testing.assert_allclose(rows(mesh, found), 2 * midpoints(ours, "left"), atol=1e-9)
    assert volume(mesh) == pytest.approx(2**dim)


def test_high_order_goes_to_vtu_but_not_to_su2(comm, folder):
    on_root(comm, lambda: box(folder / "box.msh", 3, order=3, quads=True))
    file = read_mesh(folder / "box.msh", comm)
    file.write(folder / "box.vtu")
    assert volume(read_mesh(folder / "box.vtu", comm).mesh) == pytest.approx(1)
    with pytest.raises(InputError, match="cannot hold cells of order 3"):
        file.check_output(folder / "box.su2")


def test_one_cell_among_unused_and_renumbered_nodes(comm, folder):
    nodes = "5\n90 7 7 7\n30 0 0 0\n4 8 8 8\n10 1 0 0\n20 0 1 0"
    cells = "2\n5 1 2 6 1 30 10\n8 2 2 1 1 30 10 20"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{nodes}\n$EndNodes\n$Elements\n{cells}\n$EndElements\n"
    on_root(comm, lambda: (folder / "in.msh").write_text(text))
    file = read_mesh(folder / "in.msh", comm)
    assert midpoints(file, "6").tolist() == [[0.5, 0, 0]]
    file.mesh.geometry.x[:] *= 3
    file.write(folder / "out.msh")
    expected = text.replace("10 1 0 0", "10 3 0 0").replace("20 0 1 0", "20 0 3 0")
    assert (folder / "out.msh").read_text().replace(".0", "") == expected
    write_displacement(folder / "u.vtu", file.mesh, file.mesh.geometry.x)
    assert meshio.read(folder / "u.vtu").point_data["displacement"].tolist() == [[0, 0, 0], [3, 0, 0], [0, 3, 0]]


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(("name", "order"), [("square", 1), ("ball", 2)])
def test_the_displacement_warps_the_mesh(comm, folder, suffix, name, order):
    mesh = examples.mesh(name, 0.7, order, comm).mesh
    dim = mesh.geometry.dim
    x = mesh.geometry.x[:, :dim]
    write_displacement(folder / f"u{suffix}", mesh, warp(x) - x)
    result = meshio.read(folder / f"u{suffix}")
    points, vectors = result.points[:, :dim], result.point_data["displacement"]
    assert vectors.shape == (mesh.geometry.index_map().size_global, 3) and not vectors[:, dim:].any()
    np.testing.assert_allclose(points + vectors[:, :dim], warp(points), atol=1e-14)
    assert volume(read_mesh(folder / f"u{suffix}", comm).mesh) == pytest.approx(volume(mesh))
    with pytest.raises(InputError, match="must have shape"):
        write_displacement(folder / f"u{suffix}", mesh, x[:, :1] if comm.rank == 0 else x)


def test_the_displacement_of_a_sub_mesh(comm, folder):
    whole = dolfinx.mesh.create_unit_square(comm, 4, 4)
    half = dolfinx.mesh.create_submesh(whole, 2, dolfinx.mesh.locate_entities(whole, 2, lambda x: x[0] < 0.6))[0]
    write_displacement(folder / "u.vtu", half, half.geometry.x)
    assert volume(read_mesh(folder / "u.vtu", comm).mesh) == pytest.approx(0.5)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_mesh_as_a_target_is_its_boundary(tmp_path, suffix):
    examples.write_mesh("square_with_hole", tmp_path / f"mesh{suffix}", 0.3)
    shape = read_shape(tmp_path / f"mesh{suffix}")
    assert np.linalg.norm(np.diff(shape.points[shape.facets], axis=1), axis=2).sum() == pytest.approx(4.8)


def test_published_meshes(comm, folder, data):
    for path in sorted(data.glob("meshes/*")):
        file = read_mesh(path, comm)
        assert Cells.of(file.mesh).orientation(file.mesh.geometry.x).all()
        file.write(folder / path.name)
        again = read_mesh(folder / path.name, comm)
        assert again.tag_names == file.tag_names and volume(again.mesh) == pytest.approx(volume(file.mesh), rel=1e-13)
        if path.suffix == ".su2":
            assert [len(midpoints(again, name)) for name in ("airfoil", "farfield")] == [200, 50]


@pytest.mark.serial
def test_su2_and_airfoils_need_no_heavy_library(tmp_path):
    examples.write_mesh("square", tmp_path / "in.su2", 0.5)
    np.savetxt(tmp_path / "in.dat", examples.two_hole_points()[:100])
    script = """
import sys
from dolfinx_grr import io
io.read_shape(sys.argv[1] + "/in.dat")
io.read_mesh(sys.argv[1] + "/in.su2").write(sys.argv[1] + "/out.su2")
print(*{"vtkmodules", "matplotlib", "h5py", "gmsh", "pypcd4", "meshio"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).strip() == ""
