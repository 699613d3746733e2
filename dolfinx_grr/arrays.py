"""Array types, small operations on arrays, and the checks that every array of points passes."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_grr.errors import InputError

type Array = NDArray[Any]
# Takes points (n, d) to their images.
type Motion = Callable[[Array], Array]

# Heights that differ by this part of the coordinates differ only by rounding, even after a trip through a text file.
_FLAT = 2e-12


def as_points(values: ArrayLike, name: str, dim: int | None = None) -> Array:
    """Return finite points as a float array of shape (n, d), or raise an InputError about `name`.

    With `dim` = 2, a constant third column is dropped: DOLFINx and most files store planar data so.
    """
    try:
        points = np.asarray(values)
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        points = points.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an (n, 2) or (n, 3) array of real numbers: {error}") from None
    if points.size == 0 and (points.ndim != 2 or points.shape[1] == 0):
        points = np.empty((0, dim or 2))
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{name} must have shape (n, 2) or (n, 3), not {points.shape}")
    if not np.isfinite(points).all():
        row = int(np.argmin(np.isfinite(points).all(axis=1)))
        raise InputError(f"{name} has a NaN or infinite coordinate in row {row} (counting from 0)")
    if dim == 2 and points.shape[1] == 3 and is_planar(points):
        points = points[:, :2]
    if dim is not None and points.shape[1] != dim:
        raise InputError(f"{name} is {points.shape[1]}D, but the mesh is {dim}D")
    return points


def is_planar(points: Array) -> bool:
    """Whether 3D points lie in a plane z = c, up to rounding."""
    return len(points) == 0 or bool(np.ptp(points[:, 2]) <= _FLAT * max(extent(points), abs(points[0, 2])))


def bounds(points: Array) -> Array:
    """The lower and the upper corner of the bounding box of (n, d) points, shape (2, d)."""
    # NumPy is many times slower along the first axis of a narrow array.
    rows = np.ascontiguousarray(np.transpose(points))
    return np.array([rows.min(axis=1), rows.max(axis=1)])


def extent(points: Array) -> float:
    """The size of a set of points: the longest side of its bounding box."""
    return float(np.ptp(bounds(points), axis=0).max())


def lengths(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    """Vectors scaled to length one along the last axis. Zero stays zero."""
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[..., None]


def blocks(count: int, size: int) -> Iterator[slice]:
    """Cut `range(count)` into slices, so that temporaries stay in cache and memory stays flat."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def ranges(starts: Array, counts: Array) -> Array:
    """The integers of `range(start, start + count)` for each pair, one range after another."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def compact(points: Array, table: Array) -> tuple[Array, Array]:
    """The points that a table of their indices names, in their order, and the table for those alone."""
    used = np.zeros(len(points), bool)
    used[table] = True
    return points[used], (np.cumsum(used) - 1)[table]


def mix(keys: Array) -> Array:
    """Scramble an array of whole numbers into uint64, one to one, by the finalizer of SplitMix64."""
    mixed = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def positive(value: Any, name: str) -> float:
    """Return a finite number above zero, or raise an InputError about `name`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def whole_number(value: object, name: str, least: int) -> int:
    """Check a count or a degree."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
