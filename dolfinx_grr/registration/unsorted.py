"""Finding partners for the source points of a RegistrationProblem in an unsorted target."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx_grr.arrays import Array, extent, positive
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.cpd import coherent_point_drift
from dolfinx_grr.matching.projection import Projection
from dolfinx_grr.matching.reduced_cpd import reduced_drift
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.shape import Shape
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.spaces.reduced import ReducedSpace
from dolfinx_grr.spaces.space import Space, whole_number
from dolfinx_grr.validity.reference import Reference

# The paper's β = λ = 1 are for source points of this size.
_PAPER_SIZE = 3.0
# ξ of the first and of the last round, for a source of size 1 and weight 1; and the cost of a slide beside a miss.
_XI, _GRIP = (1e-6, 1e-9), 0.03


@dataclass(frozen=True)
class CPD:
    """Coherent point drift, followed by rounds of closest points, which remove nearly all of the error it leaves.

    Args:
        beta: The width of the Gaussian kernel, a length. By default a third of the size of the source.
        lam: The weight of smoothness, an inverse squared length. By default 1 / β².
        w: The share of outliers expected in the target, in [0, 1).
        rounds: With 0, the partners are those of CPD alone, as in the paper.
        reduced: In a `ReducedSpace`, drift along its modes, with their H² norm in place of the kernel's.
    """

    beta: float | None = None
    lam: float | None = None
    w: float = 0.0
    rounds: int = 4
    reduced: bool = True

    def __post_init__(self) -> None:
        for name in ("beta", "lam"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)
        if not (isinstance(self.w, Real) and 0 <= self.w < 1):
            raise InputError(f"the outlier weight w must be in [0, 1), not {self.w!r}")
        whole_number(self.rounds, "rounds", 0)

    def _pair(self, reference: Reference, source: Array, target: Shape, space: Space) -> tuple[Array, Projection]:
        """The partners, and what measures the distance to the target."""
        size = extent(source) or reference.size
        projection = Projection(source, target, _pieces(reference, source) if self.rounds else 0)
        beta = self.beta or size / _PAPER_SIZE
        lam = self.lam or beta**-2
        if self.reduced and isinstance(space, ReducedSpace):
            modes = space.tabulate(source).matrix.reshape(*source.shape, -1) / space.frame.scale
            moved = reduced_drift(source, projection.points, modes, beta, lam, self.w)
        else:
            moved = coherent_point_drift(source, projection.points, beta=beta, lam=lam, w=self.w).points
        if not projection.continuous:
            return moved, projection
        table = space.tabulate(source)
        smoothness = Energy(reference.comm, space, space.box.volume * size ** (4 - reference.dim), [])
        a = np.zeros(space.size)
        for xi in np.geomspace(*_XI, self.rounds):
            matches = projection.at(moved)
            penalty = Penalty(smoothness, xi, Misfit(table, matches.target - source, matches.stiffness(_GRIP)))
            a = penalty.minimize(a, penalty.factor(None), {}, rtol=1e-6).a
            moved = source + table.apply(a)
        return projection.at(moved).target, projection


def _pieces(reference: Reference, source: Array) -> int:
    """The number of boundary pieces that the source lies on; 0 if it does not lie on the boundary."""
    boundary = reference.boundary
    near = Locator(boundary.points, boundary.facets).closest(source)
    widths = boundary.measures[near.facet] ** (1 / (reference.dim - 1))
    return len(np.unique(boundary.pieces[near.facet])) if (near.distance < widths).all() else 0
