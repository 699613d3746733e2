"""A mesh set up for `register`: its moving boundary and its walls, in a frame of their own."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_grr.arrays import Array, Motion
from dolfinx_grr.registration.boundary_layer import FirstCells
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.walls.roles import Roles
from dolfinx_grr.registration.walls.setup import WallSetup
from dolfinx_grr.shape import OrientedShape
from dolfinx_grr.spaces.axes import SplineAxis
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


class MeshSetup:
    """What does not depend on the target. Making one is collective.

    Args:
        mesh: The reference mesh.
        roles: Of its facets.
        pair_thin: Whether the two sliding faces of a mesh one cell thick are to stay copies of each other.

    Attributes:
        frame: Coordinates in which the moving boundary has size 1. All else is in those.
        boundary: The moving facets.
        walls: What holds the other facets. Without any, the whole mesh may turn, shift and change its scale.
        thin: The faces of a mesh one cell thick, if they are paired.
    """

    def __init__(self, mesh: "Mesh", roles: Roles, pair_thin: bool = True) -> None:
        self.mesh, self.reference, self.roles, self.pair_thin = mesh, Reference.of(mesh), roles, pair_thin
        self.wall_setup = setup = WallSetup.of(self.reference, roles, pair_thin)
        self.frame, self.walls, self.thin = setup.frame, setup.walls, setup.thin
        self.boundary = OrientedShape(self.frame.inward(roles.moving.points), roles.moving.facets)
        self.defaults = Defaults.of(self.reference.dim if self.walls.thin_axis is None else 2)

    @cached_property
    def first_cells(self) -> FirstCells:
        """Of the moving boundary. Collective the first time."""
        return FirstCells.of(self.mesh, self.roles.moving)

    def inward(self, map: Map) -> Motion:
        """A map as a motion in the frame's coordinates."""
        return lambda points: self.frame.inward(map(self.frame.outward(points)))

    def knots(self, motion: float, points: Array | None = None, paired: bool = False) -> Knots:
        """The first knots for a boundary that moves by up to `motion`, in a box that holds `points` too."""
        held = self.frame.inward(self.reference.boundary.points)
        held = held if points is None else np.vstack([held, points])
        defaults = replace(self.defaults, spacing=self.defaults.spacing_for_partners) if paired else self.defaults
        return Knots.around(self.boundary.points, motion, held, self.walls.thin_axis, defaults)

    def knots_of(self, map: Map) -> Knots | None:
        """Those of an earlier map, if it is one from this setup."""
        mine, theirs, box = self.frame, map.frame, map.basis.box
        offsets = [
            (theirs.origin - mine.origin) / mine.scale,
            theirs.scale / mine.scale - 1,
            theirs.rotation - mine.rotation,
        ]
        cubic = all(isinstance(axis, SplineAxis) and axis.degree == 3 for axis in map.basis.axes)
        varying = tuple(k for k in range(map.dim) if k != self.walls.thin_axis)
        if not cubic or max(np.abs(offset).max() for offset in offsets) > 1e-12:
            return None
        points = self.frame.inward(self.reference.boundary.points)
        cut = np.column_stack([box.lower - points.min(axis=0), points.max(axis=0) - box.upper]) > 1e-9
        return Knots(tuple(axis.breaks for axis in map.basis.axes), cut, varying)
