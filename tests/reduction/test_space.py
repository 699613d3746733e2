import numpy as np
import pytest
from dolfinx.mesh import create_unit_square

import dolfinx_grr as grr
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.frame import Frame

BASIS = grr.SplineSpace(grr.Box((0, 0), (1, 1)), cells=4, boundary="free").basis
ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
RING = 0.5 + 0.25 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def random_maps(sizes, frame=None):
    rng = np.random.default_rng(0)
    return [grr.Map(BASIS, size * rng.normal(size=(*BASIS.shape, 2)), frame) for size in sizes]


def h2(columns, orders=(0, 1, 2)):
    return columns.T @ np.kron(BASIS.gram(orders).toarray(), np.eye(2)) @ columns


@pytest.mark.serial
@pytest.mark.parametrize(("tolerance", "count"), [(1e-3, 2), (1e-5, 3), (1e-9, 5)])
def test_the_energy_left_out_is_the_error_of_projection(tolerance, count):
    maps = random_maps(10.0 ** -np.arange(6))
    space = grr.ReducedSpace(maps, tolerance)
    assert space.size == count
    np.testing.assert_allclose(h2(space.embedding), np.eye(count), atol=1e-10)
    rest = [(map.coefficients - space.expand(space.project(map.coefficients))).ravel() for map in maps]
    assert np.trace(h2(np.transpose(rest))) == pytest.approx(space.eigenvalues[count:].sum(), rel=1e-4)
    assert space.eigenvalues[count:].sum() <= tolerance * space.eigenvalues.sum() < space.eigenvalues[count - 1 :].sum()


@pytest.mark.serial
def test_affine_maps_are_seen_and_repeats_add_nothing():
    shift, shear = BASIS.affine(np.zeros((2, 2)), np.ones(2)), BASIS.affine(np.eye(2, k=1), np.zeros(2))
    assert grr.ReducedSpace([grr.Map(BASIS, c) for c in (shift, shear, shift - shear)], modes=3).size == 2


@pytest.mark.serial
def test_the_frame_is_honoured():
    frame = Frame(np.array([3.0, -1.0]), 20.0, np.array([[0.6, -0.8], [0.8, 0.6]]))
    maps = random_maps([0.1, 0.2], frame)
    space, points = grr.ReducedSpace(maps), frame.outward(RING)
    a = space.project(maps[0].coefficients)
    np.testing.assert_allclose(points + space.tabulate(points).apply(a), maps[0](points), atol=1e-10)
    # Second derivatives are 20 times smaller in the user's units.
    assert a @ space.apply_h2(a) == pytest.approx(h2(maps[0].coefficients.ravel(), [2]) / 400)


@pytest.mark.serial
def test_bad_input():
    other = random_maps([1], Frame(np.zeros(2), 2.0, np.eye(2)))
    for maps, how, message in [
        ([], {}, "at least one Map"),
        ([RING], {}, "at least one Map"),
        (random_maps([0, 0]), {}, "identity"),
        (random_maps([1]) + other, {}, "different spaces"),
        (other, {"modes": 0}, "modes"),
        (other, {"tolerance": 1}, "tolerance"),
    ]:
        with pytest.raises(grr.InputError, match=message):
            grr.ReducedSpace(maps, **how)


@pytest.mark.parametrize(
    ("statement", "objective"),
    [
        (grr.Tikhonov(1e-8), grr.H2() + grr.ExpJacobian()),
        (grr.Morozov(1e-5), grr.H2() + grr.ExpMesh()),
        (grr.Inverted(1e-8, 1), grr.H2() + grr.ExpMesh()),
        (grr.Interpolation(), grr.H2()),
    ],
)
def test_every_statement_finds_a_member_of_the_span(comm, statement, objective):
    maps = random_maps([0.01] * 3)
    member = grr.Map(BASIS, maps[0].coefficients - 0.5 * maps[2].coefficients)
    problem = grr.RegistrationProblem(
        create_unit_square(comm, 6, 6), RING, grr.ReducedSpace(maps), objective, statement
    )
    found = problem.solve(member(RING), matched=True).map
    np.testing.assert_allclose(found([[0.1, 0.9], [0.5, 0.5]]), member([[0.1, 0.9], [0.5, 0.5]]), atol=2e-4)


def test_a_trained_space_serves_for_unsorted_targets(family):
    mesh, target = family.plate.mesh, family.cloud((0.3, 0.5))
    source = gather_boundary(mesh, family.model.moving).points
    errors = [
        family.error(
            grr.RegistrationProblem(mesh, source, family.model.space, matching=how).solve(target).map, (0.3, 0.5)
        )
        for how in (grr.CPD(rounds=0), None)
    ]
    assert errors[0] < family.error(np.asarray, (0.3, 0.5)) / 5
    assert errors[1] < 5e-4
