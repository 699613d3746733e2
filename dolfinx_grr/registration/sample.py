"""Choosing the cells on which the mesh barrier is assembled.

The map is smooth, so most cells say nothing new. Each cell is drawn with a chance that grows with its distortion,
and counts by the inverse of that chance. The draw depends on the cell's number in the input, not on its rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, Motion
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.objectives.domains import Domain, sample_domain
from dolfinx_grr.parallel import reduce_all
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# Meshes of up to this many cells are watched whole between solves; of larger ones, a pool of about so many.
WATCHED, _POOL = 120_000, 10_000
# Beyond this distortion all cells are equally urgent.
_URGENT = 30.0
# Below this distortion, a cell outside the pool is not worth another solve.
_HARMLESS = 4.0
# Cells of lower quality, such as those of a boundary layer, count no more than one of this quality.
_POOR = 0.67
# However fine the mesh, the cells at its boundary count as if they were this part of it.
_OUTER = 0.1


@dataclass(frozen=True, eq=False)
class CellSample:
    """A pool of this rank's cells that is watched, and the part of it that is assembled.

    Attributes:
        reference: The mesh.
        keys: The input number of each owned cell.
        budget: About how many cells, over all ranks, one draw adds.
        pool: Indices of owned cells.
        shares: The part of the whole mesh that each cell of the pool stands for.
        chances: With which each cell of the pool is assembled.
    """

    reference: Reference
    keys: Array
    budget: int
    pool: Array
    shares: Array
    chances: Array

    @classmethod
    def draw(cls, mesh: "Mesh", budget: int, by_measure: bool) -> "CellSample":
        """Cells count `by_measure`, or else the more the poorer they are: those set the least quality. Collective."""
        reference = Reference.of(mesh)
        keys = np.asarray(mesh.topology.original_cell_index)[: len(reference.cells)].astype(np.uint64)
        weights = reference.cells.measures(reference.x) if by_measure else _attention(reference)
        shares = weights / mesh.comm.allreduce(weights.sum())
        interest = np.maximum(shares / 2, 1 / reference.count)
        watched = np.ones(len(keys)) if reference.count <= WATCHED else np.minimum(max(_POOL, 2 * budget) * interest, 1)
        pool = np.flatnonzero(uniform(keys) < watched)
        chances = np.minimum(budget * interest[pool] / watched[pool], 1)
        return cls(reference, keys, budget, pool, shares[pool] / watched[pool], chances)

    @property
    def whole(self) -> bool:
        """Whether every cell of the mesh is watched."""
        return self.reference.count <= WATCHED

    def enlarged(self, budget: int) -> "CellSample":
        """With a larger budget, if it is larger by half."""
        if budget < 1.5 * self.budget or self.budget >= self.reference.count:
            return self
        return replace(self, budget=budget, chances=np.minimum(self.chances * budget / self.budget, 1))

    @cached_property
    def _watched(self) -> tuple[Cells, Array]:
        """The cells of the pool, and their own array of nodes."""
        cells = self.reference.cells
        if len(self.pool) == len(cells):
            return cells, self.reference.x
        used, nodes = np.unique(cells.nodes[self.pool], return_inverse=True)
        return Cells(nodes.reshape(len(self.pool), -1), cells.element), self.reference.x[used]

    @cached_property
    def _chosen(self) -> Array:
        return uniform(self.keys[self.pool], 1) < self.chances

    def domain(self, inward: Motion = np.asarray) -> Domain:
        """The chosen cells, in the coordinates that `inward` gives."""
        cells, x = self._watched
        shares = (self.shares / self.chances)[self._chosen]
        return sample_domain(self.reference.comm, cells.select(self._chosen), inward(x), shares)

    def distortion(self, motion: Motion) -> Array:
        """Of each cell of the pool; infinite where it is inverted."""
        cells, x = self._watched
        return cells.survey(x, motion(x), self.reference.orientation[self.pool]).distortion

    def places(self, which: Array) -> tuple[Array, Array]:
        """The centres and the widths of some cells of the pool."""
        cells, x = self._watched
        corners = x[cells.nodes[which, : cells.element.vertices]]
        return corners.mean(axis=1), np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1)

    def following(self, distortion: Array, awake: float) -> "CellSample":
        """Draw more cells if one that is left out is worse than `awake` and than all that are in. Collective."""
        comm, level = self.reference.comm, np.minimum(distortion, _URGENT)
        worst = [level[self._chosen].max(initial=1), level[~self._chosen].max(initial=1)]
        inside, outside = reduce_all(comm, np.array(worst), MPI.MAX)
        if outside <= awake or (outside < 1.05 * inside and outside < _URGENT):
            return self
        urgency = ((level - 1) / (max(inside, outside) - 1)) ** 4
        wanted = self.budget / 2 * urgency / comm.allreduce(urgency.sum())
        return replace(self, chances=np.clip(wanted, self.chances, 1))

    def widened(self, distortion: Array) -> "CellSample":
        """Given the distortion of every owned cell, watch those too that are well above the pool's. Collective."""
        comm = self.reference.comm
        if self.whole:
            return self
        worst = comm.allreduce(distortion[self.pool].max(initial=1), op=MPI.MAX)
        offenders = np.setdiff1d(np.flatnonzero(distortion > min(max(1.5 * worst, _HARMLESS), _URGENT)), self.pool)
        if (count := comm.allreduce(len(offenders))) == 0:
            return self
        part = min(1, self.budget / count)
        offenders = offenders[uniform(self.keys[offenders], 2) < part]
        order = np.argsort(np.concatenate([self.pool, offenders]))
        pool, shares, chances = (
            np.concatenate([old, np.broadcast_to(new, len(offenders))])[order]
            for old, new in [(self.pool, offenders), (self.shares, 1 / part / self.reference.count), (self.chances, 1)]
        )
        return replace(self, pool=pool, shares=shares, chances=chances)


def _attention(reference: Reference) -> Array:
    """Weights under which the few cells that will set the least quality outweigh the many others.

    Those are the poorest ones, and those at the boundary, where a smooth map distorts most.
    """
    weights = np.square(np.square(1 / np.maximum(reference.qualities, _POOR)))
    weights *= weights * weights
    weights[reference.outer] *= max(1, _OUTER * reference.count / reference.comm.allreduce(len(reference.outer)))
    return weights
