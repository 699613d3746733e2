"""What a matcher is asked to do: the parts to pair, and the user's choices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, Motion
from dolfinx_grr.shape import OrientedShape, Shape

POSES = ("auto", "none", "rigid", "similarity")
# A boundary this near to the target, in units of its size, lies on it already: no search could improve on that.
ON_TARGET = 1e-3


@dataclass(frozen=True, eq=False)
class Part:
    """Some facets of the moving boundary, as rows of its `facets`, with their own target and a name for messages."""

    rows: Array
    target: Shape
    name: str = "the target"


@dataclass(frozen=True, eq=False)
class MatchProblem:
    """A moving boundary and its targets, in coordinates in which the boundary has size 1.

    Attributes:
        boundary: The moving boundary: its nodes and oriented facets.
        parts: Its parts. No facet is in two of them.
        landmarks: Known pairs, two arrays (k, d); k may be 0.
        unbound: Whether the mesh has no walls. The matches are then with the target brought back by the pose.
        tolerance: The largest miss to accept.
        strict: Whether the user chose that tolerance. It then binds every detail, and nothing else does.
        pose: One of `POSES`.
        partial: Whether the targets may show only some of their parts.
        start: The whole motion of an earlier fit, from which the pose and the matches carry on.
        on_walls: The nodes that also belong to a fixed or sliding wall, as bool (n,). By default none.
        tags: A number for each facet. Where it changes, the mesh has a border that the rim of a target may take.
    """

    boundary: OrientedShape
    parts: Sequence[Part]
    landmarks: tuple[Array, Array]
    unbound: bool
    tolerance: float = 0.01
    strict: bool = False
    pose: str = "auto"
    partial: bool = False
    start: Motion | None = None
    on_walls: Array | None = None
    tags: Array | None = None

    def landmarks_with(self, here: Sequence[Array], there: Sequence[Array]) -> tuple[Array, Array]:
        """The landmarks, and the centres of even points on each part and on its target if those tell the pose."""
        if len(here) < 2 or self.partial:
            return self.landmarks
        mine, theirs = ([points.mean(axis=0) for points in side] for side in (here, there))
        return np.vstack([self.landmarks[0], *mine]), np.vstack([self.landmarks[1], *theirs])
