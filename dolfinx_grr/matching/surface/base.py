"""The target of a 3D registration: triangles or a bare cloud behind one interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, as_points, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.thinning import thin

# Normals agree up to about 70°: room for a rough start, yet the two sides of a right angle stay apart.
AGREEMENT = 0.35
# A point whose normal agrees is sought within twice the distance to the surface, plus this share of its size.
DETOUR = 0.1


class Creases(NamedTuple):
    """The sharp edges of a surface.

    Attributes:
        points: Points on them, shape (n, 3). There are none on a smooth surface.
        segments: Rows (m, 2) of indices into `points`. None for a bare cloud.
        corners: Coordinates (c, 3) of the places where creases meet or kink.
    """

    points: Array
    segments: Array | None
    corners: Array


class Surface(ABC):
    """A surface in 3D. Nothing about it depends on the order of the input, its units or its offset.

    Attributes:
        points: Points on it, shape (n, 3), without outliers, duplicates and most of the noise.
        normals: Unit normals there, shape (n, 3).
        oriented: Whether the normals point out of what each piece encloses. If not, their signs mean nothing.
        noise: The standard deviation of the input about the surface, 0 if it is clean.
        outliers: For each input point, whether it was ignored.
        spacing: The typical distance between neighbouring `points`.
        pieces: The number of connected pieces.
    """

    points: Array
    normals: Array
    oriented: bool
    noise: float
    outliers: Array
    spacing: float
    pieces: int

    @property
    @abstractmethod
    def creases(self) -> Creases:
        """The sharp edges and their corners."""

    def samples(self, count: int) -> tuple[Array, Array]:
        """About `count` evenly spread points on the surface, and their normals."""
        if count < 1:
            raise InputError(f"cannot sample a surface at {count} points: ask for at least one")
        points, normals = self._cover(4 * count + 100)
        chosen = thin(points, count)
        return points[chosen], normals[chosen]

    def project(self, queries: Array, normals: Array | None = None) -> tuple[Array, Array, Array]:
        """The closest points (q, 3) to `queries` (q, 3), the normals (q, 3) there, and which were found (q,).

        With `normals` (q, 3), only places whose normal agrees count: up to its sign, unless the surface is `oriented`.
        Nothing is found over a gap or where no nearby normal agrees; such rows still hold a point near the query.
        """
        queries = as_points(queries, "the queries", 3)
        if normals is not None:
            normals = unit(as_points(normals, "the normals", 3))
            if normals.shape != queries.shape:
                raise InputError(f"there are {len(queries)} queries but {len(normals)} normals")
        point, normal, found = self._project(queries, normals)
        if normals is not None and not self.oriented:
            normal[np.einsum("qi,qi->q", normal, normals) < 0] *= -1
        return point, normal, found

    def _agree(self, first: Array, second: Array) -> Array:
        cosine = np.einsum("...i,...i->...", first, second)
        return (cosine if self.oriented else np.abs(cosine)) > AGREEMENT

    @abstractmethod
    def _cover(self, count: int) -> tuple[Array, Array]:
        """Points and normals that are nowhere much sparser than `count` even ones."""

    @abstractmethod
    def _project(self, queries: Array, normals: Array | None) -> tuple[Array, Array, Array]:
        """`project` for checked input."""
