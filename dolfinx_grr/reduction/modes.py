"""The modes of a model, each with the correction that holds the walls. All lengths are in the frame's coordinates.

Fixed, flat and periodic walls are linear conditions, so a combination of modes that hold them holds them too. A
curved sliding wall is not: there each map is finished by itself, on an interpolant that all share.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.registration.finishing import width_for
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.placement import followed_by
from dolfinx_grr.registration.walls.finish import ROUNDING, WIDTH, Finish
from dolfinx_grr.registration.walls.walls import Walls
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.spaces.reduced import Combination, ReducedSpace
from dolfinx_grr.validity.cells import Cells

# The largest motion of a wall's node in a central difference. It balances truncation against rounding.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Modes:
    """A reduced `space`, with at most one of the following.

    Attributes:
        correction: That of every mode, with values of shape (nodes, d M).
        curved: The finish of a mesh with a curved sliding wall.
    """

    space: ReducedSpace
    correction: Correction | None = None
    curved: Finish | None = None

    @classmethod
    def holding(cls, space: ReducedSpace, walls: Walls, family: Array) -> "Modes":
        """The correction is as wide as the shapes `family` (shapes, M), and those between them, need it."""
        if not walls.in_misfit or len((finish := Finish(walls, space.basis)).nodes) == 0:
            return cls(space)
        smooth, shapes = space.values(finish.nodes), np.vstack([family, (family + family.mean(axis=0)) / 2])
        largest = max(lengths(finish.correction(smooth @ a).values).max() for a in shapes)
        if (width := width_for(largest)) != WIDTH:
            smooth = space.values((finish := Finish(walls, space.basis, None, width)).nodes)
        if any(patch.normal is None for patch in walls.sliding):
            return cls(space, None, finish)
        if largest <= ROUNDING:
            return cls(space)
        # Each mode is finished at the size that it has in the family, so that rounding is relative to that.
        sizes = np.abs(family).max(axis=0)
        values = [finish.correction(size * smooth[:, :, m]).values / size for m, size in enumerate(sizes)]
        return cls(space, Correction(finish.interpolant, np.stack(values, axis=2).reshape(len(smooth), -1)))

    @property
    def size(self) -> int:
        return self.space.size

    def map(self, a: Array, placement: Similarity | None = None) -> Map:
        """The map with these coefficients, followed by a placement if the mesh has no walls."""
        space = self.space
        return Map(space.basis, followed_by(space.basis, space.expand(a), placement), space.frame, self._finished(a))

    def displacement(self, a: Array, z: Array) -> Array:
        """At points (n, d)."""
        smooth, correction = self.space.basis.evaluate(self.space.expand(a), z), self._finished(a)
        return smooth if correction is None else smooth + correction(z)

    def values(self, z: Array, along: int | None = None) -> Array:
        """The modes, or their derivatives `along` an axis, shape (n, d, M). A `curved` finish is not in them."""
        values = self.space.values(z, along)
        return values if self.correction is None else values + self.correction(z, along).reshape(values.shape)

    def slopes(self, cells: Cells, z: Array) -> Array:
        """What each mode adds to the deformation gradient at the centre of each cell, shape (cells, d, d, M)."""
        element, (used, nodes) = cells.element, np.unique(cells.nodes, return_inverse=True)
        local = element.gradients(element.points.mean(axis=0, keepdims=True))[:, 0]
        gradients = np.linalg.solve(local @ z[cells.nodes], np.broadcast_to(local, (len(cells), *local.shape)))
        values = self.values(z[used])[nodes.reshape(cells.nodes.shape)]
        return gradients[:, None] @ values.swapaxes(1, 2)

    def linearized(self, a: Array) -> "Modes":
        """The modes whose `values` are the derivatives of the map by its coefficients at `a`."""
        if (finish := self.curved) is None:
            return self
        # The lift of a wall between its nodes is only piecewise smooth, and has no derivative in closed form.
        smooth, slopes = self.space.values(finish.nodes), []
        for mode in np.moveaxis(smooth, 2, 0):
            step = _STEP / max(lengths(mode).max(), ROUNDING)
            ahead, behind = (finish.correction(smooth @ a + h * mode).values for h in (step, -step))
            slopes.append((ahead - behind) / (2 * step))
        return Modes(self.space, Correction(finish.interpolant, np.stack(slopes, axis=2).reshape(len(smooth), -1)))

    def _finished(self, a: Array) -> Correction | None:
        if self.curved is not None:
            return self.curved.correction(self.space.basis.evaluate(self.space.expand(a), self.curved.nodes))
        return None if self.correction is None else Combination(self.correction, a)
