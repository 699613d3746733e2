"""Coordinates free of the user's units, offset and orientation."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The user's point x has the coordinates z, with x = origin + scale * rotation @ z."""

    origin: Array
    scale: float
    rotation: Array

    @classmethod
    def identity(cls, dim: int) -> "Frame":
        """The user's own coordinates."""
        return cls(np.zeros(dim), 1.0, np.eye(dim))

    def inward(self, points: Array) -> Array:
        """The coordinates of the user's points."""
        return (points - self.origin) @ (self.rotation / self.scale)

    def outward(self, points: Array) -> Array:
        """The inverse of `inward`."""
        return self.origin + self.outward_vectors(points)

    def outward_vectors(self, vectors: Array) -> Array:
        """Displacements in the user's units and directions."""
        return vectors @ (self.scale * self.rotation.T)
