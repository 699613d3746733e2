# # Three points in the unit square
#
# The first experiment of Taddei (2022). Three points x_i move to (1 - t) x_i + t y_i, and we solve
#
#     minimize f(Φ)    with    |Φ(x_i) - y_i(t)|_∞ ≤ δ
#
# among the polynomial maps that keep each side of the square in its line. The H² seminorm alone folds the
# square as t grows. With a barrier on the Jacobian or on the cells, it holds all the way.
#
# Run it with `python demo_three_points.py [--quick]`, or under `mpirun`. Pictures go to ./output.

import numpy as np
from paper_tools import draw_curves, draw_meshes, is_quick, measure

import dolfinx_grr as grr

X = np.array([[1 / 2, 1 / 2], [1 / 4, 1 / 4], [3 / 4, 1 / 4]])
Y = np.array([[1 / 4, 3 / 4], [1 / 16, 1 / 16], [1 / 2, 1 / 4]])
BOX = grr.Box((0, 0), (1, 1))
OBJECTIVES = {
    "H2": grr.H2(),
    "exp-jac": grr.H2() + grr.ExpJacobian(epsilon=0.1),
    "exp-mesh": grr.H2() + grr.ExpMesh(kappa=10),
}
ELASTIC = {"linear elasticity": grr.LinearElasticity(), "neo-Hookean": grr.NeoHookean()}


def main(argv=None):
    quick = is_quick(argv)
    mesh = grr.examples.mesh("square", 0.1 if quick else 0.05).mesh
    degree, potential_degree, degrees = (8, 12, (6,)) if quick else (24, 35, (6, 8, 10, 12, 16, 20, 24))
    times, deltas = ((0.7, 1), (1e-6,)) if quick else ((0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1), (1e-6, 1e-4, 1e-2))
    full, maps = grr.PolynomialSpace(BOX, degree, "slip"), {}

    def sweep(name, space, objective, delta=1e-6, times=times):
        """As in the paper, each solve is direct and starts from the identity."""
        problem, rows = grr.RegistrationProblem(mesh, X, space, objective, grr.Morozov(delta)), {}
        for t in times:
            label, target = f"{name}, δ = {delta:g}, t = {t:g}", (1 - t) * X + t * Y
            maps[name, delta, t], rows[t] = measure(label, problem, X, target, steps=1)
        return rows

    # How far does each objective get, and how much does δ matter?
    sweeps = {
        name: {f"δ = {delta:g}": sweep(name, full, objective, delta) for delta in deltas}
        for name, objective in OBJECTIVES.items()
    }
    draw_curves("three_points_objectives", "t", sweeps)
    draw_meshes("three_points_meshes", mesh, X, {f"{name}, t = 1": maps[name, 1e-6, 1] for name in OBJECTIVES})

    # Strain energies see first derivatives only, so they answer a point constraint with a spike.
    elastic = {name: sweep(name, full, objective, times=[0.7])[0.7] for name, objective in ELASTIC.items()}
    draw_meshes(
        "three_points_elastic", mesh, X, {f"{name}, t = 0.7": maps[name, 1e-6, 0.7] for name in ["H2", *ELASTIC]}
    )

    # Gradients of a potential cannot rotate, which costs quality although the space is as large.
    potential = sweep("potential", grr.PotentialSpace(BOX, potential_degree, "slip"), OBJECTIVES["exp-mesh"])
    spaces = {"full": sweeps["exp-mesh"]["δ = 1e-06"], "potential": potential}
    draw_curves("three_points_potential", "t", {"exp-mesh": spaces})

    # Past a modest degree, more functions change little.
    by_degree = {
        n: sweep(f"degree {n}", grr.PolynomialSpace(BOX, n, "slip"), OBJECTIVES["exp-mesh"], times=[1])[1]
        for n in degrees
    }
    draw_curves("three_points_degree", "degree", {"exp-mesh": {"t = 1": by_degree}})
    return {"sweeps": sweeps, "elastic": elastic, "spaces": spaces, "degrees": by_degree}


if __name__ == "__main__":
    main()
