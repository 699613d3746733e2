"""The cells of a mesh of several types, for which DOLFINx holds a split into simplices on the same nodes."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.parallel import collective
from dolfinx_grr.validity.cells import Cells

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_VERTICES = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "pyramid": 5, "prism": 6, "hexahedron": 8}


class Block(NamedTuple):
    """Cells of one type.

    Attributes:
        cell: Basix's name of the type, such as "prism".
        degree: Of the complete, equispaced Lagrange element.
        nodes: Input numbers of the nodes (`geometry.input_global_indices`) in Basix's order, (cells, nodes of a cell).
        numbers: By which a message names each cell. By default they count through the blocks of all ranks in turn.
    """

    cell: str
    degree: int
    nodes: Array
    numbers: Array | None = None


@dataclass(frozen=True)
class _AnyElement(Element):
    """An element that may also be a prism or a pyramid."""

    @property
    def dim(self) -> int:
        return 2 if self.cell in ("triangle", "quadrilateral") else 3

    @property
    def vertices(self) -> int:
        return _VERTICES[self.cell]


class TrueCells:
    """This rank's share of the true cells. It need not lie in this rank's part of the DOLFINx mesh.

    Attributes:
        blocks: One for each type of cell in the whole mesh, in the same order on all ranks.
        nodes: The input numbers of the nodes of these cells, ascending.
        cells: The blocks again, with rows of `nodes` for nodes.
        numbers: Those of the cells, block after block.
    """

    def __init__(self, mesh: "Mesh", blocks: list[Block]) -> None:
        self.blocks, self._comm = blocks, mesh.comm
        self.nodes = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        self.cells = [Cells(np.searchsorted(self.nodes, b.nodes), _element(b.cell, b.degree)) for b in blocks]
        self.numbers: Array = np.hstack([np.asarray(block.numbers) for block in blocks])
        # No rank knows who owns a node, so the values of node i pass through rank i mod size.
        owned = np.asarray(mesh.geometry.input_global_indices)[: mesh.geometry.index_map().size_local]
        self._sent, self._wanted = self._by_rank(owned), self._by_rank(self.nodes)
        held = np.concatenate(self._comm.alltoall([owned[rows] for rows in self._sent]))
        asked = self._comm.alltoall([self.nodes[rows] for rows in self._wanted])
        with collective(self._comm):
            if not np.isin(np.concatenate(asked), held).all():
                raise InputError("some cells have a node that their split into simplices lacks")
        order = np.argsort(held)
        self._replies = [order[np.searchsorted(held, nodes, sorter=order)] for nodes in asked]

    def fetch(self, values: Array) -> Array:
        """From values at the rows of `mesh.geometry.x` to values at `nodes`. Collective."""
        if self._comm.size == 1:
            return values[self._replies[0]]
        held = np.concatenate(self._comm.alltoall([values[rows] for rows in self._sent]))
        result = np.empty((len(self.nodes), *values.shape[1:]), values.dtype)
        result[np.concatenate(self._wanted)] = np.concatenate(self._comm.alltoall([held[r] for r in self._replies]))
        return result

    def _by_rank(self, nodes: Array) -> list[Array]:
        return [np.flatnonzero(nodes % self._comm.size == rank) for rank in range(self._comm.size)]


_DECLARED: "weakref.WeakKeyDictionary[Mesh, TrueCells]" = weakref.WeakKeyDictionary()


def declare_true_cells(mesh: "Mesh", blocks: Iterable[Block | tuple[str, int, Array]]) -> None:
    """Say that a mesh of simplices stands for these cells, so that the checks judge them. Collective.

    Every cell must be given once, by any rank: for instance all by rank 0, and no blocks by the others.
    """
    comm = mesh.comm
    with collective(comm):
        given = [_checked(Block(*block), mesh.topology.dim) for block in blocks]
    count = sum(len(block.nodes) for block in given)
    start = comm.scan(count) - count
    shares: list[list[Block]] = [[] for _ in range(comm.size)]
    for cell, degree, nodes, numbers in given:
        numbers = start + np.arange(len(nodes)) if numbers is None else np.asarray(numbers, np.int64)
        start += len(nodes)
        for rank, rows in enumerate(np.array_split(np.arange(len(nodes)), comm.size)):
            shares[rank].append(Block(cell, degree, nodes[rows], numbers[rows]))
    received = [block for share in comm.alltoall(shares) for block in share]
    if not received:
        raise InputError("the mesh has no cells")
    mine = []
    for kind in sorted({block[:2] for block in received}):
        alike: list[Any] = [block for block in received if block[:2] == kind]
        mine.append(Block(kind[0], kind[1], np.vstack([b.nodes for b in alike]), np.hstack([b[3] for b in alike])))
    _DECLARED[mesh] = TrueCells(mesh, mine)


def true_cells(mesh: "Mesh") -> TrueCells | None:
    """What was declared for a mesh, or None if its own cells are the true ones."""
    return _DECLARED.get(mesh)


def _element(cell: str, degree: int) -> Element:
    import basix

    return _AnyElement(cell, degree, int(basix.LagrangeVariant.equispaced))


def _checked(block: Block, dim: int) -> Block:
    nodes = np.asarray(block.nodes, np.int64)
    if block.cell not in _VERTICES or (element := _element(block.cell, block.degree)).dim != dim:
        raise InputError(f"a {dim}D mesh cannot have {block.cell} cells")
    if nodes.ndim != 2 or nodes.shape[1] != len(element.points):
        raise InputError(f"the mesh has incomplete {nodes.shape[-1]}-node {block.cell} cells: use complete ones")
    return block._replace(nodes=nodes)
