"""B-splines through ordered points, written out because importing scipy.interpolate costs more than a trace."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.planar.tracing.polygon import angle, cross

# A loop is unrolled by this many points at each end. An end's influence falls by 0.43 a point or faster.
_OVERLAP = 32
# Fewer points than this cannot show that degree five is worth its risk of ringing.
_QUINTIC_POINTS = 12
# Chord length is the most accurate parameter, so another must save this much turning, in radians.
_WIGGLE = 0.02


@dataclass(frozen=True)
class Spline:
    """A planar spline that passes through its i-th point at the parameter `sites[i]`."""

    sites: Array
    knots: Array
    degree: int
    coefficients: Array

    def __call__(self, t: Array) -> Array:
        first, values = _basis(self.knots, self.degree, t)
        return np.einsum("kn,knd->nd", values, self.coefficients[first + np.arange(self.degree + 1)[:, None]])

    def between(self, segments: Array, fractions: Array) -> Array:
        """The positions at `fractions` of the way from point `segments` to the next, shape (n, 2)."""
        return self(self.sites[segments] + fractions * np.diff(self.sites)[segments])


def unrolled(points: Array) -> tuple[Array, int]:
    """A loop as an open chain that overlaps itself, and the index at which the loop starts in it."""
    return points[np.arange(-_OVERLAP, len(points) + _OVERLAP + 1) % len(points)], _OVERLAP


def best_spline(points: Array) -> Spline:
    """Interpolate a chain by a quintic in arc length where cross-validation favours it, else by a cubic."""
    chords = lengths(np.diff(points, axis=0))
    if len(points) >= _QUINTIC_POINTS:
        spline = _by_arc_length(points, chords, 5)
        if _held_out_error(points, spline.sites, 5) < 0.7 * _held_out_error(points, spline.sites, 3):
            return spline
    # Chord length overshoots where a long step follows a tight bend; its roots do so less.
    cubics = [_through(points, _sites(chords**power), 3) for power in (1.0, 0.75, 0.5)]
    return cubics[int(np.argmin([_wiggle(cubic) + rank * _WIGGLE for rank, cubic in enumerate(cubics)]))]


def _sites(steps: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(steps)])


def _basis(knots: Array, degree: int, t: Array) -> tuple[Array, Array]:
    """The index (n,) of the first B-spline alive at each t, and the values (degree + 1, n) of those alive."""
    span = np.clip(np.searchsorted(knots, t, side="right") - 1, degree, len(knots) - degree - 2)
    offsets = np.arange(degree)[:, None]
    left, right = t - knots[span - offsets], knots[span + 1 + offsets] - t
    values = np.zeros((degree + 1, len(t)))
    values[0] = 1.0
    for order in range(1, degree + 1):
        behind = left[order - 1 :: -1]
        share = values[:order] / (right[:order] + behind)
        values[:order] = right[:order] * share
        values[1 : order + 1] += behind * share
    return span - degree, values


def _through(points: Array, sites: Array, degree: int) -> Spline:
    """The not-a-knot interpolant."""
    count = len(points)
    degree = min(degree, count - 1)
    skip = degree // 2 + 1
    knots = np.concatenate([np.full(degree + 1, sites[0]), sites[skip:-skip], np.full(degree + 1, sites[-1])])
    first, values = _basis(knots, degree, sites)
    columns = first + np.arange(degree + 1)[:, None]
    bands = np.zeros((2 * degree + 1, count))
    bands[degree + np.arange(count) - columns, columns] = values
    return Spline(sites, knots, degree, solve_banded((degree, degree), bands, points, check_finite=False))


def _by_arc_length(points: Array, chords: Array, degree: int) -> Spline:
    spline = _through(points, _sites(chords), degree)
    for _ in range(3):
        middle = spline((spline.sites[1:] + spline.sites[:-1]) / 2)
        halves = lengths(middle - points[:-1]) + lengths(points[1:] - middle)
        spline = _through(points, _sites(np.minimum((4 * halves - chords) / 3, 1.5 * chords)), degree)
    return spline


def _held_out_error(points: Array, sites: Array, degree: int) -> float:
    """The summed normal distance of the inner points from splines through the other half of the points."""
    index, total = np.arange(len(points)), 0.0
    for parity in (0, 1):
        held = (index % 2 == parity) & (index > 2) & (index < len(points) - 3)
        miss = _through(points[~held], sites[~held], degree)(sites[held]) - points[held]
        total += float(np.abs(cross(miss, unit(points[index[held] + 1] - points[index[held] - 1]))).sum())
    return total


def _wiggle(spline: Spline) -> float:
    """The total variation of the turning between samples, which overshoots and flat spots both raise."""
    count = len(spline.sites) - 1
    steps = np.diff(spline.between(np.repeat(np.arange(count), 4), np.tile(np.arange(4) / 4, count)), axis=0)
    return float(np.abs(angle(steps[:-1], steps[1:])).sum())
