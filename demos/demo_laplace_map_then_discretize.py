# # Laplace's equation by map-then-discretize
#
# A plate Ω₀ with two round holes is meshed once. On a plate Ω = Φ(Ω₀) whose holes have another shape we solve
#
#     -Δu = 0 in Ω,    u = g on the outer walls,    ∂u/∂n = q on the holes.
#
# Map-then-discretize leaves the mesh where it is, and changes variables in the weak form. With F = ∇Φ and
# J = det F, find u on Ω₀ with u = g∘Φ on the walls and
#
#     ∫ (F⁻ᵀ∇u)·(F⁻ᵀ∇v) J dX = ∫ (q∘Φ) v |J F⁻ᵀN| dS    for all v that vanish on the walls.
#
# A `Pullback` hides these factors in its `grad`, `dx` and `ds`, so that the code reads like the equation on Ω.
# We take g and q from the potential of two opposite charges inside the holes, which is then the exact solution:
#
#     u = log(|x - (1, 0)| / |x + (1, 0)|).
#
# With quadratic elements, its error should fall as h³ in L² and as h² in H¹.
#
# Run it with `python demo_laplace_map_then_discretize.py [--quick]`, or under `mpirun`.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_grr as grr


def potential(x, log=np.log):
    return log(((x[0] - 1) ** 2 + x[1] ** 2) / ((x[0] + 1) ** 2 + x[1] ** 2)) / 2


def solve(plate, map):
    """Returns the solution on the reference mesh, and its errors on Ω in L² and in the H¹ seminorm."""
    V = fem.functionspace(plate.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mapped = grr.pmor.Pullback(plate.mesh)
    exact = potential(mapped.x, ufl.ln)
    a = ufl.inner(mapped.grad(u), mapped.grad(v)) * mapped.dx
    holes = mapped.ds(plate.tag_names["holes"], subdomain_data=plate.facet_tags)
    L = ufl.dot(mapped.grad(exact), mapped.n) * v * holes

    # The forms are compiled here, once. `problem.solve` would take any other map as well.
    problem = grr.pmor.Problem(a, L, [(plate.facets("walls"), potential)], pullback=mapped)
    uh = problem.solve(map).u

    # Integrals of our own use whichever map the pull-back was last updated to.
    mapped.update(map)
    errors = (uh - exact, mapped.grad(uh - exact))
    squares = [fem.assemble_scalar(fem.form(ufl.inner(e, e) * mapped.dx(degree=6))) for e in errors]
    return uh, np.sqrt(plate.mesh.comm.allreduce(np.array(squares)))


def main(argv=None):
    parser = argparse.ArgumentParser(description="Laplace's equation, pulled back to the reference mesh.")
    parser.add_argument("--quick", action="store_true", help="use two coarse meshes")
    sizes = [0.16, 0.08] if parser.parse_args(argv).quick else [0.16, 0.08, 0.04, 0.02]
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    plates = [grr.examples.mesh("two_holes", size, order=2) for size in sizes]

    # The map carries points of the round holes to points of the new ones. It belongs to no mesh, so one serves all.
    source, target = grr.examples.two_hole_points(), grr.examples.two_hole_points([0.3, 0.1, 0.6, 0.1, 0.4, 0.2])
    map = grr.register(plates[1].mesh, target, moving=plates[1].facets("holes"), source=source).map

    say("    size  L2 error  H1 error")
    errors = []
    for size, plate in zip(sizes, plates, strict=True):
        uh, error = solve(plate, map)
        errors.append(error)
        say(f"{size:8.2f}{error[0]:10.2e}{error[1]:10.2e}")
    orders = np.log2(errors[-2] / errors[-1])
    say(f"   order{orders[0]:10.2f}{orders[1]:10.2f}")

    # The solution lives on Ω₀. To see it on Ω, deform the mesh just for the picture.
    picture = Path("output") / "laplace_map_then_discretize.png"
    picture.parent.mkdir(exist_ok=True)
    jacobian = fem.Function(uh.function_space)
    jacobian.interpolate(lambda x: np.linalg.det(map.gradient(x[:2].T)))
    grr.plotting.plot_fields(picture, {"Solution on the reference mesh": uh, "Jacobian J": jacobian})
    with map.applied(plates[-1].mesh):
        grr.plotting.plot_fields(picture.with_stem(f"{picture.stem}_mapped"), {"Solution on the new shape": uh})
    say(f"Wrote {picture} and {picture.stem}_mapped.png")
    return {"l2_error": errors[-1][0], "h1_error": errors[-1][1], "l2_order": orders[0], "h1_order": orders[1]}


if __name__ == "__main__":
    main()
