"""The similarity that carries one boundary onto another, found without correspondences."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.icp import FEW, MANY, Sample, improve, mirror, split
from dolfinx_grr.parallel import for_each

# Misfits within this factor of the least are equally good: between different shapes, less than that is chance.
_TIE = 1.15


@dataclass(frozen=True, eq=False)
class Similarity:
    """The map x ↦ scale · rotation x + shift, with rotation (d, d) and shift (d,). Call it on points (n, d)."""

    scale: float
    rotation: Array
    shift: Array

    def __call__(self, points: ArrayLike) -> Array:
        return self.scale * np.asarray(points) @ self.rotation.T + self.shift

    @classmethod
    def identity(cls, dim: int) -> "Similarity":
        """The map that moves nothing."""
        return cls(1.0, np.eye(dim), np.zeros(dim))

    @property
    def degrees(self) -> float:
        """The angle of the rotation, from 0 to 180."""
        half_chord = np.linalg.norm(self.rotation - np.eye(len(self.shift))) / np.sqrt(8)
        return float(np.degrees(2 * np.arcsin(min(half_chord, 1))))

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
    search = Alignment(source, target, landmarks)
    return search.similarity(search.best())


class Alignment:
    """The search behind `align`, with the same arguments. Its poses are those of `icp`.

    Attributes:
        a: The source's sample.
        b: The target's.
        marks: The landmarks (2, k, d) in their coordinates.
        resolution: No smaller difference in misfit means anything.
    """

    def __init__(self, source: ArrayLike, target: ArrayLike, landmarks: tuple[ArrayLike, ArrayLike] | None) -> None:
        x, y = as_points(source, "the source"), as_points(target, "the target")
        if x.shape[1] != y.shape[1]:
            raise InputError(f"the source is {x.shape[1]}D, but the target is {y.shape[1]}D")
        self.dim, (self.a, self.b) = x.shape[1], for_each(Sample, (x, y), ("the source", "the target"))
        self.resolution = (self.a.roughness + self.b.roughness) / 2
        self.marks = np.empty((2, 0, self.dim))
        if landmarks is not None:
            here, there = _pairs(landmarks[0], landmarks[1], "the landmarks", self.dim)
            self.marks = np.stack([(here - self.a.centre) / self.a.radius, (there - self.b.centre) / self.b.radius])

    def mirrored(self) -> "Alignment":
        """The search for the source's mirror image."""
        other = copy.copy(self)
        other.a, other.marks = self.a.mirrored(), np.stack([self.marks[0] * mirror(self.dim), self.marks[1]])
        vars(other).pop("candidates", None)
        return other

    @cached_property
    def candidates(self) -> tuple[Array, Array]:
        """A few locally best poses and their misfits. The first is not turned."""
        rotations = self.starts()
        poses = np.concatenate([rotations, np.zeros((len(rotations), self.dim, 1))], axis=2)
        poses, misfits = improve(poses, np.arange(len(poses)) > 0, self.a, self.b, self.marks, FEW[self.dim], steps=6)
        poses = poses[_shortlist(poses, misfits)]
        return self.refine(poses, np.arange(len(poses)) > 0)

    def refine(self, poses: Array, turning: Array, covering: bool = True, scaling: bool = True) -> tuple[Array, Array]:
        """Poses improved on many points, and their misfits."""
        count, steps = MANY[self.dim], 8 if self.dim == 3 and covering else 20
        return improve(poses, turning, self.a, self.b, self.marks, count, steps, covering=covering, scaling=scaling)

    def best(self, allowed: Array | None = None) -> Array:
        """The least turned of the `allowed` candidates that fit about equally well."""
        poses, misfits = self.candidates
        misfits = misfits if allowed is None else np.where(allowed, misfits, np.inf)
        good = _TIE * misfits.min() + self.resolution
        best = int(np.argmax(np.where(misfits <= good, _closeness(poses), -np.inf)))
        if best > 0:
            # Between poses a small turn apart the choice is no matter of symmetry: the better fit is the right one.
            near = alike(poses, poses[best])
            close = near & (misfits <= misfits[near].min() + self.resolution)
            best = int(np.argmax(np.where(close, _closeness(poses), -np.inf)))
        pose = poses[best]
        if self.dim == 3 and best > 0:
            # A body of revolution fits at any twist about its axis, so see whether the twist can go.
            scale, rotation = split(pose)
            axes = [*self.a.axes.T, *unit(self.marks[0, :1])]
            poses = np.array([np.column_stack([scale * _swing(axis, rotation @ axis), pose[:, 3]]) for axis in axes])
            poses, misfits = improve(poses, np.zeros(len(poses), bool), self.a, self.b, self.marks, MANY[3], steps=2)
            pose = max([pose, *poses[misfits <= good]], key=_closeness)
        return pose

    def similarity(self, pose: Array) -> Similarity:
        """A pose in the caller's coordinates."""
        (scale, rotation), a, b = split(pose), self.a, self.b
        factor = float(scale * b.radius / a.radius)
        rotation = rotation if (rotation - np.diag(np.diag(rotation))).any() else rotation.round()
        return Similarity(factor, rotation, b.centre + b.radius * pose[:, -1] - factor * rotation @ a.centre)

    def pose(self, similarity: Similarity) -> Array:
        """The inverse of the method `similarity`."""
        linear = similarity.scale * similarity.rotation * self.a.radius
        return np.column_stack([linear, similarity(self.a.centre) - self.b.centre]) / self.b.radius

    def starts(self) -> Array:
        """Rotations (p, d, d) to start from. The first two are none."""
        return _starts(self.a, self.b, self.marks)


def _starts(a: Sample, b: Sample, marks: Array) -> Array:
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
    rotations = split(poses)[1]
    distinct: list[int] = []
    for i in 1 + np.argsort(misfits[1:].round(9), kind="stable"):
        if misfits[i] > 2 * misfits[1:].min() + 0.01:
            break
        if all(np.linalg.norm(rotations[i] - rotations[j]) > 0.2 for j in distinct):
            distinct.append(i)
    rest = [i for i in distinct[4:] if misfits[i] < 1.4 * misfits.min() + 0.01]
    return [0, *distinct[:4], *sorted(rest, key=lambda i: -np.trace(rotations[i]))[:2]]


def _closeness(poses: Array) -> Array:
    """The trace of the rotation, which falls as its angle grows."""
    return np.trace(split(poses)[1], axis1=-2, axis2=-1)


def alike(poses: Array, pose: Array) -> Array:
    """Whether each of the poses is turned by less than 30° against the one."""
    return np.einsum("pij,ij->p", split(poses)[1], split(pose)[1]) > len(pose) - 2 + 2 * np.cos(np.pi / 6)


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
