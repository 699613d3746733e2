# # A square hole turns between fixed walls
#
# The second experiment of Taddei (2022). The nodes x_i on the hole (0.4, 0.6)² turn about its centre c:
#
#     minimize f(Φ)    with    |Φ(x_i) - c - R(θ)(x_i - c)|_∞ ≤ 1e-6.
#
# θ grows to 120° in steps, each of which starts from the one before. A barrier on the Jacobian guards the map
# and one on the cells guards the mesh. Their sum guards both.
#
# Run it with `python demo_turning_square.py [--quick]`, or under `mpirun`. Pictures go to ./output.

import numpy as np
from paper_tools import COMM, draw_curves, draw_meshes, is_quick, measure

import dolfinx_grr as grr

BOX = grr.Box((0, 0), (1, 1))
JACOBIAN, CELLS = grr.ExpJacobian(epsilon=0.05), grr.ExpMesh(kappa=10)


def hole_nodes(mesh):
    """The same on every rank."""
    x = mesh.geometry.x[:, :2]
    return np.unique(np.vstack(COMM.allgather(x[np.abs(x - 0.5).max(axis=1) < 0.1 + 1e-9])), axis=0)


def turned(x, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return 0.5 + (x - 0.5) @ np.array([[cos, sin], [-sin, cos]])


def main(argv=None):
    quick = is_quick(argv)
    mesh = grr.examples.mesh("square_with_hole", 0.05 if quick else 0.025).mesh
    x = hole_nodes(mesh)
    polynomials = grr.PolynomialSpace(BOX, 10 if quick else 24, "fixed")
    angles = (20, 40) if quick else range(8, 121, 8)

    # The paper's two runs.
    curves, maps = {}, {}
    for name, barrier in {"exp-mesh": CELLS, "exp-jac": JACOBIAN}.items():
        problem = grr.RegistrationProblem(mesh, x, polynomials, grr.H2() + barrier, grr.Morozov(1e-6))
        curves[name], map = {}, None
        for angle in angles:
            map, curves[name][angle] = measure(f"{name}, {angle}°", problem, x, turned(x, angle), start=map, steps=1)
        maps[f"{name}, {angles[-1]}°"] = map
    draw_curves("turning_square_curves", "θ in degrees", {"polynomials": curves})

    # Both barriers, in splines. `solve` sees that the points turn, and chooses its own steps.
    splines = grr.SplineSpace(BOX, 16 if quick else 32, boundary="fixed")
    problem = grr.RegistrationProblem(mesh, x, splines, grr.H2() + JACOBIAN + CELLS, grr.Morozov(1e-6))
    both = {}
    for angle in (120,) if quick else (120, 180):
        label = f"both, in splines, {angle}°"
        maps[label], both[angle] = measure(label, problem, x, turned(x, angle), certify=True)
    draw_meshes("turning_square_meshes", mesh, x, maps)
    return {**curves, "both": both}


if __name__ == "__main__":
    main()
