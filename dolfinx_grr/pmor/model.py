"""The reduced model: a small dense system, assembled on the sample mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.problem import Problem
from dolfinx_grr.pmor.recipe import Recipe, identify, read, write
from dolfinx_grr.pmor.sample import Sample
from dolfinx_grr.pmor.terms import split
from dolfinx_grr.spaces.space import whole_number


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """The reduced solution for one shape.

    Attributes:
        coefficients: Those of the functions that carry the Dirichlet data, then those of the modes.
        outputs: The value of each output, by name.
        indicator: An estimate of the relative H¹ distance to the full solution. It is not a bound.
    """

    coefficients: Array
    outputs: dict[str, float]
    indicator: float


class ReducedModel:
    """A hyper-reduced POD-Galerkin model of a `Problem`. It comes from `reduce` or from `ReducedModel.load`."""

    def __init__(
        self, problem: Problem, identity: dict[str, Any], basis: Array, recipe: Recipe, sample: Sample
    ) -> None:
        self._problem, self._identity, self._basis = problem, identity, basis
        self._recipe, self._sample = recipe, sample
        self._fit = np.linalg.pinv(sample.lifting)
        self._constants = self._read_constants()

    @property
    def modes(self) -> int:
        """The number of POD modes, which is the size of the system solved online."""
        return self._basis.shape[1] - int(self._recipe.lifts)

    @property
    def cells(self) -> int:
        """The number of cells in the sample mesh."""
        return len(self._sample)

    @property
    def expected_error(self) -> float:
        """The typical relative H¹ error on a new shape of the family, by leave-one-out validation."""
        return float(self._recipe.expected_error)

    def __repr__(self) -> str:
        return f"<ReducedModel: {self.modes} modes, {self.cells} cells, expected error {self.expected_error:.1e}>"

    def solve(self, map: MapLike, modes: int | None = None) -> ReducedSolution:
        """Solve for a map, with all modes or the first few. It neither communicates nor looks at the whole mesh."""
        modes = self.modes if modes is None else whole_number(modes, "the number of modes", 0)
        if modes > self.modes:
            raise InputError(f"the model has {self.modes} modes, not {modes}")
        if self._read_constants() != self._constants:
            raise InputError("a fem.Constant of the problem has changed since training: restore it, or reduce again")
        sample, recipe, lifts = self._sample, self._recipe, self._recipe.lifts
        images = sample.images(map)
        data = sample.dirichlet.values(images)
        matrix, load, functionals = sample.assemble(images)
        coefficients = np.zeros(matrix.shape[1])
        coefficients[:lifts] = self._fit @ data
        known = load[:modes] - matrix[:modes] @ coefficients
        coefficients[lifts : lifts + modes] = np.linalg.solve(matrix[:modes, lifts : lifts + modes], known)
        if not np.isfinite(coefficients).all():
            raise InputError("the problem's data are not finite in this shape")

        residual = (load - matrix @ coefficients)[self.modes :]
        misfit = sample.lifting @ coefficients[:lifts] - data
        sizes = np.maximum([coefficients @ recipe.gram @ coefficients, data @ data], np.finfo(float).tiny)
        indicator = np.sqrt(residual @ residual / sizes[0] + misfit @ misfit / sizes[1] + recipe.floor**2)
        outputs = {name: float(row @ coefficients) for name, row in zip(self._problem._names, functionals, strict=True)}
        return ReducedSolution(coefficients, outputs, float(indicator))

    def reconstruct(self, solution: ReducedSolution) -> fem.Function:
        """The solution as a function on the reference mesh, like `Solution.u`. Collective."""
        if not isinstance(solution, ReducedSolution) or solution.coefficients.shape != self._basis.shape[1:]:
            raise InputError("reconstruct takes what this model's solve returned")
        return self._problem._function(self._basis @ solution.coefficients)

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, whole or not at all. Collective."""
        write(path, self._problem, self._identity, self._basis, self._recipe)

    @classmethod
    def load(cls, path: PathLike, problem: Problem) -> "ReducedModel":
        """Read a model of this problem, on any number of ranks. Another mesh or problem is refused. Collective."""
        identity = identify(problem)
        basis, recipe = read(path, problem, identity)
        return cls(problem, identity, basis, recipe, Sample(problem, split(problem), basis, recipe))

    def _read_constants(self) -> list[bytes]:
        return [fem.pack_constants(form).tobytes() for form in self._problem._forms]
