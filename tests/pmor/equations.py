"""Problems with parameters, which several test files share. Constants switch their terms, so each compiles once."""

import functools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from pmor.cases import family, unit_mesh
from ufl import div, dx, grad, inner

from dolfinx_grr import pmor


def side(mesh, axis, at):
    return meshes.locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[axis], at))


def samples(count, seed, **ranges):
    """Maps, and for each the named parameters drawn from their ranges."""
    rng = np.random.default_rng(seed + 100)
    return family(count, seed), [{name: rng.uniform(*ends) for name, ends in ranges.items()} for _ in range(count)]


class Plate:
    """-∇·(c ∇u) - k² u = exp(x), cooled at the boundary, with u = level · (1 + x²) on the bottom."""

    def __init__(self, n=16, **options):
        self.mesh = mesh = unit_mesh(2, n, **options)
        self.V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), ufl.SpatialCoordinate(mesh)
        self.k, self.biot, self.level = (fem.Constant(mesh, value) for value in (0.0, 1.0, 0.5))
        self.conductivity = fem.Function(self.V, name="conductivity")
        self.conductivity.x.array[:] = 1
        self.a = (self.conductivity * inner(grad(u), grad(v)) - self.k**2 * u * v) * dx + self.biot * u * v * ufl.ds
        self.L, self.bottom = ufl.exp(x[0]) * v * dx, side(mesh, 1, 0)
        self.outputs = {"load": self.L, "square": u**2 * dx, "probe": pmor.PointValue((0.3, 0.8))}

    def problem(self, bcs=None, names=("k", "biot", "level")):
        bcs = [(self.bottom, lambda x: self.level.value * (1 + x[0] ** 2))] if bcs is None else bcs
        parameters = {name: getattr(self, name) for name in names}
        return pmor.Problem(self.a, self.L, bcs, parameters=parameters, outputs=self.outputs)


COOLING = {"biot": (0.5, 2), "level": (0.2, 1)}


@functools.cache
def cooled_plate():
    problem = Plate().problem()
    return problem, pmor.reduce(problem, *samples(30, 0, **COOLING))


class Heat:
    """An implicit step of ∂u/∂t - ∇·((1 + u²) ∇u) = power · (1 + t) + ignition · exp(u), pulled back."""

    def __init__(self, n=10, comm=MPI.COMM_WORLD, **options):
        self.mesh = mesh = unit_mesh(2, n, comm, **options)
        V, self.g = fem.functionspace(mesh, ("Lagrange", 1)), pmor.Pullback(mesh, 1)
        self.u, self.previous, v, g = fem.Function(V), fem.Function(V), ufl.TestFunction(V), self.g
        self.power, self.ignition, self.spread, self.time, self.dt = (
            fem.Constant(mesh, value) for value in (2.0, 0.0, 1.0, 0.0, 0.05)
        )
        source = self.power * (1 + self.time) + self.ignition * ufl.exp(self.u)
        flux = (1 + self.spread * self.u**2) * g.grad(self.u)
        self.F = (((self.u - self.previous) / self.dt - source) * v + inner(flux, g.grad(v))) * g.dx
        self.bcs = [(side(mesh, 1, 0), lambda x: self.time.value * x[0])]
        self.options = {"outputs": {"square": self.u**2 * g.dx}, "pullback": g}
        self.options["parameters"] = {name: getattr(self, name) for name in ("power", "ignition")}

    def steady(self):
        return pmor.NonlinearProblem(self.F, self.u, self.bcs, **self.options)

    def transient(self, steps=6):
        arguments = {"steps": steps, "time": self.time, "dt": self.dt, **self.options}
        return pmor.TransientProblem(self.F, self.u, self.previous, self.bcs, **arguments)


class Channel:
    """Navier-Stokes in Taylor-Hood elements, with a parabolic inflow of a given speed."""

    def __init__(self, n=6):
        mesh = unit_mesh(2, n)
        parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
        self.W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        self.w, self.viscosity, self.speed = fem.Function(self.W), fem.Constant(mesh, 0.1), fem.Constant(mesh, 1.0)
        (u, p), (v, q) = ufl.split(self.w), ufl.TestFunctions(self.W)
        self.F = (self.viscosity * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
        self.walls = np.union1d(side(mesh, 1, 0), side(mesh, 1, 1))
        self.inlet, self.outlet = side(mesh, 0, 0), side(mesh, 0, 1)

    def inflow(self, x):
        return self.speed.value * np.array([4 * x[1] * (1 - x[1]), 0 * x[0]])

    def problem(self, closed=False):
        bcs = [(self.inlet, self.inflow, self.W.sub(0)), (self.walls, 0, self.W.sub(0))]
        bcs += [(self.outlet, self.inflow, self.W.sub(0))] * closed
        parameters, outputs = {"viscosity": self.viscosity, "speed": self.speed}, {"p": pmor.PointValue((0.1, 0.4), 2)}
        return pmor.NonlinearProblem(self.F, self.w, bcs, parameters=parameters, outputs=outputs)


@functools.cache
def broken_cube():
    """Interior penalties for -Δu = 1 in 3D, with u = 0 imposed weakly. The output is the square of the jumps."""
    mesh = unit_mesh(3, 2, ghost_mode=meshes.GhostMode.shared_facet)
    V = fem.functionspace(mesh, ("DG", 1))
    u, v, n, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    a = inner(grad(u), grad(v)) * dx + 30 * u * v * ufl.ds
    a += (30 / ufl.avg(h) * ufl.jump(u) * ufl.jump(v) - inner(ufl.avg(grad(u)), ufl.jump(v, n))) * ufl.dS
    return pmor.Problem(a, v * dx, outputs={"jumps": ufl.jump(u) ** 2 * ufl.dS})
