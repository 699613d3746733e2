import logging
import shutil
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import dolfinx_grr as grr
from dolfinx_grr.reduction.barrier import ReducedBarrier

serial = pytest.mark.serial
DATA = Path(__file__).parents[1] / "data"
UNSEEN = (0.32, 0.22)
POINTS = np.array([[0.2, 0.9], [0.5, 0.5], [0.7, 1.0]])


def test_an_unseen_shape_is_fitted(family):
    model, mesh = family.model, family.plate.mesh
    before = mesh.geometry.x.copy()
    result = model.register(family.cloud(UNSEEN), certify=True)
    assert family.error(result.map, UNSEEN) < 5e-4
    assert result.report.valid and result.report.quality_after > 0.3 and result.report.mesh_to_target < 5e-4
    assert family.error(result.map, UNSEEN) / 3 < model.expected_error < model.tolerance < 3e-3
    np.testing.assert_array_equal(mesh.geometry.x, before)
    walls = before[np.abs(before).max(axis=1) == 2]
    np.testing.assert_allclose(result.map(walls), walls, rtol=0, atol=1e-12)


def test_without_the_check_ranks_go_their_own_ways(family, comm):
    parameters = (0.15 + 0.2 * comm.rank / comm.size, 0.5)
    for _ in range(1 + comm.rank):
        result = family.model.register(family.cloud(parameters), check=False)
    assert family.error(result.map, parameters) < 5e-4
    assert result.report.valid is None and "NOT CHECKED" in str(result.report)


@pytest.mark.parametrize("check", [True, False])
def test_poor_clouds(family, check):
    rng, dense = np.random.default_rng(0), family.curves(*UNSEEN, 800)
    for cloud, bound in [
        (dense + rng.normal(0, 4e-3, dense.shape), 3e-3),
        (np.vstack([family.cloud(UNSEEN), [[0, 1.5], [1.7, -1.2], [-1.5, 1.6]]]), 5e-4),
        (family.curves(*UNSEEN)[::4], 1e-3),
    ]:
        assert family.error(family.model.register(cloud, check=check).map, UNSEEN) < bound


@pytest.mark.parametrize("check", [True, False])
def test_a_shape_outside_the_family_is_refused(family, check):
    bumped = family.curves(*UNSEEN)
    bumped[20:30, 1] += 0.05 * np.hanning(10)
    for cloud in (bumped, family.cloud(UNSEEN) + (0, 0.15)):
        with pytest.raises(grr.RegistrationError, match="outside the trained family") as caught:
            family.model.register(cloud, check=check)
        assert caught.value.report.residual > family.model.tolerance
    assert family.model.register(bumped, check=check, tolerance=0.1).report.residual > 0.02
    with pytest.raises(grr.InputError if check else grr.RegistrationError):
        family.model.register(family.curves(*UNSEEN)[:100], check=check)


def test_the_fallback_fits_it(family):
    result = family.model.register(family.cloud(UNSEEN) + (0, 0.15), fallback=True)
    assert "outside the trained family" in result.report.notes[0]
    assert family.error(lambda x: result.map(x) - (0, 0.15), UNSEEN) < 2e-3
    np.testing.assert_allclose(result.map([[2, 0.3], [0, -2]]), [[2, 0.3], [0, -2]], atol=1e-12)


def test_prediction_from_parameters(family):
    assert family.error(family.model.predict(UNSEEN), UNSEEN) < 4e-3
    for bad, message in [((0.9, 0.2), "far outside"), ((0.2,), "has 2 parameters"), ((np.nan, 0), "finite")]:
        with pytest.raises(grr.InputError, match=message):
            family.model.predict(bad)


def test_a_prediction_that_folds_is_refused(family, folder, comm):
    with np.load(family.folder / "model.npz") as stored:
        arrays = dict(stored)
    arrays["outputs"][:, : family.model.space.size] *= 10
    np.savez(path := folder / f"{comm.rank}.npz", **arrays)
    with pytest.raises(grr.RegistrationError, match="folds the mesh"):
        grr.ShapeModel.load(path, family.plate.mesh).predict(UNSEEN)


def test_a_failed_shape_is_named(family):
    assert list(family.model.failures) == ["targets[3]"]
    assert "1 closed outline" in family.model.failures["targets[3]"]


