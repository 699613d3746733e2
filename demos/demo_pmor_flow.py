# # Navier-Stokes past an obstacle
#
# A fluid enters a channel with a parabolic profile of peak speed 1, and passes an obstacle:
#
#     -ν Δu + (u·∇) u + ∇p = 0,    ∇·u = 0,    u = 0 on the walls and the obstacle.
#
# The obstacle is a tilted egg, known only as a shuffled cloud of points. The Reynolds number 0.5 / ν lies between 10
# and 40. We ask for the drag, the force along the channel. The mesh is made once, round a disc.
#
# Run it with `python demo_pmor_flow.py [--quick]`, or under `mpirun`. The picture and a .vtu file go to ./output.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_grr as grr


def outline(length=1.0, height=1.0, tilt=0.0, taper=0.0, count=120):
    """Points round the obstacle. By default it is the disc of the mesh."""
    t = 2 * np.pi * np.arange(count) / count
    x, y = length * np.cos(t), height * np.sin(t) * (1 - taper * np.cos(t))
    return [1.2, 0] + 0.25 * np.c_[x, y + tilt * x]


def draw_outline(rng, spread=1.0):
    return outline(*([1.15, 0.9, 0, 0.1] + spread * rng.uniform(-1, 1, 4) * [0.2, 0.15, 0.2, 0.1]))


def draw_viscosity(rng, spread=1.0):
    return {"viscosity": 0.5 / (25 + 15 * spread * rng.uniform(-1, 1))}


def navier_stokes(channel):
    """The problem in Taylor-Hood elements."""
    mesh = channel.mesh
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W, viscosity = fem.functionspace(mesh, basix.ufl.mixed_element(elements)), fem.Constant(mesh, 0.02)
    w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    u, p = ufl.split(w)
    F = (viscosity * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    inflow = (channel.facets("inlet"), lambda x: [1 - x[1] ** 2, 0 * x[0]], W.sub(0))
    no_slip = (channel.facets("walls", "obstacle"), 0, W.sub(0))
    traction = (p * ufl.Identity(2) - viscosity * grad(u)) * ufl.FacetNormal(mesh)
    drag = traction[0] * ufl.ds(2, domain=mesh, subdomain_data=channel.facet_tags)
    return grr.pmor.NonlinearProblem(
        F, w, [inflow, no_slip], parameters={"viscosity": viscosity}, outputs={"drag": drag}
    )


def speed(w):
    velocity = w.sub(0).collapse()
    result = fem.Function(fem.functionspace(w.function_space.mesh, ("Lagrange", 2)))
    for component in velocity.split():
        part = fem.Function(result.function_space)
        part.interpolate(component)
        result.x.array[:] = np.hypot(result.x.array, part.x.array)
    return result


def main(argv=None):
    parser = argparse.ArgumentParser(description="A reduced model of steady flow past obstacles known as clouds.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few, similar shapes")
    quick, comm = parser.parse_args(argv).quick, MPI.COMM_WORLD
    size, trained, tested, spread = (0.3, 7, 1, 0.05) if quick else (0.07, 60, 10, 1)
    say = print if comm.rank == 0 else lambda *_: None
    channel, rng = grr.examples.mesh("channel", size), np.random.default_rng(0)
    clouds = [rng.permutation(draw_outline(rng, spread)) for _ in range(trained + tested)]
    problem = navier_stokes(channel)

    say(f"Training on {trained} clouds, with {problem.function_space.dofmap.index_map.size_global} unknowns")
    shapes = grr.train(channel.mesh, clouds[:trained], moving=channel.facets("obstacle"))
    maps = [shapes.register(cloud).map for cloud in clouds]
    viscosities = [draw_viscosity(rng, spread) for _ in maps]
    model = grr.pmor.reduce(problem, maps[:trained], viscosities[:trained], tolerance=1e-3)
    say(model)

    # New shapes. The two solvers take turns, and both go from the map to the drag.
    difference = fem.Function(problem.function_space.sub(0).collapse()[0])
    square = fem.form((inner(grad(difference), grad(difference)) + inner(difference, difference)) * dx)

    def h1_norm(values):
        difference.x.array[:] = values
        return np.sqrt(comm.allreduce(fem.assemble_scalar(square)))

    say("    Re      drag  its error  estimated  velocity error  indicator      full   reduced")
    rows = []
    for map, values in zip(maps[trained:], viscosities[trained:], strict=True):
        start = time.process_time()
        full, middle = problem.solve(map, parameters=values), time.process_time()
        reduced, end = model.solve(map, parameters=values), time.process_time()
        w, drag = model.reconstruct(reduced), full.outputs["drag"]
        ours, true = (field.sub(0).collapse().x.array.copy() for field in (w, full.u))
        with problem.applied(map):
            velocity_error = h1_norm(ours - true) / h1_norm(true)
        rows.append((abs(reduced.outputs["drag"] / drag - 1), velocity_error, middle - start, end - middle))
        say(
            f"{0.5 / values['viscosity']:6.1f}{drag:10.4f}{rows[-1][0]:11.1e}{reduced.errors['drag'] / drag:11.1e}"
            f"{velocity_error:16.1e}{reduced.indicator:11.1e}{1e3 * rows[-1][2]:7.0f} ms{1e3 * rows[-1][3]:7.1f} ms"
        )
    (drag_error, velocity_error), speedup = np.max(rows, axis=0)[:2], np.divide(*np.median(rows, axis=0)[2:])
    say(f"Drag within {drag_error:.2%} and velocity within {velocity_error:.2%} in H¹, {speedup:.0f} times as fast")

    output, error = Path("output"), fem.Function(problem.function_space)
    output.mkdir(exist_ok=True)
    error.x.array[:] = w.x.array - full.u.x.array
    fields = {
        "Speed, reduced": speed(w),
        "Pressure, reduced": w.sub(1).collapse(),
        "Error in the velocity": speed(error),
    }
    with problem.applied(map):
        grr.plotting.plot_fields(output / "pmor_flow.png", fields)
    grr.pmor.write_solution(output / "pmor_flow.vtu", map, w, names=["velocity", "pressure"])
    say(f"Wrote {output / 'pmor_flow.png'} and pmor_flow.vtu")
    return {"drag_error": drag_error, "velocity_error": velocity_error, "speedup": speedup}


if __name__ == "__main__":
    main()
