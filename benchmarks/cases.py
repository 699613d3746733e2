"""The meshes of the benchmarks, at any size, and the motion of their boundaries."""

from dataclasses import dataclass, replace
from itertools import combinations

from mpi4py import MPI

import basix.ufl
import dolfinx
import measures
import numpy as np
import ufl
from flow_shapes import Airfoil, Wing
from places import CACHE

from dolfinx_grr import examples, io

CENTRES = np.array([[-1.0, 0.0], [1.0, 0.0]])
AXES, BEND = np.array([1.4, 0.9, 0.7]), 0.25
# The children of a simplex, in its corners followed by the midpoints of its edges. A tetrahedron leaves an octahedron
# too, which is cut along one of three diagonals.
CHILDREN = {
    2: [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]],
    3: [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]],
}
DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Plate:
    """The two-hole plate onto a member of its family. The walls are fixed."""

    name, example, dim = "plate", "two_holes", 2
    # gmsh makes about this many cells, divided by their size to the power of the dimension.
    density = 33.6

    def __init__(self, seed=0):
        self.parameters = examples.two_hole_parameters(np.random.default_rng(seed))

    def moves(self, x):
        return np.abs(x).max(axis=1) < 1.9

    def snapped(self, x):
        centres = CENTRES[(x[:, 0] > 0).astype(int)]
        return np.where(self.moves(x)[:, None], centres + 0.5 * unit(x - centres), x)

    def image(self, x):
        hole, count = (x[:, 0] > 0).astype(int), 100_000
        curves = examples.two_hole_points(self.parameters, count).reshape(2, count, 2)
        index, share = np.divmod(np.arctan2(*(x - CENTRES[hole]).T[::-1]) / (2 * np.pi) * count, 1)
        first, second = (curves[hole, (index.astype(int) + step) % count] for step in (0, 1))
        return first + share[:, None] * (second - first)

    def sample(self, count):
        return examples.two_hole_points(count=count // 2)

    def cloud(self, count):
        return np.random.default_rng(0).permutation(examples.two_hole_points(self.parameters, count // 2))

    def off_target(self, y):
        segments = np.r_[measures.ring(4000), 4000 + measures.ring(4000)]
        return measures.distances(y, examples.two_hole_points(self.parameters, 4000), segments)


class Ball:
    """The unit ball onto the bent ellipsoid. Its whole boundary moves."""

    name, example, dim, density = "ball", "ball", 3, 19.2

    def moves(self, x):
        return np.ones(len(x), bool)

    def snapped(self, x):
        return unit(x)

    def image(self, x):
        return examples.bent_ellipsoid(x, AXES, BEND)

    def sample(self, count):
        return unit(np.random.default_rng(0).normal(size=(count, 3)))

    def cloud(self, count):
        return self.image(self.sample(count))

    def off_target(self, y):
        """To the image of the nearest point of the sphere: a little more than the distance."""
        straight = y - np.outer(BEND * y[:, 0] ** 2, [0, 0, 1])
        return np.linalg.norm(y - self.image(unit(straight / AXES)), axis=1)


class Square:
    """The square hole in the unit square, turned about its centre."""

    name, example, dim, density = "square", "square_with_hole", 2, 2.25

    def __init__(self, degrees=10):
        self.angle = np.radians(degrees)

    def moves(self, x):
        return np.abs(x - 0.5).max(axis=1) < 0.3

    def snapped(self, x):
        return x

    def image(self, x):
        return self.path(x, 1)

    def path(self, x, share):
        cos, sin = np.cos(share * self.angle), np.sin(share * self.angle)
        return 0.5 + (x - 0.5) @ np.array([[cos, sin], [-sin, cos]])


SHAPES = {shape.name: shape for shape in (Plate, Ball, Square, Airfoil, Wing)}


def refined(shape, x, cells):
    """Halve every edge, and put the new boundary nodes on the true shape."""
    pairs = np.sort(cells[:, list(combinations(range(shape.dim + 1), 2))], axis=2)
    edges, middle = np.unique(pairs @ [len(x), 1], return_inverse=True)
    outline = measures.boundary_facets(cells)[:, list(combinations(range(shape.dim), 2))] @ [len(x), 1]
    new, outer = x[np.column_stack(np.divmod(edges, len(x)))].mean(axis=1), np.isin(edges, outline)
    new[outer] = shape.snapped(new[outer])
    x, nodes = np.r_[x, new], np.c_[cells, len(x) + middle.reshape(len(cells), -1)]
    children = [nodes[:, child] for child in CHILDREN[shape.dim]]
    if shape.dim == 3:
        shortest = np.linalg.norm(x[nodes[:, DIAGONALS[:, 0]]] - x[nodes[:, DIAGONALS[:, 1]]], axis=2).argmin(axis=1)
        cut, a, b = (np.take_along_axis(nodes, DIAGONALS[(shortest + k) % 3], axis=1) for k in range(3))
        children += [np.c_[cut, a[:, i], b[:, j]] for i in (0, 1) for j in (0, 1)]
    return x, np.stack(children, axis=1).reshape(-1, shape.dim + 1)


def arrays(shape, count):
    """Nodes and about `count` cells: from gmsh, and above 20,000 by refining a coarser mesh of gmsh's."""
    if isinstance(shape, Wing):
        return shape.arrays(count)
    halvings = 0 if count <= 20_000 else 4 - shape.dim
    size = (shape.density / count) ** (1 / shape.dim) * 2**halvings
    geometry = examples.mesh(shape.example, size, comm=MPI.COMM_SELF).mesh.geometry
    x, cells = geometry.x[:, : shape.dim].copy(), geometry.dofmaps[0].astype(np.int64)
    for _ in range(halvings):
        x, cells = refined(shape, x, cells)
    return x, cells


def cached_arrays(shape, count, comm):
    paths = [CACHE / f"{shape.name}_{count}_{part}.npy" for part in ("nodes", "cells")]
    if comm.rank == 0 and not paths[-1].exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        for path, array in zip(paths, arrays(shape, count), strict=True):
            np.save(scratch := path.with_suffix(".part.npy"), array)
            scratch.replace(path)
    comm.barrier()
    return [np.load(path, mmap_mode="r") for path in paths]


@dataclass
class Case:
    """A mesh, this rank's moving facets, moving nodes and wall nodes, and the matched points of all ranks.

    `outline` has the nodes of all boundary facets, and `cells` those of the simplices by which the mesh is judged.
    """

    shape: object
    mesh: dolfinx.mesh.Mesh
    facets: np.ndarray
    moving: np.ndarray
    walls: np.ndarray
    source: np.ndarray
    target: np.ndarray
    outline: np.ndarray
    cells: np.ndarray

    @property
    def x(self):
        """A view of the nodes."""
        return self.mesh.geometry.x[:, : self.shape.dim]


def build(shape, x, cells, comm):
    """The case of a whole mesh's arrays, of which each rank reads a slice."""
    dim = shape.dim
    x, cells = (np.array(np.array_split(array, comm.size)[comm.rank]) for array in (x, cells))
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    return case_on(shape, dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x))


def case_on(shape, mesh):
    dim = shape.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    outer, x = dolfinx.mesh.exterior_facet_indices(mesh.topology), mesh.geometry.x[:, :dim]
    corners = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, outer)
    moves = shape.moves(x[corners].mean(axis=1))
    moving, walls = np.unique(corners[moves]), np.setdiff1d(corners[~moves], corners[moves])
    source = np.unique(np.vstack(mesh.comm.allgather(x[moving])), axis=0)
    return Case(
        shape, mesh, outer[moves], moving, walls, source, shape.image(source), corners, mesh.geometry.dofmaps[0]
    )


def load(shape, count, comm=MPI.COMM_WORLD):
    if isinstance(shape, Airfoil):
        case = case_on(shape, io.read_mesh(shape.file, comm).mesh)
        return replace(case, cells=np.argsort(case.mesh.geometry.input_global_indices)[shape.corners()])
    return build(shape, *cached_arrays(shape, count, comm), comm)
