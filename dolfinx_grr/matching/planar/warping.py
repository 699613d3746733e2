"""Pairing two planar curves in order: a turn and a shift first, then dynamic time warping, then their corners."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.planar.track import Track

# Samples on the source, and samples on the target for each of them.
_ROWS, _FINER = 192, 4
# From one sample to the next, the partner moves by 1 to this many of the target's samples.
_STRIDES = 3 * _FINER
# The partner stays within this part of the curve from where an even pairing would put it.
_BAND = 0.2
# The costs beside that of the squared distance, in units of the curve's radius: of a squared difference of unit
# tangents, of a squared logarithm of stretch, of turning by one radian, and of leaving all corners unpaired.
_TANGENT, _STRETCH, _TURN, _CORNERS = 0.15, 0.04, 0.01, 0.07
# A loop that is to keep its frame may still turn by this much.
_SMALL_TURN = np.radians(30)
# Corners within this much progress of each other are paired.
_CORNER_REACH = 0.06


def pair_curves(
    source: Track, target: Track, marks: tuple[Array, Array], feet: Array | None = None, turning: bool = True
) -> tuple[Array, Array]:
    """The arc length on the target of each vertex of the source, increasing, and which vertices sit on a corner.

    Args:
        source: A boundary of the mesh, through its nodes.
        target: A curve that runs the same way.
        marks: Arc lengths of known partners on the one and on the other.
        feet: Increasing arc lengths that are right but for the corners. They replace the search.
        turning: Whether a loop may turn to fit.
    """
    if feet is None:
        rows, partners = _warp(source, target, (source.progress(marks[0]), target.progress(marks[1])), turning)
        progress = np.interp(source.progress(source.arc[: len(source.curve.points)]), rows, partners)
    else:
        progress = target.progress(feet)
    nodes, corners = _pair_corners(source, target, progress)
    anchored = np.zeros(len(progress), bool)
    anchored[nodes] = True
    return target.arc_at(_through(progress, progress[nodes], corners, source.closed)), anchored


def _outline(track: Track, s: Array) -> Array:
    """Points as complex numbers, about the curve's centre and in units of its radius."""
    even, points = (track.at(t) @ (1, 1j) for t in (np.arange(0.5, _ROWS) * track.length / _ROWS, s))
    return (points - even.mean()) / even.std()


def _pose(source: Track, target: Track, known: tuple[Array, Array], turning: bool) -> tuple[complex, float]:
    """The turn of the source that suits two loops best, and the progress on the target of the source's start."""
    even = np.arange(4 * _ROWS) / (4 * _ROWS)
    z, w = _outline(source, even * source.length), _outline(target, even * target.length)
    overlap = np.fft.ifft(np.fft.fft(z).conj() * np.fft.fft(w)) / len(even)
    # The slight lean decides between equal turns to the left and to the right.
    costs = 2 * (1 - np.abs(overlap)) + _TURN * (np.angle(overlap) - 1e-3) ** 2
    if not turning:
        costs += np.abs(np.angle(overlap)) > _SMALL_TURN
    here, there = source.corners / source.length, target.corners / target.length
    if len(here) and len(there):
        apart = _around(here[:, None, None] + even - there[:, None]) / 0.1
        apart[np.outer(source.corner_turns, target.corner_turns) < 0] = 1
        costs += _CORNERS * np.minimum(apart**2, 1).min(axis=1).mean(axis=0)
    for mine, theirs in zip(source.arc_at(known[0]), target.arc_at(known[1]), strict=True):
        costs += 100 * _around(mine / source.length + even - theirs / target.length) ** 2
    shift = int(np.argmin(costs))
    lead = target.progress((even + even[shift]) * target.length) - source.progress(even * source.length)
    return overlap[shift] / abs(overlap[shift]), float(lead.mean())


def _around(difference: Array) -> Array:
    """A difference of places on a loop of length 1, the short way round."""
    return (difference + 0.5) % 1 - 0.5


def _features(track: Track, progress: Array) -> tuple[Array, Array]:
    ahead, behind = (_outline(track, track.arc_at(progress + side / _ROWS)) for side in (1, -1))
    return _outline(track, track.arc_at(progress)), (ahead - behind) / np.maximum(np.abs(ahead - behind), 1e-300)


