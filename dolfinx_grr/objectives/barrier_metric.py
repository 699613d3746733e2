"""An approximate Hessian of the mesh barrier whose band is narrow.

A cell couples all functions that live on its nodes, and one that is wider than the knots couples functions far apart:
on an airfoil that makes the Gauss-Newton matrix nearly dense. So that matrix is kept for the cells where the barrier
is steep. The others count by the gradient at their centres, with one stiffness for all directions.
"""

import weakref

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.objectives.barriers import ExpMesh
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.spaces.basis import Matrix, TensorBasis
from dolfinx_grr.spaces.spline_points import SplinePoints
from dolfinx_grr.validity.cells import Cells

# Above this distortion, the stiffness of a cell depends too much on the direction to be one number.
_STEEP = 3.0
# A cell that spans more knots than this never gets its Gauss-Newton matrix.
_WIDEST = 5
# A cell's stiffness is the mean over all directions, raised by this factor so that full steps seldom overshoot.
_DAMPING = 1.1


class BarrierMetric:
    """This rank's part of the approximate Hessian of an `ExpMesh` integral, on a spline basis."""

    def __init__(self, barrier: ExpMesh, integral: Integral, basis: TensorBasis) -> None:
        self._barrier, self._integral, self.basis = barrier, weakref.proxy(integral), basis
        mesh = integral.domain.mesh
        self._cells, self._x = Cells.of(mesh), mesh.geometry.x[:, : basis.dim].copy()
        self._dofs = np.empty(len(self._x), np.intp)
        self._dofs[self._cells.nodes] = integral.domain.u.function_space.dofmap.list
        corners = self._x[self._cells.nodes]
        self._slopes = [SplinePoints(basis.splines, corners.mean(axis=1), k) for k in range(basis.dim)]
        spans = [np.ptp(np.searchsorted(axis.breaks, corners[:, :, k]), axis=1) for k, axis in enumerate(basis.axes)]
        self._narrow = np.max(spans, axis=0) <= _WIDEST
        self._measures = self._cells.measures(self._x)

    def add_to(self, stencil: Array, weight: float, separate_steep: bool) -> Matrix | None:
        """Add `weight` times the matrix at the domain's displacement to a stencil, in place. Collective.

        With `separate_steep`, the steep cells are left out, and their matrix on the domain is returned, if any.
        """
        domain, dim = self._integral.domain, self.basis.dim
        moved = self._x + domain.u.x.array.reshape(-1, dim)[self._dofs]
        q = np.minimum(self._cells.distortion(self._x, moved), 100)
        squared_stretch = np.maximum(self._cells.measures(moved) / self._measures, 1e-3) ** (2 / dim) * np.sqrt(q)
        z, cap = q - self._barrier.kappa, self._barrier.cap
        # The two parts of `Barrier._metric` for a unit gradient in a random direction: the shear term of
        # `ExpMesh._convex_part`, about 4 q / d, and (∂q)², about 8 q² (q - 1) / d², each over |F|² / d.
        shear = 4 * _DAMPING / dim * q * (1 + np.maximum(z - cap, 0))
        stiffness = np.exp(np.minimum(z, cap)) * (shear + 8 / dim**2 * q**2 * (q - 1)) / squared_stretch
        steep = (q > _STEEP) & self._narrow & separate_steep
        rows = domain.density.function_space.dofmap.list[:, 0]
        density = domain.density.x.array.copy()
        for slope in self._slopes:
            slope.add_gram(stencil, ~steep * weight * density[rows] * self._measures * stiffness)
        if not separate_steep or not domain.comm.allreduce(int(steep.sum())):
            return None
        domain.density.x.array[rows[~steep]] = 0
        exact = self._integral.metric()
        domain.density.x.array[:] = density
        return exact
