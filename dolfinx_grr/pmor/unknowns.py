"""The unknowns of a function space: names that do not depend on the partition, and values on ghosts."""

import math

import numpy as np
from dolfinx import fem, la

from dolfinx_grr.arrays import Array, mix
from dolfinx_grr.geometry.fingerprint import cell_keys


def dof_keys(space: fem.FunctionSpace) -> Array:
    """A uint64 hash of each owned unknown, from the cells around it. Collective."""
    cells, index_map, table = cell_keys(space.mesh), space.dofmap.index_map, space.dofmap.list
    sums = la.vector(index_map, dtype=np.int64)
    # Ten spare bits keep the sum of a thousand cells from overflowing.
    names = mix(cells[:, None] + np.arange(table.shape[1], dtype=np.uint64)) >> np.uint64(11)
    np.add.at(sums.array, table[: len(cells)], names.astype(np.int64))
    sums.scatter_reverse(la.InsertMode.add)
    blocks = mix(sums.array[: index_map.size_local].astype(np.uint64))
    return mix(blocks[:, None] + np.arange(space.dofmap.bs, dtype=np.uint64)).ravel()


def with_ghosts(space: fem.FunctionSpace, values: Array) -> Array:
    """Extend values of the owned unknowns, shape (n,) or (n, k), by those of the ghosts. Collective."""
    index_map, size = space.dofmap.index_map, space.dofmap.bs
    if space.mesh.comm.size == 1:
        return values
    count = size * (index_map.size_local + index_map.num_ghosts)
    if 0 in values.shape[1:]:
        return np.empty((count, *values.shape[1:]), dtype=values.dtype)
    # DOLFINx has no vectors of uint64, so keys and floats alike travel as their bits.
    vector = la.vector(index_map, size * math.prod(values.shape[1:]), dtype=np.int64)
    vector.array[: values.size] = values.ravel().view(np.int64)
    vector.scatter_forward()
    return vector.array.view(values.dtype).reshape(count, *values.shape[1:]).copy()
