"""The mesh barrier on a weighted sample of cells.

On straight simplices its value and gradient come from a compiled loop, which spares every sample a DOLFINx mesh of
its own. On other cells, and for its second derivatives, its UFL form is assembled.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array, compact
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.native import kernel
from dolfinx_grr.objectives.barriers import LARGEST_DISTORTION, ExpMesh
from dolfinx_grr.objectives.domains import Domain, Nodes
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.spline_points import SplinePoints
from dolfinx_grr.validity.cells import Cells

# Above this distortion, the stiffness of a cell depends too much on the direction to be one number.
_STEEP = 3.0
# A cell that spans more knots than this never gets its Gauss-Newton matrix.
_WIDEST = 5
# A cell's stiffness is the mean over all directions, raised by this factor so that full steps seldom overshoot.
_DAMPING = 1.1


class SampledCells(Nodes):
    """Copies of some of this rank's cells with nodes `x`. Each counts in a mean by its entry in `shares`."""

    def __init__(self, comm: MPI.Comm, cells: Cells, x: Array, shares: Array) -> None:
        self.element = element = cells.element
        if len(cells) == 0:
            # A rank without cells still takes part in compiling, so it gets one cell that counts for nothing.
            x, shares = np.array(element.points), np.zeros(1)
            cells = Cells(np.arange(len(x))[None], element)
        points, nodes = compact(x, cells.nodes)
        super().__init__(comm, np.ascontiguousarray(points), nodes)
        self.shares = np.ascontiguousarray(shares)

    @cached_property
    def measures(self) -> Array:
        return Cells(self.cells, self.element).measures(self.points)

    def as_domain(self, shares: Array) -> tuple[Domain, Array]:
        """The cells as a DOLFINx mesh with these shares and the present displacement; and the dof of each point."""
        domain, dofs, rows = self._meshed
        domain.density.x.array[rows] = shares / self.measures
        domain.displacement[dofs] = self.displacement
        return domain, dofs

    @cached_property
    def _meshed(self) -> tuple[Domain, Array, Array]:
        element = self.element
        variant = basix.LagrangeVariant(element.variant)
        geometry = basix.ufl.element("Lagrange", element.cell, element.degree, variant, shape=(element.dim,))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, self.cells, ufl.Mesh(geometry), self.points)
        domain = Domain(self.comm, mesh, element.degree, _quadrature(element), variant)
        domain.density = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        dofs, rows = np.empty(len(self.points), np.intp), np.empty(len(self.cells), np.intp)
        dofs[mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]] = domain.cells
        rows[mesh.topology.original_cell_index] = domain.density.function_space.dofmap.list[:, 0]
        return domain, dofs, rows


