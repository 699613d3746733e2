"""A band matrix factored from both ends at once, by two ranks. Each holds half of the factor, and does half the work.

A separator, as wide as the band, parts the unknowns. Each rank eliminates those on its side. Then all add up the Schur
complement on the separator, which is dense and small, and factor that.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.parallel import collective, reduce_all
from dolfinx_grr.solvers.cholesky import Cholesky
from dolfinx_grr.solvers.skyline import PANEL, Skyline, operations

# A factor of fewer operations is applied in about the time that it takes to exchange the results.
_FEWEST_OPERATIONS = 2e8
# With a separator of more than this part of the unknowns, little is left to share.
_WIDEST = 0.3


def separator(last: Array) -> slice | None:
    """The unknowns that part a matrix into two halves with about as many entries; None if that would not pay.

    `last` is as in `Skyline`.
    """
    if operations(last) < _FEWEST_OPERATIONS:
        return None
    size, entries = len(last), np.cumsum(last - np.arange(len(last)))
    # Each side is a whole number of panels.
    starts = np.arange(PANEL, size, PANEL)
    stops = size - (size - 1 - last[starts - 1]) // PANEL * PANEL
    # The second half has the entries of all later columns, but for those within the separator.
    best = np.maximum(entries[starts - 1], entries[-1] - entries[starts - 1] - (stops - starts) ** 2 / 2).argmin()
    start, stop = int(starts[best]), int(stops[best])
    return slice(start, stop) if stop < size and 0 < stop - start <= _WIDEST * size else None


class Halves:
    """A factor with the methods of a `Skyline`, which are collective. Ranks 0 and 1 hold it, and all get the results.

    Args:
        comm: Of two ranks or more.
        last: As in `Skyline`.
        fill: Adds the entries to a skyline, given the row there of each row of the matrix, or -1.
        middle: The `separator`.
    """

    def __init__(self, comm: MPI.Comm, last: Array, fill: Callable[[Array, Skyline], None], middle: slice) -> None:
        size, width, step = len(last), middle.stop - middle.start, -1 if comm.rank else 1
        self._comm, self._middle, self._half = comm, middle, None
        # This rank's rows in the order of elimination, which ends with the separator.
        self._rows = rows = np.arange(middle.start, size)[::-1] if comm.rank else np.arange(middle.stop)
        with collective(comm):
            if comm.rank < 2:
                place = np.full(size, -1)
                place[rows] = np.arange(len(rows))
                reach = size - 1 - np.searchsorted(last, rows) if comm.rank else last[rows]
                reach[-width:] = len(rows) - 1
                self._half = Skyline(reach, partial(fill, place), shared=width)
        mine = np.zeros((width, width)) if self._half is None else self._half.complement()[::step, ::step]
        self._dense = Cholesky(reduce_all(comm, mine))

    def forward(self, b: Array) -> Array:
        mine = np.zeros(b.shape)
        if self._half is not None:
            mine[:, self._rows] = self._half.forward(self._halved(b.copy())[:, self._rows])
        z = reduce_all(self._comm, mine)
        z[:, self._middle] = self._dense.forward(z[:, self._middle].T).T
        return z

    def backward(self, z: Array) -> Array:
        z, mine = z.copy(), np.zeros(z.shape)
        if self._half is not None:
            z[:, self._middle] = self._dense.backward(z[:, self._middle].T).T
            mine[:, self._rows] = self._half.backward(z[:, self._rows])
        return reduce_all(self._comm, self._halved(mine))

    def _halved(self, vectors: Array) -> Array:
        """Both ranks bring the separator to a sum."""
        vectors[:, self._middle] /= 2
        return vectors
