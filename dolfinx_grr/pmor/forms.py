"""Checks on the user's UFL forms, and the forms derived from them."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ffcx.analysis import analyze_ufl_objects
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.parallel import collective
from dolfinx_grr.pmor.pullback import Displacement, Pullback
from dolfinx_grr.pmor.terms import LocalIntegral

# UFL computes these from the vertices of a cell, and takes their shape derivative for zero.
_SIZES = (
    *(ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength),
    *(ufl.MinFacetEdgeLength, ufl.MaxFacetEdgeLength),
)
# Entities of each integral on which a pull-back is tried, and the relative change that is more than rounding.
_TRIED, _CHANGED = 4, 1e-6


def has_cell_sizes(form: ufl.Form) -> bool:
    """Whether a form uses the diameter of a cell, or the like."""
    return any(extract_type(form, kind) for kind in _SIZES)


def check_forms(forms: Mapping[str, ufl.Form], mesh: Mesh, pullback: Pullback | None) -> None:
    """Refuse forms that would give the answer for a wrong shape. The first is the equation's. Collective."""
    for name, form in forms.items():
        found = [f for f in form.coefficients() if isinstance(f, Displacement)]
        if pullback is None and found:
            raise InputError("the forms are written with a Pullback: pass it as `pullback`")
        if pullback is not None and any(f is not pullback.displacement for f in found):
            raise InputError("the forms are written with another Pullback than the one passed")
        if pullback is not None and not found and name == next(iter(forms)):
            raise InputError(f"{name} does not depend on the pull-back: write it with its grad and dx")
        if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
            raise InputError(f"{name} involves another mesh than that of the solution")
    if any(form.integrals_by_type("interior_facet") for form in forms.values()):
        topology = mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        with collective(mesh.comm):
            if (neighbours[topology.interprocess_facets()] < 2).any():
                raise InputError("a dS integral on several ranks needs a mesh with GhostMode.shared_facet")


def warn_unless_pulled_back(
    name: str, form: ufl.Form, terms: list[LocalIntegral], points: Array, comm: MPI.Comm
) -> None:
    """Warn of a form that depends on the reference shape. Collective.

    A form that is wholly pulled back gives the same element tensors when the reference cell is distorted and the
    displacement undoes that. Unlike a search of the UFL tree, this holds however the form was put together.
    """
    dim, rng, integrals = points.shape[1], np.random.default_rng(0), form.integrals()
    general = np.eye(dim) + 0.1 * rng.uniform(0.5, 1, (dim, dim)) * np.arange(1, dim + 1)
    q, r = np.linalg.qr(general)
    # A pull-back has no mapped size of a cell to offer, so integrals with one are only rotated. That finds a plain
    # grad, but a plain measure only shows in an integral that lacks the displacement.
    sizes = (*_SIZES, ufl.CellVolume, ufl.FacetArea)
    sized = {i.integral_type() for i in integrals if any(extract_type(i.integrand(), kind) for kind in sizes)}
    changed = any(not any(isinstance(f, Displacement) for f in extract_coefficients(i)) for i in integrals)
    for term in terms:
        distortion = q * np.sign(np.diag(r)) if term.kernel.kind in sized else general
        term = term.select(np.argsort(term.keys)[:_TRIED])
        corners = points[term.nodes]
        centres = corners.mean(axis=1, keepdims=True)
        # Nearly constant functions: rough ones would take a finite strain out of its range.
        noise = rng.uniform(size=term.coefficients.shape) * np.ptp(corners, axis=1).min(axis=1, keepdims=True)
        before = replace(term, coefficients=1 + 1e-2 * np.minimum(noise, 1)).placed(corners, points)
        x = term.x.copy()
        x[:, :, :dim] = centres + (x[:, :, :dim] - centres) @ distortion
        after = replace(before, x=x).placed(corners + (corners - centres) @ (np.eye(dim) - distortion), points)
        first, second = before.tensors(), after.tensors()
        changed |= bool(np.abs(second - first).max(initial=0) > _CHANGED * np.abs(first).max(initial=0) > 0)
    if comm.allreduce(changed, op=MPI.LOR):
        warnings.warn(
            f"{name} is only partly pulled back: it has a plain dx, ds, grad, SpatialCoordinate or FacetNormal, which "
            "belongs to the reference shape and not the mapped one. Take these from the Pullback",
            stacklevel=4,
        )


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the degrees that FFCx chooses written out, so that its derivatives use the same points."""

    def is_open(integral: Any) -> bool:
        return integral.metadata().get("quadrature_degree", -1) < 0

    if not (open_ := [integral for integral in form.integrals() if is_open(integral)]):
        return form
    degrees = {
        (data.integral_type, tag): max(integral.metadata().get("quadrature_degree", -1) for integral in data.integrals)
        for data in analyze_ufl_objects([ufl.Form(open_)], np.float64).form_data[0].integral_data
        for tag in data.subdomain_id
    }

    def fixed(integral: Any) -> Any:
        tag = "otherwise" if integral.subdomain_id() == "everywhere" else integral.subdomain_id()
        degree = degrees.get((integral.integral_type(), tag), -1)
        return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})

    return ufl.Form([fixed(integral) if is_open(integral) else integral for integral in form.integrals()])


def compile_derivative(form: ufl.Form, function: fem.Function) -> fem.Form | None:
    """The derivative of a form by a function, or None if it vanishes. Collective."""
    if not any(function is coefficient for coefficient in form.coefficients()):
        return None
    derivative = expand_derivatives(ufl.derivative(with_fixed_quadrature(form), function))
    return None if derivative.empty() else compile_form(derivative, function.function_space.mesh.comm)
