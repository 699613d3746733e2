"""Walls hold to rounding, whatever their kind and their shape; and so do known partners."""

import dolfinx
import numpy as np
import pytest
from dolfinx import mesh as meshes
from morphs import facets, least_quality, nodes, to_lines, turn
from pmor.cases import unit_mesh

import dolfinx_grr as grr
from dolfinx_grr.geometry.periodic_pairs import declare_periodic

serial = pytest.mark.serial
ROUNDING = 1e-13


class Square:
    """The unit square with named sides, bent by `warp`."""

    def __init__(self, comm, warp=np.asarray, cells=10, lopsided=False):
        self.mesh = unit_mesh(2, cells, comm, lopsided=lopsided)
        self.left, self.right, self.bottom, self.top = (
            facets(self.mesh, lambda x, k=k, end=end: np.isclose(x[k], end)) for k in (0, 1) for end in (0, 1)
        )
        self.mesh.geometry.x[:, :2] = warp(self.mesh.geometry.x[:, :2])
        self.warp, self.t = warp, np.linspace(0, 1, cells + 1)

    def column(self, x):
        return self.warp(np.c_[0 * self.t + x, self.t])

    def row(self, y):
        return self.warp(np.c_[self.t, 0 * self.t + y])


def sector(p):
    return (1 + p[:, 1:]) * np.c_[np.cos(0.7 * p[:, 0]), np.sin(0.7 * p[:, 0])]


def wavy(p):
    return p + 0.1 * np.sin(5 * p[:, 1:]) * [1, 0]


@pytest.mark.parametrize("step", [0.1, 1e-5, 1e-9])
def test_partners_are_met_for_a_step_of_any_size(comm, step):
    square = Square(comm, sector, lopsided=True)
    shift = step * np.outer(np.sin(np.pi * square.t) ** 2, [1, 0.3])
    result = grr.register(square.mesh, square.row(1) + shift, moving=square.top, source=square.row(1))
    assert np.abs(result.map(square.row(1)) - square.row(1) - shift).max() < 1e-15
    fixed = np.vstack([square.row(0), square.column(0), square.column(1)])
    assert np.abs(result.map(fixed) - fixed).max() < 1e-15
    # The inside goes along, and not only the boundary's own nodes.
    assert 0.1 < np.abs(result.map(square.row(0.7)) - square.row(0.7)).max() / step < 1
    assert not result.report.notes


def test_a_fixed_wall_may_continue_the_moving_one(comm):
    """Half of the floor rises, and the other half, in the same plane, stays."""
    square = Square(comm, cells=20)
    half, t = facets(square.mesh, lambda x: (x[1] < 1e-9) & (x[0] < 0.51)), np.linspace(0, 0.5, 60)
    bump = np.c_[t, 0.05 * np.sin(2 * np.pi * t) ** 2]
    result = grr.register(square.mesh, bump, moving=half)
    floor = result.map(square.row(0))
    assert np.abs(floor[10:] - square.row(0)[10:]).max() < ROUNDING
    assert np.abs(floor[:10, 1] - 0.05 * np.sin(2 * np.pi * floor[:10, 0]) ** 2).max() < 1e-4


@pytest.mark.parametrize(("warp", "rotation"), [(wavy, np.eye(2)), (sector, turn(np.degrees(0.7)))])
def test_periodic_sides_follow_as_a_pair(comm, warp, rotation):
    square = Square(comm, warp)
    target = warp(np.c_[square.t + 0.15, 1 + 0.05 * np.sin(2 * np.pi * square.t)])
    periodic = [(square.left, square.right)]
    result = grr.register(square.mesh, target, moving=square.top, periodic=periodic, source=square.row(1))
    left, right = (result.map(square.column(x)) - square.column(x) for x in (0, 1))
    assert np.abs(left @ rotation - right).max() < ROUNDING and np.abs(left[5]).max() > 0.02
    assert np.abs(result.map(square.row(1)) - target).max() < ROUNDING


