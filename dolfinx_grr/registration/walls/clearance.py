"""Refusing a target that lies behind a wall."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator, facet_normals
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.registration.walls.walls import Walls

# A target that is behind a wall only farther away than this may have gone round its end.
_NEAR = 0.1
# A point is behind a wall, and not beyond its rim, if its depth is this part of its distance or more.
_SQUARELY = 0.99
# So many points of the target are looked at.
_POINTS = 700


def check_clearance(walls: Walls, moving: Array, cloud: Array, margin: float, frame: Frame) -> None:
    """Raise an InputError if the target lies more than `margin` behind a wall, and reaches or faces it.

    A wall that the `moving` points lie behind already, as one side of an airfoil lies behind the other, tells nothing.
    """
    patches = walls.fixed + [patch for patch in walls.sliding if patch.normal is not None]
    if not patches:
        return
    shapes = [patch.shape for patch in patches]
    points, starts = np.vstack([shape.points for shape in shapes]), np.cumsum([0] + [len(s.points) for s in shapes])
    facets = np.vstack([shape.facets + start for shape, start in zip(shapes, starts, strict=False)])
    owners = np.repeat(np.arange(len(shapes)), [len(shape.facets) for shape in shapes])
    locator, normals = Locator(points, facets), facet_normals(points, facets)

    def behind_walls(queries: Array) -> tuple[Array, Array]:
        """How far each point is behind its nearest wall, or else 0; and which patch that is."""
        near = locator.closest(queries)
        depth = np.einsum("ni,ni->n", queries - near.point, normals[near.facet])
        return depth * ((depth > margin) & (depth > _SQUARELY * near.distance)), owners[near.facet]

    cloud, moving = (some[:: 1 + len(some) // _POINTS] for some in (cloud, moving))
    depth, patch = behind_walls(cloud)
    if depth.any():
        before, faced = behind_walls(moving)
        depth[np.isin(patch, faced[before > 0])] = 0
    if depth.any() and (depth[depth > 0].min() < margin + _NEAR or (depth > 0).mean() > 0.5):
        worst = np.argmax(depth)
        place = ", ".join(f"{value:.4g}" for value in frame.outward(cloud[worst]))
        kind = "fixed" if patch[worst] < len(walls.fixed) else "sliding"
        raise InputError(
            f"the target passes through a {kind} wall: at ({place}) it lies {depth[worst] * frame.scale:.3g} "
            "behind it. Check its units and position, and which facets are moving"
        )
