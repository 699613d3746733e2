"""Targets, and measures of a morphed mesh that do not use the package's own."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes
from scipy.spatial import KDTree


def turn(degrees):
    """Multiply rows by this to turn them counter-clockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def polygon(corners, count=30):
    corners = np.array(corners, dtype=float)
    steps = np.arange(count)[:, None, None] / count
    return (corners + steps * (np.roll(corners, -1, axis=0) - corners)).swapaxes(0, 1).reshape(-1, 2)


SQUARE = polygon([(0, 0), (1, 0), (1, 1), (0, 1)])


def on_sphere(count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def facets(mesh, where):
    return meshes.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def nodes(mesh, which=None):
    """The nodes of some facets, by default the exterior ones, from all ranks and in the order of the input."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_entity_permutations()
    which = meshes.exterior_facet_indices(mesh.topology) if which is None else which
    rows = np.unique(meshes.entities_to_geometry(mesh, dim - 1, which))
    numbers = np.concatenate(mesh.comm.allgather(mesh.geometry.input_global_indices[rows]))
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[rows, :dim]))[np.unique(numbers, return_index=True)[1]]


def to_lines(points, *lines):
    """Distances to closed polygons."""
    starts, stops = np.vstack(lines), np.vstack([np.roll(line, -1, axis=0) for line in lines])
    near = KDTree((starts + stops) / 2).query(points, 24)[1]
    offsets, edges = points[:, None] - starts[near], (stops - starts)[near]
    along = np.clip((offsets * edges).sum(axis=2) / (edges * edges).sum(axis=2), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)


def gradients(mesh, map):
    """Of the map of each straight simplex."""
    dim = mesh.topology.dim
    x, cells = mesh.geometry.x[:, :dim], mesh.geometry.dofmaps[0][:, : dim + 1]
    return np.linalg.solve(*(y[cells[:, 1:]] - y[cells[:, :1]] for y in (x, map(x))))


def least_quality(mesh, map):
    """The least radius ratio of the moved triangles; negative if one is inverted."""
    corners = map(mesh.geometry.x[:, :2])[mesh.geometry.dofmaps[0][:, :3]]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    ratios = 4 * np.linalg.det(corners[:, 1:] - corners[:, :1]) ** 2 / (sides.sum(axis=1) * sides.prod(axis=1))
    return mesh.comm.allreduce((ratios * np.sign(np.linalg.det(gradients(mesh, map)))).min(initial=1), op=MPI.MIN)
