"""Ranks stay in step, also when one of them fails."""

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.parallel import (
    by_rows,
    collective,
    for_each,
    gather_all,
    on_root,
    one_blas_thread,
    reduce_all,
    share,
    shared,
)


def test_an_error_on_the_last_rank_is_raised_on_all(comm):
    with pytest.raises(InputError, match="last"), collective(comm):
        if comm.rank == comm.size - 1:
            raise InputError("the last rank")


def test_an_error_that_cannot_be_pickled_keeps_its_message(comm):
    class LocalError(Exception):
        pass

    with pytest.raises(LocalError if comm.rank == 0 else RuntimeError, match="cause"), collective(comm):
        if comm.rank == 0:
            raise LocalError("the cause")


def test_only_the_root_works_and_all_get_the_outcome(comm):
    calls = []
    assert on_root(comm, lambda: calls.append(1) or comm.rank + 7) == 7
    assert len(calls) == (comm.rank == 0)
    with pytest.raises(ZeroDivisionError):
        on_root(comm, lambda: 1 / 0)


def test_reductions_leave_their_input_alone(comm):
    table = np.arange(6.0).reshape(2, 3).T
    mine = table + comm.rank
    np.testing.assert_array_equal(reduce_all(comm, mine), comm.size * table + sum(range(comm.size)))
    np.testing.assert_array_equal(reduce_all(comm, mine, MPI.MAX), table + comm.size - 1)
    np.testing.assert_array_equal(mine, table + comm.rank)


@pytest.mark.parametrize("count", [0, 1, 7])
def test_even_shares_gather_to_the_whole(comm, count):
    rows = np.arange(2 * count).reshape(count, 2)
    mine = rows[share(comm, count)]
    assert abs(len(mine) - count / comm.size) < 1
    np.testing.assert_array_equal(gather_all(comm, mine), rows)


def test_rows_are_divided_within_a_shared_block_only(comm):
    rows, seen = np.arange(1201.0), [0]

    def roots(x):
        seen[-1] += len(x)
        return by_rows(lambda y: (np.sqrt(y),), x, fewest=1)

    with shared(comm):
        np.testing.assert_array_equal(by_rows(roots, rows)[0], np.sqrt(rows))
        seen.append(0)
        np.testing.assert_array_equal(by_rows(roots, rows[:1], fewest=1)[0], [0])
    assert comm.allreduce(np.array(seen)).tolist() == [1201, 1]
    if comm.rank == 0:
        seen.append(0)
        by_rows(roots, rows)
        assert seen[-1] == 1201


@pytest.mark.parametrize("when", ["before", "within", "after"])
def test_an_error_in_a_shared_block_is_raised_on_all(comm, when):
    def fail(now, *results):
        if now == when and comm.rank == comm.size - 1:
            raise InputError(when)
        return results

    with pytest.raises(InputError, match=when), shared(comm):
        fail("before")
        for _ in range(2):
            by_rows(lambda x: fail("within", x), np.arange(9), fewest=1)
        fail("after")
    assert comm.allreduce(1) == comm.size


def test_ranks_that_differ_in_a_shared_block_get_their_own_answers(comm):
    with shared(comm):
        for _ in range(1 + comm.rank):
            rows = np.arange(9) + comm.rank
            np.testing.assert_array_equal(by_rows(lambda x: (-x,), rows, fewest=1)[0], -rows)


@pytest.mark.parametrize("cloud", [False, True])
def test_shared_closest_points_are_those_of_one_rank_to_the_last_bit(comm, cloud):
    rng = np.random.default_rng(0)
    locator = Locator(rng.integers(5, size=(90, 3)), None if cloud else rng.integers(90, size=(200, 3)))
    queries = rng.integers(10, size=(1001, 3)) / 2
    with shared(comm):
        found = locator.closest(queries)
    for mine, alone in zip(found, locator.closest(queries), strict=True):
        np.testing.assert_array_equal(mine, alone)


@pytest.mark.serial
def test_blas_is_held_to_one_thread_and_then_released():
    import scipy.linalg  # noqa: F401

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = threads()
        with one_blas_thread():
            assert set(threads()) == {1}
        assert threads() == before


def test_calls_are_divided_within_a_shared_block_and_keep_their_order(comm):
    def call(word, times):
        return word * times, comm.rank

    assert for_each(call, "abc", (1, 2, 3)) == [(word, comm.rank) for word in ("a", "bb", "ccc")]
    with shared(comm):
        words, ranks = zip(*for_each(call, "abc", (1, 2, 3)), strict=True)
    assert words == ("a", "bb", "ccc")
    assert len(set(ranks)) == min(comm.size, 3)
