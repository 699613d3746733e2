"""Whether the target is turned, scaled or mirrored against the mesh, and what the user should know about that."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.matching.align import Alignment, Similarity, alike
from dolfinx_grr.matching.icp import FEW, affine_misfit, improve, split
from dolfinx_grr.parallel import for_each

# Misfits are mean distances in units of the shape's radius.
# One pose fits much better than another if its misfit is smaller by this factor, and about as well within that one.
_MUCH_BETTER, _AS_WELL = 1.5, 1.15
# A design variant is stretched by up to this factor along any axis, and its moved holes and ribs leave that misfit.
_VARIANT_STRETCH, _VARIANT_MISFIT = 1.35, 0.05
# By dimension, a flat face holds at least this share of a boundary, with normals that differ by less than that angle.
_FLAT_SHARE, _FLAT = {2: 0.04, 3: 0.004}, 3e-4
# The target's face is parallel to it within this angle, which leaves room for the noise of a scan.
_PARALLEL = 0.04
# A target that lacks a piece fits this many times better once the mesh need not be covered.
_LACKING = 2.0


@dataclass(frozen=True, eq=False)
class Pose:
    """The `similarity` that carries the mesh roughly onto the target.

    Attributes:
        notes: Doubts about it.
        drawn: Whether flat faces show that both were drawn in one frame, so that no piece should be turned either.
        lacking: Whether the target seems to show only some of the mesh.
    """

    similarity: Similarity
    notes: tuple[str, ...] = ()
    drawn: bool = False
    lacking: bool = False


def find_pose(
    here: Array, there: Array, flats: Array, landmarks: tuple[Array, Array], mode: str, partial: bool
) -> Pose:
    """The pose between even points on the mesh and on the target.

    `flats` are their `shared_normals`, and `mode` is one of `POSES`.
    """
    if mode == "none":
        return Pose(Similarity.identity(here.shape[1]), drawn=True, lacking=partial)
    search = Alignment(here, there, landmarks if len(landmarks[0]) else None)
    if partial:
        return _pose_of_a_part(search, mode)
    allowed, drawn = _in_frame(search, flats) if mode == "auto" else (None, False)
    best = search.best(allowed)
    pose = search.similarity(best)
    if mode == "rigid":
        pose = Similarity(1.0, pose.rotation, pose(search.a.centre) - pose.rotation @ search.a.centre)
    return Pose(pose, _doubts(search, best), drawn)


def allowing_gaps(pose: Pose, here: Array, there: Array, mode: str) -> Pose:
    """The pose again, for a target that may lack a piece. Asking it to cover the whole mesh would shrink the mesh."""
    search, dim = Alignment(here, there, None), here.shape[1]
    starts = np.array([search.pose(start) for start in (Similarity.identity(dim), pose.similarity)])
    before = improve(starts, np.ones(2, bool), search.a, search.b, search.marks, FEW[dim], 0, covering=False)[1][1]
    poses, misfits = search.refine(starts, np.ones(2, bool), covering=False, scaling=mode != "rigid")
    best = int(misfits[0] > _AS_WELL * misfits[1] + search.resolution)
    if _LACKING * (misfits[best] + search.resolution) > before:
        return pose
    return replace(pose, similarity=search.similarity(poses[best]), notes=(), lacking=True)


def _pose_of_a_part(search: Alignment, mode: str) -> Pose:
    """The target is tried where it lies, and then in all turns at several places on the mesh."""
    a, dim, scaling = search.a, search.dim, mode == "similarity"
    given, turns = search.pose(Similarity.identity(dim)), search.starts()[1:] * a.radius / search.b.radius
    places = np.outer(np.linspace(-1, 1, 5) * max(1 - search.b.radius / a.radius, 0.2) * 1.5, a.axes[:, -1])
    poses = np.array([np.column_stack([turn, -turn @ place]) for turn in turns for place in places])
    poses, misfits = improve(
        poses, np.ones(len(poses), bool), a, search.b, search.marks, FEW[dim], 8, covering=False, scaling=False
    )
    poses = np.array([given, *poses[np.argsort(misfits.round(9), kind="stable")[:8]]])
    poses, misfits = search.refine(poses, np.ones(len(poses), bool), covering=False, scaling=scaling)
    kept = misfits[0] <= (_MUCH_BETTER if mode == "auto" else 1) * misfits.min() + search.resolution
    best = 0 if kept else int(misfits.argmin())
    # Along a shaft, one-way steps creep.
    pose = search.similarity(search.refine(poses[[best]], np.ones(1, bool), covering=False, scaling=scaling)[0][0])
    return Pose(pose if scaling else replace(pose, scale=1.0), _rival(search, poses, misfits, poses[best]), False, True)


def _in_frame(search: Alignment, shared: Array) -> tuple[Array | None, bool]:
    """The candidates that keep the given frame, unless a turn fits much better; and whether flat faces vouch for it."""
    poses, misfits = search.candidates
    enough = _MUCH_BETTER * misfits.min() + search.resolution
    if len(shared):
        # A bracket whose legs have swapped lengths fits best turned over, and is still the same bracket.
        upright = lengths(shared @ split(poses)[1].mT - shared).max(axis=1) < _PARALLEL
        if min(misfits[upright].min(), _stretched_misfit(search, shared)) <= enough + _VARIANT_MISFIT:
            return upright, bool(np.linalg.matrix_rank(shared, tol=0.1) >= search.dim - 1)
    near = alike(poses, poses[0])
    return (near if misfits[near].min() <= enough else None), False


def shared_normals(mine: Array, theirs: Array) -> Array:
    """The normals (k, d) that flat faces of both boundaries have, from the normals at even points of each."""
    from scipy.spatial import KDTree

    def shares(others: Array, angle: float) -> Array:
        others = others[:: 1 + len(others) // 2000]
        return KDTree(np.vstack([others, -others])).query_ball_point(normals, angle, return_length=True) / len(others)

    normals = mine[:: 1 + len(mine) // 1000]
    normals = normals[shares(mine, _FLAT) > _FLAT_SHARE[mine.shape[1]]]
    return normals[shares(theirs, _PARALLEL) > shares(mine, _PARALLEL) / 3]


def _stretched_misfit(search: Alignment, flats: Array) -> float:
    """The misfit without a turn, after as much stretch across the flat faces as a design variant may have."""
    points = search.a.points
    spanned = stretched_along(flats, points, search.b.points)
    linear = np.linalg.lstsq(points - points.mean(axis=0), spanned - spanned.mean(axis=0))[0]
    values, axes = np.linalg.eigh((linear + linear.T) / 2)
    middle = np.sqrt(values[0] * values[-1])
    stretch = axes * np.clip(values, middle / _VARIANT_STRETCH, middle * _VARIANT_STRETCH) @ axes.T
    marks = (search.marks[0] @ stretch, search.marks[1]) if search.marks.size else None
    again = Alignment(search.a.points @ stretch, search.b.points, marks)
    return float(again.refine(np.eye(search.dim, search.dim + 1)[None], np.zeros(1, bool))[1][0])


def stretched_along(flats: Array, nodes: Array, there: Array) -> Array:
    """The nodes, stretched along each perpendicular one of the normals `flats` to span what the points `there` do."""
    while len(flats):
        mine, theirs = nodes @ flats[0], there @ flats[0]
        nodes = nodes + np.outer(
            np.interp(mine, [mine.min(), mine.max()], [theirs.min(), theirs.max()]) - mine, flats[0]
        )
        flats = flats[np.abs(flats @ flats[0]) < _PARALLEL]
    return nodes


def stretch_between(here: Array, there: Array) -> Array:
    """The symmetric matrix that gives even points `here` the second moments of those `there`, if neither is flat."""

    def power(matrix: Array, exponent: float) -> Array:
        values, axes = np.linalg.eigh(matrix)
        return axes * values**exponent @ axes.T

    mine, theirs = (c + 1e-3 * np.trace(c) * np.eye(len(c)) for c in (np.cov(here.T), np.cov(there.T)))
    return power(mine, -0.5) @ power(power(mine, 0.5) @ theirs @ power(mine, 0.5), 0.5) @ power(mine, -0.5)


def _doubts(search: Alignment, best: Array) -> tuple[str, ...]:
    """Notes on a second pose and on the mirror image. Each may stretch, or that would hide what tells them apart."""

    def stretched(search: Alignment, poses: Array) -> Array:
        return np.array(for_each(lambda pose: affine_misfit(pose, search.a, search.b, search.marks), list(poses)))

    poses, misfits = search.candidates
    poses = np.array([best, *poses[~alike(poses, best) & (misfits < 2 * misfits.min() + search.resolution)][:3]])
    misfits = stretched(search, poses)
    notes = _rival(search, poses, misfits, best)
    if misfits.min() > _MUCH_BETTER * search.resolution:
        mirror = search.mirrored()
        theirs = stretched(mirror, mirror.candidates[0][np.argsort(mirror.candidates[1])[:2]]).min()
        if _MUCH_BETTER * theirs + search.resolution < misfits.min():
            notes += ("the mirror image of the mesh fits clearly better: is the target from the other side?",)
    return notes


def _rival(search: Alignment, poses: Array, misfits: Array, best: Array) -> tuple[str, ...]:
    """A note if a pose that is turned well away from the `best` fits about as well."""
    others = ~alike(poses, best)
    if not others.any() or misfits[others].min() > _AS_WELL * misfits[~others].min() + search.resolution:
        return ()
    degrees = search.similarity(poses[others][misfits[others].argmin()]).degrees
    return (f"a second pose, turned by {degrees:.0f} degrees, fits at least about as well: landmarks would decide",)
