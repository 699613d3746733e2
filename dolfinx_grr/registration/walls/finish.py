"""The exact finish: a local correction that carries what the splines miss at walls and at known partners."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.patches import connect
from dolfinx_grr.registration.walls.conditions import Conditions
from dolfinx_grr.registration.walls.patches import Patch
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
        self._counts = np.bincount(self._of_source, minlength=len(self.nodes))
        self._fixed = np.zeros(len(self.nodes), bool)
        for patch in walls.fixed:
            self._fixed[self._conditions([patch], 0 * self.nodes).nodes[:, 0]] = True
        self._pinned = self._fixed | (self._counts > 0)

    @cached_property
    def interpolant(self) -> Interpolant:
        return Interpolant(self.nodes, self._width)

    def correction(self, smooth: Array, shifts: Array | None = None) -> Correction:
        """For a map with the displacements `smooth` at `nodes`, and the `shifts` wanted of the source points.

        Where a partner and a wall disagree, the wall holds. A point with several partners goes to their mean.
        """
        displacements = smooth + self._first_guess(self._pinned_values(shifts) - smooth)
        walls = [*self._walls.sliding, *self._walls.periodic]
        curved = any(isinstance(wall, Patch) and wall.normal is None for wall in walls)
        # First the other nodes give way; then, if a wall is still missed, the partners too.
        for mobile in (~self._pinned, ~self._fixed) if walls else ():
            for _ in range(_PROJECTIONS if curved else 1):
                conditions = self._conditions(walls, displacements)
                residuals = conditions.residuals(displacements) * mobile[conditions.nodes].any(axis=1)[:, None]
                if not lengths(residuals).max(initial=0) > ROUNDING / 10:
                    break
                displacements = displacements - _least_change(conditions, mobile)(residuals)
        return Correction(self.interpolant, displacements - smooth)

    def _pinned_values(self, shifts: Array | None) -> Array:
        values = np.zeros_like(self.nodes)
        if shifts is not None:
            np.add.at(values, self._of_source, shifts)
        return values * (~self._fixed / np.maximum(self._counts, 1))[:, None]

    def _first_guess(self, remainders: Array) -> Array:
        """Sliding and periodic nodes go along with the pinned ones. Else a boundary layer on them would be sheared."""
        guess = remainders * self._pinned[:, None]
        if self._pinned.any() and not self._pinned.all():
            guess[~self._pinned] = Correction(self._on_pinned, remainders[self._pinned])(self.nodes[~self._pinned])
        return guess

    @cached_property
    def _on_pinned(self) -> Interpolant:
        return Interpolant(self.nodes[self._pinned], self._width)

    def _conditions(self, walls: list, displacements: Array) -> Conditions:
        """Those of some walls, on `nodes`."""
        whole = np.zeros_like(self._walls.points)
        whole[self._kept] = displacements[self._of_wall[self._kept]]
        conditions = Conditions.join([self._walls.conditions(wall, whole) for wall in walls])
        nodes = self._of_wall[conditions.nodes]
        return conditions._replace(nodes=nodes).select((nodes >= 0).all(axis=1))


def _least_change(conditions: Conditions, mobile: Array) -> Callable[[Array], Array]:
    """From residuals (m, d) to the least displacement of the `mobile` nodes that has them: Cᵀ (C Cᵀ)⁻¹."""
    from scipy.sparse.linalg import splu

    dim = conditions.wanted.shape[1]
    matrix: Matrix = conditions.matrix(len(mobile)) @ sparse.diags_array(mobile.repeat(dim).astype(float))
    normal = matrix @ matrix.T
    factor = splu((normal + _SHIFT * sparse.eye_array(normal.shape[0])).tocsc())

    def change(residuals: Array) -> Array:
        total = np.zeros(matrix.shape[1])
        for _ in range(_REFINEMENTS):
            total += matrix.T @ factor.solve(residuals.ravel() - matrix @ total)
        return total.reshape(-1, dim)

    return change
