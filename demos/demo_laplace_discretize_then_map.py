# # Laplace's equation by discretize-then-map
#
# A plate with two round holes is meshed once. On a plate Ω whose holes have another shape we solve
#
#     -Δu = 0 in Ω,    u = g on ∂Ω.
#
# Registration finds a map Φ from the meshed plate to Ω. Discretize-then-map moves the mesh's nodes by Φ, and
# then solves the usual weak form, with nothing of the map in it: find u with u = g on ∂Ω and
#
#     ∫ ∇u·∇v dx = 0    for all v that vanish on ∂Ω.
#
# We take g from the potential of two opposite charges inside the holes, which is then the exact solution:
#
#     u = log(|x - (1, 0)| / |x + (1, 0)|).
#
# With linear elements, its error should fall as h² in L² and as h in H¹.
#
# Run it with `python demo_laplace_discretize_then_map.py [--quick]`, or under `mpirun`.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_grr as grr


def potential(x, log=np.log):
    return log(((x[0] - 1) ** 2 + x[1] ** 2) / ((x[0] + 1) ** 2 + x[1] ** 2)) / 2


def solve(plate):
    """Plain DOLFINx, on the mesh as it lies. Returns the solution and its errors in L² and in the H¹ seminorm."""
    mesh = plate.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    g = fem.Function(V)
    g.interpolate(potential)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, plate.facets("walls", "holes")))
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(mesh, 0.0) * v * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    uh = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="laplace_", petsc_options=options).solve()

    error = uh - potential(ufl.SpatialCoordinate(mesh), ufl.ln)
    squares = [fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx(degree=4))) for e in (error, ufl.grad(error))]
    return uh, np.sqrt(mesh.comm.allreduce(np.array(squares)))


def main(argv=None):
    parser = argparse.ArgumentParser(description="Laplace's equation on a mesh deformed in place.")
    parser.add_argument("--quick", action="store_true", help="use two coarse meshes")
    sizes = [0.16, 0.08] if parser.parse_args(argv).quick else [0.16, 0.08, 0.04, 0.02]
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    plates = [grr.examples.mesh("two_holes", size) for size in sizes]

    # The map carries points of the round holes to points of the new ones. It belongs to no mesh, so one serves all.
    source, target = grr.examples.two_hole_points(), grr.examples.two_hole_points([0.3, 0.1, 0.6, 0.1, 0.4, 0.2])
    map = grr.register(plates[-1].mesh, target, moving=plates[-1].facets("holes"), source=source).map

    # Inside `applied` the mesh has the new shape. Afterwards it is the reference again, bit for bit.
    say("    size  L2 error  H1 error")
    errors = []
    for size, plate in zip(sizes, plates, strict=True):
        with map.applied(plate.mesh):
            uh, error = solve(plate)
        errors.append(error)
        say(f"{size:8.2f}{error[0]:10.2e}{error[1]:10.2e}")
    orders = np.log2(errors[-2] / errors[-1])
    say(f"   order{orders[0]:10.2f}{orders[1]:10.2f}")

    picture = Path("output") / "laplace_discretize_then_map.png"
    picture.parent.mkdir(exist_ok=True)
    with map.applied(plates[-1].mesh):
        error = fem.Function(uh.function_space)
        error.interpolate(potential)
        error.x.array[:] -= uh.x.array
        grr.plotting.plot_fields(picture, {"Solution on the deformed mesh": uh, "Error at the nodes": error})
    say(f"Wrote {picture}")
    return {"l2_error": errors[-1][0], "h1_error": errors[-1][1], "l2_order": orders[0], "h1_order": orders[1]}


if __name__ == "__main__":
    main()