def test_matching_nodes_that_come_apart_are_noted_unless_they_are_declared(comm):
    square, t = Square(comm), np.linspace(0, 1, 60)
    target, sides = np.c_[t, 1 + 0.1 * np.sin(2 * np.pi * t)], np.r_[square.left, square.right]
    assert "came apart" in grr.register(square.mesh, target, moving=square.top, sliding=sides).report.notes[0]
    declare_periodic(square.mesh, [(square.left, square.right)])
    result = grr.register(square.mesh, target, moving=square.top, sliding=sides)
    assert np.abs(result.map(square.column(1)) - result.map(square.column(0)) - [1, 0]).max() < ROUNDING
    assert not result.report.notes


def test_nodes_slide_on_a_circle_and_stay_on_it(comm):
    square = Square(comm, lambda p: sector(p[:, ::-1]), cells=20)
    target, sides = square.warp(np.c_[square.t, 0 * square.t + 1.0 - 0.3]), np.r_[square.left, square.right]
    result = grr.register(square.mesh, target, moving=square.top, sliding=sides)
    for x in (0, 1):
        moved = result.map(square.column(x))
        assert np.abs(np.linalg.norm(moved, axis=1) - 1 - x).max() < 2e-6
        assert np.arctan2(*moved[10, ::-1]) == pytest.approx(0.5 * 0.7 * 0.7, abs=0.03)


def test_free_facets_follow(comm):
    square = Square(comm)
    sides = np.r_[square.left, square.right]
    result = grr.register(square.mesh, square.row(1) + [0.3, 0], moving=square.top, free=sides, source=square.row(1))
    assert result.map([0, 0.5])[0] == pytest.approx(0.15, abs=0.03)
    assert np.abs(result.map(square.row(0)) - square.row(0)).max() < ROUNDING


def thin(comm, place):
    """One layer of hexahedra, whose top moves and whose two faces slide."""
    mesh = meshes.create_unit_cube(comm, 10, 6, 1, meshes.CellType.hexahedron)
    walls = {
        "moving": facets(mesh, lambda x: x[1] > 0.999),
        "sliding": np.concatenate([facets(mesh, lambda x, z=z: np.isclose(x[2], z)) for z in (0, 1)]),
    }
    flat = np.stack(np.meshgrid(np.linspace(0, 1, 11), np.linspace(0, 1, 7)), axis=-1).reshape(-1, 2)
    mesh.geometry.x[:] = place(mesh.geometry.x)
    return mesh, walls, [place(np.c_[flat, np.full(len(flat), z)]) for z in (0, 1)]


def slab(p):
    return p * [1, 1, 7]


def wedge(p):
    angle = 0.1 * (p[:, 2] - 0.5)
    return np.c_[p[:, 0], (0.05 + p[:, 1]) * np.cos(angle), (0.05 + p[:, 1]) * np.sin(angle)]


@pytest.mark.parametrize(("place", "image"), [(slab, lambda p: p + [0, 0, 7]), (wedge, lambda p: p * [1, 1, -1])])
def test_the_faces_of_a_mesh_one_cell_thick_stay_copies(comm, place, image):
    (mesh, walls, (front, back)), t = thin(comm, place), np.linspace(0, 1, 80)
    outline = np.c_[t, 1 - 0.2 * np.sin(np.pi * t) ** 2]
    cloud = np.vstack([place(np.c_[outline, np.full(80, z)]) for z in (0, 1)])
    result = grr.register(mesh, np.random.default_rng(0).permutation(cloud), **walls)
    assert np.abs(image(result.map(front)) - result.map(back)).max() < ROUNDING
    assert to_lines(result.map(front[-11:]), place(np.c_[outline, 0 * t])).max() < 5e-4


@serial
def test_a_target_that_differs_between_those_faces_parts_them_with_a_note(comm):
    mesh, walls, _ = thin(comm, np.asarray)
    source = nodes(mesh, walls["moving"])
    target = source + np.outer(0.1 * np.sin(np.pi * source[:, 0]) * source[:, 2], [0, 1, 0])
    result = grr.register(mesh, target, source=source, **walls)
    assert np.abs(result.map(source) - target).max() < ROUNDING and "came apart" in result.report.notes[0]