class MeshBarrier:
    """This rank's part of an `ExpMesh` on some cells, with the methods of an `Integral`."""

    def __init__(self, term: ExpMesh, domain: SampledCells) -> None:
        self.term, self.domain = term, domain
        self._compiled = domain.element.affine and term.reference == "undeformed"
        self._integral: Integral | None = None
        self._on_basis: tuple[TensorBasis, SplinePoints, Array] | None = None

    def assemble(self) -> tuple[float, Array]:
        if self._compiled:
            forces, terms, *_ = self._by_kernel()
            return float(terms.sum()), forces
        integral, dofs = self._by_form(self.domain.shares)
        value, forces = integral.assemble()
        return value, forces[dofs]

    def metric(self, shares: Array | None = None) -> Matrix:
        integral, dofs = self._by_form(self.domain.shares if shares is None else shares)
        return self._at_points(integral.metric(), dofs)

    def hessian(self) -> Matrix:
        integral, dofs = self._by_form(self.domain.shares)
        return self._at_points(integral.hessian(), dofs)

    def add_banded(self, basis: TensorBasis, stencil: Array, weight: float, separate_steep: bool) -> Matrix | None:
        """Add `weight` times about the `metric` on splines, for the cells of all ranks, to a stencil. Collective.

        A cell couples all functions that live on its nodes, and one that is wider than the knots couples functions far
        apart: on an airfoil that makes the Gauss-Newton matrix nearly dense. So here a cell counts by the gradient at
        its centre, with one stiffness for all directions.

        Returns:
            With `separate_steep`, the `metric` of this rank's steep cells, if a rank has any. They are not added.
        """
        domain, dim, (slopes, narrow) = self.domain, self.domain.dim, self._tabulated(basis)
        if self._compiled:
            q, volumes = self._by_kernel()[2:]
        else:
            cells, moved = Cells(domain.cells, domain.element), domain.points + domain.displacement
            q, volumes = cells.distortion(domain.points, moved), cells.measures(moved) / domain.measures
        q = np.minimum(q, 100)
        squared_stretch = np.maximum(np.abs(volumes), 1e-3) ** (2 / dim) * np.sqrt(q)
        z, cap = q - self.term.kappa, self.term.cap
        # The two parts of `Barrier._metric` for a unit gradient in a random direction: the shear term of
        # `ExpMesh._convex_part`, about 4 q / d, and (∂q)², about 8 q² (q - 1) / d², each over |F|² / d.
        shear = 4 * _DAMPING / dim * q * (1 + np.maximum(z - cap, 0))
        stiffness = np.exp(np.minimum(z, cap)) * (shear + 8 / dim**2 * q**2 * (q - 1)) / squared_stretch
        steep = (q > _STEEP) & narrow & separate_steep
        weights = ~steep * weight * domain.shares * stiffness
        slopes.add_gram(stencil, np.tile(gather_all(domain.comm, weights), dim))
        return self.metric(steep * domain.shares) if separate_steep and domain.comm.allreduce(steep.any()) else None

    def _tabulated(self, basis: TensorBasis) -> tuple[SplinePoints, Array]:
        """The splines' derivatives at the centres of all ranks' cells, and which of this rank's span few knots."""
        if self._on_basis is None or self._on_basis[0] is not basis:
            points, corners = self.domain.points, self.domain.cells.T
            centres, narrow = points.take(corners, axis=0).mean(axis=0), np.ones(corners.shape[1], bool)
            for axis, t in zip(basis.axes, points.T, strict=True):
                narrow &= np.ptp(np.searchsorted(axis.breaks, t).take(corners), axis=0) <= _WIDEST
            self._on_basis = basis, SplinePoints.gradient(basis.splines, gather_all(self.domain.comm, centres)), narrow
        return self._on_basis[1:]

    def _by_kernel(self) -> tuple[Array, Array, Array, Array]:
        """The gradient; and each cell's term, distortion and det F."""
        domain, (terms, distortions, volumes) = self.domain, np.empty((3, len(self.domain.cells)))
        cells = domain.dim, len(terms), domain.cells, domain.points, domain.displacement, domain.shares
        results = np.zeros(domain.points.shape), terms, distortions, volumes
        parameters = float(self.term.kappa), float(self.term.cap), LARGEST_DISTORTION
        kernel("objectives/mesh_barrier.c", "assemble")(*cells, *parameters, *results)
        return results

    def _by_form(self, shares: Array) -> tuple[Integral, Array]:
        domain, dofs = self.domain.as_domain(shares)
        self._integral = self._integral or Integral(self.term, domain)
        return self._integral, dofs

    def _at_points(self, matrix: Matrix, dofs: Array) -> Matrix:
        rows = (self.domain.dim * dofs[:, None] + np.arange(self.domain.dim)).ravel()
        return matrix[rows][:, rows]


def _quadrature(element: Element) -> dict[str, Any]:
    """A rule that sees the corners and edges of a cell, where it folds first."""
    if element.affine:
        return {"quadrature_degree": 0}
    cell = basix.CellType[element.cell]
    points = basix.create_lattice(cell, element.degree + element.simplex, basix.LatticeType.equispaced, True)
    weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
