"""The exact finish: a local correction that carries what the splines miss at walls and at known partners."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.graph import connect
from dolfinx_grr.registration.walls.conditions import Conditions
from dolfinx_grr.registration.walls.least_change import LeastChange
from dolfinx_grr.registration.walls.patches import Patch
from dolfinx_grr.registration.walls.periodic import PeriodicPair
from dolfinx_grr.registration.walls.walls import Walls
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.correction import Correction, Interpolant

# Lengths are in units of the size of the moving boundary.
# The correction fades over this width: a hundred times what the splines usually leave, so its slope is about 1%.
WIDTH = 1 / 32
# A displacement below this is rounding.
ROUNDING = 1e-14
# Points this close are one node.
_SAME = 1e-10
# A node with nothing to correct can still be disturbed this many widths away from one that has: the correction and
# the first guess at sliding nodes reach four widths each.
_REACH = 8
# Projections onto the tangent planes of curved walls. Each gains several digits.
_PROJECTIONS = 12


class Finish:
    """The correction for maps on `basis`, of the walls and of the `source` points (n, d) if they have partners.

    With flat walls it is linear in the map and in the partners' displacements.

    Attributes:
        nodes: Where the correction is prescribed. There are none if the space holds all that there is to hold.
    """

    def __init__(self, walls: Walls, basis: TensorBasis, source: Array | None = None, width: float = WIDTH) -> None:
        from scipy.spatial import KDTree

        self._walls, self._width = walls, width
        source = walls.points[:0] if source is None else source
        self._kept = _nodes_at_risk(walls, basis, source, width)
        # A source point that is also a wall's node, or is given twice, becomes one node.
        points = np.vstack([walls.points[self._kept], source])
        twins = KDTree(points).query_pairs(_SAME, output_type="ndarray")
        _, first, labels = np.unique(connect(len(points), *twins.T), return_index=True, return_inverse=True)
        self.nodes, self._of_source = points[first], labels[len(self._kept) :]
        self._of_wall = np.full(len(walls.points), -1)
        self._of_wall[self._kept] = labels[: len(self._kept)]
        # A node is pinned if all of its displacement is known: it is fixed, or has partners, each with an equal share.
        counts = np.bincount(self._of_source, minlength=len(self.nodes))
        self._fixed = np.zeros(len(self.nodes), bool)
        if walls.fixed:
            self._fixed[self._conditions(walls.fixed, 0 * self.nodes).nodes[:, 0]] = True
        self._pinned = self._fixed | (counts > 0)
        self._shares = (~self._fixed / np.maximum(counts, 1))[:, None]
        self._movable: list[Patch | PeriodicPair] = [*walls.sliding, *walls.periodic]
        # First the other nodes give way to those walls; then, if one is still missed, the partners too.
        self._stages = [~self._pinned, ~self._fixed] if self._movable else []

    @cached_property
    def interpolant(self) -> Interpolant:
        return Interpolant(self.nodes, self._width)

    def correction(self, smooth: Array, shifts: Array | None = None) -> Correction:
        """For a map with the displacements `smooth` at `nodes`, and the `shifts` wanted of the source points.

        Where a partner and a wall disagree, the wall holds. A point with several partners goes to their mean.
        """
        displacements = smooth + self.first_guess(self.pinned_values(shifts) - smooth)
        curved = any(patch.normal is None for patch in self._walls.sliding)
        for mobile in self._stages:
            for _ in range(_PROJECTIONS if curved else 1):
                projection = LeastChange(self._conditions(self._movable, displacements), mobile)
                residuals = projection.conditions.residuals(displacements)
                if not lengths(residuals).max(initial=0) > ROUNDING / 10:
                    break
                displacements = displacements - projection.change(residuals)
        return Correction(self.interpolant, displacements - smooth)

    def linearized(self, displacements: Array) -> "LinearizedFinish":
        """The derivative of `correction`, at a finished map with these displacements at `nodes`."""
        stages = [LeastChange(self._conditions(self._movable, displacements), mobile) for mobile in self._stages]
        return LinearizedFinish(self, stages)

    def pinned_values(self, shifts: Array | None) -> Array:
        """The displacements of the nodes that are fixed or have partners, and zero at the others."""
        values = np.zeros_like(self.nodes)
        if shifts is not None and len(self._of_source):
            np.add.at(values, self._of_source, shifts)
        return values * self._shares

    def pinned_values_adjoint(self, forces: Array) -> Array | float:
        return (forces * self._shares)[self._of_source] if len(self._of_source) else 0.0

    def first_guess(self, remainders: Array) -> Array:
        """Sliding and periodic nodes go along with the pinned ones. Else a boundary layer on them would be sheared."""
        guess = remainders * self._pinned[:, None]
        if self._on_pinned is not None:
            grids, table = self._on_pinned
            guess[~self._pinned] = table @ grids.coefficients(remainders[self._pinned])
        return guess

    def first_guess_adjoint(self, forces: Array) -> Array:
        result = forces * self._pinned[:, None]
        if self._on_pinned is not None:
            grids, table = self._on_pinned
            result[self._pinned] += grids.adjoint(table.T @ forces[~self._pinned])
        return result

    @cached_property
    def _on_pinned(self) -> tuple[Interpolant, Matrix] | None:
        """The interpolant of the pinned nodes and its table at the others, if there are some of each."""
        if self._pinned.all() or not self._pinned.any():
            return None
        grids = Interpolant(self.nodes[self._pinned], self._width)
        return grids, grids.tabulate(self.nodes[~self._pinned])

    def _conditions(self, walls: Sequence[Patch | PeriodicPair], displacements: Array) -> Conditions:
        """Those of some walls, on `nodes`."""
        whole = np.zeros_like(self._walls.points)
        whole[self._kept] = displacements[self._of_wall[self._kept]]
        conditions = Conditions.join([self._walls.conditions(wall, whole) for wall in walls])
        nodes = self._of_wall[conditions.nodes]
        return conditions._replace(nodes=nodes).select((nodes >= 0).all(axis=1))


def _nodes_at_risk(walls: Walls, basis: TensorBasis, source: Array, width: float) -> Array:
    """The rows of `walls.points` that the splines may have moved off their wall, or that the correction may move."""
    from scipy.spatial import KDTree

    at_risk, in_box = np.zeros(len(walls.points), bool), basis.box.contains(walls.points)
    for wall in walls.in_misfit:
        nodes = walls.conditions(wall, np.zeros_like(walls.points)).nodes
        at_risk[nodes[in_box[nodes].any(axis=1)]] = True
    corrected = np.vstack([walls.points[at_risk], source])
    if len(corrected) and len(others := np.flatnonzero(~at_risk)):
        distances = KDTree(corrected).query(walls.points[others], p=np.inf, distance_upper_bound=_REACH * width)[0]
        at_risk[others] = np.isfinite(distances)
    return np.flatnonzero(at_risk)


class LinearizedFinish:
    """From changes of the smooth map at the nodes and of the partners to that of the correction's coefficients."""

    def __init__(self, finish: Finish, stages: list[LeastChange]) -> None:
        self._finish, self._stages = finish, stages

    def forward(self, smooth: Array, shifts: Array) -> Array:
        finish = self._finish
        displacements = smooth + finish.first_guess(finish.pinned_values(shifts) - smooth)
        for stage in self._stages:
            displacements = stage.forward(displacements)
        return finish.interpolant.coefficients(displacements - smooth)

    def backward(self, forces: Array) -> tuple[Array, Array | float]:
        """The adjoint: the forces on the smooth map, and on the partners."""
        finish = self._finish
        on_displacements = on_values = finish.interpolant.adjoint(forces)
        for stage in self._stages[::-1]:
            on_displacements = stage.backward(on_displacements)
        on_remainders = finish.first_guess_adjoint(on_displacements)
        return on_displacements - on_remainders - on_values, finish.pinned_values_adjoint(on_remainders)
