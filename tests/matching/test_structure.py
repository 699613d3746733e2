"""What the matchers make of a target's pieces, handles, pose and order, before any map is fitted."""

import numpy as np
import pytest
from morphs import on_sphere, polygon, turn
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from solids import bracket, sheet, some_of

from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.planar.tracing import trace
from dolfinx_grr.matching.pose import find_pose
from dolfinx_grr.matching.problem import MatchProblem, Part
from dolfinx_grr.matching.surface import surface_of
from dolfinx_grr.matching.surface.matcher import SpatialMatcher
from dolfinx_grr.matching.surface.topology import reconcile
from dolfinx_grr.registration.targets import join
from dolfinx_grr.shape import OrientedShape, Shape

pytestmark = pytest.mark.serial
NOTHING = np.empty((0, 3))
TURN = Rotation.from_rotvec([1, -2, 0.5]).as_matrix()


def bone(points):
    """A ball, made into something long and without any symmetry."""
    x, y, z = points.T
    return np.column_stack([x / 2, (0.2 + 0.07 * x) * y + 0.1 * x**2, 0.15 * z + 0.08 * x**3 + 0.06 * x * y])


def hull(count, warp=np.asarray, seed=0):
    points = on_sphere(count, seed)
    return Shape(warp(points), ConvexHull(points).simplices)


def matcher(mesh, target, **choices):
    nothing = np.empty((0, mesh.dim))
    part = Part(np.arange(len(mesh.facets)), target)
    problem = MatchProblem(OrientedShape(mesh.points, mesh.facets), [part], (nothing, nothing), True, **choices)
    return (SpatialMatcher if mesh.dim == 3 else PlanarMatcher)(problem)


def ring(points):
    return Shape(points, np.column_stack([np.arange(len(points)), np.roll(np.arange(len(points)), -1)]))


def with_handle(shape, apart):
    """Two triangles are taken out, and their holes joined by a tube."""
    centres = shape.points[shape.facets].mean(axis=1)
    beside = shape.facets[np.isin(shape.facets, shape.facets[0]).any(axis=1)]
    free = ~np.isin(shape.facets, beside).any(axis=1)
    other = np.argmin(np.where(free, np.abs(np.linalg.norm(centres - centres[0], axis=1) - apart), np.inf))
    a, b = shape.facets[0], shape.facets[other][::-1]
    tube = [row for k in range(3) for row in ([a[k - 1], a[k], b[k]], [a[k - 1], b[k], b[k - 1]])]
    return Shape(shape.points, np.vstack([np.delete(shape.facets, [0, other], axis=0), tube]))


def test_specks_and_tiny_handles_are_dropped_but_another_genus_is_refused():
    ball, scan = surface_of(hull(100)).mesh, surface_of(hull(12_000)).mesh
    scan = Shape(scan.points, scan.facets)
    littered = surface_of(join([with_handle(scan, 0.04), hull(10, lambda x: 2 + 0.02 * x)])).mesh
    rows, notes = reconcile(ball, littered, "the scan", False)
    assert notes == ["1 speck beside the scan left out", "1 tiny handle of the scan left out"]
    assert 0.99 * len(scan.facets) < len(rows) < len(scan.facets)
    with pytest.raises(InputError, match="has genus 1, but the moving boundary has genus 0"):
        reconcile(ball, surface_of(with_handle(scan, 1)).mesh, "the scan", False)


@pytest.mark.parametrize("holes", [[], [(200, 15), (300, 15)]])
def test_a_drilled_hole_counts_however_small(holes):
    strip, other = (surface_of(bracket(400, 10, 30, it)).mesh for it in ([(200, 15)], holes))
    with pytest.raises(InputError, match=f"has genus {len(holes)}"):
        reconcile(strip, other, "the target", False)


def test_the_pose_is_found_and_only_a_mirror_image_is_called_one():
    here, there = bone(on_sphere(3000)), bone(on_sphere(3000, 1)) * [1.05, 1, 0.95]
    same, other = (
        find_pose(here, 3 * it @ TURN.T, NOTHING, (NOTHING, NOTHING), "auto", False) for it in (there, -there)
    )
    assert same.notes == () and np.abs(same.similarity.rotation - TURN).max() < 0.05
    assert same.similarity.scale == pytest.approx(3, rel=0.06)
    assert any("mirror image" in note for note in other.notes)
    assert find_pose(here, 3 * there, NOTHING, (NOTHING, NOTHING), "rigid", False).similarity.scale == 1


