"""From the roles of the facets to the frame and the walls of a registration."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.registration.frames import choose_frame
from dolfinx_grr.registration.walls.faces import on_face
from dolfinx_grr.registration.walls.patches import Patch
from dolfinx_grr.registration.walls.periodic import PeriodicPair
from dolfinx_grr.registration.walls.roles import Roles
from dolfinx_grr.registration.walls.walls import Walls
from dolfinx_grr.validity.reference import Reference

# A wall node weighs as much as a moving one, of which at most about this many share the weight 1.
_WEIGHED_NODES = 2000
# Matching nodes have come apart if they differ by more than this part of the moving boundary's size.
_APART = 1e-9


@dataclass(frozen=True, eq=False)
class WallSetup:
    """A frame, and the walls in its coordinates.

    Attributes:
        thin: The two faces of a mesh one cell thick, which are among the periodic pairs; or None.
        unpaired: Sides that the mesh's file declares periodic, but that the target moves.
        notes: What the user should know.
    """

    frame: Frame
    walls: Walls
    thin: PeriodicPair | None
    unpaired: list[PeriodicPair]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, reference: Reference, roles: Roles, pair_thin: bool) -> "WallSetup":
        """With `pair_thin`, the sliding faces of a mesh one cell thick become a periodic pair. Collective."""
        fixed, sliding = Patch.all_of(roles.fixed), Patch.all_of(roles.sliding)
        planes = [patch for patch in sliding if patch.normal is not None]
        periodic, unpaired, notes = _periodic_pairs(roles)
        thin = _thin_pair(reference, planes) if pair_thin else None
        points, depth = roles.moving.points, None
        if thin is not None and not thin.turns and (depth := _straight_across(thin)) is not None:
            # The thickness is no part of the shape's size, and its direction must be an axis.
            points = points - np.outer((points - points.mean(axis=0)) @ depth, depth)
            planes = [patch for patch in planes if patch.shape is thin.first] + [
                patch for patch in planes if patch.normal is not None and abs(patch.normal @ depth) < 1e-7
            ]
        frame = choose_frame(points, planes, fixed)

        def inward(boundary: Boundary) -> Boundary:
            return replace(boundary, points=frame.inward(boundary.points))

        fixed, sliding = ([patch.inward(frame) for patch in patches] for patches in (fixed, sliding))
        whole, others = frame.inward(reference.boundary.points), [inward(roles.off_walls), inward(roles.moving)]
        on_faces = [patch for patch in sliding if on_face(patch, whole, others)]
        on_faces += [patch for patch in fixed if on_face(patch, whole, [*others, inward(roles.sliding)])]
        thin = thin and thin.inward(frame)
        walls = Walls(
            reference.dim,
            fixed,
            sliding,
            [pair.inward(frame) for pair in periodic] + ([thin] if thin else []),
            on_faces,
            thin_axis=None if depth is None else int(np.abs(depth @ frame.rotation).argmax()),
            weight=1 / min(len(points), _WEIGHED_NODES),
        )
        return cls(frame, walls, thin, [pair.inward(frame) for pair in unpaired], tuple(notes))

    def partings(self, motion: Motion) -> Iterator[str]:
        """Notes on sides that look periodic, but whose nodes a motion in the frame's coordinates takes apart."""
        if (gap := max((pair.parting(motion) for pair in self.unpaired), default=0)) > _APART:
            yield (
                f"sides that the file declares periodic follow the target, and their nodes came apart by "
                f"{gap * self.frame.scale:.2g}: to keep them paired, name them as periodic (--periodic)"
            )
        paired = [side.nodes for pair in self.walls.periodic for side in (pair.first, pair.second)]
        loose = [p.shape for p in self.walls.sliding if not any(np.isin(p.shape.nodes, side).all() for side in paired)]
        for one, other in itertools.combinations(loose, 2):
            pair = PeriodicPair.find(one, other) if len(one.facets) > 1 else None
            if pair is not None and (gap := pair.parting(motion)) > _APART:
                yield (
                    f"two sliding walls had matching nodes, which came apart by {gap * self.frame.scale:.2g}: "
                    "if they are periodic sides, name them as periodic (--periodic)"
                )
                return


def _periodic_pairs(roles: Roles) -> tuple[list[PeriodicPair], list[PeriodicPair], list[str]]:
    """The pairs to hold; those that the file declares but the target moves; and notes."""
    held, notes = [_named_pair(*sides) for sides in roles.periodic], []
    unpaired: list[PeriodicPair] = []
    for sides in roles.declared:
        if (pair := PeriodicPair.find(*sides)) is None:
            notes.append("the nodes of two sides that the file declares periodic do not match: they were not paired")
        else:
            (unpaired if any(map(roles.moves, sides)) else held).append(pair)
    return held, unpaired, notes


def _named_pair(first: Boundary, second: Boundary) -> PeriodicPair:
    if len(first.facets) == 0 or len(second.facets) == 0:
        raise InputError("a periodic side has no facets")
    if np.array_equal(first.nodes, second.nodes):
        raise InputError("the two sides of a periodic pair are the same facets")
    if (pair := PeriodicPair.find(first, second)) is None:
        raise InputError(
            f"no translation or rotation carries the {len(first.points)} nodes of one periodic side onto the "
            f"{len(second.points)} of the other: the sides must have matching nodes, and each pair be named by itself"
        )
    return pair


def _thin_pair(reference: Reference, planes: list[Patch]) -> PeriodicPair | None:
    """Two sliding planes with matching nodes, both of which every cell touches. Collective."""
    if reference.dim == 2 or len(planes) < 2:
        return None
    # Each cell has a facet on one of the two, and a hexahedron's is two triangles; split into tetrahedra it has six.
    large = [patch for patch in planes if 3 * len(patch.shape.facets) >= reference.count]
    for one, other in itertools.combinations(large, 2):
        vertices = reference.x[reference.cells.nodes[:, : reference.cells.element.vertices]]
        slack = 1e-7 * extent(one.shape.points)
        on = [np.abs((vertices - patch.shape.points[0]) @ patch.normal) <= slack for patch in (one, other)]
        between = bool((on[0] | on[1]).all())
        if reference.comm.allreduce(between, op=MPI.LAND) and (pair := PeriodicPair.find(one.shape, other.shape)):
            return pair
    return None


def _straight_across(pair: PeriodicPair) -> Array | None:
    """The unit normal of two parallel faces, if the one is the other moved along it."""
    shift, normal = pair.second.points.mean(axis=0) - pair.first.points.mean(axis=0), pair.first.normals.mean(axis=0)
    return normal / lengths(normal) if lengths(np.cross(shift, normal)) <= 1e-7 * lengths(shift) else None
