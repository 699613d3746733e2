"""What training finds, in a form that does not depend on the partition, and its file."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import fingerprint, uniform
from dolfinx_grr.io.archive import read_archive, write_archive
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective, on_root
from dolfinx_grr.pmor.linear import dot, multiply
from dolfinx_grr.pmor.problem import Problem
from dolfinx_grr.pmor.unknowns import dof_keys

_KIND = "reduced model of a PDE"
# Two assemblies of one problem differ by rounding only, far below this.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything in a reduced model but its basis. It is the same on every rank, and names things by their keys.

    Attributes:
        lifts: How many of the basis functions, the first ones, carry the Dirichlet data.
        gram: The H¹ inner products of the basis functions.
        forms: For each entity of the quadrature, the form that it serves: 0 for a, 1 for L, then the outputs.
        entities: Its key, ascending within each form.
        weights: Its weight.
        anchors: The constrained unknowns at which the Dirichlet data are read.
        probes: The free unknowns at which the residual is read, ascending.
        gains: What turns each of these residuals into its share of the error.
        floor: The part of the relative error that is due to the quadrature.
        expected_error: The root mean square of the relative errors of leave-one-out validation.
    """

    lifts: int
    gram: Array
    forms: Array
    entities: Array
    weights: Array
    anchors: Array
    probes: Array
    gains: Array
    floor: float
    expected_error: float


def identify(problem: Problem) -> dict[str, Any]:
    """What tells a problem from another. Collective.

    The forms are known by what they assemble to: unlike UFL's signature, that covers the values of coefficients
    and tags, and outlives a release.
    """
    space, nodes, comm, dirichlet = problem.function_space, problem._nodes, problem._comm, problem._dirichlet
    nodes.check_unmoved()
    approach = "discretize-then-map" if problem._pullback is None else "map-then-discretize"
    description = (
        f"{approach} with a map of degree {nodes.cells.element.degree}, elements of degree "
        f"{space.ufl_element().degree} with {space.dofmap.bs} components, and outputs {problem._names}"
    )
    # A slight contraction shows what depends on the shape, and stays where the data are defined.
    points, corner = nodes.points, nodes.reference.boundary.points.min(axis=0)
    images = points - 1e-2 * (points - corner) / np.arange(1, len(corner) + 1)
    keys = dof_keys(space)
    left, right = uniform(keys, 0) - 0.5, uniform(keys, 1) - 0.5
    fixed, data = np.zeros((2, len(keys)))
    with collective(comm):
        fixed[dirichlet.dofs], data[dirichlet.dofs] = 1, dirichlet.values(images)
    matrix, vectors = problem._assemble(images)
    columns = np.column_stack([fixed, data, multiply(matrix, right), *vectors])
    sizes = np.sqrt(np.diag(dot(comm, columns, columns)))
    return {"mesh": fingerprint(space.mesh), "description": description, "sums": [dot(comm, left, columns), sizes]}


def write(path: PathLike, problem: Problem, identity: dict[str, Any], basis: Array, recipe: Recipe) -> None:
    """Save a model, with the rows of its basis in the order of their keys. Collective."""
    parts = problem._comm.gather((dof_keys(problem.function_space), basis))

    def save() -> None:
        assert parts is not None
        keys, rows = (np.concatenate(entries) for entries in zip(*parts, strict=True))
        write_archive(path, _KIND, {**identity, **vars(recipe), "basis": rows[np.argsort(keys)]})

    on_root(problem._comm, save)


def read(path: PathLike, problem: Problem, identity: dict[str, Any]) -> tuple[Array, Recipe]:
    """This rank's rows of a saved basis, and the recipe, if they were made for this problem. Collective."""
    comm = problem._comm
    parts = comm.gather(dof_keys(problem.function_space))

    def build(arrays: dict[str, Array]) -> tuple[list[Array], Recipe]:
        assert parts is not None
        _check(path, arrays, identity, problem._names)
        entries: dict[str, Any] = {field.name: arrays[field.name][()] for field in fields(Recipe)}
        recipe, keys = Recipe(**entries), np.concatenate(parts)
        if (
            arrays["basis"].shape != (len(keys), len(recipe.gram))
            or not 0 <= recipe.lifts <= len(recipe.gram)
            or not recipe.forms.shape == recipe.entities.shape == recipe.weights.shape
            or recipe.probes.shape != recipe.gains.shape
        ):
            raise ValueError("the shapes of its arrays disagree")
        rows = arrays["basis"][np.argsort(np.argsort(keys))]
        return np.split(rows, np.cumsum([len(part) for part in parts])[:-1]), recipe

    with collective(comm):
        shares, recipe = read_archive(path, _KIND, build) if comm.rank == 0 else (None, None)
    return comm.scatter(shares), comm.bcast(recipe)


def _check(path: PathLike, saved: dict[str, Array], identity: dict[str, Any], outputs: list[str]) -> None:
    if saved["mesh"] != identity["mesh"]:
        raise InputError(f"{path} was trained on another mesh")
    if saved["description"] != identity["description"]:
        raise InputError(
            f"{path} was trained on another problem: {saved['description']}. This is {identity['description']}"
        )
    same = (np.abs(saved["sums"] - identity["sums"]) <= _SAME * saved["sums"][1]).all(axis=0)
    if not same.all():
        names = ["the Dirichlet boundary", "the Dirichlet data", "a", "L", *(f"the output {n!r}" for n in outputs)]
        raise InputError(f"{path} was trained on another problem, which differs in {names[np.argmin(same)]}")
