"""The thin-plate radial basis function (RBF), with a factor that can be kept, and a greedy choice of its centres."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

# Kernel values are made this many at a time, so that they stay in the processor's cache.
BLOCK = 2**15
MOST_CENTRES = 2000


class ThinPlate:
    """Interpolation by r² log r and a linear polynomial. It equals SciPy's `RBFInterpolator`, and evaluates faster."""

    def __init__(self, centres):
        self.middle, self.size = centres.mean(axis=0), np.ptp(centres, axis=0).max()
        z, (count, dim) = (centres - self.middle) / self.size, centres.shape
        # With these, one matrix product gives all squared distances.
        self.lifted = np.vstack([np.ones(count), np.vecdot(z, z), -2 * z.T])
        rows = self.matrix(centres)
        self.factor = lu_factor(np.vstack([rows, np.c_[rows[:, count:].T, np.zeros((dim + 1, dim + 1))]]))

    def coefficients(self, shifts):
        return lu_solve(self.factor, np.pad(shifts, ((0, len(self.middle) + 1), (0, 0))), check_finite=False)

    def matrix(self, x):
        """What takes the coefficients to the values at the points."""
        return np.vstack([np.hstack(parts) for parts in self._blocks(x)])

    def __call__(self, shifts, x):
        """At the points, the interpolant of `shifts` at the centres."""
        radial, linear = np.split(self.coefficients(shifts), [len(shifts)])
        return np.vstack([kernel @ radial + monomials @ linear for kernel, monomials in self._blocks(x)])

    def _blocks(self, x):
        z, rows = (x - self.middle) / self.size, BLOCK // self.lifted.shape[1] + 1
        lifted = np.column_stack([np.einsum("ni,ni->n", z, z), np.ones(len(z)), z])
        for start in range(0, len(z), rows):
            squares = lifted[start : start + rows] @ self.lifted
            np.maximum(squares, 1e-300, out=squares)
            squares *= np.log(squares)
            yield squares, lifted[start : start + rows, 1:]


def fewest_centres(points, shifts, error):
    """Add centres where the miss is largest, a tenth more at a time, until it is within `error` at all points.

    `shifts` has shape (n, d), or (n, k, d) for k shapes that are to share their centres. No error means all points.
    """
    if not error:
        return np.arange(len(points))
    chosen, gaps, shifts = [], np.full(len(points), np.inf), shifts.reshape(len(points), -1)

    def add(index):
        chosen.append(index)
        reach = np.linalg.norm(points - points[index], axis=1)
        near = reach < gaps[index]
        np.minimum(gaps, reach, out=gaps)
        return near

    while len(chosen) < 8:
        add(gaps.argmax())
    while len(chosen) < min(MOST_CENTRES, len(points)):
        misses = (ThinPlate(points[chosen])(shifts[chosen], points) - shifts).reshape(len(points), -1, points.shape[1])
        misses = np.linalg.norm(misses, axis=2).max(axis=1) * (gaps > 0)
        if misses.max() <= error:
            break
        for _ in range(len(chosen) // 10 + 1):
            if misses.max() > error:
                misses[add(misses.argmax())] = 0
    return np.array(chosen)
