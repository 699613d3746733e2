"""A model's coefficients as design variables: maps from them, and derivatives by them."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_grr.arrays import Array, blocks, whole_number
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.parallel import agree, collective, one_blas_thread, reduce_all
from dolfinx_grr.reduction.attached import ModelOnMesh
from dolfinx_grr.reduction.origins import ORIGINS, Origin
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.result import Result

# If so many draws in a row fold the mesh, a normal distribution does not describe the family.
_MOST_DRAWS = 100
# Nodes whose derivatives are held at one time.
_BLOCK = 8192


def as_coefficients(values: Any, size: int) -> Array:
    """A copy of `size` coefficients, checked."""
    try:
        a = np.array(values, dtype=float)
    except (TypeError, ValueError):
        a = np.array(np.nan)
    if a.shape != (size,) or not np.isfinite(a).all():
        raise InputError(f"the coefficients must be {size} finite numbers, one for each mode")
    return a


def map_for(
    model: ModelOnMesh, find: Callable[[], tuple[Array, Similarity | None]], check: bool, given: str, name: str
) -> Map:
    """The map for the coefficients and the placement that `find` reads from the user's input. Collective if `check`.

    Messages call that input `given`, and the map `name`.
    """
    comm = model.mesh.comm if check else MPI.COMM_SELF
    if check:
        model.check_unmoved()
    with one_blas_thread():
        with collective(comm):
            map = model.map(*find())
        agree(comm, given, ORIGINS[map].a)
        if check and not (verdict := model.judge(map)).valid:
            raise RegistrationError(f"{name} folds the mesh: {verdict.fault}", map=map)
    return map


def origin(model: ModelOnMesh, map: Map | Result) -> Origin:
    """The coefficients and the placement of one of the model's own maps."""
    given = map.map if isinstance(map, Result) else map
    if not isinstance(given, Map) or given not in ORIGINS or ORIGINS[given].proofs is not model.proofs:
        raise InputError(
            "this is not a map of this model: only those from its register, predict, map and sample have coefficients, "
            "and a fallback to the full space has none"
        )
    return ORIGINS[given]


def sample(model: ModelOnMesh, count: int, seed: int) -> list[Map]:
    """See `ShapeModel.sample`."""
    model.check_unmoved()
    with collective(model.mesh.comm):
        count, seed = whole_number(count, "the number of samples", 0), whole_number(seed, "the seed", 0)
    agree(model.mesh.comm, "the seed or the number of samples", np.array([str(count), str(seed)]))
    family, rng = model.contents.family, np.random.default_rng(seed)
    deviations = (family - family.mean(axis=0)) / np.sqrt(len(family) - 1)

    def draw() -> Map:
        for _ in range(_MOST_DRAWS):
            if model.judge(map := model.map(family.mean(axis=0) + rng.normal(size=len(family)) @ deviations)).valid:
                return map
        raise RegistrationError(
            f"{_MOST_DRAWS} random shapes in a row fold the mesh: the training shapes differ too much"
        )

    with one_blas_thread():
        return [draw() for _ in range(count)]


class Tangent:
    """The derivative of a map by its coefficients. At points (n, d) it has shape (n, d, M), in the user's units."""

    def __init__(self, model: ModelOnMesh, map: Map | Result) -> None:
        found = origin(model, map)
        self._modes, self._frame = model.modes.linearized(found.a), model.modes.space.frame
        self._outward = self._frame.scale * self._frame.rotation
        if (placement := found.placement) is not None:
            self._outward = self._outward @ (placement.scale * placement.rotation)

    def __call__(self, points: Array) -> Array:
        return self._outward @ self._modes.values(self._frame.inward(points))


def value_and_gradient(
    model: ModelOnMesh, map: Map | Result, solver: Any, output: str, parameters: Any
) -> tuple[float, Array]:
    """The chain rule, from the derivatives by the nodes. A reduced solver has those at a few, the same on all ranks."""
    sampled = hasattr(solver, "sampled_gradient")
    comm = MPI.COMM_SELF if sampled else model.mesh.comm
    with collective(comm):
        if not hasattr(solver, "gradient") or isinstance(solver, Map):
            raise InputError(f"the solver must be a problem or a reduced model of pmor, not {solver!r}")
        tangent, total = Tangent(model, map), np.zeros(model.modes.size)
    shape = map.map if isinstance(map, Result) else map
    by_nodes = (solver.sampled_gradient if sampled else solver.gradient)(shape, output, parameters)
    for block in blocks(len(by_nodes), _BLOCK):
        total += np.tensordot(np.asarray(by_nodes)[block], tangent(by_nodes.points[block]))
    return float(by_nodes.value), reduce_all(comm, total)
