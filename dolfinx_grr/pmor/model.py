"""The reduced model: a small dense system, assembled on the sample mesh."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_grr.arrays import Array, whole_number
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective
from dolfinx_grr.pmor import storage
from dolfinx_grr.pmor.coverage import Comparison, Coverage, Features
from dolfinx_grr.pmor.estimate import estimate
from dolfinx_grr.pmor.frozen import FrozenData
from dolfinx_grr.pmor.gradient import Gradient, LagrangianPart
from dolfinx_grr.pmor.guard import Guard
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Values
from dolfinx_grr.pmor.problem import FullProblem, equation_of
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.sample import SampledIntegral, SampleMesh
from dolfinx_grr.pmor.system import ReducedRun, System

# Dirichlet data are outside the training set if the liftings miss them by this many times the expected error, which
# counts as at least the second figure.
_MISFIT, _LEAST_ERROR = 10, 1e-4


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """The reduced solution for one shape. A steady problem has one step. No estimate is a bound.

    Attributes:
        coefficients: After the last step: those of the functions that carry the Dirichlet data, then of the modes.
        outputs: The value of each output after the last step, by name.
        indicator: An estimate of the relative H¹ distance to the full solution, over all fields and steps.
        errors: An estimate of the absolute distance of each output from that of the full solution.
        outside: In which respects the shape and the parameters are outside the training set, in words.
        checked: Whether this solve checked every cell of the mesh for folds.
        trajectory: The coefficients after each step, a row for each.
        history: Each output after each step, shape (steps,).
    """

    coefficients: Array
    outputs: dict[str, float]
    indicator: float
    errors: dict[str, float] = field(default_factory=dict)
    outside: tuple[str, ...] = ()
    checked: bool = False
    trajectory: Array = field(default_factory=lambda: np.empty((0, 0)))
    history: dict[str, Array] = field(default_factory=dict)


class ReducedModel:
    """A hyper-reduced POD-Galerkin model of a problem. It comes from `reduce` or from `ReducedModel.load`.

    Attributes:
        modes: The size of the system that is solved online.
        cells: The number of cells that a solve looks at.
        expected_error: The typical relative H¹ error on a new member of the family, by cross-validation.
    """

    def __init__(self, problem: FullProblem, basis: Array, recipe: Recipe, sums: Array, sample: SampleMesh) -> None:
        self._equation, self._derivatives = problem._equation, problem._derivatives
        self._basis, self._recipe, self._sums, self._sample = basis, recipe, sums, sample
        self._data, self._guard = FrozenData(self._equation), Guard(sample, recipe.guards)
        self._features = Features(sample)
        self._coverage = Coverage(recipe, self._equation.parameters.labels) if len(recipe.features) else None
        self._derived: dict[int, list[SampledIntegral]] = {}
        self.modes, self.cells, self.expected_error = recipe.modes, len(sample.cells), float(recipe.expected_error)

    def __repr__(self) -> str:
        return f"<ReducedModel: {self.modes} modes, {self.cells} cells, expected error {self.expected_error:.1e}>"

    @property
    def samples(self) -> int:
        """The number of full solutions that it was trained on. Zero if its file does not say."""
        return len(self._recipe.starts)

    @property
    def points(self) -> Array:
        """The nodes at which a solve evaluates the map, in the reference shape, (n, d). The same on every rank."""
        return self._sample.points.copy()

    def solve(
        self, map: MapLike, modes: int | None = None, *, parameters: Values = None, check: bool | None = None
    ) -> ReducedSolution:
        """Solve for a map, and warn if it or a parameter is outside the training set. It does not communicate.

        Args:
            map: A `Map` or a function of points (n, d).
            modes: Use only so many of the first modes.
            parameters: By name. One that is left out has the present value of its constant.
            check: Whether to check the whole mesh for folds, at a cost that grows with it. By default that is done if
                the shape is outside the training set, and once for a `Map` that was neither checked on this mesh nor
                made by a shape model.

        Raises:
            InputError: If the map is found to fold the mesh, or data that are not parameters have changed.
            ConvergenceError: If Newton's method fails.
        """
        return _warned(self._solve(map, modes, parameters, check)[0])

    def sampled_gradient(
        self, map: MapLike, output: str, parameters: Values = None, *, check: bool | None = None
    ) -> Gradient:
        """The exact derivatives of a reduced output by the images of `points`, and by the parameters.

        The few nodes stand in for all others, so they give the true change only along motions of the trained family.
        The first call for each output compiles forms and is collective. Later ones cost the same on any mesh, and do
        not communicate.
        """
        sample, recipe, derivatives = self._sample, self._recipe, self._derivatives
        for index in derivatives.indices(output):
            if index not in self._derived:
                with collective(self._equation.comm):
                    self._data.check()
                self._derived[index] = sample.cut(derivatives.terms(index), index)
        solution, system, run, images, vector = self._solve(map, None, parameters, check)
        c, slope = _warned(solution).coefficients, run.slopes[list(solution.outputs).index(output)]
        with self._equation.parameters.at(vector):
            jacobian = system.jacobian(c)[: self.modes]
        adjoint = np.r_[np.zeros(recipe.lifts), system.inverse(-slope[recipe.lifts :], transposed=True)]
        reactions = (slope + adjoint[recipe.lifts :] @ jacobian)[: recipe.lifts] @ sample.fit

        def shares(index: int, derived: bool) -> Iterator[LagrangianPart]:
            for part in self._derived[index] if derived else sample.parts[index]:
                ruled = slice(len(part.weights))
                yield LagrangianPart(
                    part.term.select(ruled), part.weights, part.local(c)[ruled], part.local(adjoint)[ruled]
                )

        found = derivatives.partials(output, shares, sample.dirichlet, reactions, sample.points, images, vector)
        return Gradient.of(found[0], sample.points, solution.outputs[output], self._equation.parameters.named(found[1]))

    def gradient(self, map: MapLike, output: str, parameters: Values = None, *, check: bool | None = None) -> Gradient:
        """`sampled_gradient` among all nodes of this rank, as the full problem gives it. Most rows are zero."""
        sampled, nodes = self.sampled_gradient(map, output, parameters, check=check), self._equation.nodes
        (mine, rows), by_nodes = nodes.owned(self._sample.numbers), np.zeros(nodes.points.shape)
        by_nodes[rows] = sampled[mine]
        return Gradient.of(by_nodes, nodes.points, sampled.value, sampled.parameters)

    def reconstruct(self, solution: ReducedSolution, step: int | None = None) -> fem.Function:
        """The solution after the last step, or an earlier one from 0 on, like `Solution.u`. Collective."""
        if not isinstance(solution, ReducedSolution) or solution.coefficients.shape != self._basis.shape[1:]:
            raise InputError("reconstruct takes what this model's solve returned")
        if step is not None and step not in range(-len(solution.trajectory), len(solution.trajectory)):
            raise InputError(f"the solution has {len(solution.trajectory)} steps, and so no step {step!r}")
        coefficients = solution.coefficients if step is None else solution.trajectory[step]
        return self._equation.function(self._basis @ coefficients)

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, whole or not at all. Collective."""
        storage.write(path, self._equation, self._basis, self._recipe, self._sums)

    @classmethod
    def load(cls, path: PathLike, problem: FullProblem) -> "ReducedModel":
        """Read a model of this problem, on any number of ranks. Another mesh or problem is refused. Collective."""
        basis, recipe, sums = storage.read(path, equation_of(problem))
        return cls(problem, basis, recipe, sums, SampleMesh(problem._equation, basis, recipe))

    def _solve(
        self, map: MapLike, modes: Any, parameters: Values, check: bool | None
    ) -> tuple[ReducedSolution, System, ReducedRun, Array, Array]:
        """The solution, and what a gradient needs besides: the system, its run, the images and the parameters."""
        recipe, names = self._recipe, list(self._equation.outputs)
        modes = self.modes if modes is None else whole_number(modes, "the number of modes", 0)
        if modes > self.modes:
            raise InputError(f"the model has {self.modes} modes, not {modes}")
        self._data.check()
        vector, images = self._equation.parameters.vector(parameters), self._guard.images(map)
        compared = self._coverage.compare(self._features(images), vector) if self._coverage else Comparison()
        checked = (compared.new_shape or self._guard.suspects(map)) if check is None else bool(check)
        if checked:
            self._guard.check(map)
        system = System(self._sample, recipe, images, modes)
        run = system.solve(recipe.starts[compared.nearest] if self._coverage else np.zeros(len(recipe.gram)), vector)
        (indicator, errors), outside = estimate(recipe, run, compared.novelty), compared.outside
        if run.misfit > _MISFIT * max(self.expected_error, _LEAST_ERROR):
            outside += (f"the Dirichlet data differ from any combination of those in training by {run.misfit:.1g}",)
        outputs, errors_by_name, history = (
            dict(zip(names, rows, strict=True)) for rows in (run.outputs[-1].tolist(), errors.tolist(), run.outputs.T)
        )
        c = run.coefficients
        solution = ReducedSolution(c[-1], outputs, indicator, errors_by_name, outside, checked, c, history)
        return solution, system, run, images, vector


def _warned(solution: ReducedSolution) -> ReducedSolution:
    if solution.outside:
        warnings.warn(f"outside the reduced model's training set: {'; '.join(solution.outside)}", stacklevel=3)
    return solution
