"""The derivatives of an output by the nodes and the parameters.

With the adjoint λ, which makes it stationary in u, the Lagrangian L = output(u) + λ·R(u) has the derivatives of the
output. They are sums over entities: all of them for the full problem, and the weighted few for a reduced one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_grr.arrays import Array, blocks, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.parallel import collective, reduce_all
from dolfinx_grr.pmor.dirichlet import Dirichlet
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.forms import compile_derivative, has_cell_sizes, with_fixed_quadrature
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Values
from dolfinx_grr.pmor.solver import Solver, hold, multiply
from dolfinx_grr.pmor.terms import LocalIntegral

# The relative step of a central difference. It balances truncation against rounding, at about 1e-10 each.
_STEP = 1e-5
# Entities whose element tensors are held at one time.
_BLOCK = 16384


class Gradient(np.ndarray):
    """The derivative of an output by the moved nodes: an array of shape (nodes, d), with a few attributes.

    The nodes are those of `mesh.geometry.x`, or of a pull-back's displacement. The rows of ghosts are zero, so the
    change of the output is the sum over the ranks of `np.sum(gradient * motion)`.

    Attributes:
        points: Where the nodes lie in the reference shape, shape (nodes, d).
        value: The output itself.
        parameters: Its derivative by each parameter, by name.
    """

    points: Array
    value: float
    parameters: dict[str, Any]

    @classmethod
    def of(cls, by_nodes: Array, points: Array, value: float, parameters: dict[str, Any]) -> "Gradient":
        gradient = by_nodes.view(cls)
        gradient.points, gradient.value, gradient.parameters = points.view(), value, parameters
        gradient.points.flags.writeable = False
        return gradient

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from a gradient is a plain array."""
        return array[()] if return_scalar else array.view(np.ndarray)


@dataclass(frozen=True, eq=False)
class LagrangianPart:
    """What some entities add to the Lagrangian: a term, a weight for each, and u and λ at their unknowns."""

    term: LocalIntegral
    weights: Array | float
    u: Array
    adjoint: Array


# Gives the parts of a form, by its index: those of its derivative by the nodes if the flag is set, and else its own.
type LagrangianParts = Callable[[int, bool], Iterator[LagrangianPart]]


