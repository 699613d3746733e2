"""The proof that a map is one-to-one on a region. docs/validity.md gives the argument."""

from dataclasses import dataclass

from mpi4py import MPI

from dolfinx_grr.arrays import Array
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.validity.bounds import jacobian_bound
from dolfinx_grr.validity.injective import boundary_embeds
from dolfinx_grr.validity.region import Region


@dataclass(frozen=True)
class Certificate:
    """What is proven about a map: on the domain of a mesh if one was given, and otherwise on the background box.

    Attributes:
        certified: Whether the map is proven to be one-to-one there.
        jacobian_bound: A proven lower bound of det ∇Φ there.
        obstacle: Why the map is not certified, in words; empty if it is.
    """

    certified: bool
    jacobian_bound: float
    obstacle: str = ""


def certify(
    basis: TensorBasis, coefficients: Array, correction: Correction | None, region: Region, comm: MPI.Comm
) -> Certificate:
    """Try to prove that x + u(x) + correction(x) is one-to-one on a region. Collective."""
    bound = jacobian_bound(basis, coefficients, comm, region, correction)
    if not bound.lower > 0:
        fault = "it folds: its Jacobian falls to" if bound.attained < 0 else "its Jacobian may fall to"
        return Certificate(False, bound.lower, f"{fault} {bound.attained if bound.attained < 0 else bound.lower:.3g}")
    if boundary_embeds(basis, coefficients, region, correction):
        return Certificate(True, bound.lower)
    # A map that keeps each face of the box in its plane, and folds nowhere, has degree one.
    closed = correction is None and basis.closed_faces(coefficients).all()
    if closed and jacobian_bound(basis, coefficients, comm).lower > 0:
        return Certificate(True, bound.lower)
    return Certificate(False, bound.lower, "it may take two distant points to the same place")
