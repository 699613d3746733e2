# # An unsteady problem: a pipe that heats up
#
# A pipe passes through a cold slab whose conductivity grows with the temperature. The pipe warms up steadily:
#
#     ∂u/∂t - ∇·((1 + β u²) ∇u) = 0,    u = 0 at t = 0,    u = t on the pipe,    ∂u/∂n = 0 elsewhere.
#
# The pipe's section is known only as a shuffled cloud of points, and β lies between 0 and 3. We take implicit Euler
# steps to t = 1, and follow the stored heat ∫ u and the temperature at a sensor.
#
# Run it with `python demo_pmor_heating.py [--quick]`, or under `mpirun`. Pictures and a .pvd file go to ./output.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_grr as grr


def draw_cloud(rng, spread):
    """A circle with two harmonics."""
    t, (a, b, c, d) = rng.uniform(size=120) / 200 + np.arange(120) / 120, 0.03 * spread * rng.uniform(-1, 1, 4)
    radius = 0.25 + 1.5 * a + b * np.cos(4 * np.pi * t) + c * np.sin(4 * np.pi * t) + d / 2 * np.cos(6 * np.pi * t)
    return rng.permutation([1.2, 0] + radius[:, None] * np.c_[np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])


def main(argv=None):
    parser = argparse.ArgumentParser(description="A reduced model of nonlinear, unsteady heat conduction.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh, few steps and a few, similar shapes")
    quick, first = parser.parse_args(argv).quick, MPI.COMM_WORLD.rank == 0
    size, steps, trained, tested, spread = (0.3, 4, 7, 1, 0.05) if quick else (0.04, 25, 40, 5, 1)
    say = print if first else lambda *_: None
    slab, rng = grr.examples.mesh("channel", size), np.random.default_rng(0)
    clouds = [draw_cloud(rng, spread) for _ in range(trained + tested)]
    betas = [{"beta": beta} for beta in [*np.linspace(0, 3, trained), *rng.uniform(0, 3, tested)]]

    V, pipe = fem.functionspace(slab.mesh, ("Lagrange", 1)), slab.facets("obstacle")
    u, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    beta, t, dt = (fem.Constant(slab.mesh, value) for value in (1.0, 0.0, 1 / steps))
    F = ((u - previous) / dt * v + (1 + beta * u**2) * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    outputs = {"stored heat": v * ufl.dx, "sensor": grr.pmor.PointValue((2.2, 0.5))}
    problem = grr.pmor.TransientProblem(
        F, u, previous, [(pipe, t)], steps=steps, time=t, dt=dt, parameters={"beta": beta}, outputs=outputs
    )

    say(f"Training on {trained} clouds, with {V.dofmap.index_map.size_global} unknowns and {steps} steps")
    shapes = grr.train(slab.mesh, clouds[:trained], moving=pipe)
    maps = [shapes.register(cloud).map for cloud in clouds]
    model = grr.pmor.reduce(problem, maps[:trained], betas[:trained], tolerance=1e-3)
    say(model)

    # New shapes. The two solvers take turns.
    figure, times, errors, seconds = (
        Figure(figsize=(9, 3.6), layout="constrained"),
        np.arange(1, steps + 1) / steps,
        [],
        [],
    )
    panels = dict(zip(outputs, figure.subplots(1, 2), strict=True))
    for colour, (map, values) in enumerate(zip(maps[trained:], betas[trained:], strict=True)):
        start = time.process_time()
        full, middle = problem.solve(map, parameters=values), time.process_time()
        reduced = model.solve(map, parameters=values)
        seconds.append((middle - start, time.process_time() - middle))
        for name, panel in panels.items():
            errors.append(np.abs(reduced.history[name] - full.history[name]).max() / full.outputs[name])
            panel.plot(times, full.history[name], f"C{colour}-", label=f"β = {values['beta']:.2f}")
            panel.plot(times, reduced.history[name], f"C{colour}.")
            panel.set(xlabel="t", title=f"{name}: full (lines) and reduced (dots)")
    slow, fast = 1e3 * np.median(seconds, axis=0)
    say(f"Outputs within {max(errors):.1e} of their final values; {slow:.0f} ms in full, {fast:.1f} ms reduced")

    output, trajectory = Path("output"), [model.reconstruct(reduced, step) for step in range(steps)]
    output.mkdir(exist_ok=True)
    if first:
        panels["sensor"].legend()
        figure.savefig(output / "pmor_heating_outputs.png", dpi=110)
    with problem.applied(map):
        shown = {f"Reduced solution at t = {times[k]:.2f}": trajectory[k] for k in (steps // 8, steps - 1)}
        grr.plotting.plot_fields(output / "pmor_heating.png", shown)
    grr.pmor.write_solution(output / "pmor_heating.pvd", map, trajectory, names=["temperature"], times=times)
    say(f"Wrote {output / 'pmor_heating.png'}, pmor_heating_outputs.png and pmor_heating.pvd")
    return {"error": max(errors), "speedup": slow / fast}


if __name__ == "__main__":
    main()
