"""The full solutions that a reduced model learns from, and the inner product in which they are compared."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.objectives.compiling import compile_form
from dolfinx_grr.parallel import on_root, reduce_all
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.nodes import MapLike
from dolfinx_grr.pmor.parameters import Values
from dolfinx_grr.pmor.solver import dot, multiply

# The eigenvalues of a Gram matrix resolve no smaller relative error.
RESOLUTION = 2e-7
# A field is a multiplier if its Schur complement reaches this part of its own diagonal. A stabilized pressure has
# about 1, and a field that is coupled without derivatives a power of the cell size.
_COUPLED = 0.05
# A trajectory is compressed to this part of the tolerance before it joins the others.
_TRAJECTORY = 0.1


class Snapshots:
    """Samples, each a shape with parameters, and their solutions. All methods are collective.

    Attributes:
        fields: The field of each owned unknown.
        multipliers: Whether each field constrains the others, as a pressure does.
        product: The matrix of the inner product on the reference mesh: H¹, and L² for the multipliers.
        shapes: The images of the map's nodes in each sample.
        parameters: Its vector of parameters.
        columns: Owned values, shape (n, k), whose squared norms add up to the mean of those of its steps.
        mixes: What combines these columns into the steps, shape (k, steps).
        outputs: Its outputs after the last step.
    """

    def __init__(self, equation: Equation, tolerance: float) -> None:
        self.equation, self.fields, self._tolerance = equation, equation.layout.owned_fields(), tolerance
        self.shapes: list[Array] = []
        self.parameters: list[Array] = []
        self.columns: list[Array] = []
        self.mixes: list[Array] = []
        self.outputs: list[Array] = []

    def __len__(self) -> int:
        return len(self.shapes)

    def add(self, map: MapLike, parameters: Values, name: str) -> None:
        """Solve for one more sample, which a message calls by `name`."""
        equation = self.equation
        try:
            images, vector = equation.read(map, parameters)
            with equation.at(images, vector):
                states, outputs = equation.solve(images)
                if not self.shapes:
                    self.multipliers = _multipliers(equation, self.fields)
        except InputError as error:
            raise type(error)(f"{name} (counting from 0): {error}") from None
        if not self.shapes:
            self.product = _inner_product(equation, self.multipliers)
        steps = states.shape[1]
        mix = self._compress(states) if steps > 1 else np.ones((1, 1))
        self.shapes.append(images)
        self.parameters.append(vector)
        self.columns.append(states @ mix.T / np.sqrt(steps))
        self.mixes.append(mix * np.sqrt(steps))
        self.outputs.append(outputs[:, -1])

    def grams(self, columns: Array) -> Array:
        """The inner products of each field of some columns, shape (fields, k, k)."""
        comm, products = self.equation.comm, multiply(self.product, columns)
        if len(self.multipliers) == 1:
            return dot(comm, columns, products)[None]
        masks = (self.fields == field for field in range(len(self.multipliers)))
        return np.array([dot(comm, columns[mask], products[mask]) for mask in masks])

    def _compress(self, states: Array) -> Array:
        """Orthonormal rows that span the time series of each field, so that memory does not grow with the steps."""
        grams = self.grams(states)

        def leading() -> Array:
            energies, vectors = np.linalg.eigh(sum(gram / (np.trace(gram) or 1) for gram in grams))
            dropped = np.count_nonzero(np.cumsum(energies) <= max(_TRAJECTORY * self._tolerance, RESOLUTION) ** 2)
            return vectors[:, min(dropped, len(energies) - 1) :].T

        return on_root(self.equation.comm, leading)


def _multipliers(equation: Equation, fields: Array) -> Array:
    """The fields whose equations hold fields with more unknowns in place, judged by the Jacobian at `u`."""
    count, comm = equation.layout.fields, equation.comm
    if count == 1:
        return np.zeros(1, dtype=bool)
    matrix = equation.jacobian()
    starts, columns, values = matrix.getValuesCSR()
    block = sparse.csr_array((values, columns, starts), (len(fields), matrix.getSize()[1]))
    block = block[:, slice(*matrix.getOwnershipRange())]
    diagonal, couplings = np.abs(block.diagonal()), abs(block * block.T)
    inverse = np.divide(1, diagonal, out=np.zeros(len(fields)), where=diagonal > 0)
    order = np.argsort(np.argsort(-reduce_all(comm, np.bincount(fields, minlength=count)), kind="stable"))
    sums = [
        [(couplings @ (inverse * (order[fields] < order[f])))[fields == f].sum(), diagonal[fields == f].sum()]
        for f in range(count)
    ]
    schur, own = reduce_all(comm, np.array(sums)).T
    return (schur > _COUPLED * own) | (own == 0)


def _inner_product(equation: Equation, multipliers: Array) -> Any:
    """The matrix of ∫ ∇u·∇v + u·v / ℓ², where the size ℓ of the mesh takes out the units. Cell by cell, if broken."""
    space, split = equation.space, equation.layout.split
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    pairs = [pair for *pair, multiplier in zip(split(u), split(v), multipliers, strict=True) if not multiplier]
    slopes = sum(ufl.inner(ufl.grad(trial), ufl.grad(test)) for trial, test in pairs)
    form = (slopes + fem.Constant(space.mesh, equation.nodes.reference.size**-2) * ufl.inner(u, v)) * ufl.dx
    matrix = petsc.assemble_matrix(compile_form(form, equation.comm))
    matrix.assemble()
    return matrix
