"""Keeping MPI ranks in step."""

import functools
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1 and comm.allreduce(failure is not None, op=MPI.LOR):
        first = next(error for error in comm.allgather(_portable(failure)) if error is not None)
        raise failure or first
    if failure is not None:
        raise failure


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its exception."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def reduce_all(comm: MPI.Comm, values: Array, op: MPI.Op = MPI.SUM) -> Array:
    """The entry-wise sum (or `op`) of an array over the ranks."""
    if comm.size == 1:
        return values
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total, op=op)
    return total


def gather_all(comm: MPI.Comm, rows: Array) -> Array:
    """The rows of every rank, in rank order."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def agree(comm: MPI.Comm, name: str, values: Array) -> None:
    """Raise an InputError unless all ranks hold the same array. Ranks that differ would soon wait for each other."""
    if comm.size > 1 and len(set(comm.allgather((values.shape, zlib.crc32(values.tobytes()))))) > 1:
        raise InputError(f"{name} differs between the ranks: give every rank all of it, for instance by comm.bcast")


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of `range(count)`."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its pools fight MPI ranks for cores, and sums would depend on their size."""
    with _thread_pools().limit(limits=1):
        yield
