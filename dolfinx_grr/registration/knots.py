"""Choosing the frame, the box and the knots from the data, and refining the knots where they fall short."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.registration.walls import Patch, Walls
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis

# By dimension: the first knot spacing, in units of the moving boundary's size, and the most scalar functions.
_SPACING, _BUDGET = {2: 1 / 12.3, 3: 1 / 6.3}, {2: 9000, 3: 14_000}
# Away from what asks for a spacing, it grows by this much per unit of distance.
_GROWTH = 0.35
# How far the box reaches past the moving boundary, beside twice its motion. The map is the identity beyond.
_REACH = 1.7


def choose_frame(moving: Array, sliding: list[Patch], fixed: list[Patch]) -> Frame:
    """Coordinates in which the moving boundary has size 1, and flat walls or else its principal axes are the axes."""
    dim = moving.shape[1]
    axes: list[Array] = []
    # Rounded, so that rounding does not decide between the equal sides of a square.
    for patch in sorted(sliding + fixed, key=lambda patch: (patch not in sliding, -float(f"{patch.measure:.5e}"))):
        if patch.normal is not None and all(abs(patch.normal @ axis) < 1e-7 for axis in axes):
            axes.append(patch.normal)
    centred = moving - moving.mean(axis=0)
    if len(axes) < dim - 1:
        across = np.linalg.svd(np.array([*axes, np.zeros(dim)]))[2][len(axes) :].T
        moments, turned = np.linalg.eigh((centred @ across).T @ (centred @ across))
        distinct = np.diff(moments) > 0.05 * moments[1:]
        axes += list((across @ turned).T[np.r_[True, distinct] & np.r_[distinct, True]])
    for candidate in sorted(np.eye(dim), key=lambda e: round(sum(float(e @ axis) ** 2 for axis in axes), 6)):
        if len(axes) < dim and lengths(rest := candidate - sum((candidate @ axis) * axis for axis in axes)) > 0.3:
            axes.append(unit(rest))
    rotation = np.array(axes).T
    rotation[:, -1] *= np.sign(np.linalg.det(rotation))
    if (np.abs(rotation).max(axis=0) > 1 - 1e-15).all():
        rotation = np.eye(dim)
    return Frame(moving.mean(axis=0), float(np.ptp(centred @ rotation, axis=0).max()), rotation)


@dataclass(frozen=True, eq=False)
class Knots:
    """The box mesh along each axis, and which faces (axis, end) of the box `cut` through the user's mesh."""

    breaks: tuple[Array, ...]
    cut: Array

    @cached_property
    def basis(self) -> TensorBasis:
        return TensorBasis(tuple(SplineAxis(breaks, 3) for breaks in self.breaks))

    @classmethod
    def around(cls, moving: Array, motion: float, boundary: Array, walls: Walls) -> "Knots":
        """Knots that are even across the `moving` points, coarser away from them, and finer in narrow passages."""
        dim = moving.shape[1]
        bounds = np.column_stack([boundary.min(axis=0), boundary.max(axis=0)])
        reach = _REACH + 2 * motion
        near = np.column_stack([moving.min(axis=0), moving.max(axis=0)])
        cut = np.abs(bounds - near) > 1.5 * reach
        bounds = np.where(cut, near + np.array([-reach, reach]), bounds)
        # A slender body needs a few cells across it, whatever its length.
        spacings = np.minimum(_SPACING[dim], np.diff(bounds).ravel() / 3.9)
        places, sizes = _passages(moving, walls, bounds)
        for coarser in 1.2 ** np.arange(40):
            breaks = tuple(
                _graded(bounds[k], near[k], coarser * spacings[k], places[:, k], coarser * sizes) for k in range(dim)
            )
            if _count(breaks) <= _BUDGET[dim] / 2:
                break
        return cls(breaks, cut)

    def widths(self, points: Array) -> Array:
        """The sides of the cell that holds each point, shape (n, d)."""
        return np.column_stack([np.diff(b)[np.searchsorted(b[1:-1], points[:, k])] for k, b in enumerate(self.breaks)])

    def refined(self, points: Array, finest: Array, urgency: Array) -> "Knots":
        """Halve the cells at the points, if wider than `finest`: the most urgent first, while there is room."""
        widths = self.widths(points)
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
            if _count(halved) <= _BUDGET[len(halved)]:
                return Knots(halved, self.cut)
        return self


def _count(breaks: tuple[Array, ...]) -> int:
    return math.prod(len(axis) + 2 for axis in breaks)


def _passages(moving: Array, walls: Walls, bounds: Array) -> tuple[Array, Array]:
    """Points of the walls inside the box, and the spacing there at which a few functions fit between them and the rest.

    A wall on a face of the box holds one layer of functions. Any other holds all that live on it.
    """
    inner = [
        patch.shape.points
        for patch in walls.fixed + walls.planes
        if not (np.abs(patch.shape.points[:, :, None] - bounds).max(axis=0) < 1e-7).any()
    ]
    points = np.vstack([moving[:0], *inner])
    points = points[((points > bounds[:, 0] - 1e-7) & (points < bounds[:, 1] + 1e-7)).all(axis=1)]
    near = Locator(moving).closest(points)
    sizes = np.maximum(near.distance / 6, _SPACING[moving.shape[1]] / 3)
    return np.vstack([points, near.point, (points + near.point) / 2]), np.tile(sizes, 3)


def _graded(bounds: Array, core: Array, spacing: float, places: Array, sizes: Array) -> Array:
    # Steps in arcsinh resolve the core finely, however far the box reaches.
    low, high = np.arcsinh(bounds - core.mean())
    t = core.mean() + np.sinh(np.linspace(low, high, 400))
    size = spacing + _GROWTH * np.maximum(np.maximum(core[0] - t, t - core[1]), 0)
    asked = np.full(len(t), np.inf)
    np.minimum.at(asked, np.searchsorted(t[1:] - np.diff(t) / 2.03, places), sizes)
    size = np.minimum(size, (asked + _GROWTH * np.abs(t[:, None] - t)).min(axis=1))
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
