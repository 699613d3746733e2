"""Ranks stay in step, also when one of them fails."""

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import collective, gather_all, on_root, one_blas_thread, reduce_all, share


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
