"""Which rank gets each cell of a new mesh."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np


def partitioner(comm: MPI.Comm, ghosts: bool = False) -> Any:
    """DOLFINx's default, but for a mesh in which no cell has a neighbour: on that ParMETIS fails, on one rank alone."""
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    return dolfinx.mesh.create_cell_partitioner(_partition, mode, 2) if comm.size > 1 else None


def _partition(comm: MPI.Comm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    if comm.allreduce(len(neighbours.array)):
        return dolfinx.graph.partitioner()(comm, parts, neighbours, ghosting)
    ranks = np.arange(neighbours.num_nodes, dtype=np.int32) % parts
    return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object
