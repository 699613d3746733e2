# # The whole chain in 3D
#
# A body is a bent ellipsoid of unknown proportions, known by a cloud of points on its surface. We solve
#
#     -Δu = 1 in the body,    u = 0 on its surface,
#
# and ask for the heat ∫ u. The only mesh is that of a ball. A shape model carries it onto a new cloud, and a reduced
# model of the equation solves on the result. Both are compared with a full registration and a full solve.
#
# Run it with `python demo_pmor_3d.py [--quick]`, or under `mpirun`. The picture goes to ./output.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_grr as grr


def draw_cloud(rng, spread, count):
    directions = rng.normal(size=(count, 3))
    *axes, bend = np.array([1.3, 0.95, 0.75, 0.15]) + spread * rng.uniform(-1, 1, 4)
    return grr.examples.bent_ellipsoid(directions / np.linalg.norm(directions, axis=1)[:, None], axes, bend)


def main(argv=None):
    parser = argparse.ArgumentParser(description="Reduced registration and a reduced solve, on bent ellipsoids.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few, similar shapes")
    quick = parser.parse_args(argv).quick
    size, trained, tested, spread, points = (0.3, 4, 1, 0.02, 3500) if quick else (0.12, 20, 4, 0.1, 3500)
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    ball, rng = grr.examples.mesh("ball", size), np.random.default_rng(0)
    training, unseen = ([draw_cloud(rng, spread, points) for _ in range(count)] for count in (trained, tested))

    V = fem.functionspace(ball.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    problem = grr.pmor.Problem(a, L, [(ball.facets("surface"), 0)], outputs={"heat": L})

    say(f"Training on {trained} clouds, with {V.dofmap.index_map.size_global} unknowns")
    shapes = grr.train(ball.mesh, training)
    model = grr.pmor.reduce(problem, [shapes.register(cloud, check=False).map for cloud in training])
    say(f"{shapes.space.size} modes of the map, {model.modes} of the solution")

    say("  residual  quality  full heat  reduced heat  full time  reduced time")
    errors, residuals = [], []
    for cloud in unseen:
        start = time.perf_counter()
        heat = problem.solve(grr.register(ball.mesh, cloud).map).outputs["heat"]
        middle = time.perf_counter()
        reduced = model.solve(shapes.register(cloud, check=False).map)
        end = time.perf_counter()
        # The same map again, this time with every cell and every boundary node checked.
        checked = shapes.register(cloud)
        errors.append(abs(reduced.outputs["heat"] / heat - 1))
        residuals.append(checked.report.residual)
        say(
            f"{residuals[-1]:10.1e}{checked.report.quality_after:9.2f}{heat:11.5f}{reduced.outputs['heat']:14.5f}"
            f"{1e3 * (middle - start):8.0f} ms{1e3 * (end - middle):11.1f} ms"
        )

    picture = Path("output") / "pmor_3d.png"
    picture.parent.mkdir(exist_ok=True)
    uh, error = model.reconstruct(reduced), fem.Function(V)
    error.x.array[:] = uh.x.array - problem.solve(checked.map).u.x.array
    with checked.map.applied(ball.mesh):
        grr.plotting.plot_fields(picture, {"Reduced solution, cut through the middle": uh, "Its error": error})
    say(f"Wrote {picture}")
    return {"heat_error": max(errors), "residual": max(residuals)}


if __name__ == "__main__":
    main()
