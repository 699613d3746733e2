"""Meshes of several cell types, and cells of high order."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_grr as grr
from dolfinx_grr.reduction.whole import whole_copy
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference
from dolfinx_grr.validity.true_cells import _element, declare_true_cells


def split_mesh(comm, x, simplices, blocks):
    x, dim, first = np.array(x, float), len(x[0]), comm.rank == 0
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    rows = slice(None if first else 0)
    mesh = dolfinx.mesh.create_mesh(comm, np.array(simplices)[rows], ufl.Mesh(element), x[rows])
    declare_true_cells(mesh, blocks if first else [])
    return mesh


def moving(node, to):
    return lambda x: np.where((x == node).all(axis=1, keepdims=True), to, x)


def test_a_quadrilateral_folds_although_its_triangles_do_not(comm):
    x, blocks = (
        [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0.5)],
        [("triangle", 1, [[1, 3, 4]]), ("quadrilateral", 1, [[0, 1, 2, 3]])],
    )
    mesh = split_mesh(comm, x, [[0, 1, 3], [0, 3, 2], [1, 3, 4]], blocks)
    for reference in (Reference.of(mesh), Reference.of(whole_copy(mesh))):
        assert reference.quality > 0.98  # the halves of the square have 0.83
        assert reference.judge(moving((0, 0), (0.4, 0.4))).valid
        verdict = reference.judge(moving((0, 0), (0.6, 0.6)))
        assert np.isfinite(reference.distortion(moving((0, 0), (0.6, 0.6)))).all()
        assert (verdict.inverted, verdict.cell, verdict.centre) == (1, 1, (0.5, 0.5))
        assert "cell 1 at (0.5, 0.5)" in verdict.fault


def test_a_prism_under_a_tetrahedron_and_beside_a_pyramid(comm):
    x = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1), (0.3, 0.3, 2), (0.5, -1, 0.5)]
    blocks = [("prism", 1, [range(6)]), ("tetrahedron", 1, [[3, 4, 5, 6]]), ("pyramid", 1, [[0, 1, 3, 4, 7]])]
    simplices = [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5], [3, 4, 5, 6], [0, 1, 4, 7], [0, 3, 4, 7]]
    reference = Reference.of(split_mesh(comm, x, simplices, blocks))
    assert reference.judge(lambda x: x + 0.1 * x[:, ::-1] ** 2).valid
    verdict = reference.judge(moving(x[7], (0.5, 0.1, 0.5)))
    assert (verdict.inverted, verdict.cell) == (1, 2)
    with pytest.raises(grr.InputError, match="incomplete 5-node prism"):
        split_mesh(comm, x, simplices, [("prism", 1, [range(5)])])


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["prism", "pyramid"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_sign_of_prisms_and_pyramids_against_sampling(cell, degree):
    element, rng = _element(cell, degree), np.random.default_rng(0)
    x = element.points + rng.normal(size=(200, *element.points.shape)) * 0.3 / degree**2.5
    cells = Cells(np.arange(x.size // 3).reshape(200, -1), element)
    points = basix.create_lattice(basix.CellType[cell], 12, basix.LatticeType.equispaced, True)
    if cell == "pyramid":  # At the apex, the Jacobian depends on the direction from which it is approached.
        points = np.r_[points[points[:, 2] < 1], (0, 0, 1) + 1e-4 * (points[points[:, 2] == 0] - (0, 0, 1))]
    least = np.linalg.det(np.einsum("jpn,cni->cpij", element.gradients(points), x)).min(axis=1)
    signs = cells.orientation(x.reshape(-1, 3))
    assert (signs[least <= 0] != 1).all() and (signs[least > 0.03] == 1).all() and 10 < (signs == 1).sum() < 190


@pytest.mark.serial
def test_a_prism_and_a_pyramid_with_equal_edges_have_quality_one():
    base = np.array([(0, 0, 0), (1, 0, 0), (0.5, 0.75**0.5, 0)])
    pyramid = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (0.5, 0.5, 0.5**0.5)])
    for cell, x, volume in [("prism", np.r_[base, base + (0, 0, 1)], 3**0.5 / 4), ("pyramid", pyramid, 2**0.5 / 6)]:
        cells = Cells(np.arange(len(x))[None], _element(cell, 1))
        assert cells.quality(x) == pytest.approx(1) and cells.measures(x) == pytest.approx(volume)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "degree"), [("hexahedron", 4), ("hexahedron", 6), ("tetrahedron", 5), ("quadrilateral", 8)]
)
@pytest.mark.parametrize("aspect", [1, 1e5])
def test_a_perfect_cell_of_high_order_has_a_sign(cell, degree, aspect):
    element = _element(cell, degree)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(element.dim,) * 2))[0]
    x = element.points / [aspect, 1, 1][: element.dim] @ turn
    cells = Cells(np.arange(len(x))[None], element)
    assert cells.orientation(x) == np.sign(np.linalg.det(turn))
    x[-1] = x[0]
    assert cells.orientation(x) == 0
