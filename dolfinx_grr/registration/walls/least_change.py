"""The projection of nodal displacements onto linear conditions."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.registration.walls.conditions import Conditions
from dolfinx_grr.spaces.basis import Matrix

# Added to C Cᵀ, whose entries are of size 1, since conditions may repeat each other. Refinement removes its effect.
_SHIFT, _REFINEMENTS = 1e-9, 3


class LeastChange:
    """Meets those `conditions` that name a `mobile` node, by the least change of such nodes: Cᵀ (C Cᵀ)⁻¹."""

    def __init__(self, conditions: Conditions, mobile: Array) -> None:
        self.conditions, self._mobile = conditions.select(mobile[conditions.nodes].any(axis=1)), mobile
        self._dim = conditions.wanted.shape[1]

    def change(self, residuals: Array) -> Array:
        """What to subtract from the displacements that leave these residuals."""
        return (self._matrices[1].T @ self._solve(residuals.ravel())).reshape(-1, self._dim)

    def forward(self, displacements: Array) -> Array:
        """The linear part of the projection."""
        return displacements - self.change(self._matrices[0] @ displacements.ravel())

    def backward(self, forces: Array) -> Array:
        """The adjoint of `forward`."""
        whole, mobile = self._matrices
        return forces - (whole.T @ self._solve(mobile @ forces.ravel())).reshape(forces.shape)

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix]:
        """C on all nodes, and on the mobile ones."""
        whole = self.conditions.matrix(len(self._mobile))
        return whole, whole @ sparse.diags_array(self._mobile.repeat(self._dim).astype(float))

    @cached_property
    def _normal(self) -> tuple[Matrix, Any]:
        from scipy.sparse.linalg import splu

        normal = self._matrices[1] @ self._matrices[1].T
        return normal, splu((normal + _SHIFT * sparse.eye_array(normal.shape[0])).tocsc())

    def _solve(self, right: Array) -> Array:
        solution = np.zeros_like(right)
        for _ in range(_REFINEMENTS if len(right) else 0):
            normal, factor = self._normal
            solution += factor.solve(right - normal @ solution)
        return solution
