import numpy as np
import pytest

from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import gather_all, reduce_all, share
from dolfinx_grr.reduction.quadrature import select_weights

COUNT = 20_000


def midpoints(comm):
    cells = np.arange(COUNT)[share(comm, COUNT)]
    return cells, (cells + 0.5) / COUNT


def bumps(x, centres):
    return np.exp(-(((x - centres[:, None]) / 0.1) ** 2)) / COUNT


def test_a_few_positive_weights_integrate_unseen_members_of_the_family(comm):
    _, x = midpoints(comm)
    table = bumps(x, np.linspace(0, 1, 300))
    rule = select_weights(comm, table, 1e-7)
    exact = reduce_all(comm, table.sum(axis=1))
    error = np.linalg.norm(reduce_all(comm, table[:, rule.cells] @ rule.weights) - exact) / np.linalg.norm(exact)
    assert error <= 1e-7
    assert rule.error == pytest.approx(error, rel=1e-3)
    assert (rule.weights > 0).all()
    assert comm.allreduce(len(rule.cells)) <= 40
    unseen = bumps(x, np.random.default_rng(0).random(20))
    difference = reduce_all(comm, unseen[:, rule.cells] @ rule.weights - unseen.sum(axis=1))
    assert np.abs(difference).max() < 1e-6


def test_a_row_that_lives_on_one_faint_cell_is_found(comm):
    cells, x = midpoints(comm)
    rule = select_weights(comm, np.vstack([x**0, x, 1e-2 * (cells == 777)]), 1e-9)
    assert rule.error <= 1e-9
    assert 777 in gather_all(comm, cells[rule.cells])


def test_the_rule_is_the_same_from_a_function_and_with_idle_ranks(comm):
    cells, x = midpoints(comm)
    centres = np.linspace(0, 1, 30)
    spread = select_weights(comm, lambda block: bumps(x[block], centres), 1e-3, keys=cells)
    everything = (np.arange(COUNT if comm.rank == 0 else 0) + 0.5) / COUNT
    alone = select_weights(comm, bumps(everything, centres), 1e-3)
    np.testing.assert_array_equal(gather_all(comm, cells[spread.cells]), gather_all(comm, alone.cells))
    np.testing.assert_allclose(gather_all(comm, spread.weights), gather_all(comm, alone.weights), rtol=1e-6)


def test_a_limit_on_the_cells_shows_in_the_error(comm):
    rule = select_weights(comm, bumps(midpoints(comm)[1], np.linspace(0, 1, 30)), 1e-8, max_cells=4)
    assert comm.allreduce(len(rule.cells)) == 4
    assert rule.error > 1e-3


def test_nothing_to_sum_needs_no_cells(comm):
    rule = select_weights(comm, np.zeros((3, 5)), 1e-3)
    assert (len(rule.cells), rule.error) == (0, 0)


def test_bad_input_on_one_rank_is_raised_on_all(comm):
    table = np.ones((2, 5))
    with pytest.raises(InputError, match="between 0 and 1"):
        select_weights(comm, table, 0)
    table[1, 0] = np.nan if comm.rank == 0 else 1
    with pytest.raises(InputError, match="row 1 .* not finite"):
        select_weights(comm, table, 1e-3)
