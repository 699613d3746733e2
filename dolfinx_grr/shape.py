"""A shape, known by points on its boundary."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError


@dataclass(frozen=True, eq=False)
class Shape:
    """Points on a boundary, with the facets between them where those are known.

    Attributes:
        points: Coordinates, shape (n, d), in any order.
        facets: Rows of indices into `points`: segments (m, 2) in 2D, triangles (m, 3) in 3D. Their
            orientation does not matter. None for a bare cloud.
        notes: What a reader did that the user should know. They are repeated in the report.
        parts: For each name that the file gives to some facets, their rows in `facets`.
        faces: The CAD face that each facet lies on, shape (m,), or None if that is not known.
    """

    points: Array
    facets: Array | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    parts: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    faces: Array | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        points = as_points(self.points, "the shape")
        if len(points) == 0:
            raise InputError("the shape is empty: it has no points")
        facets = None if self.facets is None or np.size(self.facets) == 0 else np.asarray(self.facets)
        if facets is not None:
            if facets.ndim != 2 or facets.shape[1] not in (2, 3) or facets.dtype.kind not in "iu":
                raise InputError(f"facets must be integers of shape (m, 2) or (m, 3), not {facets.shape}")
            if facets.shape[1] == 2 and points.shape[1] == 3:
                points = as_points(points, "an outline of segments", 2)
            if facets.shape[1] != points.shape[1]:
                raise InputError("the facets of a 2D shape are segments, not triangles")
            if facets.min() < 0 or facets.max() >= len(points):
                raise InputError(
                    f"facets must index the {len(points)} points, but reach {facets.min()}..{facets.max()}"
                )
            facets = facets.astype(np.int64, copy=False)
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "facets", facets)

    @property
    def dim(self) -> int:
        """2 or 3."""
        return int(self.points.shape[1])


@dataclass(frozen=True, eq=False)
class Wall(Shape):
    """A part of a mesh's boundary: a shape whose facets are known, and oriented."""

    facets: Array


def as_shape(target: Shape | ArrayLike, dim: int, name: str = "the target") -> Shape:
    """Return a checked Shape of dimension `dim`."""
    given = target if isinstance(target, Shape) else None
    points = as_points(target.points if isinstance(target, Shape) else target, name, dim)
    if len(points) == 0:
        raise InputError(f"{name} is empty: it has no points")
    if given is None:
        return Shape(points)
    if given.dim != dim and given.facets is not None:
        raise InputError(f"{name} is a 3D surface, but the mesh is 2D")
    return replace(given, points=points)
