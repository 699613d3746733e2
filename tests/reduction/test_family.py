"""What a model accepts: its own shapes always, others only if it fits them as well; and each part on its own target."""

import pickle

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from morphs import SQUARE, facets, nodes, to_lines

import dolfinx_grr as grr

serial = pytest.mark.serial


@serial
def test_it_gives_back_sharp_and_blunt_airfoils(data):
    file = grr.io.read_mesh(data / "meshes/mesh_NACA0012_inv.su2")
    names = "e863", "naca0024", "s1223", "n0012", "rae2822"
    *known, unseen = (grr.io.read_shape(data / f"airfoils/aerosandbox/{name}.dat") for name in names)
    model = grr.train(file, known, moving="airfoil")
    for shape in known:
        checked, unchecked = (model.register(shape, check=check) for check in (True, False))
        assert checked.report.residual < 5e-4
        np.testing.assert_array_equal(*map(model.coefficients_of, (checked, unchecked)))
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        model.register(unseen)


@pytest.mark.parametrize("check", [True, False])
def test_a_training_shape_gets_its_own_map(family, check):
    for cloud, own in zip(family.clouds[:3], family.model.coefficients, strict=False):
        np.testing.assert_array_equal(family.model.coefficients_of(family.model.register(cloud, check=check)), own)


def test_with_few_modes_it_still_takes_its_own_shapes_and_says_how_well(family):
    model = grr.train(family.plate, family.clouds, **family.how, modes=2)
    residuals = [model.register(cloud).report.residual for cloud in family.clouds[:3]]
    assert model.space.size == 2 < family.model.space.size
    assert max(residuals) > 3 * max(family.model.register(cloud).report.residual for cloud in family.clouds[:3])


def test_a_narrow_bump_on_a_training_shape_is_not_taken_for_it(family):
    cloud = family.clouds[0].copy()
    near = np.argsort(np.linalg.norm(cloud - cloud[cloud[:, 1].argmax()], axis=1))[:4]
    cloud[near, 1] += 0.012
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        family.model.register(cloud)


def test_the_distances_are_those_of_register(family):
    """For a cloud that lies on the boundary they are measured late. Segments through it have them measured at once."""
    points = family.curves(0.32, 0.22)
    ring = np.c_[np.arange(100), np.roll(np.arange(100), -1)]
    late, early = (family.model.register(t).report for t in (points, grr.Shape(points, np.vstack([ring, ring + 100]))))
    assert "mesh_to_target" not in vars(late) and "mesh_to_target" in vars(early)
    copy = pickle.loads(pickle.dumps(late))
    assert (copy.mesh_to_target, copy.target_to_mesh) == pytest.approx((early.mesh_to_target, early.target_to_mesh))


def test_each_part_stays_on_its_own_target(family, comm):
    mesh, model = family.plate.mesh, family.model
    left, right = (facets(mesh, lambda x, side=side: np.hypot(x[0] - side, x[1]) < 0.6) for side in (-1, 1))
    one, other = sorted(np.split(family.curves(0.32, 0.22), 2), key=lambda curve: curve[0, 0])
    assert family.error(model.register([(right, other), (left, one)]).map, (0.32, 0.22)) < 5e-4
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        model.register([(left, other), (right, one)])
    assert family.error(model.register({"holes": np.vstack([one, other])}, check=False).map, (0.32, 0.22)) < 5e-4
    with pytest.raises(grr.InputError, match="unknown tag 'hole'"):
        model.register({"hole": one})


def test_training_on_parts_by_facets_by_tag_and_by_name(comm):
    """A strip bends by more than its width, so the nearest side is often the wrong one."""
    mesh = create_unit_square(comm, 12, 4)
    mesh.geometry.x[:, 1] *= 0.05
    tags = {name: facets(mesh, lambda x, y=y: np.isclose(x[1], y)) for name, y in (("floor", 0), ("roof", 0.05))}
    ends, t = facets(mesh, lambda x: x[0] % 1 == 0), np.linspace(0, 1, 50)
    chain = np.c_[np.arange(49), np.arange(1, 50)]

    def sides(height):
        return [np.c_[t, y + height * np.sin(np.pi * t)] for y in (0, 0.05)]

    def named(height):
        parts = {"floor": np.arange(49), "roof": 49 + np.arange(49)}
        return grr.Shape(np.vstack(sides(height)), np.vstack([chain, chain + 50]), parts=parts)

    targets = [list(zip(tags.values(), sides(-0.1), strict=True)), named(0.02), named(0.12)]
    model = grr.train(mesh, targets, sliding=ends, tags=tags)
    assert not model.failures
    for target in (named(0.07), dict(zip(tags, sides(0.07), strict=True))):
        for check in (True, False):
            map_ = model.register(target, check=check).map
            for part, line in zip(tags.values(), sides(0.07), strict=True):
                assert to_lines(map_(nodes(mesh, part)), line).max() < 5e-4


def test_a_partial_target(family):
    seen = (curve := family.curves(0.32, 0.22))[curve[:, 1] > -0.15]
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        family.model.register(seen, check=False)
    for check in (True, False):
        assert family.error(family.model.register(seen, partial=True, check=check).map, (0.32, 0.22)) < 5e-3


@serial
def test_with_no_pose_a_shift_is_part_of_the_shape(comm):
    mesh = create_unit_square(comm, 6, 6)
    targets = [SQUARE * (1 + s, 1) + (0, s) for s in (0.1, 0.2, 0.3)]
    placed, unplaced = (grr.train(mesh, targets, pose=pose) for pose in ("auto", "none"))
    assert placed.register(targets[1] + 5).report.valid
    with pytest.raises(grr.RegistrationError, match="outside the trained family"):
        unplaced.register(targets[1] + 0.3)
    np.testing.assert_allclose(unplaced.map(unplaced.coefficients[1])([1, 1]), [1.2, 1.2], atol=1e-3)