def test_resuming_on_one_rank_gives_the_same_model(family, folder, comm, caplog):
    """Two of the nine maps are made again: one is missing and one is cut off."""
    shapes = Path(shutil.copytree(family.folder / "shapes", folder / str(comm.rank)))
    lost, cut, *_ = sorted(shapes.iterdir())
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:200])
    plate = grr.io.read_mesh(family.folder / "plate.msh", MPI.COMM_SELF)
    with caplog.at_level(logging.INFO, "dolfinx_grr"):
        model = grr.train(plate, family.clouds, **family.how | {"checkpoints": shapes})
    assert (caplog.text.count("resumed"), caplog.text.count("least quality"), caplog.text.count("left out")) == (
        7,
        2,
        1,
    )
    assert (model.space.size, model.failures) == (family.model.space.size, family.model.failures)
    np.testing.assert_array_equal(model._contents.facets["moving"], family.model._contents.facets["moving"])
    ours, theirs = (m.register(family.cloud(UNSEEN), check=False).map(POINTS) for m in (model, family.model))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


def test_a_loaded_model_is_the_same_and_knows_its_facets(family):
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        plate = grr.io.read_mesh(family.folder / "plate.msh", comm)
        model, cloud = grr.ShapeModel.load(family.folder / "model.npz", plate.mesh), family.cloud(UNSEEN)
        assert (model.tags, model.sliding, model.failures) == ({"moving": ("holes",)}, None, family.model.failures)
        np.testing.assert_array_equal(model.moving, plate.facets("holes"))
        np.testing.assert_array_equal(*(m.register(cloud, check=False).map(POINTS) for m in (model, family.model)))


def test_another_mesh_is_refused(family, comm):
    with pytest.raises(grr.InputError, match="not the mesh that the model was trained on"):
        grr.ShapeModel.load(family.folder / "model.npz", create_unit_square(comm, 3, 3))
    with family.model.predict(UNSEEN).applied(family.plate.mesh), pytest.raises(grr.InputError, match="has been moved"):
        family.model.register(family.cloud(UNSEEN))
    assert family.model.register(family.cloud(UNSEEN)).report.valid


