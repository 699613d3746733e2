"""Joining the parts of a mesh that touch, but have nodes of their own."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.geometry.patches import connect
from dolfinx_grr.io.raw_mesh import RawMesh
from dolfinx_grr.io.topology import FacetIndex, renumbered, set_keys

# Two nodes are copies if they lie this close, relative to the shortest boundary edge at either. That leaves room for
# coordinates that were printed with few digits, and none for a neighbour.
_SAME_NODE = 1e-4


def join_seams(mesh: RawMesh) -> tuple[RawMesh, Array | None]:
    """The mesh with one node for each point of a seam, and the node that stands for each, or None if nothing changed.

    Seams are the facets that two zones have in common, or all facets of a file in which no two cells share a node, as
    in the export of a discontinuous field. Copies within a zone are the two sides of a thin wall, and stay apart.
    """
    cells = mesh.of_dim(mesh.dim)
    count, zones = sum(len(block.nodes) for block in cells), mesh.zones
    if zones is None and count > 2 and mesh.used().sum() == sum(block.nodes.size for block in cells):
        zones = np.arange(len(mesh.points))
        for block in cells:
            zones[block.nodes] = block.nodes[:, :1]
    if zones is None or mesh.dim < 2:
        return mesh, None
    from scipy.spatial import KDTree

    outer, reach = FacetIndex(cells).outer(), np.full(len(mesh.points), np.inf)
    for block in outer:
        x = mesh.points[block.corners]
        np.minimum.at(reach, block.nodes, _SAME_NODE * lengths(x - np.roll(x, 1, axis=1)).min(axis=1)[:, None])
    nodes = np.flatnonzero(np.isfinite(reach))
    if len(nodes) == 0:
        return mesh, None
    near = KDTree(mesh.points[nodes]).query_ball_point(mesh.points[nodes], reach[nodes])
    one, other = np.repeat(nodes, [len(found) for found in near]), nodes[np.concatenate(near).astype(int)]
    copies = (zones[one] != zones[other]) & (lengths(mesh.points[one] - mesh.points[other]) <= reach[other])
    labels = connect(len(mesh.points), one[copies], other[copies])
    first = np.unique(labels, return_index=True)[1][labels]
    # Where the zones' facets do not match, a few nodes may coincide by chance. They stay apart.
    numbers = np.arange(len(mesh.points))
    for block in outer:
        _, inverse, counts = np.unique(set_keys(first[block.corners]), return_inverse=True, return_counts=True)
        seam = block.nodes[counts[inverse] == 2]
        numbers[seam] = first[seam]
    if (joined := int((numbers != np.arange(len(numbers))).sum())) == 0:
        return mesh, None
    parts = "its cells share no nodes" if mesh.zones is None else "its zones touch"
    note = f"{parts}: {joined} nodes are copies of others, and move with them; the facets between them count as inner"
    return replace(renumbered(mesh, numbers), notes=(*mesh.notes, note)), numbers
