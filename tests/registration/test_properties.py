"""What must hold for any input: invariance, and a valid mesh or an error."""

import resource

from mpi4py import MPI

import numpy as np
import pytest
from bodies import deepest_overlap
from dolfinx import mesh as meshes
from morphs import SQUARE, least_quality, turn

import dolfinx_grr as grr

pytestmark = pytest.mark.serial
CLOUD = grr.examples.two_hole_points([0.3, 0.2, 0.4, 0.15, 0.35, 0.1])


def morphed(cloud, matrix, shift):
    """The nodes that come of a mesh and a target placed so, put back."""
    plate = grr.examples.mesh("two_holes", size=0.25)
    x = plate.mesh.geometry.x[:, :2]
    x[:] = x @ matrix + shift
    return (
        grr.register(plate.mesh, cloud @ matrix + shift, moving=plate.facets("holes")).map(x) - shift
    ) @ np.linalg.inv(matrix)


@pytest.fixture(scope="module")
def plain():
    return morphed(CLOUD, np.eye(2), 0.0)


def test_the_same_input_gives_the_same_bits(plain):
    assert np.array_equal(morphed(CLOUD, np.eye(2), 0.0), plain)


@pytest.mark.parametrize(("matrix", "shift"), [(1000 * np.eye(2), 5.6e6), (1e-4 * np.eye(2), 0.0), (turn(33), -7.0)])
def test_units_offset_and_rotation_do_not_matter(plain, matrix, shift):
    assert np.abs(morphed(CLOUD, matrix, shift) - plain).max() < 4e-5


def test_order_and_duplicates_do_not_matter(plain):
    cloud = np.random.default_rng(0).permutation(np.r_[CLOUD, CLOUD[::3]])
    assert np.abs(morphed(cloud, np.eye(2), 0.0) - plain).max() < 4e-5


def wild_target(seed, wildness):
    """Scattered points, random partners, or a curve that may cross itself. With no `wildness`, all are plain."""
    rng = np.random.default_rng(seed)
    if seed % 3 == 0:
        return {"target": SQUARE[::4] + wildness * rng.normal(size=SQUARE[::4].shape)}
    if seed % 3 == 1:
        return {"target": SQUARE[::20] + wildness * rng.normal(size=SQUARE[::20].shape), "source": SQUARE[::20]}
    t = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    amplitudes = rng.normal(size=(7, 2)) @ (1, 1j) * wildness / 2 + np.eye(7)[4]
    waves = np.exp(1j * np.outer(t, np.arange(-3, 4))) @ amplitudes
    return {"target": np.c_[waves.real, waves.imag]}


def test_wild_targets_give_a_valid_mesh_or_an_error_and_not_all_an_error():
    mesh, accepted = meshes.create_unit_square(MPI.COMM_SELF, 6, 6), []
    before = mesh.geometry.x.copy()
    for seed, wildness in enumerate([0.005, 0.05, 0.05, 0.4, 0.15, 0.4]):
        try:
            result = grr.register(mesh, **wild_target(seed, wildness))
        except (grr.InputError, grr.RegistrationError) as error:
            assert str(error)
        else:
            accepted.append(seed)
            assert least_quality(mesh, result.map) > 0 and result.report.residual <= result.report.tolerance
            assert deepest_overlap("triangle", 1, result.map(before[:, :2])[mesh.geometry.dofmaps[0]], 1) == 0
        assert np.array_equal(mesh.geometry.x, before)
    assert 3 <= len(accepted) < 6


def resident_megabytes():
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * resource.getpagesize() / 1e6


def test_a_thousand_solves_do_not_grow():
    mesh, source = meshes.create_unit_square(MPI.COMM_WORLD, 3, 3), SQUARE[::10]
    problem = grr.RegistrationProblem(mesh, source, grr.SplineSpace(grr.Box((0, 0), (1, 1)), 2))
    sizes = []
    for count in range(1100):
        problem.solve(source + 1e-4 * count * source**2, matched=True)
        sizes.append(resident_megabytes())
    assert sizes[-1] - sizes[100] < 5


def test_register_gives_its_communicators_back():
    def spare_communicators():
        taken = []
        try:
            while len(taken) < 5000:
                taken.append(MPI.COMM_SELF.Dup())
        except MPI.Exception:
            pass
        for comm in taken:
            comm.Free()
        return len(taken)

    mesh, source, spare = meshes.create_unit_square(MPI.COMM_WORLD, 3, 3), SQUARE[::10], []
    for count in range(6):
        grr.register(mesh, source + 0.01 * count * source**2, source=source)
        spare.append(spare_communicators())
    assert spare[-1] >= spare[1]
