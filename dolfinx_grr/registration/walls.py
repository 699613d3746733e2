"""The parts of the boundary that the target does not describe, and the functions that they hold back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.distance import Locator, facet_measures, facet_normals
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.patches import smooth_patches
from dolfinx_grr.shape import Wall
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import Space, embedding_along
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# A patch whose nodes lie within this part of its size from a plane is flat.
FLAT = 1e-9
# A target that is behind a wall only farther away than this may have gone round its end.
_NEAR = 0.1


def split_boundary(
    mesh: "Mesh", moving: ArrayLike | None, sliding: ArrayLike | None
) -> tuple[Wall, Wall | None, Wall | None]:
    """The moving, the fixed and the sliding facets. Collective."""
    whole = Reference.of(mesh).boundary
    slides = None if sliding is None else gather_boundary(mesh, sliding)
    moves = whole if moving is None else gather_boundary(mesh, moving)
    keys = [np.empty(0, "V1") if part is None else _keys(part.nodes[part.facets]) for part in (whole, moves, slides)]
    none = np.zeros(len(whole.facets), bool)
    in_moving, in_sliding = (np.isin(keys[0], other) if len(other) else none for other in keys[1:])
    if moving is None:
        moved = _part(whole.points, whole.facets[~in_sliding])
    elif len(keys[2]) and len(keys[1]) and np.isin(keys[1], keys[2]).any():
        raise InputError("some facets are both moving and sliding")
    else:
        moved = _part(moves.points, moves.facets)
    if moved is None:
        raise InputError("no facet is moving: the target has nothing to describe")
    fixed = _part(whole.points, whole.facets[~in_moving & ~in_sliding])
    return moved, fixed, None if slides is None else _part(slides.points, slides.facets)


def _keys(facets: Array) -> Array:
    ordered = np.ascontiguousarray(np.sort(facets, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * facets.shape[1]}").ravel()


def _part(points: Array, facets: Array) -> Wall | None:
    used, renumbered = np.unique(facets, return_inverse=True)
    return Wall(points[used], renumbered.reshape(facets.shape)) if len(facets) else None


@dataclass(frozen=True, eq=False)
class Patch:
    """A smooth piece of wall, with the unit `normal` of its plane if it is flat."""

    shape: Wall
    normal: Array | None

    @classmethod
    def all_of(cls, shape: Wall | None) -> list["Patch"]:
        """Cut a wall along its sharp edges."""
        if shape is None:
            return []
        labels = smooth_patches(shape.points, shape.facets)
        order = np.argsort(labels, kind="stable")
        parts = (_part(shape.points, rows) for rows in np.split(shape.facets[order], np.cumsum(np.bincount(labels))))
        return [cls(part, _plane(part)) for part in parts if part is not None]

    def inward(self, frame: Frame) -> "Patch":
        """The patch in a frame's coordinates. A normal that is an axis up to rounding becomes that axis."""
        normal = None if self.normal is None else self.normal @ frame.rotation
        if normal is not None and np.sort(np.abs(normal))[-2] < FLAT:
            normal = np.rint(normal)
        return Patch(Wall(frame.inward(self.shape.points), self.shape.facets), normal)

    @property
    def measure(self) -> float:
        return float(facet_measures(self.shape.points, self.shape.facets).sum())


def _plane(shape: Wall) -> Array | None:
    normal = facet_measures(shape.points, shape.facets) @ facet_normals(shape.points, shape.facets)
    if not normal.any():
        return None
    normal /= lengths(normal)
    rounding = 16 * np.spacing(np.abs(shape.points).max())
    return (
        normal if np.ptp((shape.points - shape.points[0]) @ normal) <= FLAT * extent(shape.points) + rounding else None
    )


