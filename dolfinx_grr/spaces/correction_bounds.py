"""Proven ranges of a correction's gradient on boxes. They close in on its values as a box shrinks.

In a cell of one level, a derivative is the slope of the weight along its axis, times a blend of the differences
along the cell's edges. The blend is monotone along the other axes, so it is extreme at the corners of a box. That
gives the range of the levels whose cells are wider than the box; for the finer ones, a bound is kept for each cell.
"""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.spaces.sparse_grid import CellSizes

if TYPE_CHECKING:
    from dolfinx_grr.spaces.correction import Interpolant

# The largest slope of the weight 3 s² - 2 s³.
_STEEPEST = 1.5
# Grids above the coarsest level, each twice as wide, that only hold bounds for large boxes, as in a far field.
_ABOVE = 24
# Far more than the rounding in a range, relative to its terms.
_MARGIN = 1e-9
# Boxes handled at a time, so that temporaries stay in cache.
_BLOCK = 2048


class GradientBounds:
    """Bounds for the interpolant with these `coefficients`. Entries of a gradient are indexed (column, row).

    Attributes:
        everywhere: The largest size that each entry can have, shape (d, d).
    """

    def __init__(self, grids: "Interpolant", coefficients: Array) -> None:
        self._grids, self._values = grids, np.split(coefficients, grids.starts[1:-1])
        # For each depth, the keys of some cells, and on each a bound for the sum of all finer levels.
        self._finer: dict[int, tuple[Array, Array]] = {}
        dim = grids.dim
        cells, sizes = np.empty((0, dim), np.int64), np.empty((0, dim, dim))
        for depth in range(len(grids.levels) - 1, -_ABOVE, -1):
            if depth >= 0:
                level = grids.levels[depth]
                both = CellSizes(dim, len(cells) + min(3**dim * len(level.rows), 2**dim * len(level.keys)))
                both.raise_to_steps(level, self._values[depth], _STEEPEST / level.width)
                both.merge(cells, sizes, add=True)
                cells, sizes = both.contents()[1:]
            wider = CellSizes(dim, len(cells))
            wider.merge(cells >> 1, sizes, add=False)
            keys, cells, sizes = wider.contents()
            order = np.argsort(keys)
            self._finer[depth - 1] = keys[order], sizes.take(order, axis=0) * (1 + _MARGIN)
        self.everywhere: Array = sizes.max(axis=0) * (1 + _MARGIN)

    def on(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the greatest value of each entry, shapes (d, d, m), on boxes with corners (m, d)."""
        grids, dim = self._grids, self._grids.dim
        low, high = np.zeros((2, dim, dim, len(lower)))
        # The finest grid in which a box spans at most two cells along each axis.
        widths = np.maximum((upper - lower).max(axis=1), grids.levels[-1].width / 2) * 1.001
        depths = np.minimum(np.floor(np.log2(grids.width / widths)).astype(int), len(grids.levels) - 1)
        high[..., depths < -_ABOVE] = self.everywhere[..., None]
        for depth in self._finer.keys() & set(np.unique(depths).tolist()):
            rows, (keys, sizes) = np.flatnonzero(depths == depth), self._finer[depth]
            first, last = (grids.locate(corner[rows], grids.width / 2.0**depth)[0] for corner in (lower, upper))
            wanted = grids.key(np.where(grids.corners[:, None], last, first))
            position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            found = sizes[position] * (keys[position] == wanted)[..., None, None]
            high[..., rows] = np.moveaxis(found.max(axis=0), 0, -1)
        low -= high
        for block in blocks(len(lower), _BLOCK):
            rows = np.arange(block.start, block.stop)
            for depth in range(len(grids.levels)):
                if len(rows := rows[depths[rows] >= depth]) == 0:
                    break
                reached, least, greatest = self._level_ranges(depth, lower[rows], upper[rows])
                rows = rows[reached]  # The support of each level lies within that of the one before.
                low[..., rows] += least
                high[..., rows] += greatest
        return low, high

    def _level_ranges(self, depth: int, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Which boxes one level reaches, and its range on those. Each spans three grid lines at most along an axis."""
        grids, level, dim = self._grids, self._grids.levels[depth], self._grids.dim
        (first, start), (last, stop) = grids.locate(lower, level.width), grids.locate(upper, level.width)
        position, found = level.find(grids.key(np.indices([3] * dim).reshape(dim, -1).T)[:, None] + grids.key(first))
        reached = found.any(axis=0)
        start, stop, two = start[reached].T, stop[reached].T, (last > first)[reached].T
        values = self._values[depth].T.take(position[:, reached], axis=1) * found[:, reached]
        margin = _MARGIN * np.abs(values).max(axis=1) / level.width
        values = values.reshape(dim, *[3] * dim, -1)
        least, greatest = np.empty((2, dim, dim, len(margin.T)))
        for column in range(dim):
            a, b, c = np.moveaxis(values, 1 + column, 0)
            blend = np.array([b - a, np.where(two[column], c - b, b - a)])
            for k in (k for k in reversed(range(dim)) if k != column):
                a, b, c = np.moveaxis(blend, -2, 0)
                begin, end = (s * s * (3 - 2 * s) for s in (start[k], stop[k]))
                near, far = a + begin * (b - a), np.where(two[k], b + end * (c - b), a + end * (b - a))
                blend = np.stack([near, np.where(two[k], b, near), far], axis=2)
            blend = blend.reshape(2, dim, 3 ** (dim - 1), -1)
            s, t = start[column], stop[column]
            ends = np.where(two[column], [[s, 0 * s], [0 * t + 1, t]], [[s, s], [t, t]])
            middle = np.clip(0.5, *ends)
            slopes = np.array([(ends * (1 - ends)).min(axis=0), middle * (1 - middle)])[:, :, None] * (6 / level.width)
            least[column] = (slopes * blend.min(axis=2)).min(axis=(0, 1))
            greatest[column] = (slopes * blend.max(axis=2)).max(axis=(0, 1))
        return reached, least - margin, greatest + margin
