"""The pieces of a target that comes with segments."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.spatial import KDTree

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.matching.planar.tracing.polygon import roll

# A scan may lack this part of a loop's length. A half circle lacks 0.39, and is an open curve.
WIDEST_GAP = 0.3
# Points closer than this part of the size are one point.
SAME_POINT = 1e-9


@dataclass(frozen=True, eq=False)
class Piece:
    """One outline of the target, in order.

    Attributes:
        chain: Distinct points in order, shape (n, 2).
        closed: Whether the last one joins the first.
        gaps: Shape (n,), the steps to the next point that no segment covers. None for a piece of a cloud.
        band: The points of a cloud so noisy that `chain` holds only their local means, else None.
        littered: Whether the cloud has outliers far from every outline, and so must have some near this one.
    """

    chain: Array
    closed: bool
    gaps: Array | None = None
    band: Array | None = None
    littered: bool = False


def mismatch(found: tuple[int, int], wanted: tuple[int, int]) -> InputError:
    """The error for a target with other numbers of (closed, open) outlines than the mesh."""

    def words(closed: int, open: int) -> str:
        loops = f"{closed} closed outline{'s' * (closed != 1)}"
        return loops + (f" and {open} open curve{'s' * (open != 1)}" if found[1] or wanted[1] else "")

    cause = "an open curve cannot stand for a closed one" if sum(found) == sum(wanted) else "a map keeps every hole"
    return InputError(f"the target has {words(*found)}, but the moving boundary has {words(*wanted)}: {cause}")


def facet_pieces(points: Array, facets: Array, closed: int, open: int) -> list[Piece] | None:
    """Follow the segments, and bridge small gaps between them. None if they branch or have no length."""
    tolerance = SAME_POINT * extent(points)
    facets = _weld(points, _distinct(facets, len(points)), tolerance)
    degree = np.bincount(facets.ravel(), minlength=len(points))
    if len(facets) == 0 or degree.max() > 2:
        return None
    graph = coo_array((np.ones(len(facets)), tuple(facets.T)), shape=(len(points),) * 2).tocsr()
    label = connected_components(graph, directed=False)[1]
    used = np.flatnonzero(degree)
    used = used[np.argsort(degree[used], kind="stable")]
    pieces = []
    for start in used[np.unique(label[used], return_index=True)[1]]:
        chain, loop = points[depth_first_order(graph, start, False, False)], bool(degree[start] == 2)
        fresh = lengths(chain - roll(chain, 1)) > tolerance
        fresh[0] |= not loop
        if fresh.sum() > 1:
            pieces.append(Piece(chain[fresh], loop and bool(fresh.sum() > 2), np.zeros(fresh.sum(), dtype=bool)))
    loops, paths = [piece for piece in pieces if piece.closed], [piece for piece in pieces if not piece.closed]
    while len(paths) > open and (joined := _bridge(paths)) is not None:
        loops += [piece for piece in joined if piece.closed]
        paths = [piece for piece in joined if not piece.closed]
    if (len(loops), len(paths)) != (closed, open):
        raise mismatch((len(loops), len(paths)), (closed, open))
    return loops + paths


def _distinct(facets: Array, count: int) -> Array:
    keys = np.unique((facets.min(axis=1) * count + facets.max(axis=1))[facets[:, 0] != facets[:, 1]])
    return np.stack(np.divmod(keys, count), axis=1)


def _weld(points: Array, facets: Array, tolerance: float) -> Array:
    """Join free ends that coincide. Other equal points stay apart: the sides of a thin edge may share some."""
    ends = np.flatnonzero(np.bincount(facets.ravel()) == 1)
    if len(ends) == 0:
        return facets
    pairs = ends[KDTree(points[ends]).query_pairs(tolerance, output_type="ndarray")]
    name = np.arange(len(points))
    np.minimum.at(name, pairs[:, 1], pairs[:, 0])
    return _distinct(name[facets], len(points))


def _bridge(paths: list[Piece]) -> list[Piece] | None:
    """The paths with the two nearest ends joined, or None if every gap is too wide."""
    ends = np.array([path.chain[end] for path in paths for end in (0, -1)])
    length = np.array([lengths(np.diff(path.chain, axis=0)).sum() for path in paths])
    gap, partner = (found[:, 1:] for found in KDTree(ends).query(ends, min(len(ends), 4)))
    own, other = np.arange(len(ends))[:, None] // 2, partner // 2
    allowed = gap < WIDEST_GAP * (gap + np.where(own == other, length[own], length.sum()))
    if not allowed.any():
        return None
    a, k = np.unravel_index(np.where(allowed, gap, np.inf).argmin(), gap.shape)
    b = partner[a, k]
    chains, gaps = [], []
    for end, forward in ((a, a % 2 == 1), (b, b % 2 == 0))[: 1 if a // 2 == b // 2 else 2]:
        path = paths[end // 2]
        marks = np.asarray(path.gaps)[:-1]
        chains.append(path.chain if forward else path.chain[::-1])
        gaps.append(np.append(marks if forward else marks[::-1], len(chains) == 1))
    joined = Piece(np.vstack(chains), len(chains) == 1, np.concatenate(gaps))
    return [path for i, path in enumerate(paths) if i not in (a // 2, b // 2)] + [joined]
