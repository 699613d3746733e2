"""Distances against closed forms, and the error bound against the true distance."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh

from dolfinx_grr.analysis import boundary_distance, corner_factor, error_bound, hausdorff_distance
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.registration.map import Map
from dolfinx_grr.shape import Shape
from dolfinx_grr.spaces.spline import SplineSpace

CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
SQUARE = Shape(CORNERS, np.array([[0, 1], [1, 2], [2, 3], [3, 0]]))


def unit_mesh(comm, dim, count):
    return (dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube)(comm, *[count] * dim)


def spline_map(function, box, cells=8):
    """The spline that interpolates a function of (d, ...) coordinates."""
    basis = SplineSpace(box, cells).basis
    x = basis.affine(np.eye(box.dim), np.zeros(box.dim))
    values = np.stack(function(np.moveaxis(x, -1, 0)), axis=-1) - x
    for k, axis in enumerate(basis.axes):
        values = np.moveaxis(np.tensordot(np.linalg.inv(axis.matrix(axis.identity)), values, (1, k)), 0, k)
    return Map(basis, values)


def random_map(box, boundary, size, seed=0):
    space = SplineSpace(box, 3, boundary=boundary)
    return Map(space.basis, space.expand(np.random.default_rng(seed).normal(0, size, space.size)))


@pytest.mark.serial
def test_facets_count_with_all_their_points():
    assert boundary_distance(CORNERS, SQUARE) == 0
    assert boundary_distance(SQUARE, CORNERS[:2] * 0.7 + [0, 2]) == pytest.approx(np.hypot(0.35, 2), rel=1e-4)
    assert hausdorff_distance(np.c_[CORNERS, np.zeros(4)], SQUARE) == pytest.approx(0.5, rel=1e-4)
    assert hausdorff_distance(CORNERS, CORNERS + [0.03, 0.04]) == pytest.approx(0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_nested_cubes_are_farther_apart_at_their_corners(comm, dim):
    inner, outer = unit_mesh(comm, dim, 3), unit_mesh(comm, dim, 2)
    assert hausdorff_distance(inner, outer) < 1e-8
    outer.geometry.x[:, :dim] = 1.2 * outer.geometry.x[:, :dim] - 0.1
    assert boundary_distance(inner, outer) == pytest.approx(0.1, rel=1e-4)
    assert hausdorff_distance(inner, outer) == pytest.approx(0.1 * dim**0.5, rel=1e-4)


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (3, 0)])
def test_the_bound_holds_for_random_maps(comm, dim, seed):
    rng, map = np.random.default_rng(seed), random_map(Box([-0.1] * dim, [1.1] * dim), "free", 0.015, seed)
    dense = gather_boundary(unit_mesh(MPI.COMM_SELF, dim, 8)).points
    source = rng.permutation(dense)[:20]
    matches = map(source) + rng.normal(0, 0.01, source.shape)
    result = error_bound(map, unit_mesh(comm, dim, 2), source, matches)
    distance = boundary_distance(map(dense), matches)  # the worst target is one that has no other points
    assert distance <= result.bound
    assert (
        1 <= result.lipschitz / np.linalg.norm(map.gradient(rng.uniform(-0.1, 1.1, (999, dim))), 2, (1, 2)).max() < 1.3
    )
    assert 0 <= result.cover - boundary_distance(dense, source) < 1 / 8
    assert (len(result.checked), result.assumed, result.failed) == (2, ("the matches lie on the target",), ())


def test_the_bound_is_attained_by_a_dilation(comm):
    map, mesh = spline_map(lambda x: 3 * x, Box((0, 0), (1, 1))), unit_mesh(comm, 2, 3)
    result = error_bound(map, mesh, CORNERS, 3 * CORNERS)
    assert (result.lipschitz, result.cover, result.bound) == pytest.approx((3, 0.5, 1.5), rel=2e-4)
    assert result.bound >= 1.5

    floor = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] == 0)
    target = Shape(3 * CORNERS - [0, 0.25], SQUARE.facets[:1])
    result = error_bound(map, mesh, [[0.4, 0]], [[1.2, 0.1]], moving=floor, target=target)
    assert (result.misfit, result.cover, result.assumed) == (pytest.approx(0.1 + 0.35), pytest.approx(0.6), ())


@pytest.mark.parametrize(("turns", "simple"), [(0.9, True), (1.1, False)])
def test_a_strip_wound_over_itself_has_a_positive_jacobian_but_no_certificate(comm, turns, simple):
    def wind(x):
        return (2 - x[1]) * np.cos(2 * np.pi * turns * x[0]), (2 - x[1]) * np.sin(2 * np.pi * turns * x[0])

    map, mesh = spline_map(wind, Box((0, 0), (1, 1)), (24, 1)), unit_mesh(comm, 2, 12)
    certificate = map.certificate(mesh)
    assert certificate.jacobian_bound == pytest.approx(2 * np.pi * turns, rel=0.025)
    assert certificate.certified == simple
    result = error_bound(map, mesh, CORNERS, map(CORNERS))
    assert (result.failed, np.isfinite(result.bound)) == (() if simple else ("the map is one-to-one",), simple)


def test_no_bound_is_claimed_for_a_map_that_folds(comm):
    result = error_bound(random_map(Box((0, 0), (1, 1)), "fixed", 0.5), unit_mesh(comm, 2, 3), CORNERS, CORNERS)
    assert result.misfit < 1e-14 and result.bound == np.inf and "the map is one-to-one" not in result.checked


@pytest.mark.parametrize("boundary", ["fixed", "slip"])
def test_beyond_its_box_only_a_clamped_map_has_a_proven_constant(comm, boundary):
    map = random_map(Box((0.2, 0.2), (0.8, 0.8)), boundary, 0.005)
    result = error_bound(map, unit_mesh(comm, 2, 3), CORNERS, CORNERS)
    assert result.failed == (() if boundary == "fixed" else ("K holds on the boundary and at the source",))


def test_faces_of_hexahedra_are_assumed_flat(comm):
    mesh, points = dmesh.create_unit_cube(comm, 2, 2, 2, dmesh.CellType.hexahedron), np.eye(3)
    result = error_bound(random_map(Box((0, 0, 0), (1, 1, 1)), "slip", 0), mesh, points, points, target=mesh)
    assert result.assumed == ("the boundary is flat between its nodes",)


def test_bad_input(comm):
    mesh, map = unit_mesh(comm, 2, 2), random_map(Box((0, 0), (1, 1)), "free", 0)
    for call, cause in [
        (lambda: boundary_distance(mesh, np.eye(3)), "first boundary is 2D"),
        (lambda: hausdorff_distance(CORNERS, []), "second boundary is empty"),
        (lambda: hausdorff_distance([[0, np.nan]], mesh), "NaN"),
        (lambda: error_bound(np.sin, mesh, CORNERS, CORNERS), "must be a Map"),
        (lambda: error_bound(map, mesh, CORNERS, CORNERS[: 3 + comm.rank]), "3 matches"),
        (lambda: error_bound(map, mesh, [], []), "source is empty"),
        (lambda: error_bound(map, mesh, CORNERS, CORNERS, moving=[]), "no moving facets"),
        (lambda: corner_factor(45), "radians"),
        (lambda: corner_factor(np.nan), "radians"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.serial
def test_the_corner_factor_is_the_maximum_in_its_definition():
    for alpha in np.linspace(0.01, np.pi / 2 - 0.01, 40):
        sin, t = np.sin(alpha), np.linspace(0, 1 / np.sin(alpha) - np.sin(alpha), 20000)
        least = np.min([np.hypot(1 / sin - t, np.tan(alpha) * t), t / np.cos(alpha), 1 + 2 * sin * t], axis=0)
        assert corner_factor(alpha) == pytest.approx(max(1, least.max()), abs=3e-4)
        assert corner_factor(np.pi - alpha) == pytest.approx(corner_factor(alpha))
    limits = [corner_factor(alpha) for alpha in (0, 1e-300, 1e-9, np.pi / 4, np.pi / 2, np.pi)]
    assert limits == pytest.approx([3, 3, 3, 1, 1, 3])
