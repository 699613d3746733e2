"""The file of a reduced model, and what tells its problem from another."""

from dataclasses import fields
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import fingerprint, uniform
from dolfinx_grr.io.archive import read_archive, write_archive
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective, on_root
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.solver import assemble_vector, dot, multiply
from dolfinx_grr.pmor.unknowns import dof_keys

_KIND = "reduced model of a PDE"
# Two assemblies of one problem differ by rounding only, far below this.
_SAME = 1e-9


def describe(equation: Equation) -> str:
    """The kind of a problem, in words."""
    space, clock, element = equation.space, equation.clock, equation.nodes.cells.element
    approach = "discretize-then-map" if equation.pullback is None else "map-then-discretize"
    kind = f"of degree {space.ufl_element().degree} with {space.dofmap.bs} components"
    if not equation.layout.is_plain:
        kind = f"with {[scalar.dim for scalar in equation.layout.scalars]} unknowns in a cell"
    text = f"{approach} with a map of degree {element.degree}, elements {kind}, and outputs {list(equation.outputs)}"
    if equation.parameters.labels:
        text += f", for the parameters {equation.parameters.labels}"
    return text if equation.linear else text + f", by Newton's method in {clock.steps} steps"


def signature(equation: Equation, basis: Array, recipe: Recipe) -> Array:
    """A random sum and the norm of what the Dirichlet data and each form assemble to, shape (2, n). Collective.

    Unlike UFL's signature, that covers the values of functions and tags, and outlives a release.
    """
    nodes, comm, keys = equation.nodes, equation.comm, dof_keys(equation.space)
    nodes.check_unmoved()
    # A slight contraction shows what depends on the shape, and stays where the data are defined.
    points, corner = nodes.points, nodes.reference.boundary.points.min(axis=0)
    images = points - 1e-2 * (points - corner) / np.arange(1, len(corner) + 1)
    left, right = uniform(keys, 0) - 0.5, uniform(keys, 1) - 0.5
    fixed, data = np.zeros((2, len(keys)))
    dirichlet = equation.dirichlet = equation.dirichlet.refreshed(equation.space)
    parameters = recipe.parameters.mean(axis=0) if recipe.parameters.size else np.empty(0)
    with equation.at(images, parameters), equation.clock.at(equation.clock.steps - 1):
        if len(recipe.starts):
            # Near a solution the forms are defined, and a little off it the residual is more than rounding.
            equation.assign(basis @ recipe.starts[0] * (1 + 1e-2 * right))
        fixed[dirichlet.dofs], data[dirichlet.dofs] = 1, equation.boundary_values(images)
        vectors = [multiply(equation.jacobian(), right), assemble_vector(equation.compiled[1])]
        vectors += [output.slope() if output.linear else output.value() * left for output in equation.outputs.values()]
    columns = np.nan_to_num(np.column_stack([fixed, data, *vectors]), posinf=0, neginf=0)
    return np.array([dot(comm, left, columns), np.sqrt(np.diag(dot(comm, columns, columns)))])


def write(path: PathLike, equation: Equation, basis: Array, recipe: Recipe, sums: Array) -> None:
    """Save a model with its `signature`, and the rows of its basis in the order of their keys. Collective."""
    equation.nodes.check_unmoved()
    identity: dict[str, Any] = {
        "mesh": fingerprint(equation.space.mesh),
        "description": describe(equation),
        "sums": sums,
    }
    parts = equation.comm.gather((dof_keys(equation.space), basis))

    def save() -> None:
        assert parts is not None
        keys, rows = (np.concatenate(entries) for entries in zip(*parts, strict=True))
        write_archive(path, _KIND, {**identity, **vars(recipe), "basis": rows[np.argsort(keys)]})

    on_root(equation.comm, save)


def read(path: PathLike, equation: Equation) -> tuple[Array, Recipe, Array]:
    """This rank's rows of a saved basis, the recipe and the signature, if made for this problem. Collective."""
    equation.nodes.check_unmoved()
    comm, mesh, description = equation.comm, fingerprint(equation.space.mesh), describe(equation)
    parts = comm.gather(dof_keys(equation.space))

    def build(arrays: dict[str, Array]) -> tuple[list[Array], tuple[Recipe, Array]]:
        assert parts is not None
        if arrays["mesh"] != mesh:
            raise InputError(f"{path} was trained on another mesh")
        if arrays["description"] != description:
            raise InputError(f"{path} was trained on another problem: {arrays['description']}. This is {description}")
        entries: dict[str, Any] = {f.name: arrays[f.name][()] for f in fields(Recipe) if f.name in arrays}
        recipe, keys = Recipe(**entries), np.concatenate(parts)
        if arrays["basis"].shape != (len(keys), len(recipe.gram)) or not _is_whole(recipe, equation):
            raise ValueError("the shapes of its arrays disagree")
        rows, sums = arrays["basis"][np.argsort(np.argsort(keys))], arrays["sums"].reshape(2, 2 + len(equation.forms))
        return np.split(rows, np.cumsum([len(part) for part in parts])[:-1]), (recipe, sums)

    with collective(comm):
        shares, common = read_archive(path, _KIND, build) if comm.rank == 0 else (None, None)
    basis, (recipe, sums) = comm.scatter(shares), comm.bcast(common)
    same = (np.abs(sums - signature(equation, basis, recipe)) <= _SAME * sums[1]).all(axis=0)
    if not same.all():
        names = ["the Dirichlet boundary", "the Dirichlet data", *equation.names]
        raise InputError(f"{path} was trained on another problem, which differs in {names[np.argmin(same)]}")
    for form in range(len(equation.forms)):
        # Version 1 gave each integral over a subdomain weights of its own, and then mixed them up.
        if not len(recipe.starts) and _repeats(equation, form):
            raise InputError(f"{path} has wrong weights for a subdomain that occurs in two integrals: reduce again")
    return basis, recipe, sums


def _repeats(equation: Equation, form: int) -> bool:
    keys = np.concatenate([term.keys for term in equation.terms(form)])
    return bool(equation.comm.allreduce(len(np.unique(keys)) < len(keys)))


def _is_whole(recipe: Recipe, equation: Equation) -> bool:
    samples, dim = len(recipe.starts), equation.nodes.reference.dim
    shapes = {"weights": recipe.forms.shape, "entities": recipe.forms.shape, "gains": recipe.probes.shape}
    if samples or not equation.linear:
        shapes |= {
            "starts": (max(samples, 2), len(recipe.gram)),
            "features": (samples, len(recipe.watched) * dim * (dim + 1)),
            "parameters": (samples, len(equation.parameters.labels)),
            "rows": recipe.probes.shape,
            "output_gains": (len(equation.outputs),),
        }
    return 0 <= recipe.lifts <= len(recipe.gram) and all(getattr(recipe, n).shape == s for n, s in shapes.items())
