"""The problems that the tests share, since each form takes a second to compile."""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as meshes

from dolfinx_grr import pmor

APPROACHES = ["discretize-then-map", "map-then-discretize"]
ROBIN = 7


def unit_mesh(dim, n, comm=MPI.COMM_WORLD, lopsided=False, **options):
    """The unit square or cube. If `lopsided`, the last rank owns every cell."""

    def to_last_rank(comm, ranks, cell_types, cells):
        count = len(cells[0]) // (dim + 1)
        return graph.adjacencylist(np.full((count, 1), ranks - 1, dtype=np.int32))._cpp_object

    create = meshes.create_rectangle if dim == 2 else meshes.create_box
    partitioner = to_last_rank if lopsided else None
    return create(comm, [np.zeros(dim), np.ones(dim)], [n] * dim, partitioner=partitioner, **options)


def tagged_side(mesh):
    """Tags that mark the side x = 1 as ROBIN, and the facets of the other sides."""
    dim = mesh.topology.dim
    side = meshes.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] > 1 - 1e-9)
    mesh.topology.create_connectivity(dim - 1, dim)
    rest = np.setdiff1d(meshes.exterior_facet_indices(mesh.topology), side)
    return meshes.meshtags(mesh, dim - 1, np.sort(side), ROBIN), rest


def plain(mesh):
    """UFL's own geometry, under the names of a Pullback and with its quadrature."""
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    return SimpleNamespace(x=x, n=n, grad=ufl.grad, div=ufl.div, dx=ufl.dx(degree=4), ds=ufl.ds(degree=4))


def wavy(mu):
    """A smooth family of maps of two parameters, which bends every side."""

    def map(points):
        shifted = np.roll(points, 1, axis=1)
        return points + 0.1 * mu[0] * np.sin(2.5 * shifted + 0.3) + 0.15 * mu[1] * points * shifted

    return map


def family(count, seed):
    return [wavy(mu) for mu in np.random.default_rng(seed).uniform(-1, 1, (count, 2))]


def exact(x, module=np):
    """A solution with -Δu = 3 u."""
    return module.exp(x[0]) * module.sin(2 * x[1] + 0.5)


def exact_gradient(x):
    return ufl.as_vector([exact(x, ufl), 2 * ufl.exp(x[0]) * ufl.cos(2 * x[1] + 0.5), 0][: len(x)])


@dataclass
class Poisson:
    """-Δu = f, with ∂u/∂n + u = g on the side ROBIN and Dirichlet data on the others, solved by `exact`."""

    mesh: meshes.Mesh
    approach: str = APPROACHES[0]
    degree: int = 1
    map_degree: int | None = None

    def __post_init__(self):
        self.pullback = pmor.Pullback(self.mesh, self.map_degree) if self.approach == APPROACHES[1] else None
        g = self.pullback or plain(self.mesh)
        self.V = fem.functionspace(self.mesh, ("Lagrange", self.degree))
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        tags, self.held = tagged_side(self.mesh)
        dx, ds = g.dx(degree=4), g.ds(ROBIN, subdomain_data=tags, degree=4)
        self.source = fem.Constant(self.mesh, 3.0)
        self.a = ufl.inner(g.grad(u), g.grad(v)) * dx + u * v * ds
        self.L = self.source * exact(g.x, ufl) * v * dx
        self.L += (ufl.dot(exact_gradient(g.x), g.n) + exact(g.x, ufl)) * v * ds
        self.side = v * ds

    def problem(self, bcs=None, **options):
        bcs = [(self.held, exact)] if bcs is None else bcs
        return pmor.Problem(self.a, self.L, bcs, pullback=self.pullback, **options)


def distance(u, v):
    """The largest difference of two functions, relative to the second."""
    largest = functools.partial(u.function_space.mesh.comm.allreduce, op=MPI.MAX)
    return largest(np.abs(u.x.array - v.x.array).max(initial=0)) / largest(np.abs(v.x.array).max(initial=0))


class Norms:
    """Errors in L² and in the H¹ seminorm on the mapped domain. One form serves every scalar case of a dimension."""

    def __init__(self, case):
        g = case.pullback or pmor.Pullback(case.mesh)
        self.u = fem.Function(fem.functionspace(case.mesh, ("Lagrange", 2)))
        self.switches = fem.Constant(case.mesh, np.zeros(3))
        subtract, values, slopes = self.switches
        error, slope = self.u - subtract * exact(g.x, ufl), g.grad(self.u) - subtract * exact_gradient(g.x)
        self.form = fem.form((values * error**2 + slopes * ufl.dot(slope, slope)) * g.dx(degree=6))

    def _integrate(self, *switches):
        self.switches.value = switches
        return np.sqrt(self.u.function_space.mesh.comm.allreduce(fem.assemble_scalar(self.form)))

    def errors(self, u):
        self.u.interpolate(u)
        return self._integrate(1, 1, 0), self._integrate(1, 0, 1)

    def relative(self, u, v):
        """|u - v| / |v| in H¹."""
        self.u.interpolate(v)
        size, values = self._integrate(0, 1, 1), self.u.x.array.copy()
        self.u.interpolate(u)
        self.u.x.array[:] -= values
        return self._integrate(0, 1, 1) / size
