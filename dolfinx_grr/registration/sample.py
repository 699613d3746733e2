"""Choosing the cells on which the mesh barrier is assembled.

The map is smooth, so most cells say nothing new. Each cell is drawn with a chance that grows with its distortion,
and counts by the inverse of that chance. The draw is even in space: a random one would leave gaps, into which a heavy
barrier pushes the strain. It does not depend on how the cells are distributed over the ranks.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, Motion, compact, extent
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.objectives.mesh_barrier import SampledCells
from dolfinx_grr.parallel import gather_all, reduce_all
from dolfinx_grr.registration.defaults import Defaults
from dolfinx_grr.registration.pinches import Pinches
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# A cell that is left out counts as worse than those in the sample only by more than this factor.
_OVERLOOKED = 1.05
# Cells of lower quality, such as those of a boundary layer, count no more than one of this quality.
_POOR = 0.67
# However fine the mesh, the cells at its boundary count as if they were this part of it.
_OUTER = 0.1
# A cell of less than this quality is a sliver. All together are raised to at most the second figure of the weight.
_SLIVER, _SLIVERS = 0.1, 0.1
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class CellSample:
    """A pool of this rank's cells that is monitored, and the part of it that is assembled.

    Attributes:
        reference: The mesh.
        keys: The input number of each owned cell.
        budget: About how many cells, over all ranks, one draw adds.
        pool: Indices of owned cells.
        shares: The part of the whole mesh that each cell of the pool stands for.
        chances: With which each cell of the pool is assembled.
        tickets: A number in [0, 1) for each cell of the pool, which is assembled if that is below its chance.
        pinches: Places between the nodes that have springs, the same on all ranks; or None.
    """

    reference: Reference
    keys: Array
    budget: int
    pool: Array
    shares: Array
    chances: Array
    tickets: Array
    pinches: Pinches | None = None

    @classmethod
    def draw(
        cls, mesh: "Mesh", budget: int, monitored: int, by_measure: bool, inward: Motion = np.asarray
    ) -> "CellSample":
        """About `budget` cells from a pool of about `monitored`. Collective.

        Cells count `by_measure`, or else the more the poorer they are: those set the least quality. The draw
        does not change with the mesh's orientation if the coordinates that `inward` gives do not.
        """
        reference = Reference.of(mesh)
        keys = reference.numbers.astype(np.uint64)
        weights = reference.cells.measures(reference.x) if by_measure else _quality_weights(reference, budget)
        shares = weights / mesh.comm.allreduce(weights.sum())
        # A cell is drawn by half its share, but no less often than an even draw would take it.
        interest = np.maximum(shares / 2, 1 / reference.count)
        in_pool = np.minimum(monitored * interest, 1)
        pool = np.flatnonzero(uniform(keys) < in_pool)
        chances = np.minimum(budget * interest[pool] / in_pool[pool], 1)
        tickets = _tickets(reference, pool, inward) if budget < reference.count else np.zeros(len(pool))
        return cls(reference, keys, budget, pool, shares[pool] / in_pool[pool], chances, tickets)

    @property
    def complete(self) -> bool:
        """Whether every cell of the mesh is assembled."""
        return self.budget >= self.reference.count

    @cached_property
    def monitors_all(self) -> bool:
        """Whether the pool is the whole mesh. Collective."""
        return self.reference.comm.allreduce(len(self.pool)) == self.reference.count

    def enlarged(self, budget: int) -> "CellSample":
        """With a larger budget, if it is larger by half."""
        if budget < 1.5 * self.budget or self.complete:
            return self
        return replace(self, budget=budget, chances=np.minimum(self.chances * budget / self.budget, 1))

    def whole_pool(self) -> "CellSample":
        """With every monitored cell assembled. Collective."""
        if self.reference.comm.allreduce(bool((self.chances == 1).all()), op=MPI.LAND):
            return self
        return replace(self, chances=np.ones(len(self.pool)))

    @cached_property
    def _monitored(self) -> tuple[Cells, Array]:
        """The cells of the pool, and their own array of nodes."""
        cells = self.reference.cells
        if len(self.pool) == len(cells):
            return cells, self.reference.x
        x, nodes = compact(self.reference.x, cells.nodes[self.pool])
        return Cells(nodes, cells.element), x

    @cached_property
    def _chosen(self) -> Array:
        return self.tickets < self.chances

    def domain(self, inward: Motion = np.asarray) -> SampledCells:
        """The chosen cells, in the coordinates that `inward` gives."""
        cells, x = self._monitored
        shares = (self.shares / self.chances)[self._chosen]
        return SampledCells(self.reference.comm, cells.select(self._chosen), inward(x), shares)

    def distortion(self, motion: Motion) -> Array:
        """Of each cell of the pool; infinite where it is inverted."""
        cells, x = self._monitored
        return cells.survey(x, motion(x), self.reference.orientation[self.pool]).distortion

    def places(self, which: Array) -> tuple[Array, Array]:
        """The centres and the widths of some cells of the pool."""
        cells, x = self._monitored
        corners = x[cells.nodes[which, : cells.element.vertices]]
        return corners.mean(axis=1), np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1)

    def suspects(self, strained: Array) -> tuple[Array, Array]:
        """The cells of the pool that are `strained` or touch the boundary: their vertices, and each cell's rows."""
        cells, chosen = self.reference.cells, strained | np.isin(self.pool, self.reference.outer, kind="table")
        return compact(self.reference.x, cells.nodes[self.pool[chosen], : cells.element.vertices])

    def with_pinches(self, more: Pinches) -> "CellSample":
        """With these too, in the coordinates of the work."""
        if len(more.places) == 0:
            return self
        return replace(self, pinches=more if self.pinches is None else self.pinches.join(more))

    def overlooks(self, distortion: Array) -> bool:
        """Whether a cell of the pool that is left out is clearly worse than all that are in. Collective."""
        inside, outside = self._worst(distortion)
        return bool(outside > _OVERLOOKED * inside)

    def following(self, distortion: Array, threshold: float) -> "CellSample":
        """Draw more cells if one that is left out is worse than `threshold` and than all that are in. Collective."""
        comm, level = self.reference.comm, np.minimum(distortion, Defaults.extreme)
        inside, outside = self._worst(level)
        if outside <= threshold or (outside < _OVERLOOKED * inside and outside < Defaults.extreme):
            return self
        urgency = ((level - 1) / (max(inside, outside) - 1)) ** 4
        wanted = self.budget / 2 * urgency / comm.allreduce(urgency.sum())
        return replace(self, chances=np.clip(wanted, self.chances, 1))

    def widened(self, motion: Motion) -> "CellSample":
        """Monitor those cells of the whole mesh too that a motion distorts more than the pool's. Collective."""
        comm, distortion = self.reference.comm, self.reference.distortion(motion)
        worst = comm.allreduce(distortion[self.pool].max(initial=1), op=MPI.MAX)
        outside = distortion > min(max(_OVERLOOKED * worst, Defaults.strained), Defaults.extreme)
        outside[self.pool] = False
        offenders = np.flatnonzero(outside)
        if (count := comm.allreduce(len(offenders))) == 0:
            return self
        part = min(1, self.budget / count)
        offenders = offenders[uniform(self.keys[offenders], 2) < part]
        order = np.argsort(np.concatenate([self.pool, offenders]))
        olds = self.pool, self.shares, self.chances, self.tickets
        news: tuple[Array | float, ...] = offenders, 1 / part / self.reference.count, 1, 0
        pool, shares, chances, tickets = (
            np.concatenate([old, np.broadcast_to(new, len(offenders))])[order]
            for old, new in zip(olds, news, strict=True)
        )
        return replace(self, pool=pool, shares=shares, chances=chances, tickets=tickets)

    def _worst(self, distortion: Array) -> Array:
        """The largest among the cells that are assembled, and among the others."""
        worst = [distortion[self._chosen].max(initial=1), distortion[~self._chosen].max(initial=1)]
        return reduce_all(self.reference.comm, np.array(worst), MPI.MAX)


