"""A planar curve as a function of its arc length."""

from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.planar.tracing import Curve

# The part of `progress` that is earned by turning rather than by travelling. It makes a thin nose visible.
_TURNING_SHARE = 0.25


class Track:
    """A polyline with corners. On a loop, arc lengths and progress may run past the end, and then go round again.

    Attributes:
        arc: The arc length at each vertex; on a loop, the first vertex comes again at the end.
        corners: The arc lengths of the corners.
        corner_turns: The angles by which it turns left there.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve, self.closed = curve, curve.closed
        self._line = np.vstack([curve.points, curve.points[: curve.closed]])
        edges = np.diff(self._line, axis=0)
        self.arc = np.concatenate([[0], np.cumsum(lengths(edges))])
        self.length = float(self.arc[-1])
        self._headings = unit(edges) @ (1, 1j)
        self._turns = np.angle(self._headings * np.roll(self._headings, 1).conj())
        self._turns[0] *= self.closed
        self.corners, self.corner_turns = self.arc[curve.corners], self._turns[curve.corners]

    def at(self, s: Array) -> Array:
        """The points at arc lengths `s`."""
        s = s % self.length if self.closed else s
        return np.stack([np.interp(s, self.arc, column) for column in self._line.T], axis=-1)

    def feet(self, points: Array) -> tuple[Array, Array]:
        """The arc lengths of the closest points to `points` (n, 2), and the distances to them."""
        start = np.arange(len(self._line) - 1)
        near = Locator(self._line, np.column_stack([start, start + 1])).closest(points)
        return self.arc[near.facet] + near.weights[:, 1] * np.diff(self.arc)[near.facet], near.distance

    def tangent(self, s: Array) -> Array:
        """The unit tangents there. They turn smoothly from edge to edge, so rounding cannot make them jump."""
        edge, sharp = self._edge(s), np.isin(np.arange(len(self._turns)), self.curve.corners)
        along = ((s % self.length if self.closed else s) - self.arc[edge]) / np.diff(self.arc)[edge]
        bends = np.where(sharp, 0, self._turns) / 2
        turn = np.exp(1j * (along * np.roll(bends, -1)[edge] - (1 - along) * bends[edge]))
        tangent = self._headings[edge] * turn
        return np.column_stack([tangent.real, tangent.imag])

    def bridged(self, s: Array) -> Array:
        """Whether the curve spans a gap in the data there."""
        return self.curve.bridged[self._edge(s)]

    def progress(self, s: Array) -> Array:
        """A parameter from 0 to 1 that runs faster where the curve bends."""
        laps = np.floor(s / self.length) * self.closed
        return laps + np.interp(s - laps * self.length, self.arc, self._progress)

    def arc_at(self, progress: Array) -> Array:
        """The inverse of `progress`."""
        laps = np.floor(progress) * self.closed
        return laps * self.length + np.interp(progress - laps, self._progress, self.arc)

    def within_turn(self, s: Array, angle: float) -> tuple[Array, Array]:
        """How far back and forth from `s` one gets before the curve has turned by `angle`, whichever way."""
        turned = np.concatenate([[0], np.cumsum(self._turning + 1e-9 * np.diff(self.arc) / self.length)])
        arc, laps = self.arc, np.floor(s / self.length) * self.length * self.closed
        if self.closed:
            arc, turned = (np.concatenate([v[:-1] - v[-1], v, v[1:] + v[-1]]) for v in (arc, turned))
        here = np.interp(s - laps, arc, turned)
        return laps + np.interp(here - angle, turned, arc), laps + np.interp(here + angle, turned, arc)

    def _edge(self, s: Array) -> Array:
        return np.searchsorted(self.arc[1:-1], s % self.length if self.closed else s, side="right")

    @cached_property
    def _turning(self) -> Array:
        """The angle through which the curve bends along each edge, corners aside."""
        bends, steps = np.abs(self._turns), np.diff(self.arc)
        bends[self.curve.corners] = 0
        curvature = bends / (steps + np.roll(steps, 1))
        return (curvature + np.roll(curvature, -1)) * steps

    @cached_property
    def _progress(self) -> Array:
        turning = self._turning / max(self._turning.sum(), 2 * np.pi)
        gains = (1 - _TURNING_SHARE) * np.diff(self.arc) / self.length + _TURNING_SHARE * turning
        return np.concatenate([[0], np.cumsum(gains)]) / gains.sum()


def tapered(track: Track, widest: float) -> Track:
    """The track with each blunt edge narrower than `widest` drawn together to a sharp one at its middle."""
    curve = track.curve
    for first in range(len(curve.corners) - (not track.closed)):
        second = (first + 1) % len(curve.corners)
        start, stop = curve.corners[[first, second]]
        width = (track.corners[second] - track.corners[first]) % track.length
        turns = track.corner_turns[[first, second]]
        if not (0 < width < widest and turns.prod() > 0 and abs(turns.sum()) > np.radians(110)):
            continue
        # Over seven widths, the wedge that this adds is about that of a common trailing edge.
        arc, half = track.arc[: len(curve.points)], (curve.points[stop] - curve.points[start]) / 2
        before, after = (track.corners[first] - arc) % track.length, (arc - track.corners[second]) % track.length
        pull = np.maximum(1 - before / (7 * width), 0) ** 2 - np.maximum(1 - after / (7 * width), 0) ** 2
        keep = (np.arange(len(arc)) - start - 1) % len(arc) >= (stop - start) % len(arc)
        corners = (np.cumsum(keep) - 1)[curve.corners[keep[curve.corners]]]
        points = curve.points + pull[:, None] * half
        return tapered(Track(Curve(points[keep], curve.closed, corners, curve.bridged[keep])), widest)
    return track
