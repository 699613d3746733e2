"""The places of one curve's nodes on its target. They slide along it, and keep their order."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.matches import Matches
from dolfinx_grr.matching.planar.track import Track
from dolfinx_grr.matching.planar.warping import pair_curves

# A node slides from its first partner by at most this turn of the curve. Else nodes would leave the tips and valleys.
_SLIDE = 0.4


class Places:
    """The nodes of one curve of the mesh, each at an arc length on its track.

    Args:
        source: The curve through the nodes.
        track: Its target.
        marks: Arc lengths of known partners on the two.
        moved: Where the nodes are after an earlier fit, if there was one.
        turning: Whether a loop may turn to fit.
    """

    def __init__(
        self, source: Track, track: Track, marks: tuple[Array, Array], moved: Array | None, turning: bool
    ) -> None:
        self.nodes, self.track, self._source = source.curve.points, track, source.curve
        if moved is None:
            self._begin(*pair_curves(source, track, marks, turning=turning))
        else:
            self._begin_near(moved)
        steps = np.diff(source.arc)
        self.spacing = np.minimum(steps, np.roll(steps, 1)) if source.closed else np.append(steps, steps[-1])

    def _begin_near(self, moved: Array) -> None:
        """Begin from the feet of nodes that are near the track."""
        source, track, no_marks = Track(replace(self._source, points=moved)), self.track, (np.empty(0), np.empty(0))
        feet = track.feet(moved)[0]
        feet = np.unwrap(feet, period=track.length) if track.closed else feet
        in_order = (np.diff(feet) > 0).all() and feet[-1] - feet[0] < track.length * (2 - track.closed)
        self._begin(*pair_curves(source, track, no_marks, feet if in_order else None, turning=False))
        if not in_order:
            # Some closest points lie on the far side of a thin part. From the warped pairs, a walk finds the near one.
            self.slide(moved)
            self._begin(self._places, self._anchored)

    def _begin(self, places: Array, anchored: Array) -> None:
        self._places, self._anchored, self._held = places, anchored, anchored
        self._limits = self.track.within_turn(places, _SLIDE)

    def matches(self, weight: float, slack: float) -> Matches:
        normals = self.track.tangent(self._places)[:, ::-1] * (1, -1) * ~self._held[:, None]
        ones = np.ones(len(self.nodes))
        return Matches(self.nodes, self.track.at(self._places), normals, weight * ones, self.spacing, slack * ones)

    @property
    def over_gap(self) -> Array:
        """Which nodes lie where the track bridges a gap in the data."""
        return self.track.bridged(self._places)

    def slide(self, moved: Array) -> None:
        """Walk each place downhill to the foot of its moved node. A walk cannot jump to the other side of a wedge."""
        track, places = self.track, self._places
        miss, stride = moved - track.at(places), np.where(self._anchored, 0.0, 1.0)
        for _ in range(8):
            trial = places + stride * np.einsum("ni,ni->n", miss, track.tangent(places))
            trial_miss = moved - track.at(trial)
            better = lengths(trial_miss) <= lengths(miss)
            places, miss = np.where(better, trial, places), np.where(better[:, None], trial_miss, miss)
            stride = np.where(better, stride, stride / 3)
        self._places = self._in_order(np.clip(places, *self._limits))
        self._held = self._anchored | (np.abs(self._places - places) > 1e-9)

    def _in_order(self, places: Array) -> Array:
        """Places near the given ones, whose steps keep at least a quarter of their present length."""
        laps = self.track.length * np.arange(-1, 2)[:, None] if self.track.closed else np.zeros((1, 1))
        old, new, anchored = (self._places + laps).ravel(), (places + laps).ravel(), np.tile(self._anchored, len(laps))
        rest = new - old / 4
        low = np.maximum.accumulate(np.where(anchored, rest, -np.inf))
        high = np.minimum.accumulate(np.where(anchored, rest, np.inf)[::-1])[::-1]
        rest = np.clip(rest, low, high)
        rest = (np.maximum.accumulate(rest) + np.minimum.accumulate(rest[::-1])[::-1]) / 2
        return (rest + old / 4).reshape(len(laps), -1)[len(laps) // 2]
