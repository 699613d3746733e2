"""A proof that no point of a region's boundary has the same image as another point of the region.

The boundary is covered by patches, and pairs of them are halved until each pair passes one of two tests. Patches that
touch pass if no matrix within the range of ∇Φ on both is singular, for Φ(a) - Φ(b) is such a matrix times a - b.
Other patches pass if their images are apart.
"""

from dataclasses import dataclass, fields

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.boxtree import BoxTree
from dolfinx_grr.geometry.vectors import adjugate, determinant
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.validity.patches import Patches
from dolfinx_grr.validity.products import extremes
from dolfinx_grr.validity.region import BOUNDARY, INSIDE, OUTSIDE, Region

# The proof is given up after about this many pairs, by dimension, or Bernstein coefficients: seconds of work at most.
_PAIRS, _COEFFICIENTS = {2: 2 * 10**5, 3: 10**7}, 15 * 10**7
# It is also given up after this many halvings, which leave patches of a millionth of a piece.
_DEPTH = 20
# The patch around a probe is halved this often to begin with, so that only the other patch of a pair ever is.
_PROBE_LEVEL = _DEPTH + 2
# Far more than the rounding in inverses and minors, and in values of the map, relative to their terms.
_MARGIN, _ROUNDING = 1e-10, 1e-12
# One patch in so many is looked at before all are. A prime does not keep to one row of a grid.
_SAMPLED = 31
# Pairs tested at a time, so that temporaries stay in cache.
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class _Images:
    """What is known of Φ on n patches, which run along the last axis."""

    lower: Array  # corners of the patch, (d, n)
    upper: Array
    centre: Array  # Φ at its centre, (d, n)
    low: Array  # the range of ∇Φ, (column, row, n)
    high: Array
    rounding: Array  # in `centre`, (n,)
    reach: Array  # Φ stays this close to `centre` along each axis, (d, n)

    @classmethod
    def of(cls, patches: Patches, coefficients: Array, correction: Correction | None) -> "_Images":
        lower, upper = patches.corners()
        centres, (low, high) = (lower + upper).T / 2, _ranges(patches, coefficients, correction)
        images = centres + patches.basis.evaluate(coefficients, centres)
        if correction is not None:
            images += correction(centres)
        rounding = _ROUNDING * (np.abs(centres).max(axis=1) + np.abs(coefficients).max())
        reach = np.einsum("jin,jn->in", np.maximum(high, -low), upper - lower) / 2 + rounding
        return cls(lower, upper, images.T, low, high, rounding, reach)

    def select(self, indices: Array) -> "_Images":
        return _Images(*(getattr(self, entry.name).take(indices, axis=-1) for entry in fields(self)))

    def join(self, other: "_Images") -> "_Images":
        return _Images(*(np.concatenate([getattr(self, e.name), getattr(other, e.name)], -1) for e in fields(self)))


def boundary_embeds(
    basis: TensorBasis, coefficients: Array, region: Region, correction: Correction | None = None
) -> bool:
    """Whether Φ is proven one-to-one on the boundary, and to take nothing else to where it takes the region's probes.

    If also det ∇Φ > 0 throughout the region, Φ is one-to-one on all of it.
    """
    if not np.isfinite(coefficients).all():
        return False
    patches = Patches.covering(basis, coefficients, region.lower, region.upper)
    # A mild map passes the first test on the whole box at once. Any other nearly always fails on a few patches already.
    tried = (_ranges(patches.select(slice(None, None, step)), coefficients, correction) for step in (_SAMPLED, 1))
    if all(_regular(low.min(axis=2, keepdims=True), high.max(axis=2, keepdims=True))[0] for low, high in tried):
        return True

    # A boundary of one piece needs no probe: it cannot lie wholly within the image of the interior.
    probes, places = region.probes(), region.locate(*patches.corners())
    wanted = places != OUTSIDE if len(probes) > 1 else places == BOUNDARY
    tiny = patches.around(probes if len(probes) > 1 else probes[:0], _PROBE_LEVEL)
    patches, places = patches.select(wanted).join(tiny), np.r_[places[wanted], np.full(len(tiny), BOUNDARY)]
    probing = np.arange(len(patches)) >= len(patches) - len(tiny)
    images = _Images.of(patches, coefficients, correction)
    pairs = _first_pairs(images, np.flatnonzero((places == BOUNDARY) & ~probing), np.flatnonzero(probing))

    tested, converted, first = 0, 0, pairs.shape[1]
    for _ in range(_DEPTH):
        pairs, touching = _doubtful(images, pairs)
        if pairs.size == 0:
            return True
        used, pairs = np.unique(pairs, return_inverse=True)
        patches, images, pairs = patches.select(used), images.select(used), pairs.reshape(2, -1)
        axes = _axes_to_halve(images.upper - images.lower, pairs, touching)
        whole, split = np.flatnonzero(~axes.any(axis=0)), np.flatnonzero(axes.any(axis=0))
        halves, parents = patches.select(split).split(axes[:, split])
        if (converted := converted + len(halves) * halves.coefficient_count) > _COEFFICIENTS:
            return False
        parents = used[split[parents]]
        within = places[parents]
        within[within == BOUNDARY] = region.locate(*halves.select(within == BOUNDARY).corners())
        wanted = within != OUTSIDE if probing.any() else within == BOUNDARY
        halves, parents = halves.select(wanted), np.r_[used[whole], parents[wanted]]
        patches = patches.select(whole).join(halves)
        images = images.select(whole).join(_Images.of(halves, coefficients, correction))
        counts = np.bincount(parents, minlength=len(places))
        places, probing, pairs = np.r_[places[used[whole]], within[wanted]], probing[parents], used[pairs]
        if (tested := tested + int(counts[pairs].prod(axis=0).sum())) > _PAIRS[basis.dim] + 100 * first:
            return False
        pairs = _pairs_of_parts(pairs, parents, counts)
        pairs = pairs[:, probing[pairs].any(axis=0) | (places[pairs] != INSIDE).all(axis=0)]
    return False


