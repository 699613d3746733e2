"""Splitting cells of several types into conforming simplices on the same nodes.

A quadrilateral face has two diagonals, on which the cells at both sides must agree. The choice matters: a thin
hexahedron with warped faces has unfolded tetrahedra only if its top and its bottom are cut alike. So opposite faces of
hexahedra start with parallel diagonals, and then each cell that cannot be split well turns as few as it must.
"""

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.geometry.patches import connect
from dolfinx_grr.io.raw_mesh import Block, by_element
from dolfinx_grr.io.split_patterns import Patterns, patterns_of
from dolfinx_grr.io.topology import set_keys

# A split is good enough if no simplex is smaller than this part of the cell's average one.
_GOOD = 0.05
# A turned diagonal may pass the trouble to the next cell, one layer in each round, until some cell can absorb it.
_ROUNDS = 200
# Cells judged at a time, to keep memory flat.
_BLOCK = 4096


def split_cells(points: Array, cells: list[Block]) -> tuple[Block, int]:
    """Simplices with the `positions` of their cells, and how many cells have a folded one. The cells share a degree.

    Args:
        points: Shape (n, d).
        cells: Complete Lagrange cells of dimension d, with positions.
    """
    faces = _Faces(cells)
    turned = faces.parallel_diagonals()
    # Only if the search fails is it content with any split, and last with the diagonals through the lowest nodes,
    # for which there is always one.
    if not _improve(points, cells, faces, turned, _GOOD) and not _improve(points, cells, faces, turned, -np.inf):
        turned[:] = False
    simplices, folded = [], 0
    for i, block in enumerate(cells):
        patterns = patterns_of(block.element)
        chosen, quality = _best(patterns, points, block.nodes, faces.signatures(i, turned))
        local = patterns.nodes[patterns.splits[chosen]]
        nodes = block.nodes[np.arange(len(chosen))[:, None, None], local].reshape(-1, patterns.simplex.size)
        simplices.append(
            Block(patterns.simplex, nodes, positions=np.repeat(np.asarray(block.positions), local.shape[1]))
        )
        folded += int((quality <= 0).sum()) if len(patterns.splits) > 1 else 0
    joined = by_element(simplices)[0]
    return joined.take(np.argsort(np.asarray(joined.positions), kind="stable")), folded


class _Faces:
    """The quadrilateral faces of solid cells. A face's diagonal is "turned" if it avoids the face's lowest node.

    Attributes:
        numbers: For each block, the number of each face of each cell, shape (m, faces).
        parity: Likewise, whether the lowest node is the second or the fourth of the face's corners.
        sharing: The number of cells at each face.
    """

    def __init__(self, cells: list[Block]) -> None:
        self._cells = cells
        corners = [block.nodes[:, patterns_of(block.element).faces] for block in cells]
        keys = [set_keys(nodes) for nodes in corners]
        known, self.sharing = np.unique(np.concatenate(keys, axis=None), return_counts=True)
        self.numbers = [np.searchsorted(known, own) for own in keys]
        self.parity = [nodes.argmin(axis=2) % 2 == 1 for nodes in corners]

    def signatures(self, block: int, turned: Array, rows: Array | slice = slice(None)) -> Array:
        """The diagonals of some cells, as in `Patterns.signatures`."""
        bits = self.parity[block][rows] ^ turned[self.numbers[block][rows]]
        return bits @ (1 << np.arange(bits.shape[1]))

    def parallel_diagonals(self) -> Array:
        """Which diagonals to turn, so that they are parallel along each row of hexahedra."""
        count, starts, ends = len(self.sharing), [np.empty(0, int)], [np.empty(0, int)]
        at_prism = np.zeros(count, bool)
        for block, numbers, parity in zip(self._cells, self.numbers, self.parity, strict=True):
            at_prism[numbers] |= block.element.kind == "prism"
            # Vertex f of this graph is face f as it is, and vertex f + count is that face turned.
            for one, other, crossed in patterns_of(block.element).opposite:
                differ = parity[:, one] ^ parity[:, other] ^ crossed
                starts += [numbers[:, one], numbers[:, one] + count]
                ends += [numbers[:, other] + count * differ, numbers[:, other] + count * ~differ]
        labels = connect(2 * count, np.concatenate(starts), np.concatenate(ends)) if count else np.empty(0, int)
        # A prism can be split if none of its faces is turned, so a row starts from a prism if it ends at one.
        order = np.argsort(~at_prism, kind="stable")
        _, first, row = np.unique(np.minimum(labels[:count], labels[count:])[order], True, True)
        turned = np.empty(count, bool)
        turned[order] = labels[order] != labels[order[first]][row]
        return turned


def _improve(points: Array, cells: list[Block], faces: _Faces, turned: Array, good: float) -> bool:
    """Turn diagonals, in place, until each cell has a good split or half its best. Returns whether all have one."""
    # Turning costs least on the boundary, and more each time, so that two cells do not undo each other's work.
    cost, changed, rng = faces.sharing.astype(float), np.ones(len(turned), bool), np.random.default_rng(0)
    for _ in range(_ROUNDS):
        before, unsettled = turned.copy(), np.zeros(len(turned), bool)
        for i, block in enumerate(cells):
            patterns, numbers = patterns_of(block.element), faces.numbers[i]
            rows = np.flatnonzero(changed[numbers].any(axis=1))
            quality = _best(patterns, points, block.nodes[rows], faces.signatures(i, turned, rows))[1]
            poor = rows[quality <= good]
            for part in blocks(len(poor), _BLOCK):
                own = numbers[poor[part]]
                options = patterns.qualities(points[block.nodes[poor[part]]], np.arange(len(patterns.splits)))
                best = options.max(axis=1, keepdims=True)
                acceptable = options > np.where(best > 0, np.minimum(good, best / 2), -np.inf)
                differences = faces.signatures(i, turned, poor[part])[:, None] ^ patterns.signatures
                turns = (differences[..., None] >> np.arange(own.shape[1])) & 1
                price = np.einsum("msf,mf->ms", turns, cost[own] * rng.uniform(1, 1.5, own.shape))
                wanted = turns[np.arange(len(own)), np.where(acceptable, price, np.inf).argmin(axis=1)] == 1
                turned[own[wanted]] ^= True
                unsettled[own[wanted]] = True
        changed = unsettled
        if not changed.any():
            return True
        cost[before != turned] += 2
    signatures = (np.isin(faces.signatures(i, turned), patterns_of(b.element).signatures) for i, b in enumerate(cells))
    return all(found.all() for found in signatures)


def _best(patterns: Patterns, points: Array, nodes: Array, signatures: Array) -> tuple[Array, Array]:
    """The best split of each cell among those with its diagonals, and its quality, which is -inf if there is none."""
    chosen, quality = np.zeros(len(nodes), int), np.full(len(nodes), -np.inf if len(patterns.splits) > 1 else 1.0)
    for signature in np.intersect1d(signatures, patterns.signatures) if len(patterns.splits) > 1 else ():
        rows, splits = np.flatnonzero(signatures == signature), np.flatnonzero(patterns.signatures == signature)
        for part in blocks(len(rows), _BLOCK):
            options = patterns.qualities(points[nodes[rows[part]]], splits)
            # Rounding must not choose between the equal splits of a rectangle.
            chosen[rows[part]], quality[rows[part]] = splits[options.round(4).argmax(axis=1)], options.max(axis=1)
    return chosen, quality
