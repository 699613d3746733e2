"""What `register` chooses for the user, with the reasons. Lengths are in units of the size of the moving boundary."""

from dataclasses import dataclass, replace

from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.barriers import ExpJacobian, ExpMesh
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.objectives.smoothness import H2


@dataclass(frozen=True)
class Defaults:
    """The values here are those of the plane. `of` gives those of either dimension."""

    # --- The fit
    # The miss at which to stop: below what tracing a clean cloud can resolve.
    aim: float = 4e-5
    # The same where the exact finish carries the rest. Its slope is then too small to change the cells.
    aim_before_finish: float = 2e-4
    # The largest residual to accept. A worse fit is another shape.
    tolerance: float = 1e-2
    # The weight of one landmark, where the whole boundary has weight 1: enough to outweigh the nodes around it.
    landmark_weight: float = 0.05
    # A slide along the target costs this much beside a miss. As ξ falls below it, the sliding comes to rest.
    tangential_weight: float = 0.003
    # Between walls, a target this many times too large or too small is likely in other units. An inch is 25.4 mm.
    oversize: float = 20.0

    # --- The objective
    # The weight of the mesh barrier beside H². More gives better cells, but slower convergence.
    barrier_weight: float = 900.0
    # ξ starts where the fit is loose, so that nodes can slide to where they distort least.
    first_xi: float = 1e-6
    # With known partners nothing slides, so it starts lower.
    first_xi_for_partners: float = 5e-9
    # Below this, the H² term is lost in the rounding of the misfit.
    least_xi: float = 1e-18

    # --- The rounds
    # On the way to the target, a larger miss means that the barrier is holding the boundary back.
    lag: float = 0.05
    # ξ falls at least threefold in a round, so more rounds than this would pass `least_xi`.
    most_rounds: int = 24
    # Above this distortion a cell asks for finer knots, and a closer fit must be worth what it does to the cells.
    # Below it, a cell that is not monitored is not worth another solve.
    strained: float = 3.0
    # Refining helps a few strained cells. With more than this, the target itself demands the strain.
    most_strained_cells: int = 200
    # Above this distortion the barrier outweighs the H² term, and would push the strain into any cell not sampled.
    severe: float = 6.0
    # Above this one it would fold any such cell, so all that are monitored are sampled, and all are equally urgent.
    extreme: float = 30.0
    # Below this distortion no cell needs more attention than an even sample gives it.
    mild: float = 1.5

    # --- The cells
    # The barrier is assembled on about so many at first. The sample grows with the knots; otherwise the map distorts
    # the cells that are not in it.
    sampled_cells: int = 6000
    # Under severe strain, at least so many.
    sampled_cells_if_severe: int = 10_000
    # About so many are checked after each solve, to find those that the sample should hold.
    monitored_cells: int = 30_000

    # --- The knots
    # Their first spacing. It is off round numbers, so that nodes of a regular mesh do not lie on knots.
    spacing: float = 1 / 12.3
    # With known partners nothing is gained on coarse knots, and on these one round is usually enough.
    spacing_for_partners: float = 1 / 22.3
    # For a statement that is infeasible they are halved down to this. Points that need more contradict each other.
    finest_spacing: float = 1e-3
    # The most functions for each component: the banded factor then takes some tenths of a second.
    most_functions: int = 9000
    # Away from the moving boundary, the spacing grows by this much for each unit of distance.
    growth: float = 0.35
    # How far the box reaches past the moving boundary, beside twice its motion. The map is the identity beyond.
    reach: float = 1.7

    @classmethod
    def of(cls, dim: int) -> "Defaults":
        """In 3D, halving the knots costs a hundred times as much and not ten, so the fit is looser and softer."""
        if dim == 2:
            return cls()
        fit = replace(cls(), aim=3e-4, aim_before_finish=6e-4, tangential_weight=0.03, first_xi=3e-6)
        fit = replace(fit, first_xi_for_partners=3e-8, sampled_cells=2500, spacing_for_partners=1 / 6.3)
        return replace(fit, barrier_weight=100.0, spacing=1 / 6.3, most_functions=14_000)

    @property
    def objective(self) -> Objective:
        """With κ = 2 the barrier acts on every cell. Its low cap keeps a needed large distortion affordable."""
        return H2() + self.barrier_weight * ExpMesh(kappa=2.0, cap=3.0)

    @property
    def jacobian_barrier(self) -> Objective:
        """What is added for a second run, if the map of the first folds where no cell sees it."""
        return self.barrier_weight * ExpJacobian(epsilon=0.05, cap=3.0)


def default_objective(dim: int) -> Objective:
    """The objective that `register` minimizes on a mesh of this dimension, to add your own terms to."""
    if dim not in (2, 3):
        raise InputError(f"the dimension must be 2 or 3, not {dim!r}")
    return Defaults.of(dim).objective