def _first_pairs(images: _Images, boundary: Array, probes: Array) -> Array:
    """Patches whose images may meet, shape (2, k): those on the boundary with each other, and probes with all."""
    low, high = images.centre - images.reach, images.centre + images.reach
    pairs = boundary[BoxTree(low[:, boundary], high[:, boundary]).overlaps()]
    probe, other = BoxTree(low, high).meeting(low[:, probes], high[:, probes])
    return np.hstack([[boundary, boundary], pairs, [probes[probe], other]])


def _doubtful(images: _Images, pairs: Array) -> tuple[Array, Array]:
    """The pairs that pass neither test, and whether the patches of each touch."""
    doubtful, touching = np.zeros((2, pairs.shape[1]), bool)
    for block in blocks(pairs.shape[1], _BLOCK):
        i, j = pairs[:, block]
        gaps = np.abs(images.centre.take(i, axis=1) - images.centre.take(j, axis=1))
        near = np.flatnonzero((gaps <= images.reach.take(i, axis=1) + images.reach.take(j, axis=1)).all(axis=0))
        a, b = images.select(i[near]), images.select(j[near])
        touch = ((a.lower <= b.upper) & (b.lower <= a.upper)).all(axis=0)
        passed, rows = np.empty(len(near), bool), np.flatnonzero(touch)
        low, high = np.minimum(a.low, b.low).take(rows, axis=2), np.maximum(a.high, b.high).take(rows, axis=2)
        passed[touch] = _regular(low, high)
        passed[~touch] = _apart(a.select(np.flatnonzero(~touch)), b.select(np.flatnonzero(~touch)))
        doubtful[block.start + near], touching[block.start + near] = ~passed, touch
    return pairs[:, doubtful], touching[doubtful]


def _axes_to_halve(widths: Array, pairs: Array, touching: Array) -> Array:
    """Along which axes (d, n) to halve each patch.

    Of a pair, a patch waits while the other is much larger. Patches that touch need a narrower range of ∇Φ, and are
    halved along all axes. The others need to be small against the gap between them, so their long sides come first.
    """
    longest, axes = widths.max(axis=0), np.zeros(widths.shape, bool)
    limits = 0.51 * longest[pairs].max(axis=0)
    for patch in pairs:
        axis, row = np.nonzero(np.where(touching, longest[patch], widths[:, patch]) > limits)
        axes[axis, patch[row]] = True
    return axes


def _pairs_of_parts(pairs: Array, parents: Array, counts: Array) -> Array:
    """For each pair of parents, all pairs of their parts; `counts` says how many parts each has."""
    order, starts = np.argsort(parents, kind="stable"), np.cumsum(counts) - counts
    totals = counts[pairs].prod(axis=0)
    pairs = pairs.repeat(totals, axis=1)
    within = np.divmod(np.arange(pairs.shape[1]) - (np.cumsum(totals) - totals).repeat(totals), counts[pairs[1]])
    return order[starts[pairs] + within][:, (pairs[0] != pairs[1]) | (within[0] <= within[1])]


def _ranges(patches: Patches, coefficients: Array, correction: Correction | None) -> tuple[Array, Array]:
    """The least and the greatest value of each entry of ∇Φ on each patch, shapes (column, row, n)."""
    dim = patches.basis.dim
    found = [np.empty((2, dim, dim, 0))]
    for gradient, error in patches.gradients(coefficients, correction):
        low, high = extremes(gradient.reshape(*gradient.shape[:3], -1))
        found.append(np.array([low - error[:, None], high + error[:, None]]))
    low, high = np.concatenate(found, axis=3)
    return low, high


def _regular(low: Array, high: Array) -> Array:
    """Whether no matrix with entries between `low` and `high` is singular.

    That is so if the spectral radius of |middle⁻¹| radius is below 1, which the leading minors below tell.
    """
    middle = (low + high) / 2
    radius = (high - low) / 2 + _MARGIN * np.abs(middle).max(axis=(0, 1))
    spread = np.einsum("ikn,jkn->ijn", np.abs(adjugate(middle)), radius)
    matrix = np.abs(determinant(middle)) * np.eye(len(low))[:, :, None] - spread
    return (matrix[0, 0] > 0) & (determinant(matrix[:2, :2]) > 0) & (determinant(matrix) > 0)


def _apart(a: _Images, b: _Images) -> Array:
    """Whether the images are apart along the normal of a face of the first, or along the line of their centres."""
    gap = b.centre - a.centre
    axes = np.array([*adjugate((a.low + a.high) / 2), gap])
    sizes, room = np.abs(axes), np.abs(np.einsum("kin,in->kn", axes, gap))
    for side in (a, b):
        slopes = np.abs(np.einsum("kin,jin->kjn", axes, side.low + side.high))
        slopes += np.einsum("kin,jin->kjn", sizes, side.high - side.low)
        room -= np.einsum("kjn,jn->kn", slopes, side.upper - side.lower) / 4
    return (room > np.sqrt((axes * axes).sum(axis=1)) * (a.rounding + b.rounding)).any(axis=0)
