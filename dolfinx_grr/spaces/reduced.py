"""The few displacements that describe a family of maps."""

from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Self

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.parallel import one_blas_thread
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.table import DenseTable

if TYPE_CHECKING:
    from dolfinx_grr.registration.map import Map

# An eigenvalue of the Gramian below this part of the largest is rounding.
_ROUNDING = 1e-13
# The whole H² inner product: the seminorm alone is blind to affine maps.
_H2 = (0, 1, 2)


class ReducedSpace(Space):
    """The leading modes of a proper orthogonal decomposition (POD) of maps, orthonormal in H² of their box.

    Args:
        maps: Maps from one space, such as those of one `RegistrationProblem`. The exact finish of `register` is left
            out; `train` keeps it at the walls.
        tolerance: Keep the fewest modes that hold all but this part of the energy.
        modes: Keep this many instead, or all if the maps span fewer.

    Attributes:
        eigenvalues: Those of the Gramian, one for each map, descending.
    """

    def __init__(self, maps: Iterable["Map"], tolerance: float = 1e-5, modes: int | None = None) -> None:
        check_cut(tolerance, modes)
        maps = list(maps) if isinstance(maps, Iterable) else []
        if not maps or not all(hasattr(map, "coefficients") for map in maps):
            raise InputError("a reduced space needs a list of at least one Map")
        for index, map in enumerate(maps):
            if _layout(map) != _layout(maps[0]):
                raise InputError(
                    f"maps 0 and {index} come from different spaces: take them from one RegistrationProblem, "
                    "or use train"
                )
        basis, snapshots = maps[0].basis, np.column_stack([map.coefficients.ravel() for map in maps])
        with one_blas_thread():
            values, vectors = np.linalg.eigh(snapshots.T @ basis.apply_gram(snapshots, _H2))
            values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
            if values[0] == 0:
                raise InputError("all the maps are the identity: there is nothing to reduce")
            count = modes or modes_needed(values, tolerance)
            count = min(count, int((values > _ROUNDING * values[0]).sum()))
            found = snapshots @ (vectors[:, :count] / np.sqrt(values[:count]))
            # The Gramian squares the condition number, which leaves the last modes askew.
            skew = np.linalg.cholesky(found.T @ basis.apply_gram(found, _H2))
            super().__init__(basis, found @ np.linalg.inv(skew).T)
        self.frame, self.eigenvalues = maps[0].frame, values

    @classmethod
    def from_modes(cls, basis: TensorBasis, frame: Frame, modes: Array, eigenvalues: Array) -> Self:
        """From modes that are known, one a column."""
        space = cls.__new__(cls)
        Space.__init__(space, basis, modes)
        space.frame, space.eigenvalues = frame, eigenvalues
        return space

    def leading(self, count: int) -> "ReducedSpace":
        """The space of the first modes."""
        return self.from_modes(self.basis, self.frame, self.embedding[:, :count].copy(), self.eigenvalues)

    def values(self, z: Array, along: int | None = None) -> Array:
        """The modes, or their derivatives `along` an axis, in the frame's coordinates: shape (n, d, M)."""
        values = self.basis.tabulate(z, along) @ self.embedding.reshape(self.basis.size, -1)
        return values.reshape(len(z), self.basis.dim, self.size)

    def tabulate(self, points: Array) -> DenseTable:
        frame = self.frame
        values = frame.scale * frame.rotation @ self.values(frame.inward(points))
        return DenseTable(values.reshape(-1, self.size), self.basis.dim)

    def project(self, coefficients: Array) -> Array:
        return coefficients.ravel() @ self._duals

    @cached_property
    def _duals(self) -> Array:
        return self.basis.apply_gram(self.embedding, _H2)

    @cached_property
    def h2(self) -> Array:
        matrix = self.embedding.T @ self.basis.apply_gram(self.embedding, [2])
        return (matrix + matrix.T) / (2 * self.box.volume * self.frame.scale**2)

    def apply_h2(self, a: Array, comm: MPI.Comm = MPI.COMM_SELF) -> Array:
        return self.h2 @ a / comm.size


class Combination(Correction):
    """Σ a_m c_m, for corrections c_m on one interpolant: the columns (n, d M) of `modes`.

    Making one, and evaluating it at a few points, cost the same for any number of nodes.
    """

    def __init__(self, modes: Correction, a: Array) -> None:
        vars(self).update(interpolant=modes.interpolant, _modes=modes, _a=a)

    _modes: Correction
    _a: Array

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return self._combined(self._modes.values)

    def __call__(self, points: Array, along: int | None = None) -> Array:
        if len(points) < len(self.interpolant.nodes):
            return self._combined(self._modes(points, along))
        return super().__call__(points, along)

    def _combined(self, columns: Array) -> Array:
        return (columns.reshape(-1, len(self._a)) @ self._a).reshape(-1, self.interpolant.dim)


def modes_needed(eigenvalues: Array, tolerance: float) -> int:
    """The fewest modes that hold all but this part of the energy."""
    return 1 + int((np.cumsum(eigenvalues) < (1 - tolerance) * eigenvalues.sum()).sum())


def check_cut(tolerance: float, modes: int | None) -> None:
    """Raise an InputError unless these say where to cut a POD."""
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise InputError(f"the tolerance of the POD must be in [0, 1), not {tolerance!r}")
    if modes is not None:
        whole_number(modes, "modes", 1)


def _layout(map: "Map") -> list[object]:
    axes = [(type(axis), axis.degree, axis.breaks.tolist()) for axis in map.basis.axes]
    return [*axes, map.frame.origin.tolist(), map.frame.scale, map.frame.rotation.tolist()]