@serial
def test_a_partner_that_contradicts_a_wall_gives_way_with_a_note(comm):
    square = Square(comm)
    target = square.row(1) + [0, 1e-4]
    result = grr.register(square.mesh, target, moving=square.top, source=square.row(1))
    moved = result.map(square.row(1))
    assert np.abs(moved - target)[1:-1].max() < ROUNDING and np.abs(moved - square.row(1))[[0, -1]].max() < ROUNDING
    assert "2 of the partners contradict" in result.report.notes[0]


def test_the_finish_is_part_of_the_map(comm, folder):
    square = Square(comm, sector)
    target = square.row(1) + 0.1 * np.outer(np.sin(np.pi * square.t) ** 2, [1, 0.3])
    result = grr.register(square.mesh, target, moving=square.top, source=square.row(1), certify=True)
    result.map.save(folder / "map.npz", comm)
    loaded, points = grr.Map.load(folder / "map.npz"), square.row(0.98)
    assert np.array_equal(loaded(square.row(1)), result.map(square.row(1)))
    assert np.abs(loaded.inverse(target) - square.row(1)).max() < 1e-11
    difference = (loaded(points + [1e-6, 0]) - loaded(points - [1e-6, 0])) / 2e-6
    assert loaded.gradient(points)[:, :, 0] == pytest.approx(difference, abs=1e-6)
    assert least_quality(square.mesh, loaded) > 0


def test_the_report_describes_the_first_cells(comm):
    """An affine map, whose effect is known: heights double, and the edges that were upright lean by 10°."""
    mesh, shear = (
        meshes.create_unit_square(comm, 6, 12, dolfinx.mesh.CellType.quadrilateral),
        2 * np.tan(np.radians(10)),
    )
    source = nodes(mesh)
    floor, rest = facets(mesh, lambda x: x[1] < 1e-9), facets(mesh, lambda x: x[1] > -1)
    target = source @ [[1, 0], [shear, 2]]
    objective = grr.H2()
    report = grr.register(
        mesh, target, source=source, moving=floor, free=np.setdiff1d(rest, floor), objective=objective
    ).report
    assert report.first_cell_height == pytest.approx((2, 2), rel=1e-6)
    assert report.orthogonality_change == pytest.approx(10, rel=1e-5)
    assert 0 <= report.worst_cell < 72 and f"number {report.worst_cell}" in str(report)


@pytest.mark.parametrize(
    ("sides", "cause"),
    [
        (lambda s: [(s.left, s.left)], "the same facets"),
        (lambda s: [(s.left, np.r_[s.right, s.bottom])], "no translation or rotation"),
        (lambda s: (s.left, s.right), "list of pairs"),
    ],
)
def test_bad_periodic_sides(comm, sides, cause):
    square = Square(comm)
    with pytest.raises(grr.InputError, match=cause):
        grr.register(square.mesh, square.row(1), moving=square.top, periodic=sides(square))


@serial
def test_the_map_does_not_fold_between_the_nodes(comm):
    """The sharp tip of a notch opens into a round end. The closest fit would need a map that is singular there."""
    mesh, t = meshes.create_rectangle(comm, [[-1, 0], [1, 1]], [24, 10]), np.linspace(-1, 1, 200)
    floor, x = facets(mesh, lambda x: x[1] < 1e-9), mesh.geometry.x
    angle, radius = np.arctan2(x[:, 1], x[:, 0]), np.hypot(x[:, 0], x[:, 1])
    x[:, 0], x[:, 1] = radius * np.cos(1.9 * angle), radius * np.sin(1.9 * angle)
    tip = np.array([np.cos(1.9 * np.pi), np.sin(1.9 * np.pi)])
    half = np.array([np.cos(-0.05 * np.pi), np.sin(-0.05 * np.pi)])
    outline = np.outer(t**2, half) + np.outer(np.tanh(3 * t) / np.tanh(3), [1, 0] - tip) / 2
    outline -= np.outer(t**2, half) * (1 - np.cos(0.05 * np.pi))
    assert grr.register(mesh, outline, moving=floor).report.certified
