"""Cell measures against closed forms, and proofs of orientation against dense sampling."""

import basix
import numpy as np
import pytest

from dolfinx_grr.geometry.element import Element
from dolfinx_grr.validity.cells import Cells

pytestmark = pytest.mark.serial

NAMES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def copies(name, degree=1, count=1):
    """Unconnected reference cells, and their nodes."""
    element = Element(name, degree, int(basix.LagrangeVariant.equispaced))
    nodes = np.arange(count * len(element.points)).reshape(count, -1)
    return Cells(nodes, element), np.tile(element.points, (count, 1))


def determinants(cells, x, points):
    """det J at reference points, shape (cells, points)."""
    return np.linalg.det(np.einsum("jpn,cni->cpij", cells.element.gradients(points), x[cells.nodes], optimize=True))


@pytest.mark.parametrize(
    ("name", "x", "quality"),
    [
        ("triangle", [[0, 0], [1, 0], [0.5, 0.75**0.5]], 1),
        ("triangle", [[0, 0], [3, 0], [0, 4]], 2 * 1 / 2.5),
        ("triangle", [[0, 0], [1, 1], [3, 3]], 0),
        ("triangle", [[1, 1]] * 3, 0),
        ("tetrahedron", [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], 1),
        ("tetrahedron", [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], 3**0.5 - 1),
        ("tetrahedron", [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], 0),
        ("quadrilateral", [[0, 0], [2, 0], [0, 1], [2, 1]], 0.8),
        ("quadrilateral", [[0, 0], [1, 0], [0, 1], [0.3, 0.3]], 0),
        ("hexahedron", [[i, j, 8 * k] for k in (0, 1) for j in (0, 1) for i in (0, 1)], 3 * 4 / 66),
    ],
)
def test_quality_in_any_units_and_orientation(name, x, quality):
    cells, x = copies(name)[0], np.array(x, dtype=float)
    for moved in (x, 1e-6 * x[:, ::-1], 1e6 * (x + 7)):
        assert cells.quality(moved) == pytest.approx([quality], abs=1e-12)
        assert (cells.orientation(moved) == 0) == (quality == 0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("degree", [1, 2])
def test_an_affine_map_has_its_own_distortion_and_volume(name, degree):
    cells, x = copies(name, degree, 2)
    dim = cells.element.dim
    x[cells.nodes[1], 0] *= -1
    gradient = np.eye(dim) + 0.3 * np.random.default_rng(0).random((dim, dim))
    det, moved = np.linalg.det(gradient), x @ gradient.T
    survey = cells.survey(x, moved)
    assert cells.orientation(x).tolist() == [1, -1] and not survey.inverted.any()
    np.testing.assert_allclose(survey.distortion, ((gradient**2).sum() / dim / det ** (2 / dim)) ** 2)
    np.testing.assert_allclose(survey.distortion, cells.distortion(x, moved))
    np.testing.assert_allclose(survey.quality, cells.quality(moved))
    np.testing.assert_allclose(cells.measures(moved), det * basix.cell.volume(basix.CellType[name]))
    mirrored = cells.survey(x, x[:, ::-1])
    assert mirrored.inverted.all() and np.isinf(mirrored.distortion).all()
    assert all(len(values) == 0 for values in cells.select(slice(0)).survey(x, moved))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_cell_with_a_node_at_no_place_is_inverted(name, value):
    cells, x = copies(name, count=2)
    moved = x.copy()
    moved[-1, 0] = value
    with np.errstate(invalid="ignore"):
        assert cells.survey(x, moved).inverted.tolist() == [False, True]


@pytest.mark.parametrize(
    ("name", "degree", "noise", "count"),
    [
        ("triangle", 2, 0.15, 1500),
        ("triangle", 3, 0.05, 300),
        ("quadrilateral", 2, 0.1, 300),
        ("tetrahedron", 2, 0.1, 600),
        ("hexahedron", 1, 0.4, 1500),
        ("hexahedron", 2, 0.06, 100),
    ],
)
def test_folds_between_the_nodes_are_found(name, degree, noise, count):
    cells, x0 = copies(name, degree, count)
    x = x0 + np.random.default_rng(0).normal(0, noise, x0.shape)
    proven = ~cells.survey(x0, x).inverted
    at_nodes = (determinants(cells, x, cells.element.points) > 0).all(axis=1)
    assert not proven[~at_nodes].any()
    lattice = basix.create_lattice(
        basix.CellType[name], 24 if x.shape[1] == 2 else 10, basix.LatticeType.equispaced, True
    )
    least, proven = determinants(cells.select(at_nodes), x, lattice).min(axis=1), proven[at_nodes]
    assert (least < 0).any(), "some cell must fold although its nodes say otherwise"
    assert not proven[least <= 0].any()
    assert proven[least > 0.02].all() and proven.any()


def test_a_curved_triangle_has_its_exact_area():
    cells, x = copies("triangle", 2)
    x[5, 1] = -0.3
    assert cells.measures(x) == pytest.approx([0.5 + 2 / 3 * 0.3])
