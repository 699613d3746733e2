"""A basis with its frame, and the nodes of a correction, as plain arrays, for the files of maps and models."""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.spaces.axes import PolynomialAxis, SplineAxis
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Interpolant


def pack_basis(basis: TensorBasis, frame: Frame) -> dict[str, Array]:
    """The arrays that `unpack_basis` reads."""
    return {
        "basis": np.array("spline" if basis.is_sparse else "polynomial"),
        "degrees": np.array([axis.degree for axis in basis.axes]),
        **{f"breaks_{k}": axis.breaks for k, axis in enumerate(basis.axes)},
        "origin": frame.origin,
        "scale": np.array(frame.scale),
        "rotation": frame.rotation,
    }


def unpack_basis(arrays: dict[str, Array]) -> tuple[TensorBasis, Frame]:
    """Raises a KeyError or a ValueError if the arrays do not describe a basis."""
    kind = {"spline": SplineAxis, "polynomial": PolynomialAxis}[str(arrays["basis"])]
    axes = tuple(kind(arrays[f"breaks_{k}"].astype(float), int(p)) for k, p in enumerate(arrays["degrees"]))
    dim = len(axes)
    frame = Frame(arrays["origin"].reshape(dim), float(arrays["scale"]), arrays["rotation"].reshape(dim, dim))
    ordered = all(a.degree >= 1 and a.breaks.ndim == 1 and np.diff(a.breaks).min() > 0 for a in axes)
    orthogonal = np.allclose(frame.rotation @ frame.rotation.T, np.eye(dim))
    if not (dim in (2, 3) and ordered and orthogonal and frame.scale > 0):
        raise ValueError("the basis is not a valid one")
    return TensorBasis(axes), frame


def pack_interpolant(interpolant: Interpolant) -> dict[str, Array]:
    """The arrays that `unpack_interpolant` reads."""
    return {"correction_nodes": interpolant.nodes, "correction_width": np.array(interpolant.width)}


def unpack_interpolant(arrays: dict[str, Array], dim: int) -> Interpolant | None:
    """None if there is no correction, as in every file of version 1. Raises like `unpack_basis`."""
    if "correction_nodes" not in arrays:
        return None
    nodes, width = arrays["correction_nodes"].astype(float).reshape(-1, dim), float(arrays["correction_width"])
    if len(nodes) == 0 or not width > 0:
        raise ValueError("the correction is not a valid one")
    return Interpolant(nodes, width)