class Derivatives:
    """The shape derivatives of an equation's forms, compiled when they are first needed."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._adjoint = equation, fem.Function(equation.space)
        self._compiled: dict[int, fem.Form | None] = {}

    def indices(self, output: str) -> list[int]:
        """The forms that make up the Lagrangian of an output."""
        equation, names = self._equation, list(self._equation.outputs)
        if "previous" in equation.roles:
            raise InputError("only steady problems have a gradient")
        if output not in names:
            raise InputError(f"the problem has no output {output!r}: its outputs are {names}")
        return [index for index in (0, 1, 2 + names.index(output)) if equation.forms[index] is not None]

    def terms(self, index: int) -> list[LocalIntegral]:
        """The terms that give a form's derivative by the nodes. Collective."""
        if self._by_differences(index):
            return self._equation.terms(index)
        if index not in self._compiled:
            self._compiled[index] = self._compile(index)
        form = self._compiled[index]
        return [] if form is None else self._equation.terms(index, form, adjoint=self._adjoint)

    def in_full(self, name: str, map: MapLike, parameters: Values) -> Gradient:
        """The gradient of an output of the full problem. Collective."""
        equation, nodes = self._equation, self._equation.nodes
        self.indices(name)
        images, vector = equation.read(map, parameters)
        dofs = equation.dirichlet.dofs
        with equation.at(images, vector):
            states, values = equation.solve(images)
            slope, transposed = equation.outputs[name].slope(), equation.jacobian().copy().transpose()
        held, load, solver = transposed.copy(), -slope, Solver(equation.comm, equation.petsc_options)
        try:
            hold(held, dofs)
            load[dofs] = 0
            adjoint = solver.solve(held, load)
            adjoint[dofs] = 0
            reactions = (slope + multiply(transposed, adjoint))[dofs]
        finally:
            solver.destroy()
            held.destroy(), transposed.destroy()
        u, adjoint = equation.function(states[:, 0]).x.array, equation.function(adjoint).x.array
        terms = {(i, True): self.terms(i) for i in self.indices(name)}
        terms |= {(i, False): equation.terms(i) for i in self.indices(name) if len(vector)}

        def shares(index: int, derived: bool) -> Iterator[LagrangianPart]:
            for term in terms[index, derived]:
                for block in blocks(len(term), _BLOCK):
                    part = term.select(block)
                    yield LagrangianPart(part, 1.0, u[part.dofs], adjoint[part.dofs])

        with collective(equation.comm):
            found = self.partials(name, shares, equation.dirichlet, reactions, nodes.points, images, vector)
        total = la.vector(nodes.index_map, images.shape[1])
        total.array[:] = found[0].ravel()
        total.scatter_reverse(la.InsertMode.add)
        by_nodes = total.array.reshape(images.shape).copy()
        by_nodes[nodes.index_map.size_local :] = 0
        by_parameters = equation.parameters.named(reduce_all(equation.comm, found[1]))
        return Gradient.of(by_nodes, nodes.points, float(values[list(equation.outputs).index(name), 0]), by_parameters)

    def partials(
        self,
        output: str,
        shares: LagrangianParts,
        dirichlet: Dirichlet,
        reactions: Array,
        points: Array,
        images: Array,
        parameters: Array,
    ) -> tuple[Array, Array]:
        """The derivatives of the Lagrangian by the `images` of `points` and by the parameters. No communication.

        The `reactions` are its derivatives by the Dirichlet data. Those data may be Python functions, and UFL cannot
        differentiate by every constant, so both are varied by central differences, which takes no further solve.
        """
        equation, indices, dim = self._equation, self.indices(output), images.shape[1]
        by_nodes, by_parameters = np.zeros(images.shape), np.zeros(len(parameters))

        def add(nodes: Array, values: Array) -> None:
            for axis in range(dim):
                by_nodes[:, axis] += np.bincount(nodes.ravel(), values[:, :, axis].ravel(), len(by_nodes))

        with equation.parameters.at(parameters):
            for index in indices:
                for share in shares(index, True):
                    local = self._by_nodes(index, share, points, images)
                    add(share.term.nodes, local * np.reshape(share.weights, (-1, 1, 1)))
            if any(source.function for source in dirichlet.sources):
                steps = _STEP * equation.nodes.reference.size / 10 * np.eye(dim)
                slopes = [(dirichlet.values(images, h) - dirichlet.values(images, -h)) / (2 * h.sum()) for h in steps]
                add(dirichlet.nodes, dirichlet.weights[:, :, None] * (reactions * np.array(slopes)).T[:, None])

        def densities() -> Array:
            found = [reactions * dirichlet.values(images)]
            for index in indices:
                found += [s.weights * _density(index, s, s.term.moved(images, points)) for s in shares(index, False)]
            return np.concatenate(found)

        for entry, step in enumerate(np.diag(_STEP * np.where(parameters, np.abs(parameters), 1))):
            with equation.parameters.at(parameters + step):
                ahead = densities()
            with equation.parameters.at(parameters - step):
                by_parameters[entry] = np.sum(ahead - densities()) / (2 * step[entry])
        if not (np.isfinite(by_nodes).all() and np.isfinite(by_parameters).all()):
            raise InputError(f"the output {output!r} has no finite derivative in this shape")
        return by_nodes, by_parameters

    def _by_differences(self, index: int) -> bool:
        return self._equation.pullback is None and has_cell_sizes(self._equation.forms[index])

    def _by_nodes(self, index: int, share: LagrangianPart, points: Array, images: Array) -> Array:
        """Each entity's derivative by its own nodes, shape (entities, nodes, d)."""
        term, corners = share.term, images[share.term.nodes]
        if not self._by_differences(index):
            return term.placed(corners, points).tensors(u=share.u, adjoint=share.adjoint).reshape(corners.shape)
        found, gaps = np.empty(corners.shape), lengths(corners[:, :, None] - corners[:, None])
        step = _STEP * np.where(gaps > 0, gaps, np.inf).min(axis=(1, 2))
        for node, axis in np.ndindex(corners.shape[1:]):
            # The two cells of an interior facet share nodes. These move together, and share the derivative.
            same, shift = term.nodes == term.nodes[:, [node]], np.zeros(corners.shape)
            shift[:, :, axis] = same * step[:, None]
            ahead, behind = (_density(index, share, term.placed(corners + s, points)) for s in (shift, -shift))
            found[:, node, axis] = (ahead - behind) / (2 * step * same.sum(axis=1))
        return found

    def _compile(self, index: int) -> fem.Form | None:
        equation, form = self._equation, with_fixed_quadrature(self._equation.forms[index])
        functions = (self._adjoint, equation.u) if index < 2 else (equation.u,)
        scalar = ufl.replace(form, dict(zip(form.arguments(), functions, strict=False)))
        if equation.pullback is not None:
            return compile_derivative(scalar, equation.pullback.displacement)
        mesh = equation.space.mesh
        motion = ufl.TestFunction(fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element()))
        return compile_form(ufl.derivative(scalar, ufl.SpatialCoordinate(mesh), motion), equation.comm)


def _density(index: int, share: LagrangianPart, term: LocalIntegral) -> Array:
    """Each entity's part of the Lagrangian, unweighted."""
    values = term.vectors(share.u)
    return np.einsum("ei,ei->e", values, share.adjoint if index < 2 else share.u) if term.rank else values
