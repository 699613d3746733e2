"""Each face of the mesh lands on its own face of the target."""

import numpy as np
import pytest
from dolfinx import mesh as meshes
from morphs import facets, nodes, on_sphere
from scipy.spatial import ConvexHull
from solids import bracket, sheet, write_bracket

import dolfinx_grr as grr
from dolfinx_grr.cli import main
from dolfinx_grr.parallel import on_root

DESIGN = np.array([50.0, 42.0, 32.0])
HOLES = np.array([[0.45, 0.35], [0.78, 0.65]])


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
def test_no_variant_of_a_part_succeeds_with_a_tag_on_the_wrong_face(folder, seed):
    """The first has foot and back swapped, and must succeed. The others are random, and might be refused."""
    rng = np.random.default_rng(seed)
    sizes = DESIGN * rng.uniform(0.75, 1.25, 3) if seed else DESIGN[[1, 0, 2]]
    holes = (HOLES + rng.uniform(-1, 1, (2, 2)) * [0.05, 0.12]) * sizes[[0, 2]]
    write_bracket(folder / "part.msh", *DESIGN, HOLES * DESIGN[[0, 2]])
    part = grr.io.read_mesh(folder / "part.msh")
    try:
        result = grr.register(part.mesh, bracket(*sizes, holes))
    except grr.RegistrationError:
        assert seed > 0
        return
    assert result.report.rotation < 2
    for axis, tag in enumerate(("back", "side", "foot")):
        assert np.abs(result.map(nodes(part.mesh, part.facets(tag)))[:, axis]).max() < 0.05
    for k, hole in enumerate(holes):
        bore = result.map(nodes(part.mesh, part.facets(f"hole{k}")))
        assert np.abs(np.linalg.norm(bore[:, :2] - hole, axis=1) - 4).max() < 0.1


def duct(u, v):
    """The four walls of a sheared and widened cube."""
    corners = np.array([[0, 1.2, 1.2, 0, 0], [0, 0, 1, 1, 0]])
    x, y = (np.interp(4 * u, range(5), row) for row in corners)
    return x + 0.2 * v**2, y, 1.3 * v + 0.1 * x


def test_the_rims_of_an_open_target_take_the_edges_of_the_caps(comm):
    mesh = meshes.create_unit_cube(comm, 4, 4, 4)
    result = grr.register(mesh, sheet(duct, 24, 20, (True, False)), pose="none")
    x = nodes(mesh)
    y = result.map(x)
    for level in (0, 1):
        cap = y[x[:, 2] == level]
        assert np.abs(cap[:, 2] - 1.3 * level - 0.1 * (cap[:, 0] - 0.2 * level)).max() < 5e-3
    assert result.report.unmatched == 0 and any("close the openings" in note for note in result.report.notes)


def test_parts_pair_by_name_where_nearness_would_decide_otherwise(comm):
    mesh = meshes.create_unit_square(comm, 6, 6)
    floor = facets(mesh, lambda x: x[1] < 1e-9)
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    square = grr.Shape(corners, np.array([[0, 1], [1, 2], [2, 3], [3, 0]]), parts={"floor": np.array([1])})
    result = grr.register(mesh, square, tags={"floor": floor})
    assert np.abs(result.map(nodes(mesh, floor))[:, 0] - 1).max() < 1e-3
    assert result.report.rotation == pytest.approx(90, abs=1) and "paired by name: floor" in result.report.notes


def test_an_inner_interface_is_a_part_like_any_other(comm):
    mesh, s = meshes.create_unit_square(comm, 8, 8), np.linspace(0, 1, 40)
    interface = meshes.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 0.5))
    top, sides = facets(mesh, lambda x: x[1] > 0.999), facets(mesh, lambda x: np.abs(x[0] - 0.5) > 0.499)
    parts = [(interface, np.c_[s, 0.6 + 0.1 * s**2]), (top, np.c_[s, 1.2 - 0.1 * s])]
    moved = grr.register(mesh, parts, sliding=sides).map(np.c_[s[[0, -1, 0, -1]], [0.5, 0.5, 1, 1]])
    assert np.allclose(moved, [[0, 0.6], [1, 0.7], [0, 1.2], [1, 1.1]], atol=1e-3)
    with pytest.raises(grr.InputError, match="in two parts"):
        grr.register(mesh, [*parts, parts[0]], sliding=sides)
    with pytest.raises(grr.InputError, match="leave `moving` out"):
        grr.register(mesh, parts, moving=top, sliding=sides)
    with pytest.raises(grr.InputError, match="the pose must be one of"):
        grr.register(mesh, parts, pose="affine")


def test_the_command_takes_a_target_for_a_tag(comm, folder):
    def write():
        grr.examples.write_mesh("two_holes", folder / "plate.msh", size=0.3)
        np.savetxt(folder / "holes.txt", grr.examples.two_hole_points() + np.array([0.1, 0]))

    on_root(comm, write)
    assert (
        main(["morph", str(folder / "plate.msh"), f"holes={folder}/holes.txt", "-o", str(folder / "out.msh"), "-q"])
        == 0
    )
    before, after = (grr.io.read_mesh(folder / name, comm) for name in ("plate.msh", "out.msh"))
    moves = nodes(after.mesh, after.facets("holes")) - nodes(before.mesh, before.facets("holes"))
    assert moves.mean(axis=0) == pytest.approx([0.1, 0], abs=0.01)


@pytest.mark.serial
def test_a_thin_edge_goes_as_far_as_a_cloud_does(comm):
    """A wedge that closes at 7 degrees: near its edge, the two sides are closer than the points of the cloud."""
    mesh = meshes.create_unit_cube(comm, 8, 5, 1, meshes.CellType.hexahedron)
    x = mesh.geometry.x
    x[:, 2] = (x[:, 2] - 0.5) * (0.12 * (1 - x[:, 0]) + 1e-3)
    u, v = (a.ravel() for a in np.meshgrid(np.linspace(0, 1, 41), np.linspace(0, 1, 41)))
    cloud = np.vstack([np.c_[1.06 * u, v, side * 0.06 * (1 - u) + 0.05 * u**2] for side in (1, -1)])
    top, bottom = (facets(mesh, lambda x, side=side: side * x[2] > 0) for side in (1, -1))
    walls = facets(mesh, lambda x: np.abs(x[1] - 0.5) > 0.499), facets(mesh, lambda x: x[0] < 1e-9)
    tip = facets(mesh, lambda x: x[0] > 0.999)
    result = grr.register(mesh, cloud, moving=np.r_[top, bottom, tip], sliding=np.concatenate(walls))
    assert np.abs(result.map(nodes(mesh, tip))[:, [0, 2]] - [1.06, 0.05]).max() < 4e-3


@pytest.mark.serial
def test_a_hopeless_run_ends_early(comm, caplog):
    """A coarse cube cannot grow two long thin horns."""
    points = on_sphere(6000)
    horned = points * (1 + 2.5 * np.exp(-150 * (points[:, :2] ** 2).sum(axis=1, keepdims=True)))
    with caplog.at_level("INFO", "dolfinx_grr"), pytest.raises(grr.RegistrationError):
        grr.register(meshes.create_unit_cube(comm, 6, 6, 6), grr.Shape(horned, ConvexHull(points).simplices))
    assert sum(record.getMessage().startswith("round") for record in caplog.records) in (2, 3)
