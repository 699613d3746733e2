"""Pictures, judged by their pixels."""

import dolfinx
import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.partition import partitioner
from dolfinx_grr.parallel import on_root
from dolfinx_grr.plotting import plot_fields, plot_morph
from dolfinx_grr.plotting.fields import _Pixels
from dolfinx_grr.plotting.view import View, gather_polygons
from dolfinx_grr.shape import Shape

MESHES = [("two_holes", False), ("two_holes", True), ("ball", False), ("ball", True)]


def shares(comm, path):
    """The shares of a picture's pixels that are pure red (inverted), crimson (the target), and of any colour."""

    def measure():
        from matplotlib.image import imread

        pixels = imread(path)[::2, ::2, :3]
        red = (pixels[..., 0] > 0.5) & (pixels[..., 1:] < 0.02).all(axis=2)
        crimson = np.abs(pixels - [0.86, 0.08, 0.24]).max(axis=2) < 0.05
        return red.mean(), crimson.mean(), (np.ptp(pixels, axis=2) > 0.1).mean()

    return on_root(comm, measure)


# Hexahedra are drawn in the next test.
@pytest.mark.parametrize(("name", "quads"), [pytest.param(*MESHES[0], marks=pytest.mark.serial), *MESHES[1:3]])
def test_a_morph_of_each_cell_type(comm, folder, name, quads):
    mesh = examples.mesh(name, 0.6, order=1 + (quads == (name == "two_holes")), comm=comm, quads=quads).mesh
    boundary, before = gather_boundary(mesh), mesh.geometry.x.copy()
    target = Shape(1.1 * boundary.points, boundary.facets if quads else None)
    plot_morph(folder / "morph.png", mesh, lambda x: 1.1 * x, target)
    red, crimson, coloured = shares(comm, folder / "morph.png")
    assert red == 0 and crimson > 1e-4 and coloured > 0.1
    assert np.array_equal(mesh.geometry.x, before)


def test_the_picture_shows_where_a_tag_has_gone(comm, folder):
    def orange_by_half(path):
        from matplotlib.image import imread

        red, green, blue = imread(path)[:, :, :3].transpose(2, 0, 1)
        orange = ((red > 0.6) & (np.abs(green / (red + 1e-9) - 0.62) < 0.03) & (blue < 0.35))[: len(red) // 2]
        return [half.mean() for half in np.array_split(orange, 2, axis=1)]

    mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    lid = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] > 0.99)
    tags = {"lid": lid, "all": dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] > -1)}
    for signs, seen in (([1, 1, 1], True), ([1, -1, -1], False)):
        plot_morph(folder / "tags.png", mesh, lambda x, signs=signs: x * signs, tags=tags)
        before, after = on_root(comm, lambda: orange_by_half(folder / "tags.png"))
        assert before > 0.03 and (after > 0.03) == seen


def test_inverted_cells_are_red_even_if_a_rank_has_none(comm, folder):
    mesh = dolfinx.mesh.create_unit_cube(comm, 1, 1, 1, dolfinx.mesh.CellType.hexahedron, partitioner=partitioner(comm))
    plot_morph(folder / "fold.png", mesh, lambda x: x * [-1, 1, 1])
    red, crimson, _ = shares(comm, folder / "fold.png")
    assert red > 0.1 and crimson < 1e-4


def test_the_view_closes_in_on_a_small_boundary(comm):
    body = examples.two_hole_points()
    assert View.of(comm, 40 * body, body).size[0] < 5
    assert View.of(comm, 2 * body, body).size[0] > 6


def test_a_fine_mesh_is_thinned_but_keeps_its_worst_cell(comm):
    mesh = dolfinx.mesh.create_unit_square(comm, 400, 400)
    x, cells = mesh.geometry.x[:, :2], mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    values = np.ones(len(cells))
    values[1234] = -1
    corners, values = gather_polygons(comm, View.of(comm, x, np.eye(2)), x, cells, values)
    assert len(corners) < 80_000 and values.min() == -1


@pytest.mark.parametrize(("name", "quads"), MESHES)
def test_fields_are_sampled_where_the_mesh_is(comm, name, quads):
    mesh = examples.mesh(name, 0.4, order=2, comm=comm, quads=quads).mesh
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    field.interpolate(lambda x: x[0] + 2 * x[1])
    pixels = _Pixels.of(mesh, 60)
    image, (left, right, bottom, top) = pixels.sample(field), pixels.limits
    y, x = (np.indices(image.shape) + 0.5) / np.reshape(image.shape, (2, 1, 1))
    x, y = left + (right - left) * x, bottom + (top - bottom) * y
    depth = 1 - np.hypot(x, y) if name == "ball" else np.hypot(np.abs(x) - 1, y) - 0.5
    assert np.isfinite(image[depth > 0.03]).all() and np.isnan(image[depth < -0.03]).all()
    assert np.nanmax(np.abs(image - x - 2 * y)) < 1e-5


def test_a_picture_of_fields(comm, folder):
    mesh = dolfinx.mesh.create_unit_square(comm, 1, 1)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    field.interpolate(lambda x: x[0])
    plot_fields(folder / "fields.png", {"u": field})
    assert shares(comm, folder / "fields.png")[2] > 0.4


def test_bad_requests(comm, folder):
    mesh = dolfinx.mesh.create_unit_square(comm, 2, 2)
    vector = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    with pytest.raises(InputError, match="must end in"):
        plot_morph(folder / "morph.txt", mesh, lambda x: x)
    with pytest.raises(InputError, match="NaN"):
        plot_morph(folder / "morph.png", mesh, lambda x: x * (np.nan if comm.rank == 0 else 1))
    with pytest.raises(InputError, match="one component"):
        plot_fields(folder / "fields.png", {"u": vector})
    assert not any(folder.iterdir())
