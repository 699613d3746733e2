"""Equations on a family of shapes: pull-backs, full solves, hyper-reduced models and their derivatives."""

from dolfinx_grr.pmor.export import write_solution as write_solution
from dolfinx_grr.pmor.gradient import Gradient as Gradient
from dolfinx_grr.pmor.greedy import reduce_greedily as reduce_greedily
from dolfinx_grr.pmor.model import ReducedModel, ReducedSolution
from dolfinx_grr.pmor.points import PointValue as PointValue
from dolfinx_grr.pmor.problem import NonlinearProblem as NonlinearProblem
from dolfinx_grr.pmor.problem import Problem, Solution
from dolfinx_grr.pmor.problem import TransientProblem as TransientProblem
from dolfinx_grr.pmor.pullback import Pullback
from dolfinx_grr.pmor.solver import ConvergenceError as ConvergenceError
from dolfinx_grr.pmor.training import reduce
from dolfinx_grr.pmor.transport import transfer as transfer

__all__ = ["Problem", "Pullback", "ReducedModel", "ReducedSolution", "Solution", "reduce"]
