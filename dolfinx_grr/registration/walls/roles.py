"""Sorting the facets of the boundary by what they may do."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, compact
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.geometry.periodic_pairs import declared_periodic
from dolfinx_grr.io.topology import set_keys
from dolfinx_grr.parallel import collective
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

type FacetPairs = Sequence[tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True, eq=False)
class Roles:
    """The facets of each role, the same on every rank.

    Attributes:
        moving: Those that the target describes.
        fixed: All that have no other role.
        sliding: Those whose nodes stay on their wall.
        periodic: The pairs of sides that the user named.
        declared: The pairs that the mesh's file names, unless the user named them too.
        off_walls: All exterior facets that are neither fixed nor sliding.
        given: This rank's facet indices, as `of` got them.
    """

    moving: Boundary
    fixed: Boundary
    sliding: Boundary
    periodic: list[tuple[Boundary, Boundary]]
    declared: list[tuple[Boundary, Boundary]]
    off_walls: Boundary
    given: list[Any] | None = None

    @classmethod
    def of(
        cls,
        mesh: "Mesh",
        moving: ArrayLike | None = None,
        sliding: ArrayLike | None = None,
        periodic: FacetPairs | None = None,
        free: ArrayLike | None = None,
        known: "Roles | None" = None,
    ) -> "Roles":
        """From this rank's facet indices, as `register` takes them. Collective.

        `known` are earlier roles on this mesh. They are returned if the indices are the same.
        """
        whole = Reference.of(mesh).boundary
        with collective(mesh.comm):
            pairs = _as_pairs(periodic)
            indices = [np.asarray(facets).tolist() for facets in (moving, sliding, free, *itertools.chain(*pairs))]
        if known is not None and mesh.comm.allreduce(indices == known.given, op=MPI.LAND):
            return known
        nothing = part_of(whole, np.zeros(len(whole.facets), bool))
        if len(set(mesh.comm.allgather(len(pairs)))) > 1:
            raise InputError("every rank must list the same periodic pairs, if only with no facets")
        slides, follows = (nothing if facets is None else gather_boundary(mesh, facets) for facets in (sliding, free))
        named, declared = (
            [(gather_boundary(mesh, one), gather_boundary(mesh, other)) for one, other in given]
            for given in (pairs, declared_periodic(mesh))
        )
        sides = [side for pair in named for side in pair]
        taken = within(whole, [slides, follows, *sides])
        moves = part_of(whole, ~taken) if moving is None else gather_boundary(mesh, moving)
        if len(moves.facets) == 0:
            raise InputError("no facet is moving: the target has nothing to describe")
        exclusive = {"moving": moves, "sliding": slides, "free": follows}
        for one, other in itertools.combinations(exclusive, 2):
            if within(exclusive[other], [exclusive[one]]).any():
                raise InputError(f"some facets are both {one} and {other}")
        fixed = ~taken & ~within(whole, [moves]) if moving is not None else np.zeros_like(taken)
        declared = [pair for pair in declared if not any(within(side, sides).any() for side in pair)]
        off_walls = part_of(whole, ~fixed & ~within(whole, [slides]))
        return cls(moves, part_of(whole, fixed), slides, named, declared, off_walls, indices)

    def moves(self, side: Boundary) -> bool:
        """Whether the target describes some of these facets."""
        return bool(within(side, [self.moving]).any())


def part_of(boundary: Boundary, chosen: Array) -> Boundary:
    """Some facets, by a mask or by their rows, with only their own points."""
    facets = boundary.facets[chosen]
    if len(facets) == len(boundary.facets):
        return boundary
    used, renumbered = compact(np.arange(len(boundary.points)), facets)
    return Boundary(boundary.points[used], renumbered, boundary.nodes[used])


def _as_pairs(periodic: FacetPairs | None) -> list[tuple[ArrayLike, ArrayLike]]:
    try:
        pairs = [(one, other) for one, other in ([] if periodic is None else periodic)]
        if all(np.ndim(side) == 1 for pair in pairs for side in pair):
            return pairs
    except (TypeError, ValueError):
        pass
    raise InputError("periodic must be a list of pairs of sides: [(facets_a, facets_b), ...]")


def within(boundary: Boundary, others: Sequence[Boundary]) -> Array:
    """Which facets belong to one of the others too."""
    others = [other for other in others if len(other.facets)]
    if not others or len(boundary.facets) == 0:
        return np.zeros(len(boundary.facets), bool)
    return np.isin(_keys(boundary), np.concatenate([_keys(other) for other in others]))


def _keys(boundary: Boundary) -> Array:
    return set_keys(boundary.nodes[boundary.facets])
