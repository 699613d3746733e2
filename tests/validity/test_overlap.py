"""A valid mesh has no point in two cells: nested bodies, curved facets, contact, slits and zones."""

from mpi4py import MPI

import numpy as np
import pytest
from bodies import DIMENSIONS, block, build, deepest_overlap
from scipy.linalg import expm

from dolfinx_grr.validity.reference import Reference

KINDS = [(cell, degree) for cell in DIMENSIONS for degree in (1, 2)]


def judge(mesh, motion):
    verdict = Reference.of(mesh).judge(motion)
    assert verdict.inverted == 0
    return verdict


def bulge(height):
    """Bends the plane y = 1 of the unit box, whose sides stay."""
    return lambda x: x + height * np.outer(x[:, 0] * (1 - x[:, 0]), np.eye(x.shape[1])[1])


def stacked(cell, degree, coarse, fine):
    up = np.eye(DIMENSIONS[cell])[1]
    return block(cell, degree, coarse), block(cell, degree, fine) + up


def random_motion(rng, dim):
    """Bends both bodies, and drops the second, turned and scaled, somewhere about the first."""
    spin = rng.normal(size=(dim, dim))
    matrix, place = expm(spin - spin.T) * rng.choice([0.1, 0.4, 1]), rng.uniform(-0.3, 1.3, dim)
    waves, phases = rng.normal(0, 2.5, (dim, dim)), rng.uniform(0, 7, dim)

    def motion(x):
        bent = x + 0.09 * np.sin(x @ waves + phases)
        return np.where(x[:, :1] > 5, (bent - 10.5) @ matrix + place, bent)

    return motion


def compare_with_brute_force(cell, degree, seed, trials):
    """For each random motion that inverts no cell: whether it was accepted, and the depth of the overlap."""
    rng, dim = np.random.default_rng(seed), DIMENSIONS[cell]
    bodies = block(cell, degree, (3, 2, 1)[:dim], without=[(1, 1, 0)[:dim]]), block(cell, degree, 1, 10, 11)
    reference, nodes = Reference.of(build(MPI.COMM_SELF, cell, degree, *bodies)), np.vstack(bodies)
    parts = 1 if reference.cells.element.affine else {2: 8, 3: 2}[dim]
    for _ in range(trials):
        motion = random_motion(rng, dim)
        if (verdict := reference.judge(motion)).inverted == 0:
            yield (
                verdict.valid,
                deepest_overlap(cell, degree, motion(nodes.reshape(-1, dim)).reshape(nodes.shape), parts),
            )


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "degree"), KINDS)
def test_the_verdict_agrees_with_a_search_through_all_pairs_of_cells(cell, degree):
    valid, depths = np.array(list(compare_with_brute_force(cell, degree, 0, 25 if DIMENSIONS[cell] == 2 else 12))).T
    assert np.array_equal(valid, depths == 0)
    assert 0.1 < valid.mean() < 0.9


@pytest.mark.parametrize(("cell", "degree"), KINDS)
def test_a_body_may_be_carried_into_a_hole_but_not_into_cells(comm, cell, degree):
    dim = DIMENSIONS[cell]
    mesh = build(comm, cell, degree, block(cell, degree, 3, 0, 3, [(1,) * dim]), block(cell, degree, 1, 10, 10.5))
    assert judge(mesh, lambda x: np.where(x > 5, x - 8.75, x)).valid
    verdict = judge(mesh, lambda x: np.where(x > 5, x - 9.75, x))
    assert not verdict.valid and min(verdict.overlap) >= 10 and "inside the mesh" in verdict.fault
    assert not judge(mesh, lambda x: np.where(x > 5, 10 * (x - 10) - 1, x)).valid


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_body_that_is_turned_into_the_one_it_shares_a_node_with(comm, cell):
    dim = DIMENSIONS[cell]
    mesh = build(comm, cell, 1, np.vstack([block(cell, 1, 1), block(cell, 1, 1, -1, 0)]))
    into = -0.1 * (np.eye(dim) + 0.5)[[1, 0, 2] if dim == 3 else [0, 1]]
    assert judge(mesh, lambda x: np.where(x.sum(axis=1, keepdims=True) < 0, 0.3 * x, x)).valid
    assert not judge(mesh, lambda x: np.where(x.sum(axis=1, keepdims=True) < 0, x @ into, x)).valid


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize(("height", "valid"), [(0.88, True), (0.9, False)])
def test_curved_facets_that_cross_between_their_nodes(comm, cell, height, valid):
    """An edge through the heights 0, h, h peaks at 9 h / 8, and the other body begins at 1."""
    up = np.eye(DIMENSIONS[cell])[1]
    mesh = build(comm, cell, 2, block(cell, 2, 1) - up, block(cell, 2, 1) + up)
    assert judge(mesh, lambda x: x + height * np.outer((x[:, 0] > 0) & (x[:, 1] < 0.5), up)).valid == valid


