"""Names for a mesh and its cells that depend on neither the partition nor the numbering."""

import hashlib
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, mix
from dolfinx_grr.parallel import reduce_all

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# Coordinates count in these steps of the mesh's size: finer than any boundary layer, yet so coarse that a trip
# through a text file rarely moves one to the next step.
_STEPS = 2**30
# Keeps round numbers away from the edge between two steps.
_OFFSET = 1 / np.pi


def fingerprint(mesh: "Mesh") -> str:
    """32 hexadecimal digits that change when a node moves by 1e-9 of the size or a cell changes. Collective."""
    low, size = _frame(mesh)
    keys = cell_keys(mesh)
    total = sum(mesh.comm.allgather(int(keys.sum(dtype=np.uint64)))) % 2**64
    corner = np.floor(low / size * _STEPS + _OFFSET).astype(np.int64).tolist()
    text = f"{mesh.topology.cell_type.name} {mesh.comm.allreduce(len(keys))} {size:.8e} {corner} {total}"
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def cell_keys(mesh: "Mesh", ghosts: bool = False) -> Array:
    """A uint64 hash of each owned cell (and ghost), from where its nodes are, in their order. Collective."""
    low, size = _frame(mesh)
    steps = np.floor((mesh.geometry.x - low) / size * _STEPS + _OFFSET).astype(np.uint64)
    nodes = mix(mix(mix(steps[:, 0]) + steps[:, 1]) + steps[:, 2])
    cells = mesh.geometry.dofmaps[0][: None if ghosts else mesh.topology.index_map(mesh.topology.dim).size_local]
    keys = np.zeros(len(cells), dtype=np.uint64)
    for column in cells.T:
        keys = mix(keys + nodes[column])
    return keys


def uniform(keys: Array, draw: int = 0) -> Array:
    """A pseudo-random number in [0, 1) for each key: the same on whichever rank the key is, and new for each `draw`."""
    return (mix(mix(keys) + np.uint64(draw)) >> np.uint64(11)) / 2.0**53


def _frame(mesh: "Mesh") -> tuple[Array, float]:
    x = mesh.geometry.x
    low = reduce_all(mesh.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduce_all(mesh.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    return low, float((high - low).max())
