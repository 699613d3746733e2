"""Meshes of several cell types, with zones, or with periodic sides: what DOLFINx gets, and what is written back."""

import itertools

import dolfinx
import meshio
import numpy as np
import pytest

import dolfinx_grr as grr
from dolfinx_grr.geometry.periodic_pairs import declared_periodic
from dolfinx_grr.io import formats, read_mesh
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import Block
from dolfinx_grr.io.split import split_cells
from dolfinx_grr.io.topology import FacetIndex
from dolfinx_grr.parallel import gather_all, on_root
from dolfinx_grr.validity.cells import Cells

# The nodes of a quadrilateral that is unfolded with its last node, and folded without.
PINCHED = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0], [0.6, 0.3], [1.1, 0.6], [0.5, 0.7], [-0.3, 0.6], [0.6, 0.5]]


def volume(mesh):
    return mesh.comm.allreduce(Cells.of(mesh).measures(mesh.geometry.x).sum())


def midpoints(mesh, facets):
    found = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, facets)
    return np.unique(gather_all(mesh.comm, found).round(9), axis=0)


def hybrid(path, dim, order=1, incomplete=False, version=4.1, binary=False):
    """Two unit squares side by side, of quadrilaterals ("bricks") and of triangles, with periodic top and bottom.

    In 3D they are extruded to hexahedra and prisms, and a box of pyramids and tetrahedra stands on the first.
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        model, occ = gmsh.model, gmsh.model.occ
        gmsh.option.setNumber("General.Terminal", 0)
        squares = [(2, occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
        occ.removeAllDuplicates()
        if dim == 3:
            top = occ.extrude(squares, 0, 0, 1, [2], recombine=True)[0]
            occ.extrude([top], 0, 0, 1)
        occ.synchronize()

        def within(low, high, level):
            return [tag for _, tag in model.getEntitiesInBoundingBox(*np.subtract(low, 0.1), *np.add(high, 0.1), level)]

        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 3)
        model.mesh.setTransfiniteSurface(1)
        model.mesh.setRecombine(2, 1)
        for x in (0, 1) if dim == 2 else ():
            upper, lower = (within([x, y, 0], [x + 1, y, 0], 1) for y in (1, 0))
            model.mesh.setPeriodic(1, upper, lower, (np.eye(4) + np.eye(4, k=2) * [[0], [1], [0], [0]]).ravel())
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1, "all")
        model.addPhysicalGroup(dim, within([0, 0, 0], [1, 1, 1], dim), 2, "bricks")
        model.addPhysicalGroup(dim - 1, within([0, 0, 0], [0, 1, 2], dim - 1), 5, "left")
        if dim == 2:  # Version 2.2 keeps only the periodic links of curves that are in a group.
            model.addPhysicalGroup(1, [curve for y in (0, 1) for curve in within([0, y, 0], [2, y, 0], 1)], 6)
        model.addPhysicalGroup(0, within([0, 0, 0], [0, 0, 0], 0), 9, "pin")
        options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "MshFileVersion": version}
        for name, value in {**options, "Binary": binary, "MeshSizeMin": 0.5}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def check(file, dim, stretch=1):
    """A wrong order of nodes changes the volume, and a split that does not conform leaves boundary inside."""
    mesh, total = file.mesh, dim
    assert volume(mesh) == pytest.approx(total * stretch)
    outer = midpoints(mesh, dolfinx.mesh.exterior_facet_indices(mesh.topology))[:, :dim] / [stretch, 1, 1][:dim]
    assert np.isclose(outer, outer.round()).any(axis=1).all()
    assert not ((outer > 1e-6) & (outer < np.array([2, 1, 1][:dim]) - 1e-6)).all(axis=1).any()
    return outer


@pytest.mark.parametrize(
    ("dim", "order", "incomplete"),
    [(2, 1, False), (2, 3, False), (2, 2, True), (3, 1, False), (3, 2, False), (3, 2, True)],
)
def test_a_hybrid_mesh_is_split_and_written_back_whole(comm, folder, dim, order, incomplete):
    on_root(comm, lambda: hybrid(folder / "in.msh", dim, order, incomplete))
    file = read_mesh(folder / "in.msh", comm)
    outer = check(file, dim)
    assert "split" in "".join(file.notes) and file.mesh.geometry.cmaps[0].degree == order
    assert np.array_equal(midpoints(file.mesh, file.facets("left"))[:, :dim], outer[outer[:, 0] == 0])
    bricks = Cells.of(file.mesh).measures(file.mesh.geometry.x)[file.cells("bricks")]
    assert comm.allreduce(bricks.sum()) == pytest.approx(1)
    file.mesh.geometry.x[:, 0] *= 2
    assert file.write(folder / "out.msh") == ()
    before, after = (formats.read_raw(folder / name) for name in ("in.msh", "out.msh"))
    assert len(before.cells()) == 2 * dim - 2 and np.array_equal(after.points, before.points * [2, 1, 1])
    assert len({(folder / name).read_text().partition("$EndNodes")[2] for name in ("in.msh", "out.msh")}) == 1


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".su2", ".vtu", ".vtk", ".xdmf", ".inp", ".mesh", ".meshb", ".med", ".nas"])
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (3, 1), (3, 2)])
def test_every_format_keeps_each_group_or_names_it(tmp_path, capfd, suffix, dim, order):
    hybrid(tmp_path / "in.msh", dim, order, incomplete=True, version=2.2)
    original, path = read_mesh(tmp_path / "in.msh"), tmp_path / f"other{suffix}"
    if order == 2 and suffix in (".su2", ".inp", ".mesh", ".meshb"):
        with pytest.raises(grr.InputError, match="cannot hold cells of order 2"):
            original.check_output(path)
        return
    notes = " ".join(original.write(path))
    file = read_mesh(path)
    file.mesh.geometry.x[:, 0] *= np.pi
    file.write(path)
    read_mesh(path).write(tmp_path / "back.msh")
    back, names = read_mesh(tmp_path / "back.msh"), formats.read_raw(path).names.values()
    check(back, dim, np.pi)
    assert all(name in names or name in notes for name in ("all", "bricks", "left", "pin"))
    if "left" in names:
        assert np.array_equal(midpoints(back.mesh, back.facets("left")), midpoints(original.mesh, original.facets(5)))
    if "bricks" in names:
        assert Cells.of(file.mesh).measures(file.mesh.geometry.x)[file.cells("bricks")].sum() == pytest.approx(np.pi)
    assert capfd.readouterr() == ("", "")


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(3))
def test_thin_warped_layers_are_split_without_a_fold(seed):
    """Each cell is warped by far more than its height, and the nodes are numbered at random."""
    rng, at = np.random.default_rng(seed), np.arange(7 * 7 * 6).reshape(7, 7, 6)
    x = np.stack(np.unravel_index(at.ravel(), at.shape), axis=1) * [1, 1, 1e-4]
    x[:, 2] += np.repeat(rng.uniform(0, 0.3, 49), 6)
    boxes = np.stack([at[i : 6 + i, j : 6 + j, k : 5 + k] for i, j, k in Element("hexahedron").lattice()], axis=-1)
    halved, numbers = rng.random((6, 6)) < 0.4, rng.permutation(len(x))
    prisms = boxes[halved][..., [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
    listed = {"hexahedron": boxes[~halved].reshape(-1, 8), "prism": prisms.reshape(-1, 6)}
    cells = [Block(Element(kind), numbers[nodes], positions=np.arange(len(nodes))) for kind, nodes in listed.items()]
    points = x[np.argsort(numbers)]
    simplices, folded = split_cells(points, cells)
    volumes = np.linalg.det(points[simplices.nodes[:, 1:]] - points[simplices.nodes[:, :1]]) / 6
    assert folded == 0 and volumes.min() > 0 and volumes.sum() == pytest.approx(36 * 5e-4)
    assert (FacetIndex([simplices]).counts == 1).sum() == 2 * (2 * 36 + 4 * 30)


@pytest.mark.serial
def test_a_curved_layer_is_split_without_a_fold():
    """The wall bulges by a hundred times the height of the cell."""
    s, t = Element("quadrilateral", 2).lattice().T / 2
    points = np.c_[np.cos(s / 3), np.sin(s / 3)] * (1 + 1e-4 * t[:, None])
    assert split_cells(points, [Block(Element("quadrilateral", 2), np.arange(9)[None], positions=np.zeros(1))])[1] == 0


@pytest.mark.parametrize("dim", [2, 3])
def test_a_hybrid_mesh_goes_through_register_and_train(comm, folder, dim):
    on_root(comm, lambda: hybrid(folder / "in.msh", dim))
    file = read_mesh(folder / "in.msh", comm)
    x = on_root(comm, lambda: formats.read_raw(folder / "in.msh").points[:, :dim])
    source = x[(x[:, 1] == 0) | (x[:, 1] == 1)]
    targets = [source + bend * np.outer(source[:, 0] ** 2, np.eye(dim)[1]) for bend in (0.05, 0.1, 0.15)]
    result = grr.register(file.mesh, targets[1], source=source)
    if dim == 2:
        assert not grr.train(file, targets, source=source).failures
    result.map.deform(file.mesh)
    file.write(folder / "out.su2")
    moved = on_root(comm, lambda: formats.read_raw(folder / "out.su2").points[:, :dim])
    np.testing.assert_allclose(moved[(x[:, 1] == 0) | (x[:, 1] == 1)], targets[1], atol=1e-3)


def test_an_incomplete_cell_that_only_its_added_centre_keeps_unfolded_is_not_written(comm, folder):
    points = Element("quadrilateral", 2, incomplete=True).lattice() / 2
    on_root(comm, lambda: meshio.write_points_cells(folder / "in.vtu", np.c_[points, [0] * 8], {"quad8": [range(8)]}))
    file = read_mesh(folder / "in.vtu", comm)
    x, numbers = file.mesh.geometry.x, np.asarray(file.mesh.geometry.input_global_indices)
    x[:, :2] = np.array(PINCHED)[numbers]
    assert Cells.of(file.mesh).orientation(x).all()
    with pytest.raises(grr.RegistrationError, match="folded without the centre nodes"):
        file.write(folder / "out.vtu")


@pytest.mark.parametrize(("version", "binary"), list(itertools.product((2.2, 4.1), (False, True))))
def test_periodic_sides_are_declared(comm, folder, version, binary):
    on_root(comm, lambda: hybrid(folder / "in.msh", 2, version=version, binary=binary))
    file = read_mesh(folder / "in.msh", comm)
    ((lower, upper),) = declared_periodic(file.mesh)
    assert midpoints(file.mesh, lower).tolist() == [[x, 0, 0] for x in (0.25, 0.75, 1.25, 1.75)]
    assert np.array_equal(midpoints(file.mesh, upper), midpoints(file.mesh, lower) + [0, 1, 0])
    assert "$Periodic" in "".join(file.check_output(folder / "out.vtu"))


def zone(number, x, marker):
    points = "".join(f"{x + i} {j}\n" for i, j in ((0, 0), (1, 0), (1, 1), (0, 1)))
    wall = f"NMARK= 1\nMARKER_TAG= {marker}\nMARKER_ELEMS= 1\n3 {'0 3' if x else '1 2'}\n"
    return f"IZONE= {number}\nNDIME= 2\nNELEM= 2\n5 0 1 2\n5 0 2 3\nNPOIN= 4\n{points}{wall}"


def test_zones_keep_their_common_wall_and_lose_their_boxes(comm, folder):
    boxes = "FFD_NBOX= 1\nFFD_TAG= box\nFFD_CORNER_POINTS= 1\n0 0\n"
    text = "NZONE= 2\n" + zone(1, 0, "wet") + boxes + zone(2, 1, "dry")
    on_root(comm, lambda: (folder / "in.su2").write_text(text))
    file = read_mesh(folder / "in.su2", comm)
    assert file.mesh.geometry.index_map().size_global == 6
    assert [midpoints(file.mesh, file.facets(name)).tolist() for name in ("wet", "dry")] == [[[1, 0.5, 0]]] * 2
    file.write(folder / "same.su2")
    assert boxes in (folder / "same.su2").read_text()
    file.mesh.geometry.x[:, 0] *= 3
    assert "FFD" in file.write(folder / "out.su2")[0]
    expected = (zone(1, 0, "wet") + zone(2, 1, "dry")).count("=") + 1
    assert (folder / "out.su2").read_text().count("=") == expected
    assert formats.read_raw(folder / "out.su2").points[:, 0].tolist() == [0, 3, 3, 0, 3, 6, 6, 3]
