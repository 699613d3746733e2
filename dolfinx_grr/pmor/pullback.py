"""Map-then-discretize: integrals over the mapped domain, written on the reference mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.pmor.nodes import MapLike, MapNodes


class Displacement(fem.Function):
    """The coefficient by which a form shows that it is written with a `Pullback`."""


@dataclass(frozen=True)
class _MappedMeasure:
    """A UFL measure with a density. Like one, it takes tags and options: `ds(1, subdomain_data=tags)`."""

    density: Any
    measure: ufl.Measure

    def __call__(self, *args: Any, **options: Any) -> "_MappedMeasure":
        # UFL would drop the quadrature degree along with the old metadata when given another scheme.
        options["metadata"] = self.measure.metadata() | (options.get("metadata") or {})
        return _MappedMeasure(self.density, self.measure(*args, **options))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self.density * self.measure


class Pullback:
    """The geometry of Φ(Ω) as UFL expressions on the mesh of Ω. Φ is the identity until `update`. Collective.

    Args:
        mesh: The reference mesh, which never moves.
        degree: Φ is interpolated by Lagrange elements of this degree, by default 2 or that of the mesh's geometry
            if it is higher. The measures integrate to twice this degree; `dx(degree=6)` overrides that.

    Attributes:
        displacement: The function Φ(X) - X.
        F: The gradient ∇Φ.
        J: Its determinant.
        x: The mapped coordinates Φ(X).
        n: The outward unit normal of the mapped boundary.
        dx: The mapped cell measure, J dX.
        ds: The mapped boundary measure, |J F⁻ᵀ N| dS.
        dS: The same on interior facets.
    """

    def __init__(self, mesh: Mesh, degree: int | None = None) -> None:
        element = Element.of(mesh)
        if degree is None:
            degree = max(2, element.degree)
        degree = whole_number(degree, f"the map's degree on a mesh of degree {element.degree}", element.degree)
        space = fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
        self._nodes = MapNodes(mesh, space)
        self.displacement = Displacement(space, name="displacement", dtype=np.float64)
        self.x = ufl.SpatialCoordinate(mesh) + self.displacement
        self.F = ufl.Identity(element.dim) + ufl.grad(self.displacement)
        self.J = ufl.det(self.F)
        area = ufl.cofac(self.F) * ufl.FacetNormal(mesh)
        stretch = ufl.sqrt(ufl.dot(area, area))
        self.n = area / stretch
        # UFL's own estimate takes F⁻¹ for a polynomial of high degree, and asks for hundreds of points in 3D.
        self.dx = _MappedMeasure(self.J, ufl.dx(domain=mesh, degree=2 * degree))
        self.ds = _MappedMeasure(stretch, ufl.ds(domain=mesh, degree=2 * degree))
        self.dS = _MappedMeasure(stretch("+"), ufl.dS(domain=mesh, degree=2 * degree))

    def grad(self, u: Any) -> Any:
        """The gradient with respect to `x` of a scalar, a vector or a tensor: ∇u F⁻¹."""
        return ufl.dot(ufl.grad(u), ufl.inv(self.F))

    def div(self, u: Any) -> Any:
        """The divergence with respect to `x` of a vector, or of each row of a tensor."""
        if u.ufl_shape[-1:] != self.x.ufl_shape:
            raise InputError(f"an expression of shape {u.ufl_shape} has no divergence in {len(self.x)}D")
        i = ufl.Index()
        return self.grad(u)[..., i, i]

    def update(self, map: MapLike) -> None:
        """Switch every form to another map, in place and without compiling. One that folds is refused. Collective."""
        self._place(self._nodes.images(map))

    def _place(self, images: Array) -> None:
        self.displacement.x.array[:] = (images - self._nodes.points).ravel()
