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
        inner: Whether each facet is a tagged interface inside the mesh that was read, shape (m,). None if none is.
        breaks: For a table, the rows of `points` at which a new block begins, as after an empty line.
        alternative: For data in a plane z = c, what it means to a mesh of the other dimension: the flat face in place
            of its outline, or the reverse.
    """

    points: Array
    facets: Array | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    parts: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    faces: Array | None = field(default=None, kw_only=True)
    inner: Array | None = field(default=None, kw_only=True)
    breaks: tuple[int, ...] = field(default=(), kw_only=True)
    alternative: "Shape | None" = field(default=None, kw_only=True, repr=False)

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
        count, parts = 0 if facets is None else len(facets), {str(k): np.asarray(v) for k, v in self.parts.items()}
        for name, rows in parts.items():
            if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < count)).all():
                raise InputError(f"the part {name!r} must list rows of the shape's {count} facets")
        object.__setattr__(self, "parts", parts)
        for name, dtype in (("faces", None), ("inner", bool)):
            if (values := getattr(self, name)) is not None:
                if np.shape(values) != (count,):
                    raise InputError(f"{name} must have one entry for each of the shape's {count} facets")
                object.__setattr__(self, name, np.asarray(values, dtype))

    @property
    def dim(self) -> int:
        """2 or 3."""
        return int(self.points.shape[1])

    def outer(self) -> "Shape":
        """The shape without its inner facets, and without the points and parts that only those have."""
        if self.facets is None or self.inner is None:
            return self
        kept = ~self.inner
        used, facets = np.unique(self.facets[kept], return_inverse=True)
        row = np.cumsum(kept) - 1
        return replace(
            self,
            points=self.points[used],
            facets=facets.reshape(-1, self.dim),
            parts={name: row[rows[kept[rows]]] for name, rows in self.parts.items() if kept[rows].any()},
            faces=None if self.faces is None else self.faces[kept],
            inner=None,
        )


@dataclass(frozen=True, eq=False)
class OrientedShape(Shape):
    """A part of a mesh's boundary: a shape whose facets are known, and oriented."""

    facets: Array


def as_shape(target: Shape | ArrayLike, dim: int, name: str = "the target") -> Shape:
    """Return a checked Shape of dimension `dim`."""
    if isinstance(target, Shape) and target.dim != dim and target.alternative is not None:
        target = target.alternative
    given = target if isinstance(target, Shape) else None
    points = as_points(target.points if isinstance(target, Shape) else target, name, dim)
    if len(points) == 0:
        raise InputError(f"{name} is empty: it has no points")
    if given is None:
        return Shape(points)
    if given.dim != dim and given.facets is not None:
        raise InputError(f"{name} is a 3D surface, but the mesh is 2D")
    return replace(given, points=points)
