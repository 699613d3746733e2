"""The similarity that carries one boundary onto another, found without correspondences."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.neighbours import Neighbours, strays
from dolfinx_grr.matching.thinning import scatter, thin

# By dimension: points that stand for a boundary, points that try each start, and points that refine the best ones.
_DENSE, _FEW, _MANY = {2: 300, 3: 2000}, {2: 40, 3: 80}, {2: 150, 3: 400}
# Larger clouds are cut to this many points before anything else, which leaves the thinly sampled parts enough.
_LARGEST = {2: 4000, 3: 8000}
# Misfits within this factor of the least are equally good: between different shapes, less than that is chance.
_TIE = 1.15
# The weight of the landmarks' mean distance beside the boundary's: enough to decide, too little to tilt the fit.
_LANDMARKS = 0.25


@dataclass(frozen=True, eq=False)
class Similarity:
    """The map x ↦ scale · rotation x + shift, with rotation (d, d) and shift (d,). Call it on points (n, d)."""

    scale: float
    rotation: Array
    shift: Array

    def __call__(self, points: ArrayLike) -> Array:
        return self.scale * np.asarray(points) @ self.rotation.T + self.shift

    def inverse(self) -> "Similarity":
        """The map back."""
        return Similarity(1 / self.scale, self.rotation.T, -self.shift @ self.rotation / self.scale)


def fit_similarity(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> Similarity:
    """The similarity without reflection that best carries row i of x to row i of y, both (n, d) (Umeyama 1991).

    Where the pairs leave the rotation open (one pair, or a line in 3D), it is the smallest that fits.
    """
    x, y = _pairs(x, y, "the pairs")
    share = np.ones(len(x)) if weights is None else np.asarray(weights, dtype=float)
    if share.shape != (len(x),) or not (share.min() >= 0 and 0 < share.sum() < np.inf):
        raise InputError(f"weights must be {len(x)} finite numbers, none negative and not all zero")
    share = share / share.sum()
    x_mean, y_mean = x[0] + share @ (x - x[0]), y[0] + share @ (y - y[0])
    covariance = (y - y_mean).T * share @ (x - x_mean)
    left, values, right = np.linalg.svd(covariance)
    if values[0] == 0:
        return Similarity(1.0, np.eye(x.shape[1]), y_mean - x_mean)
    if values[1] < 1e-10 * values[0]:
        rotation = _swing(right[0], left[:, 0])
    else:
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        rotation = left @ right
    scale = float(np.vdot(rotation, covariance) / (share @ lengths(x - x_mean) ** 2))
    return Similarity(scale, rotation, y_mean - scale * rotation @ x_mean)


def align(source: ArrayLike, target: ArrayLike, *, landmarks: tuple[ArrayLike, ArrayLike] | None = None) -> Similarity:
    """The similarity without reflection that carries the boundary points `source` (n, d) onto `target` (q, d).

    Of rotations that fit about equally well the smallest wins, and none at all if that is one of them.

    Args:
        source: Points on a boundary, in any order.
        target: Points on another. They may be uneven, hold some outliers and miss a part.
        landmarks: Known pairs, two arrays (k, d) with k ≥ 1, on the source and on the target.
    """
    x, y = as_points(source, "the source"), as_points(target, "the target")
    if x.shape[1] != y.shape[1]:
        raise InputError(f"the source is {x.shape[1]}D, but the target is {y.shape[1]}D")
    dim = x.shape[1]
    a, b = _Cloud(x, "the source"), _Cloud(y, "the target")
    marks = np.empty((2, 0, dim))
    if landmarks is not None:
        here, there = _pairs(landmarks[0], landmarks[1], "the landmarks", dim)
        marks = np.stack([(here - a.centre) / a.radius, (there - b.centre) / b.radius])

    # A pose is a matrix (d, d + 1): the scaled rotation, then the shift. Pose 0 never turns.
    rotations = _starts(a, b, marks)
    poses = np.concatenate([rotations, np.zeros((len(rotations), dim, 1))], axis=2)
    poses, misfits = _improve(poses, np.arange(len(poses)) > 0, a, b, marks, _FEW[dim], steps=6)
    poses = poses[_shortlist(poses, misfits)]
    poses, misfits = _improve(poses, np.arange(len(poses)) > 0, a, b, marks, _MANY[dim], steps=20 if dim == 2 else 8)
    good = _TIE * misfits.min() + (a.roughness + b.roughness) / 2
    best = int(np.argmax(np.where(misfits <= good, _closeness(poses), -np.inf)))
    if best > 0:
        # Between poses a small turn apart the choice is no matter of symmetry: the better fit is the right one.
        alike = _alike(poses, poses[best])
        close = alike & (misfits <= misfits[alike].min() + (a.roughness + b.roughness) / 2)
        best = int(np.argmax(np.where(close, _closeness(poses), -np.inf)))
    pose = poses[best]
    if dim == 3 and best > 0:
        # A body of revolution fits at any twist about its axis, so see whether the twist can go.
        scale, rotation = _split(pose)
        axes = [*a.axes.T, *unit(marks[0, :1])]
        poses = np.array([np.column_stack([scale * _swing(axis, rotation @ axis), pose[:, 3]]) for axis in axes])
        poses, misfits = _improve(poses, np.zeros(len(poses), dtype=bool), a, b, marks, _MANY[dim], steps=2)
        pose = max([pose, *poses[misfits <= good]], key=_closeness)
    scale, rotation = _split(pose)
    factor = float(scale * b.radius / a.radius)
    rotation = rotation if best > 0 else np.eye(dim)
    return Similarity(factor, rotation, b.centre + b.radius * pose[:, dim] - factor * rotation @ a.centre)


class _Cloud:
    """A boundary without its strays, evenly sampled, centred and of radius one, with a tangent disc at each point."""

    def __init__(self, points: Array, name: str) -> None:
        dim = points.shape[1]
        if len(points) == 0 or not np.ptp(points, axis=0).any():
            raise InputError(f"{name} cannot be aligned: it needs at least two different points")
        points = points[scatter(points, _LARGEST[dim])]
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        points = points[~strays(points)]
        points = points[thin(points, _DENSE[dim])]
        self.samples = {count: thin(points, count) for count in (_FEW[dim], _MANY[dim])}
        even = points[self.samples[_MANY[dim]]]
        self.centre, self.radius = even.mean(axis=0), np.sqrt(even.var(axis=0).sum())
        self.points = (points - self.centre) / self.radius
        self.axes = np.linalg.eigh(np.cov(even.T))[1]
        self.axes[:, 0] *= np.sign(np.linalg.det(self.axes))
        near = Neighbours.of(self.points, 3 if dim == 2 else 8)
        self.tree, self.normals, self.reach = near.tree, near.axes()[1][:, :, 0], near.radius / 2
        # What the discs miss of their own boundary: no smaller difference in misfit means anything.
        beside = self.points[near.index[:, 1]] - self.points
        self.roughness = float(np.abs(np.einsum("ni,ni->n", beside, self.normals)).mean()) / 2

    def distance(self, queries: Array) -> tuple[Array, Array]:
        """The distance (...) from the discs to the queries (..., d), and the direction (..., d) in which it grows."""
        nearest = self.tree.query(queries, eps=0.2)[1]
        offset, normal = queries - self.points[nearest], self.normals[nearest]
        tangential = offset - np.einsum("...i,...i->...", offset, normal)[..., None] * normal
        inside = np.minimum(self.reach[nearest] / np.maximum(lengths(tangential), 1e-30), 1)
        offset -= inside[..., None] * tangential
        distance = lengths(offset)
        return distance, np.where(distance[..., None] > 1e-12, unit(offset), normal)


def _improve(
    poses: Array, turning: Array, a: _Cloud, b: _Cloud, marks: Array, count: int, steps: int
) -> tuple[Array, Array]:
    """Robust two-way closest-point steps on all poses (p, d, d + 1) at once. Returns them and their misfits (p,)."""
    dim, known = marks.shape[2], marks.shape[1]
    x, y = a.points[a.samples[count]], b.points[b.samples[count]]
    for step in range(steps + 1):
        scale, rotation = _split(poses)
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
        poses = _step(poses, turning, places, directions, distance, weights)
    misfits = distance.mean(axis=1)
    return poses, misfits + _LANDMARKS * lengths(marked - marks[1]).mean(axis=1) if known else misfits


def _step(poses: Array, turning: Array, places: Array, directions: Array, distance: Array, weights: Array) -> Array:
    """One Gauss-Newton step in shift, logarithm of scale and rotation, on distances measured along directions."""
    from scipy.spatial.transform import Rotation

    dim = places.shape[2]
    planes = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]
    spin = [
        turning[:, None] * (places[..., i] * directions[..., j] - places[..., j] * directions[..., i])
        for i, j in planes
    ]
    jacobian = np.dstack([directions, np.einsum("pni,pni->pn", places, directions), *spin])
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


def _starts(a: _Cloud, b: _Cloud, marks: Array) -> Array:
    """Rotations (p, d, d) to start from. The first two are none."""
    from scipy.spatial.transform import Rotation

    dim = marks.shape[2]
    if dim == 2:
        # Every 10°: an outline with fingers has a false fit one finger away.
        turns = Rotation.from_rotvec(np.outer(np.arange(36) * np.pi / 18, [0, 0, 1])).as_matrix()[:, :2, :2]
    else:
        # Principal axes in any order; and, as a long or a flat body defines only one axis well, twists about that one.
        cube = Rotation.create_group("O").as_matrix()
        twists = Rotation.from_rotvec(np.pi / 4 * np.eye(3)[[0, 2]]).as_matrix()
        turns = np.concatenate(
            [cube, *(t @ cube[np.abs(cube[:, i, i]) > 0.5] for t, i in zip(twists, (0, 2), strict=True))]
        )
    starts = [np.eye(dim), np.eye(dim), *(b.axes @ turns @ a.axes.T)]
    if marks.shape[1]:
        centred = np.concatenate([marks, np.zeros((2, 1, dim))], axis=1)
        starts.append(fit_similarity(*centred).rotation)
    return np.array(starts)


def _shortlist(poses: Array, misfits: Array) -> list[int]:
    """Pose 0, then the best few that differ from each other, then the least turned of those that may yet tie."""
    rotations = _split(poses)[1]
    distinct: list[int] = []
    for i in 1 + np.argsort(misfits[1:].round(9), kind="stable"):
        if misfits[i] > 2 * misfits[1:].min() + 0.01:
            break
        if all(np.linalg.norm(rotations[i] - rotations[j]) > 0.2 for j in distinct):
            distinct.append(i)
    rest = [i for i in distinct[4:] if misfits[i] < 1.4 * misfits.min() + 0.01]
    return [0, *distinct[:4], *sorted(rest, key=lambda i: -np.trace(rotations[i]))[:2]]


def _split(poses: Array) -> tuple[Array, Array]:
    """The scales and rotations of poses (..., d, d + 1)."""
    scale = lengths(poses[..., 0, :-1])
    return scale, poses[..., :-1] / scale[..., None, None]


def _closeness(poses: Array) -> Array:
    """The trace of the rotation, which falls as its angle grows."""
    return np.trace(_split(poses)[1], axis1=-2, axis2=-1)


def _alike(poses: Array, pose: Array) -> Array:
    """Whether each of the poses is turned by less than 30° against the one."""
    return np.einsum("pij,ij->p", _split(poses)[1], _split(pose)[1]) > len(pose) - 2 + 2 * np.cos(np.pi / 6)


def _swing(start: Array, end: Array) -> Array:
    """The smallest rotation that carries one unit vector to another, as two reflections."""
    middle = start + end
    if lengths(middle) < 1e-8:
        middle = np.linalg.svd(start[None])[2][1]
    middle, identity = unit(middle), np.eye(len(start))
    return (identity - 2 * np.outer(middle, middle)) @ (identity - 2 * np.outer(start, start))


def _pairs(x: ArrayLike, y: ArrayLike, name: str, dim: int | None = None) -> tuple[Array, Array]:
    x, y = as_points(x, name, dim), as_points(y, name, dim)
    if x.shape != y.shape or len(x) == 0:
        raise InputError(f"{name} must be two arrays of one shape with at least one row, not {x.shape} and {y.shape}")
    return x, y
