"""`jvp` and `vjp` against Taylor's theorem and against each other; and series of shapes."""

import pickle

import numpy as np
import pytest
from dolfinx import mesh as meshes
from landmarks import splines, three_points, unit_mesh
from morphs import SQUARE, facets, nodes, turn

import dolfinx_grr as grr


def walled(comm, role):
    """A sector of a ring whose outer arc moves. Its straight sides, oblique to each other, have the given role."""
    mesh = meshes.create_unit_square(comm, 8, 8)
    top, left, right = (facets(mesh, lambda x, k=k, at=at: np.isclose(x[k], at)) for k, at in ((1, 1), (0, 0), (0, 1)))
    x = mesh.geometry.x[:, :2]
    x[:] = (1 + x[:, 1:]) * np.c_[np.cos(0.7 * x[:, 0]), np.sin(0.7 * x[:, 0])]
    source = nodes(mesh, top)
    angle = np.arctan2(source[:, 1], source[:, 0])[:, None] / 0.7
    walls = {"periodic": [(left, right)]} if role == "periodic" else {"sliding": np.r_[left, right]}
    target = source * (1.05 + 0.02 * np.cos(2 * np.pi * angle))
    return mesh, target, source * np.cos(4 * np.pi * angle) / 2, {"moving": top, "source": source, **walls}


def unanchored(comm):
    mesh = meshes.create_unit_square(comm, 8, 8)
    source = nodes(mesh)
    return mesh, 2 * (source + 0.1 * source[:, ::-1] ** 2) @ turn(50), np.sin(3 * source[:, ::-1]), {"source": source}


def solid(comm):
    mesh = meshes.create_unit_cube(comm, 3, 3, 3)
    top = facets(mesh, lambda x: x[2] > 0.999)
    source = nodes(mesh, top)
    bump = np.outer(np.sin(np.pi * source[:, :2]).prod(axis=1), [0.2, 0, 1])
    return mesh, source + 0.1 * bump, bump * source[:, :1], {"moving": top, "source": source}


STEPS = np.array([8e-3, 4e-3, 2e-3])
CASES = {
    "sliding": lambda comm: walled(comm, "sliding"),
    "periodic": lambda comm: walled(comm, "periodic"),
    "unanchored": unanchored,
    "solid": solid,
}


def check_adjoint(result, mesh, v):
    owned, rng = mesh.geometry.index_map().size_local, np.random.default_rng(0)
    w, v = np.cos(7 * mesh.geometry.x[:, : v.shape[1]]), v + rng.normal(size=v.shape)
    work = mesh.comm.allreduce(np.vdot(w[:owned], result.jvp(v)[:owned]))
    assert np.vdot(result.vjp(w), v) == pytest.approx(work, rel=1e-8)


def taylor_remainders(mesh, result, moved, v):
    x, slope = mesh.geometry.x[:, : v.shape[1]], result.jvp(v)
    errors = [np.abs(moved(h)(x) - result.map(x) - h * slope).max(initial=0) for h in STEPS]
    return np.max(mesh.comm.allgather(errors), axis=0)


@pytest.mark.parametrize("case", CASES)
def test_taylor_and_the_adjoint(comm, case):
    mesh, target, v, arguments = CASES[case](comm)
    result = grr.register(mesh, target, **arguments)
    errors = taylor_remainders(
        mesh, result, lambda h: grr.register(mesh, target + h * v, start=result.map, **arguments).map, v
    )
    # Of second order, down to the accuracy of a solve: a thousandth of the step.
    assert (errors[1:] < errors[:-1] / 3.7 + 1e-3 * STEPS[1:]).all() and errors[-1] < 0.01 * STEPS[-1]
    check_adjoint(result, mesh, v)
    again = grr.register(mesh, target, start=result.map, **arguments).map
    assert np.abs(again(mesh.geometry.x) - result.map(mesh.geometry.x)).max(initial=0) < 1e-9


def test_at_the_identity_and_after_the_mesh_has_moved(comm):
    mesh, target, v, arguments = walled(comm, "sliding")
    x, source = mesh.geometry.x[:, :2].copy(), arguments["source"]
    result = grr.register(mesh, source, **arguments)
    grr.register(mesh, target, **arguments).map.deform(mesh)
    motion, on_top = result.jvp(source), np.isclose(np.linalg.norm(x, axis=1), 2)
    assert np.abs(motion[on_top] - x[on_top]).max(initial=0) < 1e-12
    assert np.abs(motion[x[:, 1] == 0, 1]).max(initial=0) < 1e-13


def test_a_registration_problem_has_them_too():
    mesh, (x, y) = unit_mesh(), three_points(0.5)
    problem, v = (
        grr.RegistrationProblem(mesh, x, splines(), grr.H2() + grr.ExpMesh(2), grr.Tikhonov(1e-3)),
        np.cos(9 * x),
    )
    result = problem.solve(y, matched=True)
    ahead, behind = (problem.solve(y + h * v, matched=True).map(mesh.geometry.x[:, :2]) for h in (3e-3, -3e-3))
    assert result.jvp(v) == pytest.approx((ahead - behind) / 6e-3, abs=0.01)
    check_adjoint(result, mesh, v)


def test_what_has_no_derivative_says_so(comm):
    mesh, target, v, arguments = unanchored(comm)
    result = grr.register(mesh, target, **arguments)
    with pytest.raises(grr.InputError, match=r"d_target must have shape \(32, 2\)"):
        result.jvp(v[1:])
    for other in grr.register(mesh, 1.1 * SQUARE), pickle.loads(pickle.dumps(result)):
        with pytest.raises(grr.InputError, match="need known partners"):
            other.jvp(v)


@pytest.mark.parametrize("saved", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_a_series_of_scans_moves_the_nodes_steadily(saved, folder):
    plate, rng, results = grr.examples.mesh("two_holes", 0.15), np.random.default_rng(3), []
    for step in range(5):
        cloud = rng.permutation(grr.examples.two_hole_points([0.2, 0.1 + 0.003 * step, 0.3] * 2))[:170]
        start = results[-1].map if results else None
        if saved and start:
            start.save(folder / "start.npz")
            start = grr.Map.load(folder / "start.npz")
        results.append(grr.register(plate.mesh, cloud, moving=plate.facets("holes"), start=start))
    x = nodes(plate.mesh, plate.facets("holes"))
    steps = np.diff([result.map(x) for result in results], axis=0)
    assert np.abs(steps - steps.mean(axis=0)).max() < 0.2 * np.abs(steps).max()
    assert all(result.report.iterations < results[0].report.iterations for result in results[1:])
    assert results[-1].report.residual < 2e-4
