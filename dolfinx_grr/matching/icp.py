"""Iterative closest points between two evenly sampled boundaries, for many poses at once.

A pose is a matrix (d, d + 1): the scaled rotation, then the shift. It acts between the samples' own coordinates.
"""

import copy

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.neighbours import Neighbours, strays
from dolfinx_grr.matching.thinning import scatter, thin
from dolfinx_grr.parallel import by_rows

# By dimension: points that stand for a boundary, points that try each start, and points that refine the best ones.
_DENSE, FEW, MANY = {2: 300, 3: 2000}, {2: 40, 3: 80}, {2: 150, 3: 400}
# Larger clouds are cut to this many points before anything else, which leaves the thinly sampled parts enough.
_LARGEST = {2: 4000, 3: 8000}
# The weight of the landmarks' mean distance beside the boundary's: enough to decide, too little to tilt the fit.
_LANDMARKS = 0.25


class Sample:
    """A boundary without its strays, evenly sampled, centred and of radius one, with a tangent disc at each point."""

    def __init__(self, points: Array, name: str) -> None:
        dim = points.shape[1]
        if len(points) == 0 or not np.ptp(points, axis=0).any():
            raise InputError(f"{name} cannot be aligned: it needs at least two different points")
        points = points[scatter(points, _LARGEST[dim])]
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        points = points[~strays(points)]
        points = points[thin(points, _DENSE[dim])]
        self.subsets = {count: thin(points, count) for count in (FEW[dim], MANY[dim])}
        even = points[self.subsets[MANY[dim]]]
        self.centre, self.radius = even.mean(axis=0), np.sqrt(even.var(axis=0).sum())
        self.points = (points - self.centre) / self.radius
        self.axes = np.linalg.eigh(np.cov(even.T))[1]
        self.axes[:, 0] *= np.sign(np.linalg.det(self.axes))
        near = Neighbours.of(self.points, 3 if dim == 2 else 8)
        self.tree, self.normals, self.reach = near.tree, near.axes()[1][:, :, 0], near.radius / 2
        # What the discs miss of their own boundary: no smaller difference in misfit means anything.
        beside = self.points[near.index[:, 1]] - self.points
        self.roughness = float(np.abs(np.einsum("ni,ni->n", beside, self.normals)).mean()) / 2

    def mirrored(self) -> "Sample":
        """Its mirror image across the first axis."""
        other, flip = copy.copy(self), mirror(len(self.centre))
        other.centre, other.points, other.normals = self.centre * flip, self.points * flip, self.normals * flip
        other.axes, other.tree = flip[:, None] * self.axes * flip, PointTree(other.points)
        return other

    def distance(self, queries: Array) -> tuple[Array, Array]:
        """The distance (...) from the discs to the queries (..., d), and the direction (..., d) in which it grows."""
        nearest = self.tree.query(queries)[1]
        offset, normal = queries - self.points.take(nearest, axis=0), self.normals.take(nearest, axis=0)
        tangential = offset - np.einsum("...i,...i->...", offset, normal)[..., None] * normal
        inside = np.minimum(self.reach[nearest] / np.maximum(lengths(tangential), 1e-30), 1)
        offset -= inside[..., None] * tangential
        distance = lengths(offset)
        return distance, np.where(distance[..., None] > 1e-12, unit(offset), normal)


def mirror(dim: int) -> Array:
    """The signs that mirror a point across the first axis."""
    return np.r_[-1, np.ones(dim - 1)]


def improve(
    poses: Array,
    turning: Array,
    a: Sample,
    b: Sample,
    marks: Array,
    count: int,
    steps: int,
    *,
    covering: bool = True,
    scaling: bool = True,
) -> tuple[Array, Array]:
    """Robust two-way closest-point steps on all poses (p, d, d + 1) at once. Returns them and their misfits (p,).

    Args:
        poses: Where to start.
        turning: Which of them may turn, as bool (p,).
        a: The boundary that moves.
        b: The boundary to reach.
        marks: Known pairs (2, k, d), in the coordinates of the two.
        count: `FEW` or `MANY` of this dimension.
        steps: How many to take.
        covering: Whether `b` shows all of `a`. If not, only the distances from `b` count.
        scaling: Whether the scale may change.
    """
    x, y = a.points[a.subsets[count][: None if covering else 0]], b.points[b.subsets[count]]

    def some(poses: Array, turning: Array) -> tuple[Array, Array]:
        return _iterate(poses, turning, scaling, (a, x), (b, y), marks, steps)

    poses, misfits = by_rows(some, poses, turning, fewest=2)
    return poses, misfits


