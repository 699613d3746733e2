"""Reaching a far target in steps, each of which starts from the one before."""

from collections.abc import Callable

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.align import fit_similarity

# A smaller turn is as good as a straight line.
_LEAST_TURN = np.radians(30)
# No step turns further, lest its chord cut through the shape.
_TURN_OF_A_STEP = np.radians(30)
# All groups turn as one body if one similarity carries them to within this part of their radius.
_ONE_BODY = 0.2
# Keeps a turn by a whole number of steps, such as 90°, from taking one more because of rounding or a slight strain.
_STEP_ALLOWANCE = 0.013
# A step this short that still fails means that there is no way.
_SHORTEST_STEP = 1 / 100


class Path:
    """Points on their way from `source` to `target`. Each group that turns does so about its centre.

    The straight path through a half turn would collapse a shape to a point.
    """

    def __init__(self, source: Array, target: Array, groups: Array) -> None:
        self.source, self.target = source, target
        miss = lengths(fit_similarity(source, target)(source) - target).max()
        if miss < _ONE_BODY * lengths(source - source.mean(axis=0)).max() and _angle(source, target) > _LEAST_TURN:
            groups = np.zeros_like(groups)
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        self._turning = [rows for rows in members if _angle(source[rows], target[rows]) > _LEAST_TURN]
        turn = max((_angle(source[rows], target[rows]) for rows in self._turning), default=0.0)
        self.longest_step = 1 / max(1, int(np.ceil(turn / _TURN_OF_A_STEP - _STEP_ALLOWANCE)))

    def __call__(self, t: float) -> Array:
        if t >= 1:
            return self.target
        points = (1 - t) * self.source + t * self.target
        for rows in self._turning:
            x, y = self.source[rows], self.target[rows]
            rotation = fit_similarity(x, y).rotation
            unturned = (1 - t) * (x - x.mean(axis=0)) + t * (y - y.mean(axis=0)) @ rotation
            points[rows] = points[rows].mean(axis=0) + unturned @ _part_of(rotation, t).T
        return points


def _angle(x: Array, y: Array) -> float:
    rotation = fit_similarity(x, y).rotation
    return float(np.arccos(np.clip((np.trace(rotation) - len(rotation) + 2) / 2, -1, 1)))


def _part_of(rotation: Array, t: float) -> Array:
    """The rotation about the same axis by t times the angle."""
    from scipy.spatial.transform import Rotation

    dim, full = len(rotation), np.eye(3)
    full[:dim, :dim] = rotation
    vector = Rotation.from_matrix(full).as_rotvec()
    # A half turn can go either way, and rounding must not be what decides.
    if (angle := lengths(vector)) > np.pi - 1e-3 and vector @ (0.31, 0.59, 0.75) < 0:
        vector *= 1 - 2 * np.pi / angle
    return Rotation.from_rotvec(t * vector).as_matrix()[:dim, :dim]


def follow[T](advance: Callable[[float, T], T | None], start: T, longest: float) -> tuple[float, T]:
    """Go from t = 0 towards 1, halving the step whenever `advance(t, state)` returns None.

    Returns:
        How far it got, and the state there.
    """
    t, step, state = 0.0, longest, start
    while t < 1 and step >= _SHORTEST_STEP * min(1, 4 * longest):
        goal = 1.0 if t + step > 1 - 1e-9 else t + step
        if (reached := advance(goal, state)) is None:
            step = (goal - t) / 2
        else:
            t, state, step = goal, reached, min(1.5 * step, longest)
    return t, state
