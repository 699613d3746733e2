"""Small point-set problems that the tests of objectives, statements and problems share."""

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_grr as grr
from dolfinx_grr.objectives.energy import Energy

_SOURCE = np.array([[0.5, 0.5, 0.5], [0.25, 0.25, 0.4], [0.75, 0.25, 0.6]])
_TARGET = np.array([[0.25, 0.75, 0.6], [1 / 16, 1 / 16, 0.3], [0.5, 0.25, 0.5]])


def three_points(t, dim=2):
    """The paper's source, and its target at the part t of the way. From t = 0.8 on, H² alone folds the square."""
    return _SOURCE[:, :dim].copy(), ((1 - t) * _SOURCE + t * _TARGET)[:, :dim]


def unit_box(dim=2):
    return grr.Box((0,) * dim, (1,) * dim)


def unit_mesh(dim=2, comm=MPI.COMM_WORLD):
    if dim == 2:
        return dolfinx.mesh.create_unit_square(comm, 12, 12)
    return dolfinx.mesh.create_unit_cube(comm, 4, 4, 4)


def splines(dim=2, boundary="slip"):
    """Quadratic, so that all tests share the smallest forms."""
    return grr.SplineSpace(unit_box(dim), 8 if dim == 2 else 3, 2, boundary)


def coefficients(problem, map):
    """A map's coefficients in the problem's space."""
    return problem._coefficients(map)


def barrier_value(problem, map):
    """The sum of the problem's barriers at a map."""
    energy = problem._energy
    barriers = Energy(energy.comm, energy.space, 0.0, [pair for pair in energy.integrals if pair[1].term.is_barrier])
    return barriers(coefficients(problem, map))[0]


def value(problem, map):
    """The problem's objective at a map."""
    return problem._energy(coefficients(problem, map))[0]


def least_jacobian(map):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 81)] * 2), axis=-1).reshape(-1, 2)
    return np.linalg.det(map.gradient(grid)).min()
