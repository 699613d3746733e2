"""What the turns of an ordered polygon say about its noise, its spikes and its missing corners."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.matching.planar.tracing.polygon import angle, diameter, height, roll, turns

# Detail below this part of the diameter is rounding in the file.
ROUNDING = 3e-5
# Scatter between these parts of the diameter is noise. Less can be interpolated; more is the shape, as in a star.
_NOISE = 1e-4, 0.02
# Fewer points cannot tell noise from shape.
FEWEST_NOISY = 20


def scatter(chain: Array) -> float:
    """A robust standard deviation of ordered points about the curve that their neighbours predict."""
    turn, step = turns(chain, True)
    before = roll(step, 1)
    bend = turn / (step + before)
    expected = np.median([roll(bend, shift) for shift in (-2, -1, 1, 2)], axis=0) * (step + before)
    # For white noise, seven in ten of these heights are below 1.3 standard deviations.
    return float(np.quantile(np.abs(turn - expected).clip(max=1.5) * step * before / (step + before), 0.7) / 1.3)


def is_noisy(chain: Array) -> bool:
    """Whether ordered points zigzag too much to be interpolated."""
    if len(chain) < FEWEST_NOISY:
        return False
    turn = turns(chain, True)[0]
    turn = turn[np.abs(turn) > 1e-6]
    reversals = (turn * roll(turn, 1) < 0) & (np.abs(turn - roll(turn, 1)) > np.radians(4))
    # Noise leaves no three points in line, unless they are pixels, which are small.
    most = _NOISE[1] if len(turn) > 0.8 * len(chain) else _NOISE[1] / 4
    return bool(reversals.sum() > 0.2 * len(chain) and _NOISE[0] < scatter(chain) / diameter(chain) < most)


def jagged(chain: Array) -> Array:
    """Which points of a loop turn sharply beside a point that turns the other way."""
    turn = turns(chain, True)[0]
    against = np.maximum(-np.sign(turn) * roll(turn, 1), -np.sign(turn) * roll(turn, -1))
    return (np.abs(turn) > np.radians(20)) & (against > np.radians(10))


def declutter(chain: Array, closed: bool) -> Array:
    """Indices of the points to interpolate: not the near-duplicates and tiny zigzags, which make a spline swing."""
    index, size = np.arange(len(chain)), diameter(chain)
    tolerance = ROUNDING * size
    if len(chain) >= 500:
        tolerance = max(tolerance, min(4 * scatter(chain), 4 * _NOISE[0] * size))
    while len(index) > 4:
        points = chain[index]
        turn, step = turns(points, closed)
        short, long = np.minimum(step, roll(step, 1)), np.maximum(step, roll(step, 1))
        zigzag = (np.abs(turn) > np.radians(3)) & ((turn * roll(turn, 1) < 0) | (turn * roll(turn, -1) < 0))
        rise = height(roll(points, 1), points, roll(points, -1))
        idle = (rise < tolerance) & ((short < 0.02 * long) | (short < tolerance))
        idle |= zigzag & (np.abs(turn) < np.pi / 2) & (rise < max(tolerance, _NOISE[0] * size))
        idle[[0, -1]] &= closed
        drop = _peaks(np.where(idle, 1 / (rise + 1e-6 * (long + tolerance)), 0.0), 1)
        if not drop.any():
            break
        index = index[~drop]
    return index


def despike(chain: Array, least_height: float) -> Array:
    """Indices of the points of a loop that are no spikes: runs of up to three whose removal saves much turning.

    Cutting off a true corner saves none, because its neighbours then have to turn instead.
    """
    index = np.arange(len(chain))
    while len(index) > FEWEST_NOISY // 2:
        points, drop = chain[index], np.zeros(len(index), dtype=bool)
        size = np.abs(turns(points, True)[0])
        for run in (1, 2, 3):
            outer, start, *inner, stop, beyond = (roll(points, -k) for k in range(-2, run + 2))
            before = sum(roll(size, -k) for k in range(-1, run + 1))
            after = np.abs(angle(start - outer, stop - start)) + np.abs(angle(stop - start, beyond - stop))
            rise = np.min([height(start, point, stop) for point in inner], axis=0)
            spike = (before - after > np.radians(10)) & (after < 0.5 * before) & (rise > least_height)
            for k in range(run):
                drop |= roll(_peaks(spike * (before - after) * rise, 2 + run), k)
            if drop.any():
                break
        if not drop.any():
            break
        index = index[~drop]
    return index


def medoids(chain: Array, closed: bool) -> Array:
    """The points that are the most central of some five in a row, which a spike never is."""
    window = (np.arange(len(chain))[:, None] + np.arange(-2, 3)) % len(chain)
    spread = lengths(chain[window][:, :, None] - chain[window][:, None]).sum(axis=2)
    central = window[np.arange(len(chain)), spread.argmin(axis=1)]
    return chain[np.union1d(central, window[[0, -1], 2][: 0 if closed else 2])]


def restore_corners(chain: Array, closed: bool) -> Array:
    """The chain with a point added wherever two straight sides meet between two samples."""
    turn, step = turns(chain, closed)
    following, bend = roll(turn, -1), np.abs(turn) / (step + roll(step, 1))
    both, least = np.abs(turn + following), np.minimum(np.abs(turn), np.abs(following))
    beside = np.maximum(roll(bend, 1), roll(bend, -2)) * (step + np.maximum(roll(step, 1), roll(step, -1)))
    # Sides that meet at less than 40 degrees are taken for a blunt trailing edge, unless the whole is a polygon.
    sharpest = np.radians(165 if np.quantile(np.abs(turn), 0.7) < 1e-6 else 140)
    cut = np.flatnonzero(
        (turn * following > 0)
        & (both > np.radians(25))
        & (both < sharpest)
        & (least > 1e-6)
        & (beside < np.minimum(0.01 * both, 0.1 * least))
    )
    reach = step[cut] * np.sin(np.abs(following[cut])) / np.sin(both[cut])
    return np.insert(chain, cut + 1, chain[cut] + reach[:, None] * unit(chain[cut] - chain[cut - 1]), axis=0)


def wide_steps(step: Array, factor: float) -> Array:
    """Which steps around a loop are `factor` times as long as is usual both before and after them."""
    usual = [np.mean([roll(step, side * k) for k in range(1, 5)], axis=0) for side in (1, -1)]
    return step > factor * np.maximum(*usual)


def _peaks(score: Array, reach: int) -> Array:
    """Which positive scores around a loop beat all others within `reach` places. The earlier one wins a tie."""
    rank = np.argsort(np.argsort(-score, kind="stable"))
    return (score > 0) & (rank <= np.min([roll(rank, k) for k in range(-reach, reach + 1)], axis=0))
