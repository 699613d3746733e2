"""What a registration hands over: the map, its report, and its derivatives by the target."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.registration.map import Map

if TYPE_CHECKING:
    from dolfinx_grr.registration.derivative import Derivative
    from dolfinx_grr.registration.report import Report


@dataclass(frozen=True, eq=False)
class Result:
    """A map that keeps the mesh valid and fits the target, with its report. The mesh has not been moved yet."""

    map: Map
    report: "Report"
    _derivative: "Derivative | None" = field(default=None, repr=False)

    def jvp(self, d_target: ArrayLike) -> Array:
        """How the nodes move when the target's points move by `d_target` (n, d), to first order. Collective.

        It is the derivative of `register(..., start=self.map)`, and honours all walls. It costs one linear solve.

        Returns:
            A row for each row of `mesh.geometry.x`, ghosts included: shape (nodes, d).
        """
        return self._derivatives().jvp(d_target)

    def vjp(self, d_nodes: ArrayLike) -> Array:
        """The adjoint of `jvp`: from a gradient by the moved nodes to that by the target's points. Collective.

        Args:
            d_nodes: A row for each row of `mesh.geometry.x`, as `pmor.Problem.gradient` gives. Each node counts
                once, on the rank that owns it.

        Returns:
            Shape (n, d), the same on every rank.
        """
        return self._derivatives().vjp(d_nodes)

    def __getstate__(self) -> dict[str, object]:
        """The derivatives need the mesh, which cannot be pickled."""
        return self.__dict__ | {"_derivative": None}

    def _derivatives(self) -> "Derivative":
        if self._derivative is None:
            raise InputError(
                "this result has no derivatives: they need known partners, in `register` with `source` and no "
                "`statement`, or in a RegistrationProblem with Tikhonov's statement and matched=True"
            )
        return self._derivative
