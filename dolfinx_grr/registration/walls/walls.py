"""The walls of a mesh: the conditions at their nodes, and what those add to the misfit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array, Motion, compact, lengths
from dolfinx_grr.matching.matches import Matches, spacing_of, with_worst_misses
from dolfinx_grr.matching.thinning import thin
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.walls.conditions import Conditions
from dolfinx_grr.registration.walls.faces import held_space
from dolfinx_grr.registration.walls.patches import Patch
from dolfinx_grr.registration.walls.periodic import PeriodicPair
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.table import CombinedTable, Table

# Conditions of one wall that are fitted from the start. Those that a map then misses by more join them.
_FITTED = 600


class Walls:
    """Fixed and sliding patches and periodic pairs, in the coordinates of the box.

    Args:
        dim: 2 or 3.
        fixed, sliding, periodic: The walls.
        on_faces: The patches that lie on faces of the box. Leaving out functions holds those, at no cost.
        thin_axis: For a mesh one cell thick between two such faces, the axis along which the map is constant.
        weight: That of a wall node in the misfit.

    Attributes:
        points: The nodes of all walls, each once.
    """

    def __init__(
        self,
        dim: int,
        fixed: Sequence[Patch] = (),
        sliding: Sequence[Patch] = (),
        periodic: Sequence[PeriodicPair] = (),
        on_faces: Sequence[Patch] = (),
        thin_axis: int | None = None,
        weight: float = 1.0,
    ) -> None:
        self.dim, self.fixed, self.sliding, self.periodic = dim, list(fixed), list(sliding), list(periodic)
        self.thin_axis, self.weight, self._on_faces = thin_axis, weight, set(on_faces)
        shapes = [patch.shape for patch in (*fixed, *sliding)] + [s for p in periodic for s in (p.first, p.second)]
        self._numbers, first = np.unique(np.concatenate([[], *(shape.nodes for shape in shapes)]), return_index=True)
        self.points = np.vstack([np.empty((0, dim)), *(shape.points for shape in shapes)])[first]

    def __bool__(self) -> bool:
        return len(self.points) > 0

    @cached_property
    def in_misfit(self) -> list[Patch | PeriodicPair]:
        """The walls that the space does not hold by itself."""
        patches = [patch for patch in self.fixed + self.sliding if patch not in self._on_faces]
        return [*patches, *(pair for pair in self.periodic if not self._is_across(pair))]

    def space(self, knots: Knots) -> Space:
        """The splines that hold the walls on the faces of the box."""
        fixed, sliding = ([patch for patch in part if patch in self._on_faces] for part in (self.fixed, self.sliding))
        return held_space(knots, fixed, sliding)

    def conditions(self, wall: Patch | PeriodicPair, displacements: Array) -> Conditions:
        """Those of one wall, on `points`. A curved wall is replaced by its tangent planes at the displaced nodes."""
        if isinstance(wall, PeriodicPair):
            first, second = (np.searchsorted(self._numbers, side.nodes) for side in (wall.first, wall.second))
            return Conditions.periodic(first, second[wall.partners], wall.rotation)
        nodes = np.searchsorted(self._numbers, wall.shape.nodes)
        if wall in self.fixed:
            return Conditions.fixed(nodes, self.dim)
        feet, normals = wall.tangent_planes(self.points[nodes] + displacements[nodes])
        return Conditions.sliding(nodes, normals, feet - wall.shape.points)

    def fitted(self) -> "FittedWalls":
        """A choice of conditions to fit, which one run may add to."""
        return FittedWalls(self)

    @cached_property
    def spacing(self) -> Array:
        """The distance from each of `points` to the next."""
        return spacing_of(self.points)

    def _is_across(self, pair: PeriodicPair) -> bool:
        """Whether a pair is that of the two faces of a mesh one cell thick."""
        shift = pair.second.points.mean(axis=0) - pair.first.points.mean(axis=0)
        return self.thin_axis is not None and not pair.turns and abs(shift[self.thin_axis]) > 0.999 * lengths(shift)


@dataclass(frozen=True, eq=False)
class Demands:
    """All that a solve is to meet: the `matches`, and some `conditions` of the walls.

    Attributes:
        conditions: None if there are none. Their nodes are rows of `walls.points`.
    """

    matches: Matches
    conditions: Conditions | None
    walls: Walls

    @property
    def on_walls(self) -> bool:
        return self.conditions is not None

    @property
    def slides(self) -> bool:
        """Whether some condition holds its nodes in one direction only, or turns them."""
        return self.conditions is not None and bool(
            (np.abs(self.conditions.matrices[:, 0]) != np.eye(self.walls.dim)).any()
        )

    @property
    def wanted(self) -> Array:
        """The right-hand side r of E a = r: a row for each match, then one for each condition."""
        shifts = self.matches.target - self.matches.source
        return shifts if self.conditions is None else np.vstack([shifts, self.conditions.wanted])

    def table(self, space: Space) -> Table:
        """The matrix E, from the coefficients of a space to the rows of `wanted`."""
        source = self.matches.source
        if self.conditions is None:
            return space.tabulate(source)
        points, conditions = self._compact
        combination = sparse.block_diag([sparse.eye_array(source.size), conditions.matrix(len(points))], format="csr")
        return CombinedTable(combination, space.tabulate(np.vstack([source, points])), self.walls.dim)

    def weights(self, tangential_weight: float) -> Array:
        """A matrix for each row of `wanted`. A slide along the target costs `tangential_weight` beside a miss."""
        dim, count = self.walls.dim, 0 if self.conditions is None else len(self.conditions.nodes)
        on_walls = np.broadcast_to(self.walls.weight * np.eye(dim), (count, dim, dim))
        return np.concatenate([self.matches.stiffness(tangential_weight), on_walls])

    @property
    def places(self) -> tuple[Array, Array, Array]:
        """The points that something is asked of, with their spacing and their weight."""
        matches = self.matches
        if self.conditions is None:
            return matches.source, matches.spacing, matches.weight
        nodes, walls = self.conditions.nodes.ravel(), self.walls
        points, spacing = np.vstack([matches.source, walls.points[nodes]]), np.r_[matches.spacing, walls.spacing[nodes]]
        return points, spacing, np.r_[matches.weight, np.full(len(nodes), walls.weight)]

    def misses(self, motion: Motion) -> Array:
        """How far a motion is from what is asked at each of `places`."""
        misses = self.matches.misses(motion(self.matches.source))
        if self.conditions is None:
            return misses
        points, conditions = self._compact
        return np.r_[misses, lengths(conditions.residuals(motion(points) - points)).repeat(2)]

    @cached_property
    def _compact(self) -> tuple[Array, Conditions]:
        """The nodes that the conditions name, and the conditions on those alone."""
        assert self.conditions is not None
        points, nodes = compact(self.walls.points, self.conditions.nodes)
        return points, self.conditions._replace(nodes=nodes)


class FittedWalls:
    """The conditions that one run fits: an even part of each wall's, with those that a map has missed by more."""

    def __init__(self, walls: Walls) -> None:
        self._walls = walls
        self._rows: dict[Patch | PeriodicPair, Array] = {}

    def demands(self, matches: Matches, motion: Motion) -> Demands:
        """The matches, with the conditions that suit a motion."""
        walls, parts = self._walls, []
        displacements = motion(walls.points) - walls.points if walls.in_misfit else walls.points
        for wall in walls.in_misfit:
            conditions = walls.conditions(wall, displacements)
            if wall not in self._rows:
                self._rows[wall] = np.sort(thin(walls.points[conditions.nodes[:, 0]], _FITTED))
            misses = lengths(conditions.residuals(displacements))
            self._rows[wall] = with_worst_misses(self._rows[wall], misses, rounding=1e-12)
            parts.append(conditions.select(self._rows[wall]))
        return Demands(matches, Conditions.join(parts) if parts else None, walls)