@pytest.mark.parametrize(("gap", "valid"), [(0.01, True), (-0.01, False)])
def test_a_twisted_face_of_a_hexahedron_is_neither_of_its_splits(comm, gap, valid):
    """The top face is z = 1 + (x - 1/2) (y - 1/2), and a small cube hovers over its centre."""
    mesh = build(comm, "hexahedron", 1, block("hexahedron", 1, 1), block("hexahedron", 1, 1, 10, 11))
    for sign in (1, -1):

        def motion(x, sign=sign):
            twisted = x + sign * np.outer((x[:, 0] - 0.5) * (x[:, 1] - 0.5) * x[:, 2], (0, 0, 1))
            return np.where(x > 5, 0.002 * (x - 10) + (0.499, 0.499, 1 + gap), twisted)

        assert judge(mesh, motion).valid == valid


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize(("lift", "valid"), [(0.04, True), (0.06, False)])
def test_curved_neighbours_that_cross_beside_their_common_corner(comm, cell, lift, valid):
    """The lips of a notch leave the origin with slopes 0 and 0.2. A middle node at height h gives the slope 4 h."""
    lower, upper = block(cell, 2, 1), block(cell, 2, 1)
    lower[..., 1] -= 1
    upper[..., 1] += 0.2 * upper[..., 0]
    mesh, up = build(comm, cell, 2, np.vstack([lower, upper])), np.eye(DIMENSIONS[cell])[1]
    assert judge(mesh, lambda x: x + lift * np.outer((x[:, 0] == 0.5) & (x[:, 1] == 0), up)).valid == valid


@pytest.mark.parametrize(("cell", "degree"), KINDS)
def test_zones_whose_nodes_coincide_may_bend_together(comm, cell, degree):
    mesh = build(comm, cell, degree, *stacked(cell, degree, 2, 2))
    for height in (0, 0.7, -0.7):
        verdict = judge(mesh, bulge(height))
        assert verdict.valid and not verdict.notes


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_slit_may_bend(comm, cell):
    below, above = stacked(cell, 1, 2, 2)
    above[..., 1] += np.where(above[..., 0] > 0.6, 1e-10, 0)  # parts the nodes at the mouth
    assert judge(build(comm, cell, 1, np.vstack([below, above])), bulge(0.5)).valid


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("digits", [16, 5])
def test_blocks_that_touch_without_matching_nodes(comm, cell, digits):
    dim = DIMENSIONS[cell]
    spin = np.random.default_rng(0).normal(size=(dim, dim))
    turn = expm(spin - spin.T)
    mesh = build(comm, cell, 1, *((body @ turn).round(digits) for body in stacked(cell, 1, 1, 3)))
    verdict = judge(mesh, lambda x: x @ (np.eye(dim) + 0.1 * spin) + 3)
    assert verdict.valid and not verdict.notes
    for height, valid in [(0.5, True), (-0.02, False), (-1.2, False)]:
        assert judge(mesh, lambda x, h=height: bulge(h)(x @ turn.T)).valid == valid


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_blocks_that_pass_through_each_other_node_on_node(comm, cell):
    dim = DIMENSIONS[cell]
    mesh = build(comm, cell, 1, block(cell, 1, 2, 0, 2), block(cell, 1, 2, 10, 12))
    for shift in (np.ones(dim), np.eye(dim)[0], np.zeros(dim)):
        assert not judge(mesh, lambda x, s=shift: np.where(x > 5, x - 10 + s, x)).valid


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("quadrilateral", 2), ("hexahedron", 1)])
def test_zones_that_cut_one_curved_wall_into_different_chords(comm, cell, degree):
    def arched(x):
        return x + 0.1 * np.sin(3 * x[..., :1]) * np.eye(x.shape[-1])[1]

    mesh = build(
        comm, cell, degree, *map(arched, stacked(cell, degree, *[(n, 1, 1)[: DIMENSIONS[cell]] for n in (5, 7)]))
    )
    verdict = judge(mesh, bulge(0.05))
    assert verdict.valid and not verdict.notes


def test_overset_zones_are_accepted_with_a_note_but_nothing_else_may_overlap(comm):
    bodies = [block("triangle", 1, 4, *ends) for ends in [(0, 1), (0.3, 0.6), (10, 11)]]
    mesh = build(comm, "triangle", 1, *bodies)
    verdict = judge(mesh, bulge(0.01))
    assert verdict.valid and "overlap in the unmoved mesh" in verdict.notes[0]
    assert not judge(mesh, lambda x: np.where(x > 5, x - 9.1, x)).valid
