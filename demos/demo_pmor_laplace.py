# # From a point cloud to a temperature in milliseconds
#
# A plate has two holes whose shapes vary, and each shape is known only as a shuffled cloud of points. We solve
#
#     -Δu = 1 in the plate,    u = 0 on the outer walls,    u = 1 on the holes,
#
# and ask for the heat ∫ u. The plate is meshed once, with round holes. Two models are then trained: one that finds
# the map Φ of that mesh onto a new cloud, and one that solves the equation on the image of Φ. Neither costs more
# on a finer mesh.
#
# Run it with `python demo_pmor_laplace.py [--quick]`, or under `mpirun`. Pictures go to ./output.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_grr as grr

COMM = MPI.COMM_WORLD


def draw_cloud(rng):
    return rng.permutation(grr.examples.two_hole_points(grr.examples.two_hole_parameters(rng)))[:160]


def milliseconds(work, arguments):
    """The results of `work` for each argument, and the median time."""
    results, times = [], []
    for argument in arguments:
        start = time.perf_counter()
        results.append(work(argument))
        times.append(time.perf_counter() - start)
    return results, 1e3 * np.median(times)


def main(argv=None):
    parser = argparse.ArgumentParser(description="Reduced registration and a reduced solve, on a plate with holes.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and few shapes")
    size, trained, tested = (0.2, 12, 2) if parser.parse_args(argv).quick else (0.03, 60, 10)
    say = print if COMM.rank == 0 else lambda *_: None
    plate, rng = grr.examples.mesh("two_holes", size), np.random.default_rng(0)
    mesh, holes = plate.mesh, plate.facets("holes")
    training, unseen = ([draw_cloud(rng) for _ in range(count)] for count in (trained, tested))

    # The full problem, in plain UFL on the mesh as it is deformed.
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    problem = grr.pmor.Problem(a, L, [(plate.facets("walls"), 0), (holes, 1)], outputs={"heat": L})
    square = fem.form((ufl.dot(ufl.grad(w), ufl.grad(w)) + w**2) * ufl.dx)

    def h1_norm(values):
        w.x.array[:] = values
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(square)))

    # Offline. The equation is trained on the shape model's own maps, for those are what it will meet.
    # Modes past the first two dozen mostly slide nodes along the holes, which the solution would have to follow.
    say(f"Training on {trained} clouds, with {V.dofmap.index_map.size_global} unknowns")
    shapes = grr.train(mesh, training, moving=holes, modes=24)
    model = grr.pmor.reduce(problem, [shapes.register(cloud, check=False).map for cloud in training])
    say(f"{shapes.space.size} modes of the map, {model.modes} of the solution")

    # Online, and the same in full.
    maps, register_ms = milliseconds(lambda cloud: shapes.register(cloud, check=False).map, unseen)
    reduced, solve_ms = milliseconds(model.solve, maps)
    full_maps, full_register_ms = milliseconds(lambda cloud: grr.register(mesh, cloud, moving=holes).map, unseen)
    heats, full_solve_ms = milliseconds(lambda map: problem.solve(map).outputs["heat"], full_maps)
    heat_error = max(abs(solution.outputs["heat"] / heat - 1) for solution, heat in zip(reduced, heats, strict=True))
    speedup = (full_register_ms + full_solve_ms) / (register_ms + solve_ms)
    say(f"registration {full_register_ms:7.1f} ms in full, {register_ms:5.1f} ms reduced")
    say(f"solve        {full_solve_ms:7.1f} ms in full, {solve_ms:5.1f} ms reduced")
    say(f"From cloud to heat: {speedup:.0f} times as fast, with a relative error of at most {heat_error:.1e}")

    # The relative H¹ error on each unseen shape, against the number of modes. `applied` checks every cell.
    counts, errors = np.unique(np.linspace(1, model.modes, 12).astype(int)), []
    for map in maps:
        truth = problem.solve(map).u.x.array.copy()
        misses = [model.reconstruct(model.solve(map, modes=int(count))).x.array - truth for count in counts]
        with problem.applied(map):
            errors.append([h1_norm(miss) / h1_norm(truth) for miss in misses])
    worst = np.max(errors, axis=0)
    say(f"Relative H1 error with all modes: at most {worst[-1]:.1e}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    uh = model.reconstruct(reduced[0])
    with maps[0].applied(mesh):
        grr.plotting.plot_fields(output / "pmor_laplace_solution.png", {"Reduced solution on an unseen shape": uh})
    if COMM.rank == 0:
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.semilogy(counts, worst, "o-", label="largest")
        left.semilogy(counts, np.mean(errors, axis=0), "s-", label="mean")
        left.set(xlabel="modes of the solution", ylabel="relative H¹ error", title=f"{tested} unseen shapes")
        left.legend()
        times = {"full": [full_register_ms, full_solve_ms], "reduced": [register_ms, solve_ms]}
        for offset, (label, heights) in zip((-0.2, 0.2), times.items(), strict=True):
            right.bar_label(right.bar(np.arange(2) + offset, heights, 0.4, label=label, log=True), fmt="%.1f")
        right.set_xticks([0, 1], ["registration", "solve"])
        right.margins(y=0.15)
        right.set(ylabel="milliseconds", title=f"{speedup:.0f} times as fast")
        right.legend()
        figure.savefig(output / "pmor_laplace.png", dpi=110)
    say(f"Wrote {output / 'pmor_laplace.png'} and pmor_laplace_solution.png")
    return {"h1_errors": worst, "heat_error": heat_error, "speedup": speedup}


if __name__ == "__main__":
    main()
