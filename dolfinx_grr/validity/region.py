"""The set on which a map is certified, in the coordinates of its basis: a mesh's domain, or the whole box."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.box import Box
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.patches import connected_pieces
from dolfinx_grr.validity.domain import Domain
from dolfinx_grr.validity.winding import UNKNOWN, SurfaceSearch

# Where a box lies. One that is not proven to be inside or outside counts as on the boundary.
OUTSIDE, BOUNDARY, INSIDE = -1, 0, 1
# The point of a box that stands for it, as fractions of its sides. No ray from there runs along an edge of a grid.
_WITNESS = np.array([1 / np.pi, 1 / np.e, np.euler_gamma])


class Region(ABC):
    """A compact set. Corners of boxes have shape (d, n).

    Attributes:
        lower, upper: The corners of a box around the set, shapes (d,).
        points: Points of its boundary, shape (m, d).
    """

    lower: Array
    upper: Array
    points: Array

    @abstractmethod
    def locate(self, lower: Array, upper: Array) -> Array:
        """`OUTSIDE`, `BOUNDARY` or `INSIDE` for each box."""

    @abstractmethod
    def probes(self) -> Array:
        """A point of each connected piece of the boundary, shape (pieces, d)."""


class BoxRegion(Region):
    """The box of a basis."""

    def __init__(self, box: Box) -> None:
        self.lower, self.upper = np.array(box.lower), np.array(box.upper)
        self.points = np.array([self.lower, self.upper])

    def locate(self, lower: Array, upper: Array) -> Array:
        return np.where(((self.lower < lower.T) & (self.upper > upper.T)).all(axis=1), INSIDE, BOUNDARY)

    def probes(self) -> Array:
        return self.points[:1]


class MeshRegion(Region):
    """The union of a mesh's cells."""

    def __init__(self, domain: Domain, frame: Frame) -> None:
        self._domain = domain
        self.points = frame.inward(domain.points)
        self._search = SurfaceSearch(domain.surface(self.points))
        net = self._search.surface.net
        self.lower, self.upper = net.min(axis=(1, 2)), net.max(axis=(1, 2))

    def locate(self, lower: Array, upper: Array) -> Array:
        places = np.full(lower.shape[1], BOUNDARY)
        clear = np.flatnonzero(~self._search.touches(lower, upper))
        windings = self._search.windings((lower + _WITNESS[: len(lower), None] * (upper - lower))[:, clear])
        places[clear] = np.where(windings == UNKNOWN, BOUNDARY, np.where(windings == 0, OUTSIDE, INSIDE))
        return places

    def probes(self) -> Array:
        facets = self._domain.vertices.T
        return self.points[facets[np.unique(connected_pieces(facets), return_index=True)[1], 0]]
