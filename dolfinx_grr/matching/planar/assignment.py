"""Which curve of a planar target belongs to which curve of the mesh, or to which stretch of one."""

from contextlib import suppress

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.planar.tracing import Curve, Outline, trace
from dolfinx_grr.matching.planar.track import Track
from dolfinx_grr.shape import Shape


def outline_for(sources: list[Curve], target: Shape, partial: bool) -> Outline:
    """The target as one curve for each source, of the same kind. If `partial`, some may be open or missing."""
    loops = sum(source.closed for source in sources)
    for count in range(len(sources), 0, -1) if partial else ():
        for closed in range(min(loops, count) + 1):
            with suppress(InputError):
                return trace(target, closed, count - closed)
    ends = np.reshape([source.points[[0, -1]] for source in sources if not source.closed], (-1, 2, 2))
    return trace(target, loops, len(sources) - loops, ends)


def stretches(sources: list[Curve], curves: list[Curve]) -> list[tuple[int, Array, Curve]]:
    """For each curve of a partial target: the source that it lies on, the vertices that it shows, and itself."""
    found, tracks = [], [Track(source) for source in sources]
    for curve in curves:
        points = even_points([curve])
        index = int(np.argmin([track.feet(points)[1].mean() for track in tracks]))
        track, vertices = tracks[index], np.arange(len(sources[index].points))
        if not (curve.closed and track.closed):
            feet = track.feet(points)[0]
            feet = np.unwrap(feet, period=track.length) if track.closed else feet
            ahead = (track.arc[vertices] - feet.min()) % (track.length if track.closed else np.inf)
            vertices = np.argsort(ahead)[: np.count_nonzero(ahead <= np.ptp(feet))]
            if len(vertices) < 2:
                raise InputError("a curve of the partial target covers less than one facet of the mesh")
            curve = curve if feet[0] < feet[-1] else _reversed(curve)
            curve = _between(Track(curve), sources[index].points[vertices[[0, -1]]])
        found.append((index, vertices, curve))
    return found


def _between(track: Track, ends: Array) -> Curve:
    """The part of an open track between the feet of two points."""
    curve, feet = track.curve, track.feet(ends)[0]
    margin = 1e-9 * track.length
    rows = np.flatnonzero((track.arc > feet[0] + margin) & (track.arc < feet[1] - margin))
    points = np.insert(track.at(feet), 1, curve.points[rows], axis=0)
    return Curve(points, False, 1 + np.flatnonzero(np.isin(rows, curve.corners)), np.pad(curve.bridged[rows], 1))


def even_points(curves: list[Curve] | tuple[Curve, ...]) -> Array:
    """Points at about equal distances on all the curves."""
    tracks = [Track(curve) for curve in curves]
    step = sum(track.length for track in tracks) / 600.5
    return np.vstack([track.at(np.arange(0, track.length, step)) for track in tracks])


def assign(sources: list[Curve], curves: list[Curve]) -> list[Curve]:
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
    points = even_points([curve])
    return [*points.mean(axis=0), 2 * np.sqrt(points.var(axis=0).sum()), 1e3 * curve.closed]


def _runs_along(source: Curve, curve: Curve) -> bool:
    ends = source.points[[0, -1]]
    return bool(((ends - curve.points[[0, -1]]) ** 2).sum() <= ((ends - curve.points[[-1, 0]]) ** 2).sum())


def _reversed(curve: Curve) -> Curve:
    return Curve(curve.points[::-1], False, (len(curve.points) - 1 - curve.corners)[::-1], curve.bridged[::-1])
