"""The sample mesh: the few cells and facets on which a reduced model assembles. Every rank holds all of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.solver import dot
from dolfinx_grr.pmor.terms import LocalIntegral
from dolfinx_grr.pmor.unknowns import dof_keys, with_ghosts
from dolfinx_grr.validity.cells import Cells


@dataclass(frozen=True, eq=False)
class SampledIntegral:
    """A term on the entities of its rule, followed by the others around the probes.

    Attributes:
        term: With its `nodes` numbered as the sample's points.
        weights: Those of the first entities.
        trial: The basis, shape (entities, unknowns of an entity, n).
        test: The weighted test functions, shape (m, entities of the rule x unknowns of an entity).
        hats: The probes' shape functions times their gains: sparse, of shape (probes, entities x unknowns).
    """

    term: LocalIntegral
    weights: Array
    trial: Array
    test: Array
    hats: Any

    @cached_property
    def sizes(self) -> Array:
        """The typical size of the basis functions at the unknowns of each entity."""
        return lengths(self.trial)

    def local(self, coefficients: Array) -> Array:
        """A function at the unknowns of each entity."""
        return (self.trial.reshape(-1, len(coefficients)) @ coefficients).reshape(self.trial.shape[:2])

    def tested(self, values: Array) -> Array:
        """Sum element vectors, which follow one another down the rows, against the test functions and the hats."""
        return np.concatenate([self.test @ values[: self.test.shape[1]], self.hats @ values])


class SampleMesh:
    """The terms of an equation, cut down to the entities that a recipe names. Making it is collective.

    Attributes:
        parts: Those of each form: the Jacobian, the residual or L, and the outputs.
        slopes: For each output that is a scalar form, the parts of its derivative by the solution.
        functionals: For each output that is a value at a point, that of each basis function. Zero for the others.
        numbers: Those of the nodes where the map is needed, among all ranks, ascending.
        points: Where these nodes lie in the reference shape, shape (n, d).
        cells: All cells that the model looks at.
        watched: The cells whose shapes are compared with those in training, in the recipe's order.
        dirichlet: The data at the anchors.
        lifting: The functions that carry the data, at the anchors.
        fit: What turns the data into the coefficients of these functions.
    """

    def __init__(self, equation: Equation, basis: Array, recipe: Recipe) -> None:
        comm, nodes, outputs = equation.comm, equation.nodes, equation.outputs.values()
        self.equation, self._basis, self._recipe = equation, basis, recipe
        keys, ghosted = with_ghosts(equation.space, dof_keys(equation.space)), with_ghosts(equation.space, basis)
        found = [self._cut(equation.terms(index), index, keys, ghosted) for index in range(len(equation.forms))]
        for index, output in enumerate(outputs, 2):
            terms = equation.terms(index, output.derivative) if output.derivative else []
            found.append(self._cut(terms, index, keys, ghosted))
        parts = [part for group in found for part in group]
        if not np.isin(recipe.entities, np.concatenate([recipe.entities[:0], *(p.term.keys for p in parts)])).all():
            raise InputError("the model's quadrature names cells or facets that this problem does not integrate over")
        zero = np.zeros(basis.shape[1])
        self.functionals = [dot(comm, basis, output.slope()) if output.form is None else zero for output in outputs]

        rows = np.flatnonzero(np.isin(keys[equation.dirichlet.dofs], recipe.anchors))
        self.lifting = gather_all(comm, basis[equation.dirichlet.dofs[rows], : recipe.lifts])
        self.fit = np.linalg.pinv(self.lifting)
        anchors = replace(equation.dirichlet, nodes=nodes.numbers(equation.dirichlet.nodes)).gather(comm, rows)
        watched, width = nodes.named_cells(recipe.watched), nodes.cells.nodes.shape[1]
        every = np.concatenate([anchors.nodes, watched, *(part.term.nodes.reshape(-1, width) for part in parts)])
        self.numbers = np.unique(every)
        self.points = nodes.collect(self.numbers, nodes.points)
        self.cells = Cells(np.searchsorted(self.numbers, np.unique(every, axis=0)), nodes.cells.element)
        self.watched = Cells(np.searchsorted(self.numbers, watched), nodes.cells.element)
        self.dirichlet = replace(anchors, nodes=np.searchsorted(self.numbers, anchors.nodes))
        found = [self._renumbered(group) for group in found]
        self.parts, self.slopes = found[: len(equation.forms)], found[len(equation.forms) :]

    def cut(self, terms: list[LocalIntegral], form: int) -> list[SampledIntegral]:
        """Further terms, derived from one of the forms, on the entities of its rule. Collective."""
        space, entities = self.equation.space, self._recipe.rule(form)[0]
        ruled = [term.select(np.isin(term.keys, entities)) for term in terms]
        keys, basis = with_ghosts(space, dof_keys(space)), with_ghosts(space, self._basis)
        return self._renumbered(self._cut(ruled, form, keys, basis))

    def _cut(self, terms: list[LocalIntegral], form: int, keys: Array, basis: Array) -> list[SampledIntegral]:
        comm, recipe, parts = self.equation.comm, self._recipe, []
        (entities, weights), probes = recipe.rule(form), recipe.probes if form < 2 else recipe.probes[:0]
        probed = np.isin(keys, probes)
        for term in terms:
            term = term.select(np.isin(term.keys, entities) | probed[term.dofs].any(axis=1))
            trial, names = gather_all(comm, basis[term.dofs]), gather_all(comm, keys[term.dofs])
            term = replace(term, nodes=self.equation.nodes.numbers(term.nodes)).gather(comm)
            ruled = np.isin(term.keys, entities)
            mine = weights[np.searchsorted(entities, term.keys[ruled])]
            test = (mine[:, None, None] * trial[ruled]).reshape(-1, basis.shape[1]).T[recipe.lifts if form < 2 else 0 :]
            order = np.argsort(~ruled, kind="stable")
            hats = sparse.csr_array((probes[:, None] == names[order].ravel()) * recipe.gains[: len(probes), None])
            if len(term):
                parts.append(SampledIntegral(term.select(order), mine, trial[order], np.ascontiguousarray(test), hats))
        return parts

    def _renumbered(self, parts: list[SampledIntegral]) -> list[SampledIntegral]:
        return [replace(p, term=replace(p.term, nodes=np.searchsorted(self.numbers, p.term.nodes))) for p in parts]