def _tickets(reference: Reference, pool: Array, inward: Motion) -> Array:
    """Multiples of the golden ratio along a Z-order curve, so that those below any bound are spread evenly."""
    comm, cells, dim = reference.comm, reference.cells, reference.dim
    centres = inward(reference.x[cells.nodes[pool, : cells.element.vertices]].mean(axis=1))
    corners = inward(reference.boundary.points)
    # The odd margins keep the cells of a regular mesh off the lines at which the curve jumps.
    places = (centres - corners.min(axis=0)) / extent(corners) / np.sqrt(1.01) + np.sqrt(2e-6)
    bits = 8 * (8 // dim)
    steps, codes = (places.clip(0, 1 - 1e-9) * 2**bits).astype(np.int64), np.zeros(len(pool), np.uint64)
    # The bits of each byte, spread d apart.
    spread = ((np.arange(256)[:, None] >> np.arange(8) & 1) @ (1 << dim * np.arange(8))).astype(np.uint64)
    for axis, shift in itertools.product(range(dim), range(0, bits, 8)):
        codes |= spread[steps[:, axis] >> shift & 255] << np.uint64(dim * shift + axis)
    # Cells too small for the curve to tell apart go by their numbers.
    order = np.lexsort([gather_all(comm, keys) for keys in (reference.numbers[pool], codes)])
    start, ranks = comm.scan(len(pool)) - len(pool), np.empty(len(order))
    ranks[order] = np.arange(len(order))
    return (ranks[start : start + len(pool)] * _GOLDEN + 0.5) % 1


def _quality_weights(reference: Reference, budget: int) -> Array:
    """Weights under which the few cells that will set the least quality outweigh the many others.

    Those are the poorest ones, and those at the boundary, where a smooth map distorts most. Slivers get the share
    with which a draw of this `budget` is sure to hold them: the least bend of a map can turn one over.
    """
    # The quality to the power -12.
    weights = np.square(np.square(1 / np.maximum(reference.qualities, _POOR)))
    weights *= weights * weights
    weights[reference.outer] *= max(1, _OUTER * reference.count / reference.comm.allreduce(len(reference.outer)))
    slivers, comm = reference.qualities < _SLIVER, reference.comm
    share = min(2 / budget, _SLIVERS / max(comm.allreduce(int(slivers.sum())), 1))
    return np.maximum(weights, slivers * share * comm.allreduce(weights.sum()) / (1 - _SLIVERS))
