"""Linear conditions on the displacements of nodes. Every kind of wall is one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.basis import Matrix


class Conditions(NamedTuple):
    """m conditions A u_i + B u_j = c, of d rows each.

    | Wall | A | B | c |
    | fixed | I | 0 | 0 |
    | sliding, with a tangent plane through p | n nᵀ | 0 | n nᵀ (p - x_i) |
    | periodic, under the rotation R | -R | I | 0 |

    Attributes:
        nodes: i and j, shape (m, 2). Where B is zero, j is i.
        matrices: A and B, shape (m, 2, d, d).
        wanted: c, shape (m, d).
    """

    nodes: Array
    matrices: Array
    wanted: Array

    @classmethod
    def fixed(cls, nodes: Array, dim: int) -> "Conditions":
        return cls._at(nodes, nodes, np.eye(dim), np.zeros((dim, dim)))

    @classmethod
    def sliding(cls, nodes: Array, normals: Array, offsets: Array) -> "Conditions":
        """`offsets` lead from the nodes to points of their tangent planes."""
        projectors = normals[:, :, None] * normals[:, None]
        wanted = np.einsum("nij,nj->ni", projectors, offsets)
        return cls._at(nodes, nodes, projectors, 0 * projectors)._replace(wanted=wanted)

    @classmethod
    def periodic(cls, first: Array, second: Array, rotation: Array) -> "Conditions":
        return cls._at(first, second, -rotation, np.eye(len(rotation)))

    @classmethod
    def join(cls, parts: Sequence["Conditions"]) -> "Conditions":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    @classmethod
    def _at(cls, first: Array, second: Array, one: Array, other: Array) -> "Conditions":
        dim = one.shape[-1]
        matrices = np.stack([np.broadcast_to(matrix, (len(first), dim, dim)) for matrix in (one, other)], axis=1)
        return cls(np.column_stack([first, second]), matrices, np.zeros((len(first), dim)))

    def select(self, rows: Array) -> "Conditions":
        return Conditions(*(column[rows] for column in self))

    def residuals(self, displacements: Array) -> Array:
        """A u_i + B u_j - c, shape (m, d), for the displacements of all nodes."""
        return np.einsum("nkij,nkj->ni", self.matrices, displacements[self.nodes]) - self.wanted

    def matrix(self, count: int) -> Matrix:
        """The left-hand sides as a sparse matrix on the displacements of `count` nodes."""
        dim, starts = self.wanted.shape[1], 2 * np.arange(len(self.nodes) + 1)
        blocks = self.matrices.reshape(-1, dim, dim), self.nodes.ravel(), starts
        matrix = sparse.bsr_array(blocks, shape=(self.wanted.size, count * dim)).tocsr()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