def _warp(source: Track, target: Track, known: tuple[Array, Array], turning: bool) -> tuple[Array, Array]:
    """Progress on the source, from 0 to 1, and that of its partner on the target."""
    # A loop is walked twice with free ends, and the middle lap kept.
    overhang = _ROWS // 2 * source.closed
    rows = np.arange(-overhang, _ROWS + overhang + 1) / _ROWS
    band = int(_BAND * _ROWS * _FINER)
    if source.closed:
        turn, lead = _pose(source, target, known, turning)
    else:
        ends = [np.diff(track.at(track.arc[[0, -1]]) @ (1, 1j))[0] for track in (source, target)]
        turn, lead = np.exp(1j * np.angle(ends[1] * ends[0].conj())), 0.0
    columns = lead + rows[0] + np.arange(-band, (len(rows) - 1) * _FINER + band + 1) / (_ROWS * _FINER)
    (z, dz), (w, dw) = _features(source, rows), _features(target, columns)
    progress, w, dw = (sliding_window_view(values, 2 * band + 1)[::_FINER] for values in (columns, w, dw))
    costs = np.abs(turn * z[:, None] - w) ** 2 + _TANGENT * np.abs(turn * dz[:, None] - dw) ** 2
    for mine, theirs in zip(*known, strict=True):
        at = np.abs(_around(rows - mine) if source.closed else rows - mine) <= 0.5 / _ROWS
        costs[at] += 1e5 * _around(progress[at] - theirs) ** 2
    if not source.closed:
        costs[[0, -1]] = np.where(np.arange(2 * band + 1) == band, 0, np.inf)
    partners = progress[np.arange(len(rows)), _cheapest_path(costs)]

    # The path is a staircase; its mean over a few steps is what the curves ask for.
    lag, window = partners - rows, np.hanning(9) / np.hanning(9).sum()
    lag = np.convolve(np.pad(lag, 4, mode="reflect", reflect_type="odd"), window, mode="valid")
    rows, partners = rows[overhang : len(rows) - overhang], (rows + lag)[overhang : len(rows) - overhang]
    return rows, partners[0] + (partners - partners[0]) / (partners[-1] - partners[0])


def _cheapest_path(costs: Array) -> Array:
    """One column in each row. Staying in a column is the even pace; the pace costs, and weighs the row's cost."""
    strides = np.arange(_STRIDES, 0, -1)
    pace = strides / _FINER
    weights, tolls = (1 + pace) / 2, _STRETCH * (1 + pace) / 2 * np.log(pace) ** 2
    width = costs.shape[1]
    totals = np.full(width + _STRIDES - 1, np.inf)
    inside, before = totals[_STRIDES - _FINER :][:width], sliding_window_view(totals, _STRIDES)
    inside[:] = costs[0]
    choices, index = np.zeros(costs.shape, int), np.arange(width)
    for row in range(1, len(costs)):
        options = before + tolls + costs[row][:, None] * weights
        choices[row] = options.argmin(axis=1)
        inside[:] = options[index, choices[row]]
    path = np.full(len(costs), np.argmin(inside))
    for row in range(len(costs) - 1, 0, -1):
        path[row - 1] = path[row] - (strides[choices[row, path[row]]] - _FINER)
    return path


def _pair_corners(source: Track, target: Track, progress: Array) -> tuple[Array, Array]:
    """Vertices of the source in increasing order, and the progress of the target's corners and ends that they take.

    A corner takes a corner that turns the same way if one is near, and else the nearest free vertex.
    """
    apart = target.progress(target.corners)[:, None] - progress
    apart = _around(apart) if source.closed else apart
    costs = np.abs(apart) + _CORNER_REACH
    alike = np.outer(target.corner_turns, source.corner_turns) > 0
    near = np.abs(apart[:, source.curve.corners])
    costs[:, source.curve.corners] = np.where(alike & (near < _CORNER_REACH), near, near + _CORNER_REACH)
    taken = {} if source.closed else {0: 0.0, len(progress) - 1: 1.0}
    for corner in np.argsort(costs.min(axis=1), kind="stable"):
        for node in np.argsort(costs[corner], kind="stable")[:3].tolist():
            trial = {**taken, node: progress[node] + apart[corner, node]}
            goals = np.array([trial[key] for key in sorted(trial)])
            if node not in taken and (np.diff(goals) > 0).all() and np.ptp(goals) < 1 + (not source.closed):
                taken = trial
                break
    return np.array(sorted(taken), dtype=int), np.array([taken[node] for node in sorted(taken)])


def _through(progress: Array, old: Array, new: Array, closed: bool) -> Array:
    """Shift `progress` monotonically so that each `old` value becomes the `new` one, and far values stay."""
    if len(old) == 0:
        return progress
    if closed:
        old, new = (np.concatenate([values - 1, values, values + 1]) for values in (old, new))
    grid = np.arange(np.ceil(old[0] * 20), old[-1] * 20) / 20
    still = grid[np.abs(grid[:, None] - old).min(axis=1, initial=1) > 2 * _CORNER_REACH]
    return np.interp(progress, np.sort(np.concatenate([old, still])), np.sort(np.concatenate([new, still])))
