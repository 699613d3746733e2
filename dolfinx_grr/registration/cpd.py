"""Finding partners for the source points of a RegistrationProblem in an unsorted target."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, positive, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.cpd import coherent_point_drift
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.projection import Projection
from dolfinx_grr.matching.reduced_cpd import reduced_drift
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.loop import Loop
from dolfinx_grr.registration.prescribed import Prescribed
from dolfinx_grr.registration.walls.walls import Demands, Walls
from dolfinx_grr.shape import Shape
from dolfinx_grr.solvers.statement import Tikhonov
from dolfinx_grr.spaces.reduced import ReducedSpace
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.validity.reference import Reference

# The paper's β = λ = 1 are for source points of this size.
_PAPER_SIZE = 3.0
# ξ of the first and of the last round of closest points, for a source of size 1 and weight 1.
_ROUNDS_XI = 1e-6, 1e-9
# In those rounds, a slide along the target costs this much beside a miss.
_TANGENTIAL_WEIGHT = 0.03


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

    def matcher(self, reference: Reference, source: Array, target: Shape, space: Space) -> "DriftMatcher":
        """Drift the source onto the target."""
        projection = Projection(source, target, _pieces(reference, source) if self.rounds else 0)
        beta = self.beta or (extent(source) or reference.size) / _PAPER_SIZE
        lam = self.lam or beta**-2
        if self.reduced and isinstance(space, ReducedSpace):
            modes = space.tabulate(source).matrix.reshape(*source.shape, -1) / space.frame.scale
            moved = reduced_drift(source, projection.points, modes, beta, lam, self.w)
        else:
            moved = coherent_point_drift(source, projection.points, beta=beta, lam=lam, w=self.w).points
        return DriftMatcher(source, moved, projection)

    def partners(self, matcher: "DriftMatcher", problem: Discretization) -> Array:
        """The partners after the rounds, each of which fits the smoothest map to the closest points. Collective."""
        first, space = matcher.first(), problem.space
        if not matcher.continuous:
            return first.target
        mesh, reference = problem.formulation.mesh, problem.formulation.reference
        weight = space.box.volume * (extent(first.source) or reference.size) ** (4 - reference.dim)
        smoothest = Discretization(Formulation(mesh, reference, weight * H2(), {}), space, problem.sample)
        statements = [Tikhonov(float(xi)) for xi in np.geomspace(*_ROUNDS_XI, self.rounds)]
        walls = Walls(reference.dim)
        loop = Loop([matcher], walls, Prescribed(statements, tangential_weight=_TANGENTIAL_WEIGHT))
        drifted = loop.solve(Iterate(smoothest, np.zeros(space.size)), Demands(first, None, walls))
        demands = loop.run(drifted, solved=True).demands
        assert demands is not None
        return demands.matches.target


class DriftMatcher(Matcher):
    """Pairs source points with where they `drifted` at first, and then with the closest points of the target."""

    def __init__(self, source: Array, drifted: Array, projection: Projection) -> None:
        self._source, self._drifted, self._projection = source, drifted, projection
        self.outliers, self.continuous = projection.outliers, projection.continuous

    def first(self) -> Matches:
        matches = self._projection.at(self._drifted)
        return matches if self.continuous else matches._replace(target=self._drifted)

    def match(self, motion: Motion) -> Matches:
        return self._projection.at(motion(self._source))

    def distances(self, motion: Motion) -> Distances:
        return self._projection.distances(motion)


def _pieces(reference: Reference, source: Array) -> int:
    """The number of boundary pieces that the source lies on; 0 if it does not lie on the boundary."""
    boundary = reference.boundary
    near = Locator(boundary.points, boundary.facets).closest(source)
    widths = boundary.measures[near.facet] ** (1 / (reference.dim - 1))
    return len(np.unique(boundary.pieces[near.facet])) if (near.distance < widths).all() else 0
