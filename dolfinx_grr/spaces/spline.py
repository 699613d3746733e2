"""Tensor B-splines: the default space."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.memory import require_memory
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import BoundaryKind, Space, embedding_along, held_components

# Cells along the longest side, by dimension, when neither cells nor knots are given.
_DEFAULT_CELLS = {2: 24, 3: 8}


class SplineSpace(Space):
    """Tensor B-splines whose knots are the background box mesh.

    Args:
        box: Where the splines live.
        cells: The number of equal cells, for all axes or for each. By default 24 (in 3D 8) along the longest
            side, and nearly square cells.
        degree: At least 2, so that the H² term is finite.
        boundary: "free"; "slip", which keeps each face of the box in its plane; or "fixed".
        knots: Instead of `cells`, for graded knots: for each axis the increasing coordinates of the box mesh,
            from the lower face to the upper one.
    """

    def __init__(
        self,
        box: Box,
        cells: int | Sequence[int] | None = None,
        degree: int = 3,
        boundary: BoundaryKind = "free",
        *,
        knots: Sequence[ArrayLike] | None = None,
    ) -> None:
        degree = whole_number(degree, "the degree of a spline", 2)
        if knots is not None and cells is not None:
            raise InputError("give a spline space either cells or knots, not both")
        breaks = _uniform(box, cells, degree) if knots is None else _graded(box, knots, degree)
        basis = TensorBasis(tuple(SplineAxis(axis, degree) for axis in breaks))
        super().__init__(basis, embedding_along(basis, ~held_components(basis, boundary)))


def _check_size(cells: Sequence[int], degree: int) -> None:
    sizes = [count + degree for count in cells]
    functions = math.prod(sizes)
    entries = functions * (degree * functions // max(sizes) + 6 * (2 * degree + 1) ** len(sizes)) + 8 * max(sizes) ** 2
    require_memory(8 * entries, f"a spline space of {' x '.join(map(str, cells))} cells", "use fewer, graded cells")


def _uniform(box: Box, cells: int | Sequence[int] | None, degree: int) -> list[Array]:
    if cells is None:
        sides = np.subtract(box.upper, box.lower)
        cells = [max(2, round(_DEFAULT_CELLS[box.dim] * side / sides.max())) for side in sides]
    counts = [whole_number(count, "the number of cells", 1) for count in np.ravel(cells)]
    counts = counts * box.dim if np.ndim(cells) == 0 else counts
    if len(counts) != box.dim:
        raise InputError(f"a {box.dim}D box needs {box.dim} cell counts, not {len(counts)}")
    _check_size(counts, degree)
    return [np.linspace(low, high, count + 1) for low, high, count in zip(box.lower, box.upper, counts, strict=True)]


def _graded(box: Box, knots: Sequence[ArrayLike], degree: int) -> list[Array]:
    breaks = [np.array(axis, dtype=float) for axis in knots]
    if len(breaks) != box.dim:
        raise InputError(f"a {box.dim}D box needs {box.dim} arrays of knots, not {len(breaks)}")
    for axis, low, high in zip(breaks, box.lower, box.upper, strict=True):
        spans = axis.ndim == 1 and len(axis) > 1 and np.abs(axis[[0, -1]] - (low, high)).max() <= 1e-9 * (high - low)
        if spans:
            axis[[0, -1]] = low, high
        if not (spans and (np.diff(axis) > 0).all()):
            raise InputError(f"knots must increase strictly from {low:g} to {high:g}, the faces of the box")
    _check_size([len(axis) - 1 for axis in breaks], degree)
    return breaks
