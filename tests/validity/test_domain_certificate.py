"""The certificate on the domain of a mesh, against closed forms and sampling."""

from mpi4py import MPI

import numpy as np
import pytest
from bodies import DIMENSIONS, block, build, deepest_overlap

from dolfinx_grr import Box, Map, SplineSpace
from dolfinx_grr.analysis import error_bound
from dolfinx_grr.spaces.correction import Correction, Interpolant


def fitted(function, box, cells):
    basis = SplineSpace(box, cells).basis
    lines = [axis.identity for axis in basis.axes]
    x = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    values = function(x) - x
    for k, (axis, line) in enumerate(zip(basis.axes, lines, strict=True)):
        values = np.moveaxis(np.tensordot(np.linalg.inv(axis.matrix(line)), values, (1, k)), 0, k)
    return Map(basis, values)


def along_x(function):
    return lambda x: np.concatenate([function(x[..., :1], x[..., 1:]), x[..., 1:]], axis=-1)


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize(("radius", "certified"), [(0.4, True), (0.55, False)])
def test_a_fold_counts_only_where_the_mesh_is(comm, cell, radius, certified):
    """The determinant is |x|² - radius², and the hole reaches to 0.5."""
    dim = DIMENSIONS[cell]
    cubic = along_x(lambda t, rest: t**3 / 3 + t * ((rest**2).sum(axis=-1, keepdims=True) - radius**2))
    map = fitted(cubic, Box([-1.6] * dim, [1.6] * dim), 3)
    mesh = build(comm, cell, 1, block(cell, 1, 1, [0.5] + [-1] * (dim - 1), 1))
    certificate, least = map.certificate(mesh), 0.25 - radius**2
    assert certificate.certified == certified and certificate.jacobian_bound <= least
    assert certificate.jacobian_bound > 0.97 * least if certified else "it folds" in certificate.obstacle
    assert not map.certificate().certified and map.certificate().jacobian_bound <= -(radius**2)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_fold_in_the_interior_or_under_a_curved_facet_is_found(comm, cell):
    dim = DIMENSIONS[cell]
    cubic = along_x(lambda t, rest: t**3 / 3 + t * ((rest**2).sum(axis=-1, keepdims=True) - 1e-4))
    map = fitted(cubic, Box([-3] * dim, [3] * dim), 7)
    assert not map.certificate(build(comm, cell, 1, block(cell, 1, 1, -2, 2))).certified
    # The edge through the heights 0, 1, 1 peaks at 9 / 8, above all nodes.
    body = block(cell, 2, 1, -np.array([0.75, 1, 0.5][:dim]), np.array([0.25, 0, 0.5][:dim]))
    body[..., 1] += body[..., 0] > -0.7
    for peak, certified in [(-0.05, True), (0.05, False)]:
        lowered = body + (peak - 9 / 8) * np.eye(dim)[1]
        assert map.certificate(build(comm, cell, 2, lowered)).certified == certified


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize(("start", "certified"), [(0.8, True), (1.1, False)])
def test_a_map_that_wraps_one_body_into_another(comm, cell, start, certified):
    """A whole turn takes x from 0 to 1, so the small body lands beside the large one or inside it."""
    dim = DIMENSIONS[cell]

    def wind(x):
        turned = (2 - x[..., 1]) * np.exp(2j * np.pi * x[..., 0])
        return np.concatenate([turned.real[..., None], turned.imag[..., None], x[..., 2:]], axis=-1)

    map = fitted(wind, Box([0] * dim, [1.3, 1, 1][:dim]), (24, 1, 1)[:dim])
    small = block(cell, 1, 1, np.array([start, 0.4, 0.4][:dim]), np.array([start + 0.02, 0.6, 0.6][:dim]))
    certificate = map.certificate(build(comm, cell, 1, block(cell, 1, 1, 0, [0.2, 1, 1][:dim]), small))
    assert certificate.jacobian_bound > 6 and certificate.certified == certified


