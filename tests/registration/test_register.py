"""`register` in the plane, with its default settings."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as meshes
from morphs import SQUARE, facets, least_quality, nodes, polygon, to_lines, turn
from pmor.cases import unit_mesh

import dolfinx_grr as grr
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.sample import CellSample

PARAMETERS = [0.3, 0.2, 0.4, 0.15, 0.35, 0.1]
CLOUD = np.random.default_rng(0).permutation(grr.examples.two_hole_points(PARAMETERS))[:160]


def off_holes(points, parameters=PARAMETERS):
    return to_lines(points, *grr.examples.two_hole_points(parameters, 4000).reshape(2, -1, 2)).max()


@pytest.fixture(scope="module")
def plate():
    return grr.examples.mesh("two_holes", size=0.2)


@pytest.mark.serial
def test_two_holes_from_shuffled_clouds():
    plate, rng, errors, qualities = grr.examples.mesh("two_holes", size=0.08), np.random.default_rng(5), [], []
    for _ in range(4):
        parameters = grr.examples.two_hole_parameters(rng)
        cloud = rng.permutation(grr.examples.two_hole_points(parameters))[:160]
        result = grr.register(plate.mesh, cloud, moving=plate.facets("holes"))
        errors.append(off_holes(result.map(nodes(plate.mesh, plate.facets("holes"))), parameters))
        qualities.append(least_quality(plate.mesh, result.map))
        assert result.report.quality_after == pytest.approx(qualities[-1])
    assert np.mean(errors) <= 2e-4
    assert np.mean(qualities) >= 0.48


def test_the_result_is_that_of_one_rank_and_the_walls_stay(plate):
    before, alone = plate.mesh.geometry.x.copy(), grr.examples.mesh("two_holes", size=0.2, comm=MPI.COMM_SELF)
    result = grr.register(plate.mesh, CLOUD, moving=plate.facets("holes"))
    x = alone.mesh.geometry.x
    assert np.abs(result.map(x) - grr.register(alone.mesh, CLOUD, moving=alone.facets("holes")).map(x)).max() < 1e-7
    walls = 4 * polygon([(0, 0), (1, 0), (1, 1), (0, 1)], 37) - 2
    assert np.abs(result.map(walls) - walls).max() < 1e-12
    assert np.array_equal(plate.mesh.geometry.x, before)
    assert result.report.valid and result.report.certified and result.report.jacobian_bound > 0.1


def test_a_rank_without_cells(comm):
    mesh, target = unit_mesh(2, 8, comm, lopsided=True), polygon([(0, 0), (1.3, 0), (1.2, 1), (0.1, 0.9)])
    result = grr.register(mesh, target)
    result.map.deform(mesh)
    assert to_lines(nodes(mesh), target).max() < 1e-4


@pytest.mark.parametrize(("order", "quads"), [(2, False), (1, True), pytest.param(2, True, marks=pytest.mark.serial)])
def test_curved_cells_and_quadrilaterals(order, quads):
    plate = grr.examples.mesh("two_holes", size=0.3, order=order, quads=quads)
    grr.register(plate.mesh, CLOUD, moving=plate.facets("holes")).map.deform(plate.mesh)
    assert off_holes(nodes(plate.mesh, plate.facets("holes"))) < 3e-4


def test_its_own_boundary_leaves_a_mesh_alone(comm):
    mesh = meshes.create_unit_square(comm, 6, 6)
    assert np.abs(grr.register(mesh, SQUARE).map(mesh.geometry.x) - mesh.geometry.x).max() < 1e-5


@pytest.mark.serial
def test_a_whole_boundary_is_aligned_first(plate):
    def place(points):
        return 3 * points @ turn(70) + 9

    target = place(np.vstack([4 * SQUARE - 2, CLOUD]))
    result = grr.register(plate.mesh, target)
    holes = (result.map(nodes(plate.mesh, plate.facets("holes"))) - 9) @ turn(-70) / 3
    assert off_holes(holes) < 3e-4 and least_quality(plate.mesh, result.map) > 0.4


@pytest.mark.serial
def test_corners_go_to_corners():
    square = grr.examples.mesh("square_with_hole", size=0.07)
    corners = np.array([(0.4, 0.4), (0.6, 0.4), (0.6, 0.6), (0.4, 0.6)])
    moved = (corners - 0.5) @ turn(35) + (0.58, 0.53)
    cloud = np.random.default_rng(0).permutation(polygon(moved))
    assert np.abs(grr.register(square.mesh, cloud, moving=square.facets("hole")).map(corners) - moved).max() < 2e-5


@pytest.mark.serial
def test_a_half_turn_between_fixed_walls():
    square = grr.examples.mesh("square_with_hole", size=0.04)
    source = nodes(square.mesh, square.facets("hole"))
    result = grr.register(square.mesh, 1 - source, moving=square.facets("hole"), source=source)
    assert np.abs(result.map(source) - (1 - source)).max() < 1e-4
    assert least_quality(square.mesh, result.map) > 0


def lid(comm, warp):
    """A warped square whose top moves to a wave, between sliding sides."""
    mesh, x = meshes.create_unit_square(comm, 10, 10), np.linspace(0, 1, 50)
    top, sides = facets(mesh, lambda x: x[1] > 0.999), facets(mesh, lambda x: np.abs(x[0] - 0.5) > 0.499)
    mesh.geometry.x[:, :2] = warp(mesh.geometry.x[:, :2])
    result = grr.register(mesh, warp(np.c_[x, 0.8 + 0.08 * np.cos(np.pi * x)]), moving=top, sliding=sides)
    y = np.linspace(0, 1, 11)
    return [result.map(warp(np.c_[0 * y + side, y])) for side in (0, 1)]


def test_nodes_stay_exactly_on_oblique_sliding_planes(comm):
    left, right = (
        side @ turn(-25) for side in lid(comm, lambda p: np.c_[p[:, 0] * (1 + p[:, 1] / 2), p[:, 1]] @ turn(25))
    )
    assert np.abs(left[:, 0]).max() < 1e-13 and np.abs(right[:, 0] - 1 - right[:, 1] / 2).max() < 1e-13
    assert np.allclose([left[[0, -1], 1], right[[0, -1], 1]], [[0, 0.88], [0, 0.72]], atol=1e-4)


def test_nodes_stay_on_curved_sliding_walls(comm):
    inner, outer = lid(comm, lambda p: (1 + p[:, :1]) * np.c_[np.cos(p[:, 1]), np.sin(p[:, 1])])
    assert np.abs(np.linalg.norm([inner, outer], axis=2) - [[1], [2]]).max() < 1.5e-3
    assert np.arctan2(*outer[-1, ::-1]) == pytest.approx(0.72, abs=1e-4)


@pytest.mark.serial
def test_landmarks_are_met_beside_the_cloud(plate):
    here, there = grr.examples.two_hole_points()[[0, 150]], grr.examples.two_hole_points(PARAMETERS)[[10, 142]]
    result = grr.register(plate.mesh, CLOUD, moving=plate.facets("holes"), landmarks=(here, there))
    assert np.abs(result.map(here) - there).max() < 3e-4
    assert off_holes(result.map(nodes(plate.mesh, plate.facets("holes")))) < 3e-4


@pytest.mark.serial
def test_a_tight_tolerance_is_met(plate):
    source, target = grr.examples.two_hole_points(), grr.examples.two_hole_points(PARAMETERS)
    result = grr.register(plate.mesh, target, moving=plate.facets("holes"), source=source, tolerance=1e-6)
    assert np.linalg.norm(result.map(source) - target, axis=1).max() == pytest.approx(result.report.residual, rel=1e-6)
    assert result.report.residual <= 1e-6


def test_a_fit_out_of_reach_raises_with_the_best_map(plate):
    """Two targets for one source point."""
    source, before = grr.examples.two_hole_points(count=20), plate.mesh.geometry.x.copy()
    with pytest.raises(grr.RegistrationError, match="misses the target by 0.05") as caught:
        grr.register(
            plate.mesh,
            np.r_[source, source[:1] + 0.1 * np.eye(2)[0]],
            moving=plate.facets("holes"),
            source=np.r_[source, source[:1]],
        )
    assert caught.value.report.valid and caught.value.map(source).shape == source.shape
    assert np.array_equal(plate.mesh.geometry.x, before)


@pytest.mark.serial
def test_noise_outliers_and_a_gap(plate):
    rng, size = np.random.default_rng(1), 3.3
    scan = grr.examples.two_hole_points(PARAMETERS, 500)[50:] + rng.normal(0, 0.002 * size, (950, 2))
    cloud = rng.permutation(np.r_[scan, rng.uniform((-1.8, -0.8), (1.8, 0.8), (50, 2))])
    result = grr.register(plate.mesh, cloud, moving=plate.facets("holes"))
    assert off_holes(result.map(nodes(plate.mesh, plate.facets("holes")))) < 0.01 * size
    assert 35 <= result.report.outliers <= 60
    assert any("gap" in note for note in result.report.notes) and any("noise" in note for note in result.report.notes)


@pytest.mark.serial
def squeezed_hole(factor):
    square = grr.examples.mesh("square_with_hole", size=0.07)
    source = nodes(square.mesh, square.facets("hole"))
    target = (source - 0.5) * (1, factor) + 0.5
    return {"mesh": square.mesh, "target": target, "moving": square.facets("hole"), "source": source}


def test_the_certificate_concerns_the_domain_and_not_the_inside_of_a_hole():
    result = grr.register(**squeezed_hole(0.16))
    assert result.report.certified
    assert not result.map.certificate().certified


def test_certify_mends_a_map_that_folds_between_the_nodes():
    """With H² alone the map overshoots beside a hole that is squeezed flat, where no cell sees that."""
    arguments = squeezed_hole(0.06) | {"objective": grr.H2()}
    assert grr.register(**arguments).report.jacobian_bound < 0
    result = grr.register(**arguments, certify=True)
    assert result.report.certified
    assert np.linalg.det(result.map.gradient(np.random.default_rng(0).uniform(0.35, 0.65, (20_000, 2)))).min() > 0


def test_petsc_options_reach_tao(plate, capfd):
    source = grr.examples.two_hole_points(count=20)
    grr.register(
        plate.mesh, 1.05 * source, moving=plate.facets("holes"), source=source, petsc_options={"tao_monitor": None}
    )
    assert ("Function value" in capfd.readouterr().out) == (plate.mesh.comm.rank == 0)


def test_a_large_mesh_is_monitored_in_part_and_checked_in_full(comm):
    mesh = meshes.create_unit_square(comm, 250, 250)
    assert mesh.topology.index_map(2).size_global > 4 * Defaults.monitored_cells

    def bulge(x):
        return x + 0.15 * np.sin(np.pi * x[:, ::-1])

    result = grr.register(mesh, bulge(SQUARE), source=SQUARE)
    assert result.report.quality_after == pytest.approx(least_quality(mesh, result.map))
    assert result.report.quality_after > 0.95 * least_quality(mesh, bulge)
    assert np.abs(result.map(SQUARE) - bulge(SQUARE)).max() < 1e-4


def test_every_sliver_is_in_the_first_sample(comm):
    mesh = meshes.create_unit_square(comm, 100, 100, ghost_mode=meshes.GhostMode.none)
    grid = np.rint(100 * mesh.geometry.x[:, :2]).astype(int)
    mesh.geometry.x[(grid % 25 == 12).all(axis=1), 0] += 0.0099
    sample = CellSample.draw(mesh, 2000, 4000, by_measure=False)
    slivers = np.flatnonzero(sample.reference.qualities < 0.05)
    assert comm.allreduce(len(slivers)) >= 16
    assert np.isin(slivers, sample.pool[sample.tickets < sample.chances]).all()


def test_a_sample_can_grow_to_all_monitored_cells_and_then_stays(comm):
    sample = CellSample.draw(meshes.create_unit_square(comm, 30, 30), 200, 4000, by_measure=False).whole_pool()
    assert comm.allreduce(len(sample.domain().cells)) == 1800
    assert comm.allreduce(sample.domain().shares.sum()) == pytest.approx(1)
    assert sample.whole_pool() is sample
