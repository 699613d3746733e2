# # Lowering an obstacle's drag on reduced models alone
#
# A viscous fluid enters a channel with a parabolic profile, and creeps past an obstacle:
#
#     -Δu + ∇p = 0,    ∇·u = 0,    u = 0 on the walls and the obstacle.
#
# Which obstacle of a given area has the least drag? A shape model, trained on some outlines, turns that into a
# question about a few coefficients. A reduced model of the flow, trained on random members of that family, gives the
# drag and its gradient by them. The optimizer never touches the mesh, and full solves confirm what it gained.
#
# Run it with `python demo_design_drag.py [--quick]`, or under `mpirun`. The pictures go to ./output.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.optimize import minimize
from ufl import div, dx, grad, inner

import dolfinx_grr as grr

COMM = MPI.COMM_WORLD
ANGLES = 2 * np.pi * np.arange(120) / 120
# The search stays within this many standard deviations of the mean shape, where the reduced flow was trained.
RADIUS = 2.0


def outline(length=1.0, height=1.0, taper=0.0, tips=0.0):
    """Points round the obstacle. By default it is the disc of the mesh."""
    cos, sin = np.cos(ANGLES), np.sin(ANGLES)
    return [1.2, 0] + 0.25 * np.c_[length * cos, height * sin * (1 - taper * cos - tips * cos**2)]


def area(points):
    """The area of a polygon, and its derivative by the corners."""
    slope = (np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0))[:, ::-1] * (0.5, -0.5)
    return np.sum(slope * points) / 2, slope


def stokes(channel):
    """The problem in Taylor-Hood elements. The drag is the residual for a test function that is (1, 0) on the obstacle.

    That is the integral of the traction over the obstacle, in a form that converges faster.
    """
    mesh, obstacle = channel.mesh, channel.facets("obstacle")
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, fem.Constant(mesh, 0.0) * q * dx
    inflow = (channel.facets("inlet"), lambda x: [1 - x[1] ** 2, 0 * x[0]], W.sub(0))
    no_slip = (channel.facets("walls", "obstacle"), 0, W.sub(0))
    marker = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    marker.x.array[fem.locate_dofs_topological(marker.function_space, 1, obstacle)] = 1
    drag = (p * marker.dx(0) - inner(grad(u[0]), grad(marker))) * dx
    return grr.pmor.Problem(a, L, [inflow, no_slip], outputs={"drag": drag})


def speed(w):
    result = fem.Function(fem.functionspace(w.function_space.mesh, ("Lagrange", 2)))
    length = ufl.sqrt(w[0] ** 2 + w[1] ** 2)
    result.interpolate(fem.Expression(length, result.function_space.element.interpolation_points))
    return result


def main(argv=None):
    parser = argparse.ArgumentParser(description="Shape optimization in the coefficients of a shape model.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and few shapes")
    size, outlines, flows = (0.3, 8, 30) if parser.parse_args(argv).quick else (0.07, 24, 80)
    say = print if COMM.rank == 0 else lambda *_: None
    channel, rng = grr.examples.mesh("channel", size), np.random.default_rng(0)
    problem, disc = stokes(channel), outline()

    # Offline: the family of shapes, and the flow on random members of it.
    family = [outline(*row) for row in [1.2, 0.88, 0, 0.15] + rng.uniform(-1, 1, (outlines, 4)) * [0.3, 0.2, 0.15, 0.2]]
    shapes = grr.train(channel.mesh, family, moving=channel.facets("obstacle"), source=disc, modes=4)
    flow = grr.pmor.reduce(problem, shapes.sample(flows))
    say(shapes, flow, f"for {problem.function_space.dofmap.index_map.size_global} unknowns")

    # The design variables t count standard deviations: the coefficients are mean + spread @ t.
    mean, spread = shapes.coefficients.mean(axis=0), np.linalg.cholesky(np.cov(shapes.coefficients.T))
    first, solves = shapes.map(mean), []
    rim, rim_slope = first(disc), shapes.jacobian(first, disc) @ spread
    wanted = area(rim)[0]

    def drag(t):
        value, gradient = shapes.value_and_gradient(shapes.map(mean + spread @ t, check=False), flow, "drag")
        solves.append(value)
        return value / solves[0], gradient @ spread / solves[0]

    same_area = {
        "type": "eq",
        "fun": lambda t: area(rim + rim_slope @ t)[0] / wanted - 1,
        "jac": lambda t: np.tensordot(area(rim + rim_slope @ t)[1], rim_slope) / wanted,
    }
    in_family = {"type": "ineq", "fun": lambda t: RADIUS**2 - t @ t, "jac": lambda t: -2 * t}
    drag(start := np.zeros(len(mean)))  # The first call compiles the derivatives of the forms.
    began = time.perf_counter()
    found = minimize(drag, start, jac=True, method="SLSQP", constraints=[same_area, in_family], tol=1e-7)
    say(f"{len(solves) - 1} reduced solves with gradients took {time.perf_counter() - began:.2f} s")

    # `map` checks every cell of the final shape, and two full solves tell the true gain.
    last = shapes.map(mean + spread @ found.x)
    full = [problem.solve(map) for map in (first, last)]
    before, after = (solution.outputs["drag"] for solution in full)
    gain, true_gain = solves[0] * (1 - found.fun), before - after
    say(f"reduced: the drag falls from {solves[0]:.4f} to {solves[0] - gain:.4f}, by {gain:.4f}")
    say(f"full:    the drag falls from {before:.4f} to {after:.4f}, by {true_gain:.4f} or {true_gain / before:.1%}")
    say(f"The two gains differ by {abs(gain / true_gain - 1):.2%}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    with last.applied(channel.mesh):
        grr.plotting.plot_fields(output / "design_drag_flow.png", {"Speed past the best obstacle": speed(full[1].u)})
    if COMM.rank == 0:
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        for points in family:
            left.fill(*points.T, fill=False, edgecolor="0.85", lw=0.6)
        for map, name, colour in [(first, "mean shape", "C0"), (last, "least drag", "C1")]:
            left.fill(*map(disc).T, fill=False, edgecolor=colour, lw=2, label=name)
        left.set(title="Two obstacles of one area, and the training shapes", aspect="equal")
        left.legend(loc="center")
        right.plot(solves[1:], "o-", color="0.3", label="reduced")
        right.plot([0, len(solves) - 2], [before, after], "r+", ms=16, label="full")
        right.set(xlabel="reduced solves", ylabel="drag", title="The steps of the optimizer")
        right.legend()
        figure.savefig(output / "design_drag.png", dpi=110)
    say(f"Wrote {output / 'design_drag.png'} and design_drag_flow.png")
    return {
        "gain": true_gain / before,
        "gain_error": gain / true_gain - 1,
        "area_error": area(last(disc))[0] / wanted - 1,
    }


if __name__ == "__main__":
    main()
