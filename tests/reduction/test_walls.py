"""Every map of a model holds its walls to rounding: fitted, predicted or made from coefficients, and once saved."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from morphs import facets, to_lines, turn
from registration.test_walls import ROUNDING, Square, sector, slab, thin, wavy, wedge

import dolfinx_grr as grr
from dolfinx_grr.geometry.periodic_pairs import declare_periodic

DATA = Path(__file__).parents[1] / "data"
T = np.linspace(0, 1, 70)
HEIGHTS = (-0.06, 0.03, 0.08)


def ripple(height):
    return np.c_[T, 1 + height * np.sin(2 * np.pi * T) + height / 2]


def hump(height):
    return np.c_[T, 1 + height * np.sin(np.pi * T) ** 2]


def maps_of(model, target, folder, mesh):
    """One of each kind, all from the saved file."""
    model.save(folder / "model.npz")
    model = grr.ShapeModel.load(folder / "model.npz", mesh)
    checked, unchecked = (model.register(target, check=check).map for check in (True, False))
    checked.save(folder / "map.npz")
    return [checked, unchecked, grr.Map.load(folder / "map.npz"), model.map(model.coefficients[:2].mean(axis=0))]


def test_curved_and_oblique_fixed_walls(comm, folder):
    square = Square(comm, sector, lopsided=True)
    model = grr.train(square.mesh, [sector(hump(h)) for h in HEIGHTS], moving=square.top)
    maps, fixed = maps_of(model, sector(hump(0.05)), folder, square.mesh), [square.row(0), *map(square.column, (0, 1))]
    for map_ in maps:
        assert np.abs(map_(np.vstack(fixed)) - np.vstack(fixed)).max() < ROUNDING
        assert np.abs(map_(fixed[0][3]) - fixed[0][3]).max() < ROUNDING
    assert to_lines(maps[0](square.row(1)), sector(hump(0.05))).max() < 5e-4
    assert maps[0].correction.interpolant is maps[3].correction.interpolant


@pytest.mark.parametrize("declared", [False, True])
def test_periodic_sides(comm, folder, declared):
    square, warp = Square(comm, wavy if declared else sector), wavy if declared else sector
    pairs, rotation = [(square.left, square.right)], np.eye(2) if declared else turn(np.degrees(0.7))
    if declared:
        declare_periodic(square.mesh, pairs)
    how = {"free": np.r_[square.left, square.right]} if declared else {"periodic": pairs}
    model = grr.train(square.mesh, [warp(ripple(h)) for h in HEIGHTS], moving=square.top, **how)
    # The model remembers the pairs, even if the mesh now comes from a file that does not declare them.
    declare_periodic(square.mesh, [])
    fallback = model.register(warp(hump(0.1) + [0, 0.05]), fallback=True)
    assert "full space" in fallback.report.notes[0]
    for map_ in [*maps_of(model, warp(ripple(0.05)), folder, square.mesh), fallback.map]:
        left, right = (map_(square.column(x)) - square.column(x) for x in (0, 1))
        assert np.abs(left @ rotation - right).max() < ROUNDING and np.abs(left).max() > 0.005


def test_curved_sliding_walls_and_the_derivative_on_them(comm, folder):
    square = Square(comm, lambda p: sector(p[:, ::-1]), cells=20)
    sides, targets = np.r_[square.left, square.right], [square.warp(np.c_[T, 0 * T + y]) for y in (0.8, 0.9, 1.1, 1.2)]
    model = grr.train(square.mesh, targets, moving=square.top, sliding=sides)
    for map_ in maps_of(model, square.warp(np.c_[T, 0 * T + 0.86]), folder, square.mesh):
        for x in (0, 1):
            assert np.abs(np.linalg.norm(map_(square.column(x)), axis=1) - 1 - x).max() < 2e-6
    a, step = model.coefficients[:2].mean(axis=0), 1e-5 * (model.coefficients[0] - model.coefficients[2])
    x, (ahead, behind) = square.row(0.6), (model.map(a + h, check=False) for h in (step, -step))
    slope = model.jacobian(model.map(a), x) @ step
    assert np.abs(slope - (ahead(x) - behind(x)) / 2).max() < 1e-6 * np.abs(slope).max()


@pytest.mark.parametrize(("place", "image"), [(slab, lambda p: p + [0, 0, 7]), (wedge, lambda p: p * [1, 1, -1])])
def test_a_mesh_one_cell_thick(comm, folder, place, image):
    mesh, walls, (front, back) = thin(comm, place)

    def cloud(*heights):
        return np.vstack([place(np.c_[hump(h), np.full(len(T), z)]) for z, h in enumerate(heights)])

    model = grr.train(mesh, [cloud(h, h) for h in HEIGHTS], **walls)
    maps = maps_of(model, cloud(0.05, 0.05), folder, mesh)
    for map_ in maps:
        assert np.abs(image(map_(front)) - map_(back)).max() < ROUNDING
    assert to_lines(maps[0](front[-11:]), cloud(0.05)).max() < 5e-4
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        model.register(cloud(0.05, -0.05))


@pytest.mark.serial
def test_a_mesh_one_cell_thick_whose_targets_differ_between_its_faces(comm):
    mesh, walls, (front, back) = thin(comm, lambda p: p * [1, 1, 0.3])
    x, z = (each.ravel() for each in np.meshgrid(np.linspace(0, 1, 40), np.linspace(0, 1, 12)))

    def twisted(height):
        return np.c_[x, 1 + height * (2 * z - 1) * np.sin(np.pi * x) ** 2, 0.3 * z]

    model = grr.train(mesh, [twisted(0.03), twisted(0.07)], **walls)
    map_ = model.register(twisted(0.05)).map
    assert not model.failures
    assert (map_(back) - map_(front))[-6, 1] == pytest.approx(0.1, abs=3e-3)


def square_of_format_2(comm):
    """A 4 x 4 square with wavy periodic sides."""
    mesh = create_unit_square(comm, 4, 4)
    sides = [facets(mesh, lambda x, k=k, end=end: x[k] == end) for k, end in ((0, 0), (0, 1), (1, 1))]
    mesh.geometry.x[:, :2] = wavy(mesh.geometry.x[:, :2])
    return mesh, *sides


def test_a_file_of_format_2_opens(comm):
    """Its top was trained on `ripple`, as the part "top", with `HEIGHTS` as parameters."""
    mesh, left, right, _ = square_of_format_2(comm)
    model = grr.ShapeModel.load(DATA / "shape_model_format_2.npz", mesh)
    points = wavy(np.array([[0, 0.75], [1, 0.75], [0.3, 0.6]]))
    stored = [[-0.052015825892, 0.767987671148], [0.947984174108, 0.767987671148], [0.316314608909, 0.613112690775]]
    np.testing.assert_allclose(model.predict(0.05)(points), stored, rtol=1e-9)
    np.testing.assert_allclose(model.register({"top": wavy(ripple(0.05))}).map(points), stored, atol=3e-3)
    assert len(model.periodic) == 1 and model.has("periodic", np.r_[left, right])
