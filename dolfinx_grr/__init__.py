"""Geometry registration and reduction for FEniCSx: one mesh, many shapes."""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.host import load_mpi_first

if TYPE_CHECKING:
    from dolfinx_grr import analysis, examples, io, plotting, pmor
    from dolfinx_grr.geometry.box import Box
    from dolfinx_grr.objectives.barriers import ExpJacobian, ExpMesh
    from dolfinx_grr.objectives.smoothness import H2, Functional, LinearElasticity, NeoHookean
    from dolfinx_grr.reduction.model import ShapeModel
    from dolfinx_grr.reduction.training import train
    from dolfinx_grr.registration.cpd import CPD
    from dolfinx_grr.registration.defaults import default_objective
    from dolfinx_grr.registration.map import Map
    from dolfinx_grr.registration.problem import RegistrationProblem
    from dolfinx_grr.registration.register import register
    from dolfinx_grr.registration.report import Report
    from dolfinx_grr.registration.result import Result
    from dolfinx_grr.shape import Shape
    from dolfinx_grr.solvers.constrained import Interpolation, Morozov
    from dolfinx_grr.solvers.inverted import Inverted
    from dolfinx_grr.solvers.statement import Tikhonov
    from dolfinx_grr.spaces.polynomial import PolynomialSpace, PotentialSpace
    from dolfinx_grr.spaces.reduced import ReducedSpace
    from dolfinx_grr.spaces.spline import SplineSpace

__version__ = "0.1.0"

load_mpi_first()

# Names are imported on first use, so that `--help` is quick and a missing DOLFINx gets a clear message.
_MODULES = ("analysis", "examples", "io", "plotting", "pmor")
_HOMES = {
    "Box": "geometry.box",
    "CPD": "registration.cpd",
    "ExpJacobian": "objectives.barriers",
    "ExpMesh": "objectives.barriers",
    "Functional": "objectives.smoothness",
    "H2": "objectives.smoothness",
    "Interpolation": "solvers.constrained",
    "Inverted": "solvers.inverted",
    "LinearElasticity": "objectives.smoothness",
    "Map": "registration.map",
    "Morozov": "solvers.constrained",
    "NeoHookean": "objectives.smoothness",
    "PolynomialSpace": "spaces.polynomial",
    "PotentialSpace": "spaces.polynomial",
    "ReducedSpace": "spaces.reduced",
    "RegistrationProblem": "registration.problem",
    "Report": "registration.report",
    "Result": "registration.result",
    "Shape": "shape",
    "ShapeModel": "reduction.model",
    "SplineSpace": "spaces.spline",
    "Tikhonov": "solvers.statement",
    "default_objective": "registration.defaults",
    "register": "registration.register",
    "train": "reduction.training",
}
__all__ = ["InputError", "RegistrationError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES and name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dolfinx_grr.host import require_fenicsx

    require_fenicsx()
    module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    return module if name in _MODULES else getattr(module, name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
