"""The order of a slender loop, whose two sides may be closer to each other than its points are along them."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.planar.tracing.polygon import roll, turns

# The search keeps the best assignment for each way of giving this many latest points to the two sides.
_MEMORY = 6
# The cost of letting the sides cross. Rounded coordinates may force it, so it is finite.
_CROSSING = 2.0
# Surprises above this angle count less than in proportion, so that one corner is cheaper than many kinks.
_KINK = 0.05


def long_axis(points: Array) -> tuple[Array, float]:
    """Points as complex numbers whose real axis is their longest direction, and their width over their length."""
    z = (points - points.mean(axis=0)) @ np.array([1, 1j])
    z = z * np.exp(-0.5j * np.angle((z * z).sum()))
    return z * (1 if (z.real**3).sum() >= 0 else -1), float(z.imag.std() / z.real.std())


def roughness(loop: Array) -> float:
    """The cost that `sweep` lowers, of a loop of points (n, 2), in whichever direction."""
    turn, step = turns(loop, True)
    reach = step + roll(step, 1)
    return sum(float(_cost(turn, roll(turn / reach, side) * reach).sum()) for side in (1, -1)) / 2


def sweep(z: Array) -> Array:
    """The order (n,) of the smoothest loop that runs along the real axis once each way (Viterbi's algorithm)."""
    rank = np.argsort(z.real, kind="stable")
    z, states = z[rank], 2**_MEMORY
    # State s is reached from two states, by giving a point to side s % 2. Side 0 lies above side 1.
    state = np.arange(states)
    source, side = np.stack([state // 2, state // 2 + states // 2]), state % 2
    slot, sign, switch = 2 * source + side, 1 - 2 * side, source % 2 != side
    last = np.zeros(2 * states, dtype=int)
    heading, step, bend = np.zeros((3, 2 * states))
    total, choices = np.zeros(states), np.zeros((len(z), states), dtype=int)
    for i in range(1, len(z)):
        tail = last[slot]
        start = z[tail]
        stride = z[i] - start
        direction, length = np.angle(stride), np.abs(stride)
        # Sides leave the first point as if from straight up and straight down, so that its turn counts too.
        turn, reach = direction - np.where(tail > 0, heading[slot], sign * np.pi / 2), length + step[slot]
        cost = total[source] + np.where(tail > 0, _cost(turn, bend[slot] * reach), np.abs(turn))
        for passed in (z[i - 1], z[tail + 1]):
            cost += _CROSSING * (switch & (sign * ((passed - start) / stride).imag > 1e-9))
        if i == len(z) - 1:
            break
        pick = (cost[1] < cost[0]).astype(int), state
        total, choices[i] = cost[pick], source[pick]
        kept, moved = (2 * choices[i, :, None] + (0, 1)).ravel(), 2 * state + side
        last, heading, step, bend = last[kept], heading[kept], step[kept], bend[kept]
        last[moved], heading[moved], step[moved] = i, direction[pick], length[pick]
        bend[moved] = ((tail > 0) * turn / reach)[pick]
    # The last point ends both sides.
    cost += np.abs(direction + sign * np.pi / 2) - total[source] / 2
    best, lower = int(np.argmin((cost[:, ::2] + cost[:, 1::2]).ravel())), np.zeros(len(z), dtype=bool)
    for i in range(len(z) - 2, 0, -1):
        lower[i], best = best % 2, choices[i, best]
    return np.concatenate([rank[~lower], rank[lower][::-1]])


def _cost(turn: Array, expected: Array) -> Array:
    """Turning, plus the surprise of it after the curvature just before."""
    size = np.abs(turn)
    return size + 4 * _KINK * np.log1p(np.minimum(np.abs(turn - expected), 2 * size) / _KINK)
