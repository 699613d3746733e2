"""The exact finish: a local correction that carries what the splines miss at walls and at known partners."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.patches import connect
from dolfinx_grr.registration.walls.conditions import Conditions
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
# Added to C Cᵀ, whose entries are of size 1, since conditions may repeat each other. Refinement removes its effect.
_SHIFT, _REFINEMENTS = 1e-9, 3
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
        active = np.zeros(len(walls.points), bool)
        for wall in walls.in_misfit:
            nodes = walls.conditions(wall, 0 * walls.points).nodes
            active[nodes[basis.box.contains(walls.points)[nodes].any(axis=1)]] = True
        seeds = np.vstack([walls.points[active], source])
        if len(seeds) and len(others := np.flatnonzero(~active)):
            distances = KDTree(seeds).query(walls.points[others], p=np.inf, distance_upper_bound=_REACH * width)[0]
            active[others] = np.isfinite(distances)
        self._kept = np.flatnonzero(active)
        points = np.vstack([walls.points[self._kept], source])
        twins = KDTree(points).query_pairs(_SAME, output_type="ndarray")
        _, first, labels = np.unique(connect(len(points), *twins.T), return_index=True, return_inverse=True)
        self.nodes, self._of_source = points[first], labels[len(self._kept) :]
        self._of_wall = np.full(len(walls.points), -1)
        self._of_wall[self._kept] = labels[: len(self._kept)]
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
                projection = _Projection(self._conditions(self._movable, displacements), mobile)
                residuals = projection.conditions.residuals(displacements)
                if not lengths(residuals).max(initial=0) > ROUNDING / 10:
                    break
                displacements = displacements - projection.least_change(residuals)
        return Correction(self.interpolant, displacements - smooth)

    def linearized(self, displacements: Array) -> "LinearizedFinish":
        """The derivative of `correction`, at a finished map with these displacements at `nodes`."""
        stages = [_Projection(self._conditions(self._movable, displacements), mobile) for mobile in self._stages]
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


class _Projection:
    """Meets those `conditions` that name a `mobile` node, by the least change of such nodes: Cᵀ (C Cᵀ)⁻¹."""

    def __init__(self, conditions: Conditions, mobile: Array) -> None:
        self.conditions, self._mobile = conditions.select(mobile[conditions.nodes].any(axis=1)), mobile
        self._dim = conditions.wanted.shape[1]

    def least_change(self, residuals: Array) -> Array:
        return (self._matrices[1].T @ self._solve(residuals.ravel())).reshape(-1, self._dim)

    def forward(self, displacements: Array) -> Array:
        """The linear part of the projection."""
        return displacements - self.least_change(self._matrices[0] @ displacements.ravel())

    def backward(self, forces: Array) -> Array:
        whole, mobile = self._matrices
        return forces - (whole.T @ self._solve(mobile @ forces.ravel())).reshape(forces.shape)

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix]:
        """C on all nodes, and on the mobile ones."""
        whole = self.conditions.matrix(len(self._mobile))
        return whole, whole @ sparse.diags_array(self._mobile.repeat(self._dim).astype(float))

    @cached_property
    def _normal(self) -> tuple[Matrix, Any]:
        from scipy.sparse.linalg import splu

        normal = self._matrices[1] @ self._matrices[1].T
        return normal, splu((normal + _SHIFT * sparse.eye_array(normal.shape[0])).tocsc())

    def _solve(self, right: Array) -> Array:
        solution = np.zeros_like(right)
        for _ in range(_REFINEMENTS if len(right) else 0):
            normal, factor = self._normal
            solution += factor.solve(right - normal @ solution)
        return solution


class LinearizedFinish:
    """From changes of the smooth map at the nodes and of the partners to that of the correction's coefficients."""

    def __init__(self, finish: Finish, stages: list[_Projection]) -> None:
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