def test_zones_and_a_long_channel(comm):
    map = fitted(
        lambda x: x + np.sin(3 * x[..., ::-1]) * np.exp(-x[..., :1]) * (0.25, 0.2), Box((0, 0), (100, 1)), (200, 4)
    )
    zones = block("triangle", 1, 3, 0, (100, 0.5)), block("triangle", 1, 5, np.array([0, 0.5]), (100, 1))
    assert map.certificate(build(comm, "triangle", 1, *zones)).certified


@pytest.mark.parametrize(("reach", "certified"), [(1.4, True), (2.2, False)])
def test_beyond_its_box_a_map_goes_on_along_its_tangent(comm, reach, certified):
    """The determinant of (2 x, y (1 - x / 2)) is 2 - x."""
    map = fitted(lambda x: x * (2, 1) - x.prod(axis=-1, keepdims=True) * (0, 0.5), Box((0, 0), (1, 1)), 2)
    certificate = map.certificate(build(comm, "triangle", 1, block("triangle", 1, 2, -0.3, (reach, 1.5))))
    assert certificate.certified == certified and certificate.jacobian_bound <= 2 - reach
    assert certificate.jacobian_bound == pytest.approx(2 - reach, rel=0.021 if certified else 0.3)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize(("size", "certified"), [(1e-3, True), (0.05, False)])
def test_a_correction_is_covered(comm, cell, size, certified):
    dim, rng = DIMENSIONS[cell], np.random.default_rng(0)
    mesh, smooth = (
        build(comm, cell, 1, block(cell, 1, 2)),
        fitted(lambda x: x + 0.1 * x**2, Box([0] * dim, [1] * dim), 2),
    )
    nodes = np.unique(block(cell, 1, 4).reshape(-1, dim), axis=0)
    correction = Correction(Interpolant(nodes, 0.1), size * rng.normal(size=nodes.shape))
    map = Map(smooth.basis, smooth.coefficients, None, correction)
    gradients = map.gradient(rng.random((20_000, dim)))
    for certificate in (map.certificate(mesh), map.certificate()):
        assert certificate.certified == certified == (np.linalg.det(gradients).min() > 0)
        assert certificate.jacobian_bound <= np.linalg.det(gradients).min()
    stretch = np.linalg.norm(gradients, 2, (1, 2)).max()
    assert error_bound(map, mesh, nodes, map(nodes)).lipschitz >= stretch


def random_windings(cell, seed, trials):
    """For a strip wound into a wavy spiral: whether it is certified, and how deep a fine mesh of it overlaps."""
    rng, dim = np.random.default_rng(seed), DIMENSIONS[cell]
    mesh, fine = build(MPI.COMM_SELF, cell, 1, block(cell, 1, 1)), block(cell, 1, (60, 2, 1)[:dim])
    for _ in range(trials):
        turns, drift, wave, phase = rng.uniform((0.8, 0, 0, 0), (1.6, 2.5, 0.3, 7))

        def wind(x, turns=turns, drift=drift, wave=wave, phase=phase):
            radius = 4 - x[..., 1] - drift * x[..., 0] + wave * np.sin(15 * x[..., 0] + phase)
            turned = radius * np.exp(2j * np.pi * turns * x[..., 0])
            return np.concatenate([turned.real[..., None], turned.imag[..., None], x[..., 2:]], axis=-1)

        map = fitted(wind, Box([-0.05] * dim, [1.05] * dim), (24, 1, 1)[:dim])
        yield (
            map.certificate(mesh).certified,
            deepest_overlap(cell, 1, map(fine.reshape(-1, dim)).reshape(fine.shape), 1),
        )


@pytest.mark.serial
def test_the_certificate_agrees_with_a_search_through_all_pairs_of_cells():
    certified, depths = np.array(list(random_windings("triangle", 0, 12))).T
    assert np.array_equal(certified, depths == 0) and 0.1 < certified.mean() < 0.9
