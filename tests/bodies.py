"""Small meshes of several bodies, and a search for overlaps that tries every pair of cells."""

import itertools

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_grr.geometry.partition import partitioner

DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def element_of(cell, degree):
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, shape=(DIMENSIONS[cell],))


def kuhn(dim):
    """The corners (d!, d + 1, d) of the simplices that fill the unit cube."""
    eye = np.eye(dim)
    return np.array([np.cumsum([0 * eye[0], *eye[list(p)]], axis=0) for p in itertools.permutations(range(dim))])


def block(cell, degree, counts, lower=0.0, upper=1.0, without=()):
    """The nodes of each cell (cells, nodes, d) of a grid, less some of its cubes."""
    dim, points = DIMENSIONS[cell], element_of(cell, degree).basix_element.points
    counts = np.broadcast_to(counts, dim)
    one = points @ kuhn(dim)[:, 1:] if cell in ("triangle", "tetrahedron") else points[None]
    cubes = np.array([place for place in np.ndindex(*counts) if place not in without])
    return lower + (cubes[:, None, None] + one).reshape(-1, *points.shape) / counts * np.subtract(upper, lower)


def build(comm, cell, degree, *bodies):
    """A mesh in which cells share nodes within a body, but not between bodies."""
    xs, cells = [], []
    for body in bodies:
        flat = body.reshape(-1, body.shape[2])
        _, first, nodes = np.unique(flat.round(11) + 0.0, axis=0, return_index=True, return_inverse=True)
        cells.append(nodes.reshape(body.shape[:2]) + sum(map(len, xs)))
        xs.append(flat[first])
    rows = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        comm, np.vstack(cells)[rows], ufl.Mesh(element_of(cell, degree)), np.vstack(xs)[rows], partitioner(comm)
    )


def deepest_overlap(cell, degree, nodes, parts):
    """How deep two cells with `nodes` (cells, nodes, d) lie in each other, each cut into `parts` along a side."""
    dim = DIMENSIONS[cell]
    corners = (np.array(list(np.ndindex(*[parts] * dim)))[:, None, None] + kuhn(dim)).reshape(-1, dim + 1, dim) / parts
    if cell in ("triangle", "tetrahedron"):
        corners = -np.diff(corners[(np.diff(corners.mean(axis=1)) < 0).all(axis=1)], append=0)
    shapes = element_of(cell, degree).basix_element.tabulate(0, corners.reshape(-1, dim))[0, :, :, 0]
    simplices = (shapes @ nodes).reshape(-1, dim + 1, dim)
    below = (simplices.min(axis=1)[:, None] < simplices.max(axis=1)).all(axis=2)
    i, j = np.nonzero(below & below.T)
    other = i // len(corners) < j // len(corners)
    a, b = simplices[i[other]], simplices[j[other]]
    edges = [s[:, k] - s[:, m] for s in (a, b) for k, m in itertools.combinations(range(dim + 1), 2)]
    depths, rows = np.full(len(a), np.inf), np.arange(len(a))
    for chosen in itertools.combinations(edges, dim - 1):
        axis = chosen[0][rows] @ [[0, 1], [-1, 0]] if dim == 2 else np.cross(chosen[0][rows], chosen[1][rows])
        size = np.linalg.norm(axis, axis=1)
        p, q = (np.einsum("nki,ni->kn", s[rows], axis) / np.maximum(size, 1e-300) for s in (a, b))
        overlap = np.minimum(p.max(axis=0) - q.min(axis=0), q.max(axis=0) - p.min(axis=0))
        depths[rows] = np.minimum(depths[rows], np.where(size > 1e-12, overlap, np.inf))
        rows = rows[depths[rows] > 1e-10]
    return depths[rows].max(initial=0)
