"""From the pairs of nodes that a file declares periodic to pairs of sides."""

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.io.raw_mesh import Block, PeriodicLink, RawMesh
from dolfinx_grr.io.topology import FacetIndex, look_up, set_keys

# A pair of nodes obeys a transformation if it misses by less than this, relative to the mesh's size.
_OBEYS = 1e-6


def periodic_sides(mesh: RawMesh, facets: FacetIndex) -> list[tuple[list[Block], list[Block]]]:
    """For each transformation between facets, the boundary facets that it moves and their images."""
    groups: list[list[PeriodicLink]] = []
    for link in mesh.periodic:
        if link.dim == mesh.dim - 1:
            if alike := next((group for group in groups if _same(group[0].affine, link.affine)), None):
                alike.append(link)
            else:
                groups.append([link])
    outer, sides = facets.outer() if groups else [], []
    for group in groups:
        image = np.full(len(mesh.points), -1)
        # Some versions of gmsh list the nodes on a side's rim only with the points and curves of that rim.
        for pairs in [*_obeying(mesh, group[0].affine), *(link.pairs for link in group)]:
            image[pairs[:, 1]] = pairs[:, 0]
        masters, images = [], []
        for block in outer:
            moved = image[block.corners]
            found = look_up(set_keys(block.corners), set_keys(moved))
            chosen = np.flatnonzero((moved >= 0).all(axis=1) & (found >= 0) & (found != np.arange(len(found))))
            masters.append(block.take(chosen))
            images.append(block.take(found[chosen]))
        if any(len(block.nodes) for block in masters):
            sides.append((masters, images))
    return sides


def _same(one: Array | None, other: Array | None) -> bool:
    return one is not None and other is not None and np.allclose(one, other, rtol=1e-9, atol=1e-12)


def _obeying(mesh: RawMesh, affine: Array | None) -> list[Array]:
    """The pairs on rims, in either direction, that this transformation carries onto each other."""
    rims = [link.pairs for link in mesh.periodic if link.dim < mesh.dim - 1]
    if affine is None or not rims:
        return []
    pairs = np.concatenate([*rims, *(pairs[:, ::-1] for pairs in rims)])
    miss = mesh.points[pairs[:, 1]] @ affine[:3, :3].T + affine[:3, 3] - mesh.points[pairs[:, 0]]
    return [pairs[lengths(miss) <= _OBEYS * extent(mesh.points)]]
