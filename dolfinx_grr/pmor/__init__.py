"""Equations on a family of shapes: pull-backs, full solves, hyper-reduced models and their derivatives."""

from dolfinx_grr.pmor.export import write_solution
from dolfinx_grr.pmor.gradient import Gradient
from dolfinx_grr.pmor.greedy import reduce_greedily
from dolfinx_grr.pmor.model import ReducedModel, ReducedSolution
from dolfinx_grr.pmor.points import PointValue
from dolfinx_grr.pmor.problem import NonlinearProblem, Problem, Solution, TransientProblem
from dolfinx_grr.pmor.pullback import Pullback
from dolfinx_grr.pmor.solver import ConvergenceError
from dolfinx_grr.pmor.training import reduce
from dolfinx_grr.pmor.transport import transfer

__all__ = [
    "ConvergenceError",
    "Gradient",
    "NonlinearProblem",
    "PointValue",
    "Problem",
    "Pullback",
    "ReducedModel",
    "ReducedSolution",
    "Solution",
    "TransientProblem",
    "reduce",
    "reduce_greedily",
    "transfer",
    "write_solution",
]