def _iterate(
    poses: Array,
    turning: Array,
    scaling: bool,
    source: tuple[Sample, Array],
    target: tuple[Sample, Array],
    marks: Array,
    steps: int,
) -> tuple[Array, Array]:
    """`improve`, with the points of each sample that look for partners."""
    (a, x), (b, y), (known, dim) = source, target, marks.shape[1:]
    for step in range(steps + 1):
        scale, rotation = split(poses)
        linear, shift = poses[:, :, :dim].mT, poses[:, None, :, dim]
        moved, marked = x @ linear + shift, marks[0] @ linear + shift
        forth, away = b.distance(moved)
        back, toward = a.distance((y - shift) @ rotation / scale[:, None, None])
        distance = np.concatenate([forth, back * scale[:, None]], axis=1)
        if step == steps:
            break
        places = np.concatenate([moved, np.broadcast_to(y, (len(poses), *y.shape))], axis=1)
        directions = np.concatenate([away, -toward @ rotation.mT], axis=1)
        typical = 2 * distance.mean(axis=1, keepdims=True) + 1e-9
        weights = 1 / (1 + (distance / typical) ** 2) / distance.shape[1]
        if known:
            miss = marked - marks[1]
            pull = _LANDMARKS / known / (1 + lengths(miss) / typical)
            places = np.concatenate([places, marked.repeat(dim, axis=1)], axis=1)
            directions = np.concatenate([directions, np.tile(np.eye(dim), (len(poses), known, 1))], axis=1)
            distance = np.concatenate([distance, miss.reshape(len(poses), -1)], axis=1)
            weights = np.concatenate([weights, pull.repeat(dim, axis=1)], axis=1)
        poses = _step(poses, turning, scaling, places, directions, distance, weights)
    misfits = distance.mean(axis=1)
    return poses, misfits + _LANDMARKS * lengths(marked - marks[1]).mean(axis=1) if known else misfits


def _step(
    poses: Array, turning: Array, scaling: bool, places: Array, directions: Array, distance: Array, weights: Array
) -> Array:
    """One Gauss-Newton step in shift, logarithm of scale and rotation, on distances measured along directions."""
    from scipy.spatial.transform import Rotation

    dim = places.shape[2]
    planes = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]
    spin = [
        turning[:, None] * (places[..., i] * directions[..., j] - places[..., j] * directions[..., i])
        for i, j in planes
    ]
    jacobian = np.dstack([directions, scaling * np.einsum("pni,pni->pn", places, directions), *spin])
    weighted = jacobian.mT * weights[:, None]
    # Damped in step with the misfit, so that a motion which the shape hardly resists is not taken.
    damping = 1e-4 + 0.05 * (weights * np.abs(distance)).sum(axis=1)
    system = weighted @ jacobian + damping[:, None, None] * np.eye(jacobian.shape[2])
    change = -np.linalg.solve(system, weighted @ distance[..., None])[..., 0]
    vectors = np.zeros((len(poses), 3))
    vectors[:, -len(planes) :] = change[:, dim + 1 :]
    poses = np.exp(change[:, dim, None, None]) * Rotation.from_rotvec(vectors).as_matrix()[:, :dim, :dim] @ poses
    poses[:, :, dim] += change[:, :dim]
    return poses


def split(poses: Array) -> tuple[Array, Array]:
    """The scales and rotations of poses (..., d, d + 1)."""
    scale = lengths(poses[..., 0, :-1])
    return scale, poses[..., :-1] / scale[..., None, None]


def affine_misfit(pose: Array, a: Sample, b: Sample, marks: Array) -> float:
    """The mean distance that is left when a pose may also stretch and shear, as one patient does against another."""
    dim = len(pose)
    x, y = (sample.points[sample.subsets[MANY[dim]]] for sample in (a, b))
    for _ in range(8):
        inverse = np.linalg.pinv(pose[:, :dim])
        forth, away = b.distance(x @ pose[:, :dim].T + pose[:, dim])
        back, toward = a.distance(pulled := (y - pose[:, dim]) @ inverse.T)
        sources = np.column_stack([np.vstack([x, pulled - back[:, None] * toward]), np.ones(len(x) + len(y))])
        directions = np.vstack([away, -unit(toward @ inverse)])
        distance = np.concatenate([forth, back / np.maximum(lengths(toward @ inverse), 1e-9)])
        jacobian = (directions[:, :, None] * sources[:, None]).reshape(len(sources), -1)
        weighted = jacobian.T / (1 + (distance / (2 * distance.mean() + 1e-9)) ** 2) / len(distance)
        system = weighted @ jacobian + (1e-4 + 0.2 * distance.mean()) * np.eye(pose.size)
        pose = pose - np.linalg.solve(system, weighted @ distance).reshape(pose.shape)
    marked = lengths(marks[0] @ pose[:, :dim].T + pose[:, dim] - marks[1])
    return float(distance.mean() + _LANDMARKS * marked.sum() / max(len(marked), 1))
