"""The background box."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, bounds
from dolfinx_grr.errors import InputError


@dataclass(frozen=True, init=False)
class Box:
    """An axis-aligned rectangle or cuboid, given by its `lower` and `upper` corners."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, lower: Iterable[float], upper: Iterable[float]) -> None:
        low, high = tuple(map(float, lower)), tuple(map(float, upper))
        if len(low) not in (2, 3) or len(high) != len(low):
            raise InputError(f"the corners of a box need 2 or 3 coordinates each, not {low} and {high}")
        if not (np.isfinite([low, high]).all() and np.less(low, high).all()):
            raise InputError(f"a box needs finite corners with lower < upper on every axis, not {low} and {high}")
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)

    @classmethod
    def around(cls, points: ArrayLike, margin: float = 0.1) -> "Box":
        """The bounding box of (n, d) points, widened on every side by `margin` times its longest side."""
        points = as_points(points, "the points")
        if len(points) == 0:
            raise InputError("there are no points to put a box around")
        lower, upper = bounds(points)
        pad = margin * (upper - lower).max()
        return cls(lower - pad, upper + pad)

    @property
    def dim(self) -> int:
        """2 or 3."""
        return len(self.lower)

    @property
    def volume(self) -> float:
        """Area in 2D, volume in 3D."""
        return float(np.prod(np.subtract(self.upper, self.lower)))

    def contains(self, points: Array) -> Array:
        """Which of the (n, d) points lie in the closed box, up to rounding."""
        slack = 1e-9 * np.subtract(self.upper, self.lower).max()
        return ((points >= np.subtract(self.lower, slack)) & (points <= np.add(self.upper, slack))).all(axis=1)
