"""Polynomial heights over tangent planes, fitted to the neighbourhoods of a cloud."""

from dataclasses import dataclass, fields

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.vectors import doubles
from dolfinx_grr.matching.neighbours import SOURCE
from dolfinx_grr.native import kernel
from dolfinx_grr.parallel import by_rows

# The numbers of monomials in two variables up to degrees two, three and four.
QUADRATIC, CUBIC, QUARTIC = 6, 10, 15


@dataclass(frozen=True, eq=False)
class HeightPatches:
    """n pieces of surface, each a height over a plane. Indexing selects some.

    Attributes:
        origin: The weighted mean (n, 3) of the points fitted.
        axes: Rows (n, 3, 3): the plane's normal, then two tangents.
        radius: The unit of length (n,) of the polynomial: the neighbourhood's radius.
        coefficients: Shape (n, 15), by rising degree.
        misfit: An estimate (n,) of the standard deviation of the points about the patch.
    """

    origin: Array
    axes: Array
    radius: Array
    coefficients: Array
    misfit: Array

    def __getitem__(self, rows: Array | slice) -> "HeightPatches":
        indices = rows if isinstance(rows, np.ndarray) and rows.dtype != bool else np.arange(len(self.radius))[rows]
        return HeightPatches(*(getattr(self, field.name).take(indices, axis=0) for field in fields(self)))

    def __setitem__(self, rows: Array | slice, other: "HeightPatches") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def heights(self, points: Array) -> Array:
        """How far (n, k) the points (n, k, 3) lie above their patch."""
        found = np.empty(points.shape[:2])
        kernel(SOURCE, "heights")(*self._arguments(points), points.shape[1], doubles(points), found)
        return found

    def level(self, points: Array) -> tuple[Array, Array]:
        """The signed distance (n,), to first order, of one point (n, 3) from each patch, and the normal (n, 3)."""
        found = np.empty(len(points)), np.empty((len(points), 3))
        kernel(SOURCE, "level")(*self._arguments(points), doubles(points), *found)
        return found

    def feet(self, queries: Array, start: Array) -> tuple[Array, Array]:
        """The closest point (n, 3) on each patch to its query, sought near `start`, and the normal there."""
        point = start
        for _ in range(3):
            height, normal = self.level(point)
            offset = queries - point
            above = np.einsum("ni,ni->n", offset, normal)
            # Far from a curved patch a full step along it would overshoot.
            bend = -(self.coefficients[:, 3] + self.coefficients[:, 5]) * above / self.radius
            step = (offset - above[:, None] * normal) / np.maximum(1 + bend + np.abs(bend) / 4, 1)[:, None]
            step *= (self.radius / np.maximum(lengths(step), self.radius))[:, None]
            point = point + step - height[:, None] * normal
        height, normal = self.level(point)
        return point - height[:, None] * normal, normal

    def _arguments(self, points: Array) -> tuple[int | Array, ...]:
        if (len(points), points.shape[-1]) != self.origin.shape:
            raise ValueError(f"points of shape {points.shape} do not go with {len(self.origin)} patches")
        return len(points), *map(doubles, (self.origin, self.axes, self.radius, self.coefficients))


def fit(points: Array, index: Array, radius: Array, weights: Array, terms: int, reweightings: int = 0) -> HeightPatches:
    """Fit a patch to each neighbourhood `points[index]` (n, k, 3) by least squares with `weights` (n, k).

    Each reweighting discounts points far off the last fit, and makes the misfit a median.
    """
    if index.size and not 0 <= index.min() <= index.max() < len(points):
        raise IndexError("a neighbourhood names a point that does not exist")

    def some(index: Array, radius: Array, weights: Array) -> tuple[Array, ...]:
        n = len(index)
        found = np.empty((n, 3)), np.empty((n, 3, 3)), np.zeros((n, QUARTIC)), np.empty(n)
        kernel(SOURCE, "fit")(doubles(points), *index.shape, index, radius, weights, terms, reweightings, *found)
        return found

    radius = np.array(radius, dtype=float)
    origin, axes, coefficients, misfit = by_rows(some, np.ascontiguousarray(index, np.int64), radius, doubles(weights))
    return HeightPatches(origin, axes, radius, coefficients, misfit)
