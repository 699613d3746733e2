"""The sharp edges of a triangulated surface."""

import numpy as np

from dolfinx_grr.arrays import Array, compact, extent, lengths, unit
from dolfinx_grr.geometry.graph import sums
from dolfinx_grr.matching.surface.graph import component_labels
from dolfinx_grr.matching.surface.triangulation import Triangulation

# Normals turn by more than this across a crease. A cylinder of twelve facets stays round.
_SHARP = np.radians(33)
# No faceting of a smooth surface turns this much.
_CERTAIN = np.radians(65)
# A crease turns this many times as much as the surface beside it.
_CONTRAST = 3.0
# The border of a curved face turns this many times as much as its inside, on average.
_GENTLE = 4.0
# A crease that turns by more than this at a vertex has a corner there.
_KINK = np.radians(50)
# A crease that fades out must run smoothly for this many edges and this share of the size. Bumps of a scan do not.
_RUN, _LENGTH = 6, 0.2
# Faces smaller than this share of the size can be flat by chance.
_SLIVER = 0.01
# Triangles of one plane, written in single precision, still differ in their normals by this much.
COPLANAR = 2e-4


def feature_edges(mesh: Triangulation) -> tuple[Array, Array]:
    """The creases (s, 2) of triangles that agree in orientation, and their corners (c,), as indices of points."""
    points, facets, sides = mesh.points, mesh.facets, mesh.hinges
    normals = mesh.normals.take(sides // 3, axis=0)
    cosine = np.einsum("hi,hi->h", normals[:, 0], normals[:, 1])
    angle = np.arccos(cosine.clip(-1, 1)) * np.minimum(*(mesh.areas > 0)[sides.T // 3])
    turns = np.zeros(facets.size)
    turns[sides] = angle[:, None]
    least = np.minimum.reduce([turns[k::3] for k in range(3)])
    beside = np.maximum(*least[sides.T // 3])
    sharp = (angle > _SHARP) & ((angle > _CONTRAST * beside) | (angle > _CERTAIN))
    segments = mesh.sides[sides[sharp, 0]]
    if len(segments) == 0:
        return segments, np.arange(0)

    # Creases that part the surface into faces are real. Noise cuts out no more than a triangle or two.
    face = component_labels(sides[~sharp] // 3, len(facets))
    counts, bending = np.bincount(face), np.bincount(face, least)
    size = extent(compact(points, facets)[0])
    flat = (bending < 1e-4 * counts) & (np.bincount(face, mesh.areas) > (_SLIVER * size) ** 2)
    within, around = (
        _mean(face[sides[part] // 3].ravel(), angle[part].repeat(2), len(counts)) for part in (~sharp, sharp)
    )
    gentle = _GENTLE * within < around
    plain = flat | ((counts > 3) & gentle)
    left, right = face[sides[sharp] // 3].T
    parting = (left != right) & ((plain[left] & plain[right]) | flat[left] | flat[right] | (counts.max() <= 3))
    # A small network of creases is a wart of a scan, unless it borders on a face as flat as only a drawing's are.
    _, first, network = np.unique(
        component_labels(segments, len(points))[segments[:, 0]], return_index=True, return_inverse=True
    )
    spans = lengths(points[segments[:, 1]] - points[segments[first[network], 0]])
    parting &= np.bincount(network, (spans > _LENGTH / 2 * size) | flat[left] | flat[right])[network] > 0

    ends = segments.ravel()
    order = np.argsort(ends, kind="stable")
    through = (np.diff(ends[order]) == 0) & ~_corners(points, segments)[ends[order[1:]]]
    chain = component_labels(np.column_stack([order[:-1], order[1:]])[through] // 2, len(segments))
    length = np.bincount(chain, lengths(points[segments[:, 1]] - points[segments[:, 0]]))
    long = (np.bincount(chain) >= _RUN) & (length > _LENGTH * size)
    segments = segments[parting | long[chain]]
    return segments, kinks(points, segments)


def slipped_edges(before: Triangulation, after: Triangulation) -> int:
    """How many hinges show that a face has slid round an edge of the target.

    It takes both signs: sharp edges of flat faces are flattened, and smooth faces are creased instead.
    """
    old, new = (lengths(np.diff(it.normals[before.hinges // 3], axis=1)[:, 0]) for it in (before, after))
    flat, sharp = old < COPLANAR, 2 * np.sin(_CERTAIN / 2)
    beside_flat = np.isin(before.hinges // 3, before.hinges[flat] // 3).any(axis=1)
    return int(
        min(
            np.sum((old > sharp) & beside_flat & (new < sharp / 2)),
            np.sum((old < sharp / 2) & (new > old + 0.6 * sharp)),
        )
    )


def _mean(labels: Array, values: Array, count: int) -> Array:
    return np.bincount(labels, values, count) / np.maximum(np.bincount(labels, minlength=count), 1)


def kinks(points: Array, segments: Array) -> Array:
    """The points at which three segments meet, or two at an angle."""
    used, renumbered = np.unique(segments, return_inverse=True)
    return used[_corners(points[used], renumbered.reshape(-1, 2))]


def _corners(points: Array, segments: Array) -> Array:
    """Whether three segments meet at each point, or two at an angle."""
    tangents = unit(points[segments[:, 1]] - points[segments[:, 0]])
    ends = segments.T.ravel()
    degree = np.bincount(ends, minlength=len(points))
    bend = lengths(sums(ends, np.concatenate([tangents, -tangents]), len(points)))
    return (degree > 2) | ((degree == 2) & (bend > 2 * np.sin(_KINK / 2)))