def test_a_drawing_keeps_its_frame_unless_asked_and_the_other_pose_is_named():
    mesh, target = (ring(polygon([(0, 0), (a, 0), (a, b), (0, b)])) for a, b in ((1, 0.8), (0.8, 1)))
    kept, turned = (matcher(mesh, target, pose=pose) for pose in ("auto", "similarity"))
    assert kept.pose.degrees == 0 and "a second pose" in kept.notes[0]
    assert np.allclose(kept.placement(kept.first().target[np.argmin(kept.first().source.sum(axis=1))]), 0, atol=1e-9)
    assert turned.pose.degrees == pytest.approx(90, abs=0.1)


def test_a_partial_scan_keeps_the_scale_and_its_gap_is_counted():
    mesh, whole = hull(2000, bone), hull(3000, bone, 1)
    scan = some_of(whole, lambda x: x[:, 0] > -0.05)
    with pytest.raises(InputError, match="--partial"):
        matcher(mesh, scan)
    found = matcher(mesh, Shape(scan.points @ TURN.T + 2, scan.facets), partial=True)
    first, distances = found.first(), found.distances(np.asarray)
    assert found.pose.scale == 1
    assert np.abs(found.placement(first.target) - first.source @ TURN.T - 2).max() < 0.02
    assert distances.unmatched == pytest.approx(np.sum(mesh.points[:, 0] < -0.05), rel=0.1)
    assert distances.unmatched_distance == pytest.approx(0.45, abs=0.05)


def test_a_partial_outline_matches_only_the_stretch_that_it_shows():
    angle = np.arange(200) * np.pi / 100
    outline = (0.4 + 0.06 * np.cos(3 * angle) + 0.05 * np.sin(2 * angle))[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    found = matcher(ring(outline), Shape(outline[20:130] @ turn(40) + 1), partial=True)
    first = found.first()
    assert np.abs(found.placement(first.target) - first.source @ turn(40) - 1).max() < 3e-3
    assert found.distances(np.asarray).unmatched == pytest.approx(90, abs=2)


def test_a_miss_is_measured_against_the_thickness_of_the_wall():
    def pipe(u, v):
        """A flat loop, swept round an axis: a pipe whose wall is 0.01 thick."""
        radius = 0.3 + 0.005 * np.tanh(9 * np.sin(2 * np.pi * v))
        return radius * np.cos(2 * np.pi * u), radius * np.sin(2 * np.pi * u), np.cos(2 * np.pi * v) / 2

    wall = sheet(pipe, 60, 30, (True, True))
    found = matcher(wall, wall)
    assert found.distances(np.asarray).of_thickness < 1e-9
    swollen = found.distances(lambda x: x * [1.025, 1.025, 1])
    assert swollen.residual < 0.01 and swollen.of_thickness == pytest.approx(0.75, rel=0.1)


def test_a_face_that_slid_round_an_edge_is_noticed():
    drawn = bracket(50, 40, 30, [])
    part = Shape(drawn.points / 50, drawn.facets)
    found = matcher(part, part)

    def round_the_toe(x):
        """The foot's sole grows by 3, which is bent up along the toe; the toe gives way."""
        y, low = x.copy(), x[:, 2] < 1e-9
        over = np.maximum(x[low, 0] * 53 / 50 - 1, 0)
        y[low, 0], y[low, 2] = x[low, 0] * 53 / 50 - over, over
        toe = ~low & (x[:, 0] > 1 - 1e-9)
        y[toe, 2] = 0.06 + x[toe, 2] / 2
        return y

    assert found.distances(np.asarray).slipped == 0 and found.distances(round_the_toe).slipped >= 5


def test_outlines_that_are_listed_in_order_are_read_so():
    """They are too coarse, and too near each other, for their order to be guessed."""
    angle = np.arange(14) * np.pi / 7
    blade = np.column_stack([np.cos(angle), 0.04 * np.sin(angle)])
    blades = [blade, blade[::-1] * 0.6 + [0.1, 0.09]]
    curves = sorted(trace(Shape(np.vstack(blades)), 2).curves, key=lambda curve: curve.points[:, 1].mean())
    for curve, listed in zip(curves, blades, strict=True):
        assert np.linalg.norm(curve.points[:, None] - listed, axis=2).min(axis=0).max() < 1e-12
        assert np.ptp(curve.points[:, 1]) < 1.1 * np.ptp(listed[:, 1])


def test_a_flap_on_a_wall_is_opened_where_the_mesh_ends():
    flap = polygon([(0.02, 0), (0.02, 1), (-0.02, 1), (-0.02, 0)], 30)[[*range(30), 30, 45, *range(60, 91)]]
    shuffled = Shape(np.random.default_rng(0).permutation(flap + 0.2 * flap[:, 1:] ** 2 * [1, 0]))
    (curve,) = trace(shuffled, 0, 1, flap[None, [0, -1]]).curves
    assert not curve.closed and np.allclose(np.abs(curve.points[[0, -1]]), [0.02, 0])
