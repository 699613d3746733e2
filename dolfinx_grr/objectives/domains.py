"""The meshes on which objectives are integrated, each with a displacement Function."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.geometry.partition import partitioner
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.table import CombinedTable, Table, at_each_point

# Global polynomials are interpolated on the box mesh by Q_k of at most this degree, by dimension.
_INTERPOLATION_DEGREE = {2: 4, 3: 3}


class Nodes:
    """Where a displacement is needed. Each rank of `comm` integrates its own cells, and the caller adds them up.

    Attributes:
        points: Where the degrees of freedom lie, owned and ghost, shape (n, d).
        cells: Those of each cell.
        displacement: Their values, shape (n, d).
    """

    def __init__(self, comm: MPI.Comm, points: Array, cells: Array) -> None:
        self.comm, self.dim = comm, points.shape[1]
        self.points, self.cells = points, np.ascontiguousarray(cells, np.int64)
        self.displacement: Array = np.zeros(points.shape)
        self.offset: Array | float = 0.0
        self._change: tuple[Array, Array] | None = None
        self._tabulated: tuple[Space, Table] | None = None

    def change_coordinates(self, points: Array, matrix: Array, offset: Array) -> None:
        """For a space that has other coordinates: u is `offset` plus `matrix` times its displacement at `points`."""
        self._change, self.offset = (points, matrix), offset

    def tabulate(self, space: Space) -> Table:
        """The matrix E of u = `offset` + E a."""
        if self._tabulated is None or self._tabulated[0] is not space:
            table = space.tabulate(self.points if self._change is None else self._change[0])
            if self._change is not None:
                table = CombinedTable(at_each_point(self._change[1], len(self.points)), table, self.dim)
            self._tabulated = space, table
        return self._tabulated[1]


class Domain(Nodes):
    """A displacement `u` on a DOLFINx mesh, in Lagrange elements of a `degree` and a Basix `variant`."""

    def __init__(
        self,
        comm: MPI.Comm,
        mesh: dolfinx.mesh.Mesh,
        degree: int,
        quadrature: dict[str, Any],
        variant: Any = basix.LagrangeVariant.unset,
    ) -> None:
        self.mesh, self.simplex, dim = mesh, Element.of(mesh).simplex, mesh.geometry.dim
        space = fem.functionspace(mesh, basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant, shape=(dim,)))
        self.u = fem.Function(space)
        if Element.of(mesh).affine and degree == 1:
            # The degrees of freedom are the nodes, which are quicker to copy than to tabulate.
            points = np.zeros((len(self.u.x.array) // dim, dim))
            points[space.dofmap.list] = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
        else:
            points = space.tabulate_dof_coordinates()[:, :dim].copy()
        super().__init__(comm, points, space.dofmap.list)
        self.displacement = self.u.x.array.reshape(-1, dim)
        self.density: Any = 1
        self._dx = ufl.Measure("dx", domain=mesh, metadata=quadrature)

    def mean(self, integrand: Any) -> ufl.Form:
        """The weighted mean of an expression over the cells of all ranks."""
        return self.density * integrand * self._dx

    def constant(self, value: float) -> fem.Constant:
        """A parameter whose value is no part of the compiled form."""
        return fem.Constant(self.mesh, np.float64(value))


def box_domain(comm: MPI.Comm, basis: TensorBasis, frame: Frame) -> Domain:
    """The background box mesh, distributed over `comm`, with a Q_k that holds the splines exactly. Collective."""
    dim, counts = basis.dim, [len(axis.breaks) - 1 for axis in basis.axes]
    corners, kinds = np.array([np.zeros(dim), counts], dtype=float), dolfinx.mesh.CellType
    ranks = partitioner(comm, ghosts=True)
    if dim == 2:
        mesh = dolfinx.mesh.create_rectangle(comm, corners, counts, kinds.quadrilateral, partitioner=ranks)
    else:
        mesh = dolfinx.mesh.create_box(comm, corners, counts, kinds.hexahedron, partitioner=ranks)
    lattice = np.rint(mesh.geometry.x).astype(int)
    mesh.geometry.x[:, :dim] = frame.outward(
        np.column_stack([axis.breaks[lattice[:, k]] for k, axis in enumerate(basis.axes)])
    )
    degree = basis.axes[0].degree if basis.is_sparse else min(basis.axes[0].degree, _INTERPOLATION_DEGREE[dim])
    # Lobatto's points include the faces and corners of the box, where the Jacobian likes to dip.
    quadrature = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree + (3 if dim == 2 else 1)}
    domain = Domain(comm, mesh, degree, quadrature)
    domain.density = domain.constant(1 / (basis.box.volume * frame.scale**dim))
    return domain


def mesh_domain(mesh: dolfinx.mesh.Mesh) -> Domain:
    """The user's mesh, with a displacement of the degree of its geometry. Collective."""
    return Domain(mesh.comm, mesh, Element.of(mesh).degree, {})
