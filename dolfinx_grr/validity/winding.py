"""How often a closed surface winds about points, and which boxes it passes through."""

import functools

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import cross, determinant, dot
from dolfinx_grr.validity.surface import BezierSurface, differences, normal

# The winding number of a point that is on the surface, to rounding. It is larger than any true one.
UNKNOWN = 1 << 30
# The volume between three unit vectors is no more precise than this.
_ROUNDING = 16 * np.finfo(float).eps


class SurfaceSearch:
    """Queries on one closed surface. Points and corners of boxes have shape (d, q)."""

    def __init__(self, surface: BezierSurface) -> None:
        self.surface = surface

    @functools.cached_property
    def _boxes(self) -> BoxTree:
        return BoxTree(*self.surface.boxes)

    def windings(self, points: Array) -> Array:
        """The winding number about each point: how often a ray from it leaves the mesh, less how often it enters."""
        numbers = np.full(points.shape[1], UNKNOWN)
        for axis in range(len(points)):  # A ray that grazes an edge is given up for one along the next axis.
            if len(rest := np.flatnonzero(numbers == UNKNOWN)):
                numbers[rest] = self._cast(points[:, rest], axis)
        return numbers

    def touches(self, lower: Array, upper: Array) -> Array:
        """Which boxes may meet the surface. Any other is proven not to."""
        touched, centres, radii = np.zeros(lower.shape[1], bool), (lower + upper) / 2, (upper - lower) / 2
        box, facet = self._boxes.meeting(lower, upper)
        parts = self.surface.select(facet)
        while len(box):
            net, radius = parts.net - centres.take(box, axis=1)[:, None], radii.take(box, axis=1) + parts.margin
            near = ((net.min(axis=1) <= radius) & (net.max(axis=1) >= -radius)).all(axis=0)
            axes = [normal(net)]
            if parts.dim == 3:
                axes += [cross(axes[0], net[:, k] - net[:, (k + 1) % 3]) for k in range(3)]
            for axis in axes:
                heights, reach = dot(net, axis), dot(np.abs(axis), radius)
                near &= (heights.min(axis=0) <= reach) & (heights.max(axis=0) >= -reach)
            touched[box[near & (parts.bulge <= radius.max(axis=0))]] = True
            if not len(rest := np.flatnonzero(near & ~touched[box])):
                break
            parts = parts.select(rest).halves()
            box = np.tile(box[rest], len(parts) // len(rest))
        return touched

    def _cast(self, points: Array, axis: int) -> Array:
        """Count along rays. A curved facet counts as its chord once the rim and the point are clear of its bulge."""
        dim, ends = len(points), points.copy()
        ends[axis] = np.finfo(float).max
        ray, facet = self._boxes.meeting(points, ends)
        parts, others = self.surface.select(facet), (axis + np.arange(1, dim)) % dim
        counts, grazing = np.zeros(points.shape[1], int), np.zeros(points.shape[1], bool)
        while len(ray):
            corners, slack = parts.net[:, :dim] - points[:, None, ray], parts.bulge + parts.margin
            seen = corners[others]
            if dim == 2:
                sides, reach = np.array([-seen[0, 0], seen[0, 1]]), slack
            else:
                edges = np.roll(seen, -1, axis=1) - seen
                sides, reach = determinant([seen, edges]), slack * np.sqrt(dot(edges, edges))
            left, right, normals = sides > reach, sides < -reach, normal(corners)
            height = dot(corners[:, 0], normals)
            beside = ((seen.min(axis=1) > slack) | (seen.max(axis=1) < -slack)).any(axis=0)
            missed = beside | (left.any(axis=0) & right.any(axis=0)) | (corners[axis].max(axis=0) < -slack)
            clear = (left.all(axis=0) | right.all(axis=0)) & (np.abs(height) > slack * np.sqrt(dot(normals, normals)))
            hit = clear & ~missed & (np.sign(height) == np.sign(normals[axis]))
            np.add.at(counts, ray[hit], np.sign(height[hit]).astype(int))
            doubtful = ~(missed | clear)
            grazing[ray[doubtful & (parts.bulge <= parts.margin)]] = True
            if not len(rest := np.flatnonzero(doubtful & ~grazing[ray])):
                break
            parts = parts.select(rest).halves()
            ray = np.tile(ray[rest], len(parts) // len(rest))
        return np.where(grazing, UNKNOWN, counts)


def star_shaped(surface: BezierSurface) -> bool:
    """Whether each ray from the mean of the corners meets the surface just once: then it bounds one body, once.

    Every point of every facet must face away from that centre, and the angles must add up to one full turn or sphere.
    """
    dim = surface.dim
    net = surface.net - surface.net[:, 0].mean(axis=1)[:, None, None]
    distances = np.sqrt(dot(net, net))
    if not distances.min() > surface.margin:
        return False
    rays = (net[:, :dim] / distances[:dim]).swapaxes(0, 1)
    volumes = determinant(rays)
    if not volumes.min() > _ROUNDING:
        return False
    if dim == 2:
        half_turns = np.arctan2(volumes, dot(*rays)).sum() / 2
    else:
        half_turns = np.arctan2(volumes, 1 + sum(dot(rays[k - 1], rays[k]) for k in range(3))).sum() / 2
    if surface.degree == 1 or half_turns > 1.5 * np.pi:
        return bool(half_turns < 1.5 * np.pi)
    # The normal differs from the chord's by no more than the control vectors differ from its edges.
    edges, (sizes, spans) = net[:, 1:dim] - net[:, :1], np.ones((2, len(surface)))
    for edge, steps in zip(edges.swapaxes(0, 1), differences(dim, surface.degree), strict=True):
        change, length = steps @ net - edge[:, None], np.sqrt(dot(edge, edge))
        sizes = sizes * length
        spans = spans * (length + np.sqrt(dot(change, change).max(axis=0)) + 4 * surface.degree * surface.margin)
    return bool((dot(net, normal(net)).min(axis=0) > distances.max(axis=0) * (spans - sizes)).all())
