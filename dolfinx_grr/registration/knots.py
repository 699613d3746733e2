"""Choosing the box and the knots from the data, and refining the knots where they fall short."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis


@dataclass(frozen=True, eq=False)
class Knots:
    """The box mesh of `register`.

    Attributes:
        breaks: Its coordinates along each axis.
        cut: Which faces (axis, end) of the box cut through the user's mesh.
        varying: The axes along which the map varies: all, but for that across a mesh one cell thick.
    """

    breaks: tuple[Array, ...]
    cut: Array
    varying: tuple[int, ...]

    @cached_property
    def basis(self) -> TensorBasis:
        return TensorBasis(tuple(SplineAxis(breaks, 3) for breaks in self.breaks))

    @property
    def count(self) -> int:
        """The number of independent functions for each component."""
        return math.prod(len(self.breaks[k]) + 2 for k in self.varying)

    @classmethod
    def around(
        cls, moving: Array, motion: float, boundary: Array, thin_axis: int | None, defaults: Defaults
    ) -> "Knots":
        """Knots that are even across the `moving` points and coarser away from them, in a box within `boundary`'s."""
        varying = tuple(k for k in range(moving.shape[1]) if k != thin_axis)
        bounds = np.column_stack([boundary.min(axis=0), boundary.max(axis=0)])
        reach = defaults.reach + 2 * motion
        near = np.column_stack([moving.min(axis=0), moving.max(axis=0)])
        cut = np.abs(bounds - near) > 1.5 * reach
        bounds = np.where(cut, near + np.array([-reach, reach]), bounds)
        # A slender body needs a few cells across it, whatever its length.
        spacings = np.minimum(defaults.spacing, np.diff(bounds).ravel() / 3.9)
        for coarser in 1.2 ** np.arange(40):
            breaks = tuple(
                _graded(ends, near[k], coarser * spacings[k], defaults.growth) if k in varying else ends
                for k, ends in enumerate(bounds)
            )
            if (knots := cls(breaks, cut, varying)).count <= defaults.most_functions / 2:
                break
        return knots

    def widths(self, points: Array) -> Array:
        """The sides of the cell that holds each point, shape (n, d)."""
        return np.column_stack([np.diff(b)[np.searchsorted(b[1:-1], points[:, k])] for k, b in enumerate(self.breaks)])

    def refined(self, points: Array, finest: Array, urgency: Array, defaults: Defaults) -> "Knots":
        """Halve the cells at the points, if wider than `finest`: the most urgent first, while there is room."""
        widths = self.widths(points) * np.isin(np.arange(len(self.breaks)), self.varying)
        wanted = (widths > finest[:, None]) & (widths > 0.45 * widths.max(axis=1, keepdims=True, initial=0))
        needs = [np.zeros(len(breaks) - 1) for breaks in self.breaks]
        for k, (breaks, need) in enumerate(zip(self.breaks, needs, strict=True)):
            # A point near a knot needs both sides of it.
            for side in (-0.4, 0.4):
                cells = np.searchsorted(breaks[1:-1], points[:, k] + side * widths[:, k])
                wide = wanted[:, k] & (np.diff(breaks)[cells] > 0.7 * widths[:, k])
                np.maximum.at(need, cells[wide], urgency[wide])
        levels = np.sort(np.concatenate(needs))
        levels = levels[levels > 0]
        for part in np.arange(0, 1, 0.1) if len(levels) else ():
            least = 0.999 * levels[int(part * len(levels))]
            halved = tuple(_halved(breaks, need >= least) for breaks, need in zip(self.breaks, needs, strict=True))
            if (finer := replace(self, breaks=halved)).count <= defaults.most_functions:
                return finer
        return self


def _graded(bounds: Array, core: Array, spacing: float, growth: float) -> Array:
    # Steps in arcsinh resolve the core finely, however far the box reaches.
    low, high = np.arcsinh(bounds - core.mean())
    t = core.mean() + np.sinh(np.linspace(low, high, 400))
    size = spacing + growth * np.maximum(np.maximum(core[0] - t, t - core[1]), 0)
    count = np.concatenate([[0], np.cumsum(np.diff(t) * 2 / (size[1:] + size[:-1]))])
    breaks = np.interp(np.linspace(0, count[-1], max(2, math.ceil(count[-1])) + 1), count, t)
    breaks[[0, -1]] = bounds
    return breaks


def _halved(breaks: Array, marked: Array) -> Array:
    """Halve the marked cells, and then any that has become nearly four times as wide as a neighbour."""
    while marked.any():
        breaks = np.sort(np.concatenate([breaks, (breaks[:-1] + np.diff(breaks) / 2)[marked]]))
        widths = np.pad(np.diff(breaks), 1, mode="edge")
        marked = widths[1:-1] > 3.3 * np.minimum(widths[:-2], widths[2:])
    return breaks
