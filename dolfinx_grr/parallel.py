"""Keeping MPI ranks in step."""

import functools
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError

# Fewer rows than this are searched in about the time that it takes to exchange the answers.
_FEWEST_ROWS = 500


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


@dataclass
class _Team:
    """The ranks in a `shared` block. All see the same messages, so all give up sharing at the same exchange."""

    comm: MPI.Comm
    together: bool = True

    def exchange(self, task: Any, answer: Any) -> list[Any] | None:
        """The answers of all ranks, or None if some rank has left the block or is at another task."""
        tasks, answers = zip(*self.comm.allgather((task, answer)), strict=True)
        self.together = task is not None and all(other == task for other in tasks)
        return list(answers) if self.together else None


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def shared(comm: MPI.Comm) -> Iterator[None]:
    """A `collective` block in which all ranks do the same work, so that `in_parts` can divide it among them."""
    team = _Team(comm, together=comm.size > 1)
    with collective(comm):
        token = _TEAM.set(team)
        try:
            yield
        finally:
            _TEAM.reset(token)
            if team.together:
                team.exchange(None, None)


def in_parts[T](function: Callable[[slice], T], count: int, *inputs: Array) -> list[T]:
    """The results of a function for slices that together make up `range(count)`, in order.

    Within a `shared` block each rank takes one slice. Anywhere else there is only one, and this does not communicate.
    Should one rank raise, or come with another function or other `inputs`, each finishes the block on its own.
    """
    team = _TEAM.get()
    if team is None or not team.together:
        return [function(slice(0, count))]
    task = function.__qualname__, count, [(it.shape, zlib.crc32(np.ascontiguousarray(it).data)) for it in inputs]
    token, mine = _TEAM.set(None), share(team.comm, count)
    try:
        answer = [function(mine)] if mine.stop > mine.start else []
    finally:
        _TEAM.reset(token)
    answers = team.exchange(task, answer)
    return [function(slice(0, count))] if answers is None else [result for part in answers for result in part]


def by_rows(
    function: Callable[..., tuple[Array, ...]], *arrays: Array, fewest: int = _FEWEST_ROWS
) -> tuple[Array, ...]:
    """`function(*arrays)`, where each row of the results depends on that row of the arrays alone.

    The rows are divided as by `in_parts`, if there are `fewest` of them.
    """

    def some(rows: slice) -> tuple[Array, ...]:
        return function(*(array[rows] for array in arrays))

    if len(arrays[0]) < fewest:
        return function(*arrays)
    some.__qualname__ = function.__qualname__
    parts = in_parts(some, len(arrays[0]), *arrays)
    return parts[0] if len(parts) == 1 else tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))


def for_each[T](function: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """`list(map(function, *arguments))`, with the calls divided as by `in_parts`."""

    def some(rows: slice) -> list[T]:
        return list(map(function, *(values[rows] for values in arguments)))

    some.__qualname__ = function.__qualname__
    return [result for part in in_parts(some, len(arguments[0])) for result in part]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its pools fight MPI ranks for cores, and sums would depend on their size."""
    with _thread_pools().limit(limits=1):
        yield
