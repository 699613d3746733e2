"""Evaluating many maps at the same points. It repeats `Map.__call__` with tables, and must follow any change there."""

import functools
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.pmor.nodes import MapLike, evaluate
from dolfinx_grr.registration.map import Map
from dolfinx_grr.spaces.correction import Correction


@functools.lru_cache(maxsize=1)
def _grid_values(correction: Correction) -> Array:
    """Their cost grows with the boundary, so two movers that get the same map in turn share them."""
    return correction.interpolant.coefficients(correction.values)


class Mover:
    """Evaluates maps at fixed points. The maps of a family share their functions, which are then tabulated once."""

    def __init__(self, points: Array) -> None:
        self._points, self._z = points, points
        self._tables: dict[str, tuple[Any, Any]] = {}

    def __call__(self, map: MapLike) -> Array:
        if type(map) is not Map or map.dim != self._points.shape[1] or not len(self._points):
            return evaluate(map, self._points)
        basis, z = map.basis, map.frame.inward(self._points)
        if not np.array_equal(z, self._z):
            self._z, self._tables = z, {}
        if self._tables.get("basis", (None,))[0] is not basis:
            # Maps with knots of their own would never use a table again, so the second to come makes it.
            self._tables["basis"] = basis, None
            return evaluate(map, self._points)
        if self._tables["basis"][1] is None:
            inside = np.clip(z, basis.box.lower, basis.box.upper)
            self._tables["basis"] = basis, (basis.tabulate(inside), np.flatnonzero((inside != z).any(axis=1)))
        table, outside = self._tables["basis"][1]
        displacement = table @ map.coefficients.reshape(basis.size, basis.dim)
        if map.correction is not None:
            interpolant = map.correction.interpolant
            if self._tables.get("correction", (None,))[0] is not interpolant:
                self._tables["correction"] = interpolant, interpolant.tabulate(z)
            displacement += self._tables["correction"][1] @ _grid_values(map.correction)
        images = self._points + map.frame.outward_vectors(displacement)
        if len(outside):
            images[outside] = map(self._points[outside])
        return images
