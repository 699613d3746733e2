"""Orientation, quality and distortion of a mesh's cells, wherever its nodes are put."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.vectors import components, determinant, doubles, ratio
from dolfinx_grr.native import kernel
from dolfinx_grr.validity.jacobians import (
    DETERMINANT_ROUNDING,
    corner_table,
    determinant_degree,
    jacobians_at,
    node_table,
    proven_signs,
    strains,
)

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# Straight simplices are measured by compiled loops, and all other cells by jacobians.py.
_SOURCE = "validity/cells.c"
# Jacobians evaluated at a time: their temporaries then stay in the second-level cache.
_BLOCK = 8192


class Survey(NamedTuple):
    """What became of each cell. Shapes (cells,); see the methods of `Cells` for the definitions."""

    inverted: Array
    quality: Array
    distortion: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one rank. No method communicates; `x` and `x0` are node coordinates, shape (nodes, d or 3).

    Attributes:
        nodes: Rows of the geometry's dofmap, shape (cells, nodes of a cell).
        element: The reference cell.
    """

    nodes: Array
    element: Element

    @classmethod
    def of(cls, mesh: "Mesh") -> "Cells":
        """The cells that this rank owns."""
        element = Element.of(mesh)
        return cls(mesh.geometry.dofmaps[0][: mesh.topology.index_map(element.dim).size_local], element)

    def __len__(self) -> int:
        return len(self.nodes)

    def select(self, indices: Array | slice) -> "Cells":
        """Some of the cells, by indices, a mask or a slice."""
        return Cells(self.nodes[indices], self.element)

    def touching(self, marked: Array) -> Array:
        """The indices of the cells that have a node which is `marked`, as bool (nodes,)."""
        found = np.empty(len(self), bool)
        kernel(_SOURCE, "touching")(self.nodes.shape[1], len(self), self._indices(marked), marked.astype(bool), found)
        return np.flatnonzero(found)

    def orientation(self, x: Array) -> Array:
        """+1 or -1 (int8) where det J is proven to keep that sign throughout the cell, and 0 elsewhere."""
        if self.element.affine:
            return self.inspect(x)[0]
        signs = np.empty(len(self), dtype=np.int8)
        for block, offsets in self._offsets(x):
            signs[block] = proven_signs(self.element, offsets)
        return signs

    def quality(self, x: Array) -> Array:
        """The shape of the straight cell through the vertices: 1 if regular, 0 if flat, whatever its orientation.

        For triangles it is the radius ratio 2r/R, and for tetrahedra 3r/R. For the other cells it is
        the least mean ratio d |det J|^(2/d) / |J|² of the corners, and 0 if their orientations differ.
        """
        return self.inspect(x)[1] if self.element.affine else self._straight_quality(x)

    def inspect(self, x: Array) -> tuple[Array, Array]:
        """`orientation` and `quality`, in one pass where that is faster."""
        if not self.element.affine:
            return self.orientation(x), self.quality(x)
        signs, quality = np.empty(len(self), dtype=np.int8), np.empty(len(self))
        self._measure("inspect", [x], float(DETERMINANT_ROUNDING), signs, quality)
        return signs, quality

    def distortion(self, x0: Array, x: Array) -> Array:
        """(|F|² / (d det F^(2/d)))² for the gradient F of the map from the cell at `x0` to the cell at `x`.

        It is 1 for a similarity and inf where det F <= 0. Where F varies, it is the largest value at the nodes.
        """
        values, dim = np.empty(len(self)), self.element.dim
        if self.element.affine:
            det, squares = np.empty((2, len(self)))
            self._measure("strains", [x0, x], det, squares)
            for block in blocks(len(self), _BLOCK):
                values[block] = _distortion(det[block], squares[block], dim)
            return values
        table = node_table(self.element)
        for (block, before), (_, after) in zip(self._offsets(x0), self._offsets(x), strict=True):
            values[block] = _distortion(*strains(jacobians_at(table, before), jacobians_at(table, after)), dim)
        return values

    def survey(self, x0: Array, x: Array, orientation: Array | None = None) -> Survey:
        """Whether each cell is inverted at `x`, with its quality there and its distortion from `x0`.

        A cell is inverted unless it is proven to have the same orientation as at `x0`; its distortion is then inf.
        Pass `orientation`, the result of `orientation(x0)`, to spare computing it again.
        """
        if orientation is None:
            orientation = self.orientation(x0)
        (signs, quality), distortion = self.inspect(x), self.distortion(x0, x)
        inverted = signs * orientation <= 0
        distortion[inverted] = np.inf
        return Survey(inverted, quality, distortion)

    def measures(self, x: Array) -> Array:
        """Areas or volumes, exact for curved cells too."""
        return np.abs(self._signed_measures(x))

    def straight_volumes(self, x: Array) -> Array:
        """The integrals of det J, with its sign, over the straight cells through the vertices."""
        return self._straight()._signed_measures(x)

    def _signed_measures(self, x: Array) -> Array:
        import basix

        values = np.empty(len(self))
        if self.element.affine:
            self._measure("determinants", [x], values)
            return values / math.factorial(self.element.dim)
        cell = basix.CellType[self.element.cell]
        points, weights = basix.make_quadrature(cell, determinant_degree(self.element))
        table = self.element.gradients(points)
        for block, offsets in self._offsets(x):
            values[block] = weights @ determinant(jacobians_at(table, offsets))
        return values

    def _measure(self, name: str, positions: list[Array], *arguments: Array | float) -> None:
        """Call a compiled function of straight simplices whose nodes are at each of the `positions`."""
        dim, nodes = self.element.dim, self._indices(min(positions, key=len))
        if any(x.shape[1] < dim for x in positions):
            raise ValueError(f"cells in {dim}D need as many coordinates")
        strided = [each for x in positions for each in (doubles(x), x.shape[1])]
        kernel(_SOURCE, name)(dim, len(self), nodes, *strided, *arguments)

    def _indices(self, values: Array) -> Array:
        """The nodes as compiled code reads them, which trusts them to be rows of the `values`."""
        nodes, largest = self._packed
        if largest >= len(values):
            raise IndexError(f"the cells have nodes that are not among the {len(values)} given")
        return nodes

    @functools.cached_property
    def _packed(self) -> tuple[Array, int]:
        nodes = np.ascontiguousarray(self.nodes, dtype=np.int32)
        return nodes, int(nodes.view(np.uint32).max()) if len(self) else -1

    def _straight(self) -> "Cells":
        if self.element.degree == 1:
            return self
        return Cells(self.nodes[:, : self.element.vertices], replace(self.element, degree=1))

    def _straight_quality(self, x: Array) -> Array:
        straight = self._straight()
        element = straight.element
        if element.simplex:
            return straight.quality(x)
        values = np.empty(len(self))
        for block, offsets in straight._offsets(x):
            jacobians = jacobians_at(corner_table(element), offsets)
            det = determinant(jacobians)
            det = np.maximum(det * np.sign(det[0]), 0)
            squares = np.einsum("ijpc,ijpc->pc", jacobians, jacobians)
            values[block] = mean_ratio(det, squares, element.dim)
        return values

    def _offsets(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of cells, with the vectors from their first node to the others, shape (nodes - 1, d, cells)."""
        rows = components(x[:, : self.element.dim])
        for block in blocks(len(self), 1 + 2 * _BLOCK // self.nodes.shape[1]):
            corners = rows.take(self.nodes[block].T.astype(np.intp, order="C"), axis=1)
            corners[:, 1:] -= corners[:, :1].copy()
            yield block, corners[:, 1:].swapaxes(0, 1)


def _distortion(det: Array, squares: Array, dim: int) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / mean_ratio(det, squares, dim) ** 2


def mean_ratio(det: Array, squares: Array, dim: int) -> Array:
    """d det^(2/d) / |J|², from det >= 0 and |J|². Of several points in a cell (the first axis), the least."""
    powers = ratio(det, squares) if dim == 2 else ratio(det * det, squares * squares * squares)
    powers = powers.min(axis=0) if powers.ndim > 1 else powers
    return np.minimum(dim * (powers if dim == 2 else np.cbrt(powers)), 1)