@serial
def test_damaged_and_newer_files(family, folder):
    path, whole = folder / "model.npz", (family.folder / "model.npz").read_bytes()
    with np.load(family.folder / "model.npz") as stored:
        arrays = dict(stored)

    def refused(message):
        with pytest.raises(grr.InputError, match=message):
            grr.ShapeModel.load(path, family.plate.mesh)

    refused("cannot read")
    for data in (b"", whole[: len(whole) // 2], whole[:5000] + bytes(40) + whole[5040:]):
        path.write_bytes(data)
        refused("damaged")
    np.savez(path, **arrays | {"format_version": 99})
    refused("upgrade dolfinx_grr")
    for name in ("modes", "family", "sites", "tangents", "slopes", "weights", "outputs", "limit"):
        for wrong in ({}, {name: arrays[name].ravel()[1:]}, {name: arrays[name] * np.nan}):
            np.savez(path, **{key: value for key, value in arrays.items() if key != name} | wrong)
            refused("damaged")
    family.model.predict(UNSEEN).save(path)
    refused("holds a map, not a shape model")


def test_bad_training_input(family, folder):
    plate, clouds = family.plate, family.clouds
    for mesh, targets, how, message in [
        (plate, clouds[:1], {}, "at least two"),
        (plate, "shape.csv", {}, "at least two"),
        (plate, [folder / "a.csv", [[0, np.nan]]], {}, "2 of the 2 failed, first .*a.csv"),
        (plate, clouds, {"moving": ["hole"]}, "unknown tag"),
        (plate.mesh, clouds, {"moving": ["holes"]}, "bare mesh"),
        (plate, clouds, {"moving": ["holes"], "sliding": ["holes"]}, "both moving and sliding"),
        (plate, clouds, {"parameters": np.ones((3, 2))}, "one row for each"),
        (plate, clouds, {"parameters": np.ones((10, 2))}, "constant"),
        (plate, clouds, {"modes": 0}, "modes"),
        (plate, clouds, {"checkpoints": folder / "no" / "folder"}, "cannot make"),
    ]:
        with pytest.raises(grr.InputError, match=message):
            grr.train(mesh, targets, **how)


@serial
def test_the_few_cells_give_the_barrier_of_the_whole_mesh(family):
    contents, reference = family.model._contents, family.model._attached.reference
    space, rule, z = contents.space, contents.barrier, contents.space.frame.inward(reference.x)
    whole = ReducedBarrier.on(family.model._attached.modes, reference.cells, z, np.ones(reference.count))
    a, direction = contents.family[[1, 5]].mean(axis=0), contents.family[0] - contents.family[8]
    distortion = reference.cells.distortion(z, z + space.values(z) @ a)
    assert whole.value(a) == pytest.approx(np.exp(distortion - 2).sum())
    slope = (whole.value(a + 1e-5 * direction) - whole.value(a - 1e-5 * direction)) / 2e-5
    assert whole.linearized(a)[0] @ direction == pytest.approx(slope, rel=1e-6)
    scale = np.mean([whole.value(shape) for shape in contents.family])
    assert len(rule.weights) < reference.count / 20
    assert rule.value(a) == pytest.approx(whole.value(a) / scale, rel=0.02)
    assert rule.linearized(a)[0] @ a == pytest.approx(whole.linearized(a)[0] @ a / scale, rel=0.05)
    assert rule.folds(-20 * a) and not rule.folds(a)


def roof(height):
    x = np.linspace(0, 1, 60)
    return np.column_stack([x, 1 + height[0] * x + height[1] * np.sin(np.pi * x)])


def test_an_open_curve_between_sliding_walls_on_quadrilaterals(comm):
    mesh = create_unit_square(comm, 12, 6, CellType.quadrilateral)
    top, sides = (locate_entities_boundary(mesh, 1, on) for on in (lambda x: x[1] == 1, lambda x: x[0] % 1 == 0))
    model = grr.train(mesh, map(roof, [(0.2, 0), (0, 0.15), (-0.1, 0.1), (0.1, -0.1)]), moving=top, sliding=sides)
    map_ = model.register(roof((0.12, 0.07))).map
    x, y = map_(roof((0, 0))).T
    np.testing.assert_allclose(y, 1 + 0.12 * x + 0.07 * np.sin(np.pi * x), atol=1e-3)
    np.testing.assert_allclose(map_([[0, 0.5], [1, 0.7], [1, 1]])[:, 0], [0, 1, 1], atol=1e-12)
    np.testing.assert_array_equal(model.sliding, np.sort(sides))


@serial
def test_unaligned_scans_of_a_round_reference():
    pytest.importorskip("gmsh")
    rng, mesh = np.random.default_rng(0), grr.examples.mesh("ball", 0.3).mesh
    sphere = rng.normal(size=(60_000, 3))
    sphere /= np.linalg.norm(sphere, axis=1)[:, None]

    def scan(length):
        body = grr.examples.bent_ellipsoid(sphere, (length, 0.95, 0.75), 0.2)
        return rng.uniform(1, 3) * Rotation.random(random_state=rng).apply(body) + rng.normal(size=3)

    model, unseen = grr.train(mesh, [scan(length)[:1500] for length in (1.2, 1.3, 1.4)]), scan(1.34)
    nodes = mesh.geometry.x[np.linalg.norm(mesh.geometry.x, axis=1) > 0.999]
    moved = model.register(unseen[:1500]).map(nodes)
    assert KDTree(unseen).query(moved)[0].mean() < 4e-3 * np.ptp(unseen, axis=0).max()


def test_files_of_format_1_still_open(comm):
    """A 4 x 4 square whose top was trained on `roof`, between sliding sides; and a map of that model."""
    stored = [[0.190729137561, 0.929640230173], [0.497973354748, 0.524045612375], [0.699093809484, 1.065014786883]]
    model = grr.ShapeModel.load(DATA / "shape_model_format_1.npz", create_unit_square(comm, 4, 4))
    assert model.space.size == 2
    np.testing.assert_allclose(model.predict((0.05, 0.04))(POINTS), stored, rtol=1e-9)
    np.testing.assert_allclose(grr.Map.load(DATA / "map_format_1.npz")(POINTS), stored, rtol=1e-9)
    np.testing.assert_allclose(model.register(roof((0.05, 0.04))).map(POINTS), stored, atol=3e-3)


@serial
def test_the_barrier_protects_the_cells_of_an_extreme_shape(family):
    contents, target = family.model._contents, family.curves(0.25, 0.35)
    target += 7 * (family.curves(0.1, 0.35) - target)
    asleep = replace(contents, barrier=replace(contents.barrier, weights=1e-12 * contents.barrier.weights))
    awake = replace(contents, barrier=replace(contents.barrier, weights=100 * contents.barrier.weights))
    strains = []
    for variant in (asleep, contents, awake):
        map = grr.ShapeModel(family.plate.mesh, variant).register(target, tolerance=1.0).map
        strains.append(max(MPI.COMM_WORLD.allgather(family.model._attached.reference.distortion(map).max(initial=1))))
    assert strains[0] > strains[1] > strains[2]