class Walls:
    """Fixed patches, and flat sliding ones, in the coordinates of the box. Both are honoured to rounding.

    A function that is not zero on a fixed wall is left out. One that is not zero on a sliding plane may only move
    along it.
    """

    def __init__(self, fixed: list[Patch], planes: list[Patch]) -> None:
        self.fixed, self.planes = fixed, planes

    @cached_property
    def points(self) -> Array | None:
        """The nodes of all walls, or None if there are no walls."""
        return (
            np.vstack([patch.shape.points for patch in self.fixed + self.planes]) if self.fixed + self.planes else None
        )

    def space(self, basis: TensorBasis, cut: Array) -> Space:
        """The splines that honour the walls, and join the identity smoothly at the faces (axis, end) that are `cut`."""
        dim = basis.dim
        held = np.zeros(basis.shape, bool)
        for axis, end in np.argwhere(cut):
            np.moveaxis(held, axis, 0)[[-2, -1] if end else [0, 1]] = True
        for patch in self.fixed:
            held |= _touching(basis, patch.shape)
        free = np.repeat(~held[..., None], dim, axis=-1)
        normals = [patch.normal for patch in self.planes if patch.normal is not None]
        touched = [_touching(basis, patch.shape) for patch in self.planes]
        if all(np.count_nonzero(normal) == 1 for normal in normals):
            for normal, mine in zip(normals, touched, strict=True):
                free[mine, np.flatnonzero(normal)[0]] = False
            return Space(basis, embedding_along(basis, free))
        blocked = sum(mine[..., None, None] * np.outer(n, n) for n, mine in zip(normals, touched, strict=True))
        resistance, directions = np.linalg.eigh(blocked)
        return Space(basis, embedding_along(basis, free & (resistance < 1e-14), directions.swapaxes(-1, -2)))

    def check_clear_of(self, cloud: Array, margin: float, frame: Frame) -> None:
        """Raise an InputError if the target lies more than `margin` behind a wall, and reaches or faces it."""
        patches = self.fixed + self.planes
        if not patches:
            return
        cloud = cloud[:: 1 + len(cloud) // 700]
        starts = np.cumsum([0] + [len(patch.shape.points) for patch in patches])
        facets = np.vstack([patch.shape.facets + start for patch, start in zip(patches, starts, strict=False)])
        assert self.points is not None
        near = Locator(self.points, facets).closest(cloud)
        depth = np.einsum("ni,ni->n", cloud - near.point, facet_normals(self.points, facets)[near.facet])
        behind = (depth > margin) & (depth > 0.99 * near.distance)
        if behind.any() and (depth[behind].min() < margin + _NEAR or behind.mean() > 0.5):
            worst = np.argmax(np.where(behind, depth, 0))
            place = ", ".join(f"{value:.4g}" for value in frame.outward(cloud[worst]))
            kind = "fixed" if near.facet[worst] < sum(len(patch.shape.facets) for patch in self.fixed) else "sliding"
            raise InputError(
                f"the target passes through a {kind} wall: at ({place}) it lies {depth[worst] * frame.scale:.3g} "
                "behind it. Check its units and position, and which facets are moving"
            )


def _touching(basis: TensorBasis, wall: Wall) -> Array:
    """Which functions are not zero somewhere on the bounding boxes of a wall's facets."""
    corners = wall.points[wall.facets]
    low, high = corners.min(axis=1), corners.max(axis=1)
    hair = FLAT * np.subtract(basis.box.upper, basis.box.lower).max()
    inside = ((high >= np.subtract(basis.box.lower, hair)) & (low <= np.add(basis.box.upper, hair))).all(axis=1)
    ranges = []
    for k, axis in enumerate(basis.axes):
        first = np.searchsorted(axis.breaks[1:-1], low[inside, k])
        last = np.searchsorted(axis.breaks[1:-1], high[inside, k]) + axis.degree
        # On a face of the box only the outermost function lives.
        last[high[inside, k] <= axis.breaks[0] + hair] = 0
        first[low[inside, k] >= axis.breaks[-1] - hair] = axis.size - 1
        ranges.append((first, last + 1))
    marks = np.zeros(np.add(basis.shape, 1), int)
    for corner in np.ndindex((2,) * basis.dim):
        np.add.at(marks, tuple(ends[side] for ends, side in zip(ranges, corner, strict=True)), (-1) ** sum(corner))
    for k in range(basis.dim):
        marks = marks.cumsum(axis=k)
    return marks[(slice(-1),) * basis.dim] > 0
