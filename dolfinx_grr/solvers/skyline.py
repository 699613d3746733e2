"""A Cholesky factor in skyline storage: a band whose width varies from column to column."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.native import kernel
from dolfinx_grr.solvers.cholesky import SHIFTS

_SOURCE = "solvers/skyline.c"
# As in the C file.
PANEL = 48


class Skyline:
    """The factor of a symmetric matrix. One that is not definite is shifted until it is.

    Args:
        last: For each column, the last row that may have an entry. It never falls, and is never above the diagonal.
        fill: Adds the entries, through `add_entries` and `add_stencil`.
        shared: So many of the last unknowns, which must be dense and begin a panel, belong to another factor too.
            Their entries count half, and they are not eliminated.
    """

    def __init__(self, last: Array, fill: Callable[["Skyline"], None], shared: int = 0) -> None:
        self.size = size = len(last)
        firsts, self._stop = np.arange(0, size, PANEL), size - shared
        self._ends = last[np.minimum(firsts + PANEL, size) - 1].astype(np.int64) + 1
        self._starts = np.r_[0, np.cumsum((self._ends - firsts) * PANEL)]
        panel, column = np.divmod(np.arange(size), PANEL)
        self._diagonal = self._starts[panel] + column * ((self._ends - firsts)[panel] + 1)
        for shift in SHIFTS:
            self._data = np.zeros(self._starts[-1])
            fill(self)
            diagonal = np.abs(self._data[self._diagonal])
            if not np.isfinite(diagonal).all():
                break
            self._data[self._diagonal] += shift * np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1.0)
            if shared:
                self._data[self._diagonal[self._stop] :] /= 2
            if not kernel(_SOURCE, "factor")(self._stop, *self._storage, *_routines()):
                return
        raise RegistrationError("the second derivative of the objective is not finite")

    def complement(self) -> Array:
        """The Schur complement on the shared unknowns, as a dense matrix."""
        matrix = np.empty((self.size - self._stop,) * 2)
        for k, start in enumerate(self._diagonal[self._stop :]):
            matrix[k, k:] = matrix[k:, k] = self._data[start : start + len(matrix) - k]
        return matrix

    def add_entries(self, rows: Array, columns: Array, values: Array) -> None:
        """Add a symmetric set of entries. A negative index leaves one out."""
        indices = (np.ascontiguousarray(index, dtype=np.int64) for index in (rows, columns))
        kernel(_SOURCE, "add_entries")(*self._storage, len(rows), *indices, np.ascontiguousarray(values, dtype=float))

    def add_stencil(self, grid: Array, stencil: Array, rows: Array, columns: Array) -> None:
        """Add a matrix on the splines of a grid, given the row and the column of each function, or -1."""
        indices = (np.ascontiguousarray(index, dtype=np.int64) for index in (rows, columns))
        kernel(_SOURCE, "add_stencil")(*self._storage, grid, stencil, *indices)

    def forward(self, b: Array) -> Array:
        """L⁻¹ times each row of b."""
        return self._solved("forward", b)

    def backward(self, z: Array) -> Array:
        """L⁻ᵀ times each row of z."""
        return self._solved("backward", z)

    @property
    def _storage(self) -> tuple[Array, Array, Array]:
        return self._starts, self._ends, self._data

    def _solved(self, name: str, vectors: Array) -> Array:
        result = np.array(vectors, dtype=float, order="C").reshape(-1, self.size)
        kernel(_SOURCE, name)(self._stop, *self._storage, self.size, len(result), result)
        return result.reshape(vectors.shape)


def operations(last: Array) -> float:
    """About those that the factor takes."""
    return float(np.square(last - np.arange(len(last)), dtype=float).sum())


@functools.cache
def _routines() -> list[int]:
    """The addresses of dpotrf, dtrsm and dgemm, which SciPy exports for Cython."""
    from scipy.linalg import cython_blas, cython_lapack

    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_lapack.__pyx_capi__["dpotrf"], *(cython_blas.__pyx_capi__[key] for key in ("dtrsm", "dgemm"))
    return [address(capsule, name(capsule)) for capsule in capsules]
