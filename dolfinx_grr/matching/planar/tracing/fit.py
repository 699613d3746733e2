"""A smooth curve through noisy points: a penalized cubic spline whose stiffness the data choose."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.planar.tracing.curve import CHORD_ERROR, LONGEST_EDGE
from dolfinx_grr.matching.planar.tracing.polygon import roll, step_lengths, subdivide

# Bounds on the number of knot intervals. Beyond the upper one a long gap makes the equations ill-conditioned.
_KNOTS = 48, 800
_ROUNDS = 6
# The widest smoothing, as a part of the curve's length.
_WIDEST = 0.05
# The median of |x| for a standard normal x.
_MEDIAN_SIZE = 0.6745


def fit_curve(guide: Array, points: Array, closed: bool, cutoff: float | None) -> tuple[Array, float]:
    """Smooth `points` (n, 2), starting from the rough polygon `guide`. Returns a dense polyline and the noise.

    Points lose their weight `cutoff` standard deviations from the curve. If it is None, `points` must be `guide`,
    and all of them count and keep their order.
    """
    origin = guide.mean(axis=0)
    guide, points = guide - origin, points - origin
    count = int(np.clip(len(guide) * 1.5, *_KNOTS))
    sites = _arc_fractions(guide, closed)[: len(guide)]
    stiffness, weights = np.ones(count), np.ones(len(guide))
    coefficients = _solve(guide, sites, weights, stiffness, closed, [0.7 / len(guide)])[0]
    narrowest, grid = 0.8 / min(len(points), count), np.linspace(0, 1, 4 * count + 1)
    widths = np.geomspace(narrowest, _WIDEST, 10)
    for round_ in range(_ROUNDS):
        line = _unfolded(_evaluate(coefficients, grid[:-1] if closed else grid, closed), closed)
        near = np.rint(sites * (len(grid) - 1)).astype(int) if cutoff is None else None
        order, feet = _project(line, points, closed, near)
        if cutoff is not None:
            weights = _weights(lengths(points - feet), order, step_lengths(line).sum(), cutoff)
        # Measuring from foot to foot leaves no room for a loop of the curve that no point asks for.
        order, sites = order[weights[order] > 0], np.zeros(len(points))
        sites[order] = _arc_fractions(feet[order], closed)[: len(order)]
        if round_ > 0:
            stiffness = _stiffness(coefficients, closed)
        coefficients, best, noise = _solve(points, sites, weights, stiffness, closed, widths)
        widths = np.unique(np.clip(best * 1.3 ** np.arange(-1, 2), narrowest, _WIDEST))
    return _sample(coefficients, closed) + origin, noise


def _arc_fractions(line: Array, closed: bool) -> Array:
    arc = np.concatenate([[0], np.cumsum(lengths(np.diff(np.vstack([line, line[:closed]]), axis=0)))])
    return arc / arc[-1]


def _basis(sites: Array, intervals: int) -> tuple[Array, Array]:
    """The first coefficient (n,) and the values (4, n) of the uniform cubic B-splines at sites in [0, 1]."""
    first = np.clip((sites * intervals).astype(int), 0, intervals - 1)
    u = sites * intervals - first
    v = 1 - u
    return first, np.stack([v * v * v, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u * u * u]) / 6


def _combine(coefficients: Array, first: Array, values: Array) -> Array:
    return np.einsum("kn,knd->nd", values, coefficients.take(first + np.arange(4)[:, None], axis=0, mode="wrap"))


def _evaluate(coefficients: Array, sites: Array, closed: bool) -> Array:
    return _combine(coefficients, *_basis(sites, len(coefficients) - 3 * (not closed)))


def _penalty(intervals: int, closed: bool) -> tuple[Array, Array]:
    """Third differences, in the form of `_basis`. On a loop they vanish for a circle, so that it does not shrink."""
    inner = 1 + 2 * np.cos(2 * np.pi / intervals * closed)
    return np.arange(intervals), np.repeat([[-1.0], [inner], [-inner], [1.0]], intervals, axis=1)


def _solve(
    points: Array, sites: Array, weights: Array, stiffness: Array, closed: bool, widths: Array | list[float]
) -> tuple[Array, float, float]:
    """The coefficients, smoothing width and noise of greatest restricted likelihood among `widths`."""
    intervals = len(stiffness)
    size = intervals + 3 * (not closed)
    # Numbering the coefficients from both ends at once makes a cyclic band matrix a plain one.
    fold = np.minimum(2 * np.arange(size), 2 * (size - np.arange(size)) - 1)

    def gram(first: Array, values: Array, scale: Array) -> Array:
        index, (a, b) = fold[(first + np.arange(4)[:, None]) % size], np.triu_indices(4)
        where = np.abs(index[a] - index[b]) * size + np.minimum(index[a], index[b])
        return np.bincount(where.ravel(), (values[a] * values[b] * scale).ravel(), 7 * size).reshape(7, size)

    def spread(first: Array, values: Array, amounts: Array) -> Array:
        rows = fold[(first + np.arange(4)[:, None]) % size].ravel()
        return np.stack([np.bincount(rows, (values * x).ravel(), size) for x in amounts.T], axis=1)

    basis, penalty = _basis(sites, intervals), _penalty(intervals, closed)
    data, bending = gram(*basis, weights), gram(*penalty, stiffness)
    load = spread(*basis, weights[:, None] * points)
    freedom, results = max(weights.sum() - 3, 1.0), []
    for width in widths:
        factor = weights.sum() / intervals * (width * intervals) ** 6
        root = cholesky_banded(data + factor * bending, lower=True, check_finite=False)
        coefficients = cho_solve_banded((root, True), load, check_finite=False)[fold]
        # The sites are feet of perpendiculars, so each point has one residual and not two.
        energy = weights @ lengths(_combine(coefficients, *basis) - points) ** 2
        energy += factor * stiffness @ lengths(_combine(coefficients, *penalty)) ** 2 + np.finfo(float).tiny
        score = freedom * np.log(energy) + 2 * np.log(root[0]).sum() - (size - 3) * np.log(factor)
        results.append((score, coefficients, width, energy, factor, root))
    _, coefficients, width, energy, factor, root = min(results, key=lambda result: result[0])
    # A stiff spline's equations lose half the digits. One step of refinement wins them back.
    load -= spread(*basis, weights[:, None] * _combine(coefficients, *basis))
    load -= spread(*penalty, factor * stiffness[:, None] * _combine(coefficients, *penalty))
    coefficients += cho_solve_banded((root, True), load, check_finite=False)[fold]
    return coefficients, float(width), float(np.sqrt(energy / freedom))


def _stiffness(coefficients: Array, closed: bool) -> Array:
    """Less stiffness where the last curve had to bend much more than elsewhere, as at a fingertip."""
    bends = lengths(_combine(coefficients, *_penalty(len(coefficients) - 3 * (not closed), closed))) ** 2
    bends = np.convolve(np.pad(bends, 3, "wrap" if closed else "edge"), np.ones(7) / 7, "valid")
    return np.maximum(1 / (1 + bends / (8 * np.median(bends) + np.finfo(float).tiny)), 1e-4)


def _unfolded(line: Array, closed: bool) -> Array:
    """An evenly sampled polyline, straightened where it briefly runs backwards, as after a stutter in the data."""
    index, reach = np.arange(len(line)), max(len(line) // 80, 4)
    chord, edge = roll(line, -reach) - roll(line, reach), roll(line, -1) - line
    # At the end of a narrow slot the chord is short, and its direction means nothing.
    fold = (np.einsum("nd,nd->n", chord, edge) < 0) & (lengths(chord) > 0.8 * reach * np.median(lengths(edge)))
    if not closed:
        fold[: reach + 1] = fold[-reach - 1 :] = False
    if not fold.any():
        return line
    kept = index[~np.any([roll(fold, k) for k in range(-(reach // 2), reach // 2 + 1)], axis=0)]
    return np.stack([np.interp(index, kept, x[kept], period=len(line)) for x in line.T], axis=1)


def _project(line: Array, points: Array, closed: bool, near: Array | None) -> tuple[Array, Array]:
    """The order of points along a polyline, and their feet on it. The search starts at the vertices `near`."""
    if near is None:
        near = KDTree(line).query(points)[1]
    else:
        window = near[:, None] + np.arange(-6, 7)
        window = window % len(line) if closed else np.clip(window, 0, len(line) - 1)
        near = window[np.arange(len(points)), lengths(line[window] - points[:, None]).argmin(axis=1)]
    tangent = ((roll(line, -1) - roll(line, 1)) / 2 if closed else np.gradient(line, axis=0))[near]
    shift = np.einsum("nd,nd->n", points - line[near], tangent) / np.maximum(
        lengths(tangent) ** 2, np.finfo(float).tiny
    )
    # Past the end of a chain the foot lies on the tangent, so that the chain can grow to its last point.
    reach = 1 if closed else np.where((near == 0) | (near == len(line) - 1), 16, 1)
    shift = np.clip(shift, -reach, reach)
    return np.argsort(near + shift, kind="stable"), line[near] + shift[:, None] * tangent


def _weights(miss: Array, order: Array, length: float, cutoff: float) -> Array:
    """Zero for outliers. Where the neighbours miss the curve too, it is the curve that is wrong."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(miss[order], 3, "wrap"), 7)
    local = np.empty_like(miss)
    local[order] = np.sort(windows, axis=1)[:, 3]
    scale = np.maximum(np.maximum(np.median(miss) / _MEDIAN_SIZE, local), 0.1 * length / len(miss))
    return np.clip(cutoff + 0.5 - miss / scale, 0, 1)


def _sample(coefficients: Array, closed: bool) -> Array:
    intervals = len(coefficients) - 3 * (not closed)
    ring = np.vstack([coefficients, coefficients[: 3 * closed]])
    bends = lengths(np.diff(ring, 2, axis=0))
    tolerance = CHORD_ERROR * 2 * lengths(ring - ring.mean(axis=0)).max()
    counts = np.maximum(np.sqrt(np.maximum(bends[1:], bends[:-1]) / (8 * tolerance)), 1 / (LONGEST_EDGE * intervals))
    sites = np.add(*subdivide(np.arange(intervals), np.ceil(counts).astype(int))) / intervals
    return _evaluate(coefficients, sites if closed else np.append(sites, 1.0), closed)
