"""The sample mesh: the few cells and facets on which a reduced model assembles. Every rank holds all of it."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.cells import Cells
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.nodes import MapLike, evaluate
from dolfinx_grr.pmor.problem import Problem
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.terms import Term
from dolfinx_grr.pmor.unknowns import dof_keys, with_ghosts


@dataclass(eq=False)
class _Part:
    """A term, with the weighted test functions (m, entities x unknowns) and the basis (entities, unknowns, n)."""

    term: Term
    test: Array
    trial: Array


class Sample:
    """The terms of a problem, cut down to the entities that a recipe names. Only making it is collective.

    Attributes:
        points: Where the map is needed, shape (n, d).
        dirichlet: The data at the anchors.
        lifting: The functions that carry the data, at the anchors.
    """

    def __init__(self, problem: Problem, terms: list[list[Term]], basis: Array, recipe: Recipe) -> None:
        comm, space, nodes = problem._comm, problem.function_space, problem._nodes
        keys, basis = with_ghosts(space, dof_keys(space)), with_ghosts(space, basis)
        self._lifts, self._size, self._probes = int(recipe.lifts), basis.shape[1], len(recipe.probes)

        def part(term: Term, test: Array) -> _Part:
            test = gather_all(comm, test)
            rows = test.reshape(len(test) * test.shape[1], test.shape[2]).T
            return _Part(term.gather(comm), np.ascontiguousarray(rows), gather_all(comm, basis[term.dofs]))

        def weighted(term: Term, form: int) -> _Part:
            entities, weights = recipe.entities[recipe.forms == form], recipe.weights[recipe.forms == form]
            term = term.select(np.isin(term.keys, entities))
            test = weights[np.searchsorted(entities, term.keys), None, None] * basis[term.dofs]
            return part(term, test[..., self._lifts :] if form < 2 else test)

        def around_probes(term: Term) -> _Part:
            term = term.select(np.isin(keys, recipe.probes)[term.dofs].any(axis=1))
            return part(term, (keys[term.dofs, None] == recipe.probes) * recipe.gains)

        groups = [[weighted(term, form) for term in group] for form, group in enumerate(terms)]
        if sum(len(part.trial) for group in groups for part in group) < len(recipe.entities):
            raise InputError("the model's quadrature names cells or facets that this problem does not integrate over")
        groups += [[around_probes(term) for term in group] for group in terms[:2]]
        groups = [[part for part in group if len(part.trial)] for group in groups]
        self._a, self._L, *self._outputs, self._a_probed, self._L_probed = groups

        rows = np.flatnonzero(np.isin(keys[problem._dirichlet.dofs], recipe.anchors))
        self.lifting = gather_all(comm, basis[problem._dirichlet.dofs[rows], : self._lifts])
        parts = [part for group in groups for part in group]
        corners = [gather_all(comm, nodes.points[problem._dirichlet.nodes[rows]]), *(p.term.points for p in parts)]
        every = np.concatenate(corners)
        self.points, numbers = np.unique(every.reshape(-1, every.shape[2]), axis=0, return_inverse=True)
        tables = np.split(numbers.reshape(every.shape[:2]), np.cumsum([len(table) for table in corners])[:-1])
        self.dirichlet = replace(problem._dirichlet.gather(comm, rows), nodes=tables[0])
        for entry, table in zip(parts, tables[1:], strict=True):
            entry.term = replace(entry.term, nodes=table)
        self._cells = Cells(np.unique(np.concatenate(tables), axis=0), nodes.cells.element)
        self._orientation = self._cells.orientation(self.points)

    def __len__(self) -> int:
        return len(self._cells)

    def images(self, map: MapLike) -> Array:
        """Where `map` takes the points, or an InputError if it folds a cell of the sample."""
        images = evaluate(map, self.points)
        if folded := np.count_nonzero(self._cells.orientation(images) != self._orientation):
            raise InputError(f"the map folds {folded} of the {len(self)} cells that the reduced model looks at")
        return images

    def system(self, images: Array) -> tuple[Array, Array]:
        """The matrix of a, with a row for each mode and a column for each basis function, and the vector of L."""
        matrix = np.zeros((self._size - self._lifts, self._size))
        for part in self._a:
            matrix += part.test @ (part.term.tensors(images) @ part.trial).reshape(-1, self._size)
        return matrix, _vector(self._L, images, len(matrix))

    def outputs(self, images: Array, coefficients: Array) -> list[float]:
        """The outputs of the function with these coefficients."""
        return [float(_vector(parts, images, self._size) @ coefficients) for parts in self._outputs]

    def residual(self, images: Array, coefficients: Array) -> Array:
        """The full problem's residual at the probes, times their gains."""
        residual = _vector(self._L_probed, images, self._probes)
        for part in self._a_probed:
            values = (part.trial.reshape(-1, self._size) @ coefficients).reshape(part.trial.shape[:2])
            residual -= part.test @ np.einsum("eij,ej->ei", part.term.tensors(images), values).ravel()
        return residual


def _vector(parts: list[_Part], images: Array, size: int) -> Array:
    return sum((part.test @ part.term.tensors(images).ravel() for part in parts), np.zeros(size))
