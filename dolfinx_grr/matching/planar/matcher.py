"""Matching the boundary of a planar mesh to an unsorted target. Nodes keep their order along each curve."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths, unit
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.align import Similarity, align, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.planar.chains import chains, segments_of
from dolfinx_grr.matching.planar.tracing import Curve, trace
from dolfinx_grr.matching.planar.track import Track, tapered
from dolfinx_grr.matching.planar.warping import pair_curves
from dolfinx_grr.shape import Shape, Wall

# A corner of the mesh that turns by more is a sharp edge, which cannot cover a blunt one.
_SHARP = np.radians(110)
# A node slides from its first partner by at most this turn of the curve. Else nodes would leave the tips and valleys.
_SLIDE = 0.4
# A boundary this near to the target, in units of its size, lies on it already: no search could improve on that.
_ON_TARGET = 1e-3


class PlanarMatcher(Matcher):
    """Pairs the nodes of `boundary` with places on the curves through `target`.

    Args:
        boundary: The moving boundary: its nodes and oriented segments.
        target: Its new shape.
        landmarks: Known pairs, two arrays (k, 2); k may be 0.
        free: Whether the whole boundary moves. The matches are then with the target brought back by `placement`.
        tolerance: A blunt edge is tapered if that leaves less than this error.
        start: The whole motion of an earlier fit, from which the pose and the matches carry on.

    Attributes:
        placement: The similarity that takes the matched mesh to where the target lies.
        cloud: Points on the target without its outliers, brought back likewise.
    """

    def __init__(
        self,
        boundary: Wall,
        target: Shape,
        landmarks: tuple[Array, Array],
        free: bool,
        tolerance: float,
        start: Motion | None = None,
    ) -> None:
        self._chains = chains(boundary.points, boundary.facets)
        loops = sum(chain.closed for chain in self._chains)
        outline = trace(target, loops, len(self._chains) - loops)
        self.placement = Similarity(1.0, np.eye(2), np.zeros(2))
        if start is None and _lies_on(boundary.points, outline.curves, landmarks, _ON_TARGET + 3 * outline.noise):
            start = np.asarray
        elif free and start is not None:
            self.placement = fit_similarity(boundary.points, start(boundary.points))
        elif free:
            here, there = (_even(curves) for curves in (self._chains, outline.curves))
            self.placement = align(here, there, landmarks=landmarks if len(landmarks[0]) else None)
        back = self.placement.inverse()
        moved = self._chains if start is None else [replace(c, points=back(start(c.points))) for c in self._chains]
        self._curves = _assign(moved, [replace(curve, points=back(curve.points)) for curve in outline.curves])
        self._points = back(target.points[~outline.outliers])
        self.cloud = np.vstack([curve.points for curve in self._curves])
        self.outliers, self.noise = int(outline.outliers.sum()), outline.noise * back.scale
        self.notes = ["a gap in the target was bridged"] if any(c.bridged.any() for c in self._curves) else []
        self._pieces = []
        for chain, curve, begun in zip(self._chains, self._curves, moved, strict=True):
            source, track = Track(chain), Track(curve)
            if (np.abs(source.corner_turns) > _SHARP).any():
                track = tapered(track, 1.8 * tolerance * back.scale)
            if track.curve is not curve:
                self.notes = [*self.notes, "the mesh's sharp edge ends in the middle of the target's blunt one"]
            marks = _marks(source, track, landmarks[0], back(landmarks[1]))
            self._pieces.append(_Piece(source, track, marks, None if start is None else begun.points))
        self._weight = 1 / sum(len(chain.points) for chain in self._chains)

    def first(self, motion: Motion | None = None) -> Matches:
        if motion is not None:
            for piece in self._pieces:
                piece.carry_on(motion(piece.nodes))
        return Matches.join([piece.matches(self._weight, 2 * self.noise) for piece in self._pieces])

    def match(self, motion: Motion) -> Matches:
        for piece in self._pieces:
            piece.slide(motion(piece.nodes))
        return self.first()

    def distances(self, motion: Motion) -> Distances:
        moved = [replace(chain, points=motion(chain.points)) for chain in self._chains]
        nodes, segments = segments_of(moved)
        mesh, target = Locator(nodes, segments), Locator(*segments_of(self._curves))
        to_target = float(target.closest(nodes).distance.max())
        # Between its nodes the mesh is straight, and no map can help that.
        near = mesh.closest(self.cloud)
        uncovered = near.distance - np.concatenate([_sags(curve) for curve in moved])[near.facet]
        residual = max(to_target, uncovered.max()) - 2 * self.noise
        return Distances(to_target, float(mesh.closest(self._points).distance.max()), max(residual, 0.0))


class _Piece:
    """The nodes of one curve of the mesh, each at an arc length on its track."""

    def __init__(self, source: Track, track: Track, marks: tuple[Array, Array], moved: Array | None) -> None:
        self.nodes, self.track, self._source = source.curve.points, track, source.curve
        if moved is None:
            self._begin(*pair_curves(source, track, marks))
        else:
            self.carry_on(moved)
        steps = np.diff(source.arc)
        self._spacing = np.minimum(steps, np.roll(steps, 1)) if source.closed else np.append(steps, steps[-1])

    def carry_on(self, moved: Array) -> None:
        """Begin anew from the feet of nodes that are near the track."""
        source, track, no_marks = Track(replace(self._source, points=moved)), self.track, (np.empty(0), np.empty(0))
        feet = _feet(track, moved)[0]
        feet = np.unwrap(feet, period=track.length) if track.closed else feet
        in_order = (np.diff(feet) > 0).all() and feet[-1] - feet[0] < track.length * (2 - track.closed)
        self._begin(*pair_curves(source, track, no_marks, feet if in_order else None))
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
        return Matches(self.nodes, self.track.at(self._places), normals, weight * ones, self._spacing, slack * ones)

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


def _even(curves: list[Curve] | tuple[Curve, ...]) -> Array:
    """Points at about equal distances on all the curves."""
    tracks = [Track(curve) for curve in curves]
    step = sum(track.length for track in tracks) / 600.5
    return np.vstack([track.at(np.arange(0, track.length, step)) for track in tracks])


def _assign(sources: list[Curve], curves: list[Curve]) -> list[Curve]:
    """The curve for each source, by position and size. Open ones are turned to run the same way."""
    if len(curves) > 1:
        from scipy.optimize import linear_sum_assignment

        here, there = (np.array([_summary(curve) for curve in group]) for group in (sources, curves))
        costs = ((here[:, None] - there) ** 2).sum(axis=2)
        curves = [curves[index] for index in linear_sum_assignment(costs)[1]]
    return [
        curve if curve.closed or _runs_along(source, curve) else _reversed(curve)
        for source, curve in zip(sources, curves, strict=True)
    ]


def _summary(curve: Curve) -> list[float]:
    points = _even([curve])
    return [*points.mean(axis=0), 2 * np.sqrt(points.var(axis=0).sum()), 1e3 * curve.closed]


def _runs_along(source: Curve, curve: Curve) -> bool:
    ends = source.points[[0, -1]]
    return bool(((ends - curve.points[[0, -1]]) ** 2).sum() <= ((ends - curve.points[[-1, 0]]) ** 2).sum())


def _reversed(curve: Curve) -> Curve:
    return Curve(curve.points[::-1], False, (len(curve.points) - 1 - curve.corners)[::-1], curve.bridged[::-1])


def _marks(source: Track, track: Track, here: Array, there: Array) -> tuple[Array, Array]:
    """The arc lengths of those landmarks that lie on both curves."""
    if len(here) == 0:
        return np.empty(0), np.empty(0)
    (mine, off_source), (theirs, off_track) = _feet(source, here), _feet(track, there)
    on = (off_source < 0.005 * source.length) & (off_track < 0.005 * track.length)
    return mine[on], theirs[on]


def _feet(track: Track, points: Array) -> tuple[Array, Array]:
    """The arc lengths of the closest points on a track, and the distances to them."""
    near = Locator(*segments_of([track.curve])).closest(points)
    return track.arc[near.facet] + near.weights[:, 1] * np.diff(track.arc)[near.facet], near.distance


def _lies_on(nodes: Array, curves: tuple[Curve, ...], landmarks: tuple[Array, Array], margin: float) -> bool:
    """Whether the nodes lie on the curves and reach their ends, and no landmark asks for a motion."""
    ends = np.reshape([curve.points[[0, -1]] for curve in curves if not curve.closed], (-1, 2))
    some = nodes[:: 1 + len(nodes) // 500]
    gaps = Locator(*segments_of(curves)).closest(some).distance, Locator(nodes).closest(ends).distance
    return bool(np.concatenate([*gaps, lengths(landmarks[1] - landmarks[0])]).max() < margin)


def _sags(curve: Curve) -> Array:
    """How far a smooth curve through the vertices may stray from each segment."""
    edges = np.diff(np.vstack([curve.points, curve.points[: curve.closed]]), axis=0)
    steps = lengths(edges)
    curvature = 2 * lengths(unit(edges) - np.roll(unit(edges), 1, axis=0)) / (steps + np.roll(steps, 1))
    curvature[0] *= curve.closed
    return np.minimum(1.5 * np.maximum(curvature, np.roll(curvature, -1)) * steps**2 / 8, steps / 2)
