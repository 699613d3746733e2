"""The sample mesh: the few cells and facets on which a reduced model assembles. Every rank holds all of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.nodes import MapLike, evaluate
from dolfinx_grr.pmor.problem import Problem
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.terms import Term
from dolfinx_grr.pmor.unknowns import dof_keys, with_ghosts
from dolfinx_grr.registration.map import Map
from dolfinx_grr.validity.cells import Cells


@dataclass(eq=False)
class _Part:
    """A term on the entities of its rule, followed by the others around the probes.

    Attributes:
        trial: The basis, shape (entities, unknowns of a cell, n).
        test: The weighted test functions, shape (m, entities of the rule x unknowns of a cell).
        hats: The probes' shape functions times their gains: sparse, of shape (probes, entities x unknowns of a cell).
    """

    term: Term
    trial: Array
    test: Array
    hats: Any

    def tested(self, values: Array) -> Array:
        """Sum element vectors, which follow one another down the rows, against the test functions and the hats."""
        return np.concatenate([self.test @ values[: self.test.shape[1]], self.hats @ values])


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
        probed, self._size = np.isin(keys, recipe.probes), basis.shape[1]
        self._rows = self._size - recipe.lifts + len(recipe.probes)

        def cut(term: Term, form: int) -> _Part:
            entities, weights = recipe.entities[recipe.forms == form], recipe.weights[recipe.forms == form]
            probes = recipe.probes if form < 2 else recipe.probes[:0]
            term = term.select(np.isin(term.keys, entities) | (probed[term.dofs].any(axis=1) & (form < 2)))
            trial, names, term = (
                gather_all(comm, basis[term.dofs]),
                gather_all(comm, keys[term.dofs]),
                term.gather(comm),
            )
            ruled = np.isin(term.keys, entities)
            test = weights[np.searchsorted(entities, term.keys[ruled]), None, None] * trial[ruled]
            test = test.reshape(len(test) * test.shape[1], self._size).T[recipe.lifts if form < 2 else 0 :]
            order = np.argsort(~ruled, kind="stable")
            hats = sparse.csr_array((probes[:, None] == names[order].ravel()) * recipe.gains[: len(probes), None])
            return _Part(term.select(order), trial[order], np.ascontiguousarray(test), hats)

        groups = [[part for term in group if len((part := cut(term, n)).trial)] for n, group in enumerate(terms)]
        self._a, self._L, *self._outputs = groups
        parts = [part for group in groups for part in group]
        if not np.isin(recipe.entities, np.concatenate([recipe.entities[:0], *(p.term.keys for p in parts)])).all():
            raise InputError("the model's quadrature names cells or facets that this problem does not integrate over")

        rows = np.flatnonzero(np.isin(keys[problem._dirichlet.dofs], recipe.anchors))
        self.lifting = gather_all(comm, basis[problem._dirichlet.dofs[rows], : recipe.lifts])
        corners = [gather_all(comm, nodes.points[problem._dirichlet.nodes[rows]]), *(p.term.points for p in parts)]
        every = np.concatenate(corners)
        self.points, numbers = np.unique(every.reshape(-1, every.shape[2]), axis=0, return_inverse=True)
        tables = np.split(numbers.reshape(every.shape[:2]), np.cumsum([len(table) for table in corners])[:-1])
        self.dirichlet = replace(problem._dirichlet.gather(comm, rows), nodes=tables[0])
        for part, table in zip(parts, tables[1:], strict=True):
            part.term = replace(part.term, nodes=table)
        self._cells = Cells(np.unique(np.concatenate(tables), axis=0), nodes.cells.element)
        self._orientation, self._mover = self._cells.orientation(self.points), _Mover(self.points)

    def __len__(self) -> int:
        return len(self._cells)

    def images(self, map: MapLike) -> Array:
        """Where `map` takes the points, or an InputError if it folds a cell of the sample."""
        images = self._mover(map)
        if folded := np.count_nonzero(self._cells.orientation(images) != self._orientation):
            raise InputError(f"the map folds {folded} of the {len(self)} cells that the reduced model looks at")
        return images

    def assemble(self, images: Array) -> tuple[Array, Array, list[Array]]:
        """The matrix of a, the vector of L, and the outputs of the basis functions.

        The first two have a row for each mode and then for each probe. The matrix has a column a basis function.
        """
        matrix = np.zeros((self._rows, self._size))
        for part in self._a:
            matrix += part.tested((part.term.tensors(images) @ part.trial).reshape(-1, self._size))
        outputs = [_vector(parts, images, self._size) for parts in self._outputs]
        return matrix, _vector(self._L, images, self._rows), outputs


def _vector(parts: list[_Part], images: Array, size: int) -> Array:
    return sum((part.tested(part.term.tensors(images).ravel()) for part in parts), np.zeros(size))


class _Mover:
    """Evaluates maps at fixed points. The maps of a family share a basis, whose table is then made only once."""

    def __init__(self, points: Array) -> None:
        self._points = points
        self._known: tuple[Any, Any, Any, Array] | None = None

    def __call__(self, map: MapLike) -> Array:
        if type(map) is not Map or map.dim != self._points.shape[1]:
            return evaluate(map, self._points)
        basis, frame, z = map.basis, map.frame, map.frame.inward(self._points)
        if self._known is None or self._known[0] is not basis or not np.array_equal(self._known[1], z):
            inside = np.clip(z, basis.box.lower, basis.box.upper)
            self._known = basis, z, basis.tabulate(inside), np.flatnonzero((inside != z).any(axis=1))
        *_, table, outside = self._known
        images = self._points + frame.outward_vectors(table @ map.coefficients.reshape(basis.size, basis.dim))
        if len(outside):
            images[outside] = map(self._points[outside])
        return images
