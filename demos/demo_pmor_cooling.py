# # A cooled plate: shapes and a Biot number
#
# Two hot pipes pass through a plate whose outer walls lose heat to the air:
#
#     -Δu = 0 in the plate,    u = 1 on the pipes,    ∂u/∂n + Bi u = 0 on the walls.
#
# The pipes' shapes are known only as shuffled clouds of points, and the Biot number Bi lies between 0.1 and 10. We ask
# for the heat that is lost, ∫ Bi u over the walls, and for the temperature in a corner. Of many candidates, a greedy
# search solves in full only those on which the reduced model is worst.
#
# Run it with `python demo_pmor_cooling.py [--quick]`, or under `mpirun`. Pictures and a .vtu file go to ./output.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_grr as grr


def main(argv=None):
    parser = argparse.ArgumentParser(description="A reduced model in the shape of two pipes and a Biot number.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few, similar shapes")
    quick = parser.parse_args(argv).quick
    size, known, candidates, spread, tolerance = (0.2, 8, 12, 0.05, 3e-2) if quick else (0.04, 40, 200, 1, 5e-3)
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    plate, rng = grr.examples.mesh("two_holes", size), np.random.default_rng(0)

    def draw_cloud():
        shape = 0.25 + spread * (grr.examples.two_hole_parameters(rng) - 0.25)
        return rng.permutation(grr.examples.two_hole_points(shape))

    def draw_biot():
        return {"biot": 10 ** rng.uniform(-1, 1)}

    V, biot = fem.functionspace(plate.mesh, ("Lagrange", 1)), fem.Constant(plate.mesh, 1.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    walls = ufl.ds(1, domain=plate.mesh, subdomain_data=plate.facet_tags)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + biot * u * v * walls, fem.Constant(plate.mesh, 0.0) * v * ufl.dx
    outputs = {"loss": biot * v * walls, "corner": grr.pmor.PointValue((2, 2))}
    problem = grr.pmor.Problem(a, L, [(plate.facets("holes"), 1)], parameters={"biot": biot}, outputs=outputs)

    # Offline: a model of the shapes, and then one of the equation on that model's maps.
    shapes = grr.train(plate.mesh, [draw_cloud() for _ in range(known)], moving=plate.facets("holes"))
    maps = [shapes.register(draw_cloud()).map for _ in range(candidates)]
    model = grr.pmor.reduce_greedily(problem, maps, [draw_biot() for _ in maps], tolerance=tolerance)
    say(f"{model} from {model.samples} of {candidates} candidates, with {V.dofmap.index_map.size_global} unknowns")

    # Online, beside the full solution.
    say("    Bi   heat lost   its error  estimated   corner   its error  estimated")
    errors, estimates = [], []
    for _ in range(2 if quick else 8):
        map, values = shapes.register(draw_cloud(), check=False).map, draw_biot()
        reduced, full = model.solve(map, parameters=values), problem.solve(map, parameters=values)
        rows = [
            (value, abs(value - full.outputs[name]), reduced.errors[name]) for name, value in reduced.outputs.items()
        ]
        say(f"{values['biot']:6.2f}" + "".join("{:11.4f}{:11.1e}{:11.1e}".format(*row) for row in rows))
        errors.append(rows[0][1] / rows[0][0])
        estimates.append(rows[0][2] / rows[0][0])

    output = Path("output")
    output.mkdir(exist_ok=True)
    fields = {f"Bi = {value}": model.reconstruct(model.solve(map, parameters={"biot": value})) for value in (0.3, 5)}
    error = fields[f"Error at Bi = {values['biot']:.2g}"] = model.reconstruct(reduced)
    error.x.array[:] -= full.u.x.array
    with problem.applied(map):
        grr.plotting.plot_fields(output / "pmor_cooling.png", fields)
    grr.pmor.write_solution(output / "pmor_cooling.vtu", map, model.reconstruct(reduced), names=["temperature"])
    say(f"Wrote {output / 'pmor_cooling.png'} and pmor_cooling.vtu")
    return {"errors": np.array(errors), "estimates": np.array(estimates), "solves": model.samples}


if __name__ == "__main__":
    main()
