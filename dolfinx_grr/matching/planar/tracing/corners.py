"""Corners and straight stretches of a polygon that samples a piecewise smooth curve."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.planar.tracing.polygon import diameter, roll, turns

# A smaller turn is never called a corner.
_LEAST_CORNER = np.radians(20)
# Even turns up to this are a coarse circle (an octagon); beyond it they are a polygon (a hexagon).
_COARSEST_ARC = np.radians(50)
# A sharper turn is always a corner.
_SHARPEST_NOSE = np.radians(150)
# Digitized points are off by up to this part of the diameter, which makes a turn out of a short step.
_JITTER = 2e-4
# Turns below this are rounding on a straight line.
_STRAIGHT = 1e-6


def find_corners(ordered_points: Array, closed: bool) -> Array:
    """Indices of the corners among distinct points (n, 2) in order along a curve. A chain's ends are not listed.

    A corner is a turn that its neighbours do not lead up to. The curvature rises towards a round nose,
    however coarsely it is sampled, and stays level towards a corner.
    """
    points = np.asarray(ordered_points, dtype=float)
    turn, step = turns(points, closed)
    size, reach = np.abs(turn), np.maximum(step + roll(step, 1), np.finfo(float).tiny)
    corner = size > _LEAST_CORNER
    if not corner.any():
        return np.flatnonzero(corner)
    curvature = turn / reach
    doubt = _JITTER * diameter(points) / np.maximum(np.minimum(step, roll(step, 1)), 1e-9 * reach)
    lead, rises, alike = [], [], []
    for side in (1, -1):
        near, far = (np.sign(turn) * roll(curvature, side * k) for k in (1, 2))
        beside = np.sign(turn) * roll(turn, side)
        growth = np.clip(near / np.maximum(np.abs(far), 1e-9 * np.abs(near) + np.finfo(float).tiny), 1, 8)
        rises.append(np.maximum(near * reach, beside) * growth * np.where(size < _COARSEST_ARC, 4, 2.5) > size)
        # Beside a gap in the samples, a gentle curvature explains a large turn.
        lead.append(np.where(size < 1.2 * _COARSEST_ARC, np.maximum(near * reach, beside), beside - roll(doubt, side)))
        alike.append((beside > size / 2) & (beside < 2 * size))
    corner &= ~(alike[0] & alike[1] & (size < _COARSEST_ARC))
    while True:
        smooth = [~roll(corner, 1), ~roll(corner, -1)]
        led = lead[0] * smooth[0] + lead[1] * smooth[1] > 0.15 * np.minimum(size, np.pi - size)
        rounded = corner & led & (rises[0] & smooth[0] | rises[1] & smooth[1]) & (size < _SHARPEST_NOSE)
        if not rounded.any():
            return np.flatnonzero(corner)
        corner &= ~rounded


def straight_steps(points: Array, closed: bool, sharp: Array) -> Array:
    """Which steps, from each point to the next, lie on a straight side: bool (n,). `sharp` (n,) marks corners."""
    turn, step = turns(points, closed)
    flat = np.abs(turn) < _STRAIGHT
    if not closed:
        flat[[0, -1]] = False
    inner = flat & roll(flat, -1)
    # A side drawn as one long step leaves its arcs along their tangents, which a gap in a scan does not.
    following = roll(sharp, -1)
    leaves = (step > 3 * roll(step, 1)) & (np.abs(turn) < 0.6 * np.abs(roll(turn, 1)))
    arrives = (step > 3 * roll(step, -1)) & roll(np.abs(turn) < 0.6 * np.abs(roll(turn, -1)), -1)
    # Nothing holds a spline down on a long last step into a corner.
    loose = sharp & (step > 6 * roll(step, -1)) | following & (step > 6 * roll(step, 1))
    return inner | roll(inner, 1) | roll(inner, -1) | (leaves | sharp) & (arrives | following) | loose
