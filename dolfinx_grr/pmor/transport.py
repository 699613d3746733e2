"""Moving a field between two shapes of a family, whatever their meshes."""

import numpy as np
from dolfinx import fem

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.raw_mesh import in_space
from dolfinx_grr.parallel import collective, gather_all, reduce_all
from dolfinx_grr.pmor.nodes import MapLike, evaluate
from dolfinx_grr.pmor.points import locate

# The step of the central differences that give a map's gradient, relative to the size of the points.
_STEP = 1e-6
# Inverting a function ends at this miss, relative to the size of the points, or fails after so many Newton steps.
_INVERTED, _ITERATIONS = 1e-11, 30


def transfer(
    u: fem.Function,
    V: fem.FunctionSpace,
    source: MapLike | None = None,
    target: MapLike | None = None,
    *,
    piola: bool = False,
) -> fem.Function:
    """Carry a field from the shape source(Ω) to the shape target(Ω): w(target(X)) = u(source(X)). Collective.

    A map that is None is the identity: that mesh has the reference shape, as that of a `Solution.u` has.

    Args:
        u: A function on any mesh that now has the shape source(Ω).
        V: The space of the result, on any mesh that now has the shape target(Ω).
        source: A `Map` or a function of points (n, d).
        target: Likewise.
        piola: Turn and scale a vector field with the shape, so that fluxes are kept and no divergence arises.
    """
    if not isinstance(u, fem.Function) or not isinstance(V, fem.FunctionSpace):
        raise InputError("transfer takes a fem.Function and the fem.FunctionSpace to carry it to")
    mesh, dim = u.function_space.mesh, V.mesh.geometry.dim
    if u.function_space.ufl_element().is_mixed or V.ufl_element().is_mixed:
        raise InputError("transfer one field of a mixed space at a time, such as u.sub(0).collapse()")
    if tuple(V.value_shape) != u.ufl_shape or mesh.geometry.dim != dim or mesh.comm.size != V.mesh.comm.size:
        raise InputError("the field and the space differ in the shape of their values, their dimension or their ranks")
    if piola and u.ufl_shape != (dim,):
        raise InputError(f"the Piola transform is for vectors of {dim} components")
    result, asked = fem.Function(V, name=u.name), []

    def record(x: Array) -> Array:
        asked.append(x[:dim].T.copy())
        return np.zeros((int(np.prod(u.ufl_shape)), x.shape[1]))

    result.interpolate(record)
    # Neighbouring cells ask for the same points.
    wanted, which = np.unique(asked[0], axis=0, return_inverse=True)
    size = float(np.ptp(gather_all(mesh.comm, wanted), axis=0).max())
    with collective(mesh.comm):
        reference = wanted if target is None else _inverse(target, wanted, size)
        points = reference if source is None else evaluate(source, reference)
    values = _values(u, points)
    with collective(mesh.comm):
        if piola:
            change = _gradient(target, reference, size) @ np.linalg.inv(_gradient(source, reference, size))
            values = (change @ values[:, :, None])[:, :, 0] / np.linalg.det(change)[:, None]
    result.interpolate(lambda _: values[which.ravel()].T)
    result.x.scatter_forward()
    return result


def _values(u: fem.Function, points: Array) -> Array:
    """The function at this rank's points, shape (n, components). Collective."""
    comm = u.function_space.mesh.comm
    every, first = gather_all(comm, points), comm.exscan(len(points)) or 0
    rows, cells = locate(u.function_space.mesh, every)
    values = np.zeros((len(every), int(np.prod(u.ufl_shape))))
    with collective(comm):
        if len(rows):
            values[rows] = u.eval(in_space(every[rows]), cells).reshape(len(rows), -1)
    return reduce_all(comm, values)[first : first + len(points)]


def _gradient(map: MapLike | None, points: Array, size: float) -> Array:
    steps = _STEP * size * np.eye(points.shape[1])
    if map is None:
        return np.broadcast_to(np.eye(len(steps)), (len(points), *steps.shape))
    return np.stack([evaluate(map, points + h) - evaluate(map, points - h) for h in steps], axis=2) / (2 * _STEP * size)


def _inverse(map: MapLike, images: Array, size: float) -> Array:
    if hasattr(map, "inverse"):
        return evaluate(map.inverse, images)
    points = images.copy()
    for _ in range(_ITERATIONS):
        misses = evaluate(map, points) - images
        if np.abs(misses).max(initial=0) <= _INVERTED * max(size, np.abs(images).max(initial=0)):
            return points
        points -= (np.linalg.pinv(_gradient(map, points, size)) @ misses[:, :, None])[:, :, 0]
    raise InputError("Newton's method could not invert the target map: give it a method `inverse`")
