"""Linear elliptic problems on a family of shapes: pull-backs, full solves and hyper-reduced models."""

from dolfinx_grr.pmor.model import ReducedModel, ReducedSolution
from dolfinx_grr.pmor.problem import Problem, Solution
from dolfinx_grr.pmor.pullback import Pullback
from dolfinx_grr.pmor.training import reduce

__all__ = ["Problem", "Pullback", "ReducedModel", "ReducedSolution", "Solution", "reduce"]
