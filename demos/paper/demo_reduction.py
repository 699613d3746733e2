# # Reducing the family of plates with two holes
#
# The rest of the third experiment of Taddei (2022). The maps of a training set are compressed by POD in H² of the box,
# to the fewest modes that hold all but 1e-5 of the energy. Unseen shapes are then registered in that reduced space:
#
# 1. sorted clouds, for each of the three statements, with a space trained by that statement, and again with as
#    many modes as the paper needed;
# 2. unsorted clouds, with a space trained on unsorted clouds;
# 3. unsorted clouds, with a space trained on sorted ones. Coherent point drift (CPD) finds the partners, with its
#    own kernel or along the modes.
#
# The errors are those of demo_two_holes.py.
#
# Run it with `python demo_reduction.py [--quick]`, or under `mpirun`. The picture goes to ./output.

import numpy as np
from demo_two_holes import X, table_row
from matplotlib.figure import Figure
from paper_tools import attempt, is_quick, save, say

import dolfinx_grr as grr
from dolfinx_grr.examples import two_hole_parameters, two_hole_points

STATEMENTS = {"Tikhonov": grr.Tikhonov(1e-5), "Morozov": grr.Morozov(1e-4), "Inverted": grr.Inverted(1e-5, 1)}
PAPERS_MODES = {"Tikhonov": 20, "Morozov": 21, "Inverted": 21}
LOOSE = grr.Tikhonov(1e-4)
MATCHINGS = {
    "full CPD": grr.CPD(beta=1, lam=1, w=0, rounds=0, reduced=False),
    "reduced CPD": grr.CPD(beta=1, lam=1, w=0, rounds=0),
    "reduced CPD, rounds": grr.CPD(beta=1, lam=1, w=0),
}


def main(argv=None):
    quick = is_quick(argv)
    mesh = grr.examples.mesh("two_holes", 0.2 if quick else None).mesh
    full = grr.PolynomialSpace(grr.Box((-2, -2), (2, 2)), 19, "slip")
    rng = np.random.default_rng(0)
    training, test = ([two_hole_parameters(rng) for _ in range(count)] for count in ((25, 3) if quick else (100, 20)))
    maps, spaces, rows = {}, {}, {}

    def problem(space, statement, matching=None):
        return grr.RegistrationProblem(mesh, X, space, grr.H2() + grr.ExpMesh(kappa=10), statement, matching=matching)

    def reduce(title, statement, matching=None):
        solver, clouds = problem(full, statement, matching), map(two_hole_points, training)
        targets = (cloud if matching is None else rng.permutation(cloud)[:160] for cloud in clouds)
        maps[title] = [attempt(solver, target, matched=matching is None)[0] for target in targets]
        spaces[title] = grr.ReducedSpace(maps[title])
        heads = "".join(f"{head:>20}" for head in ("q_min", "paper's error", "distance", "iterations", "seconds"))
        say(f"\n{title}: {spaces[title].size} modes. The mean and the worst of {len(test)}\n{'':<20}{heads}")
        return spaces[title]

    for name in ["Tikhonov"] if quick else STATEMENTS:
        space = reduce(f"sorted, {name}", STATEMENTS[name])
        wider = grr.ReducedSpace(maps[f"sorted, {name}"], modes=PAPERS_MODES[name])
        for key, chosen in {name: space, f"{name}, the paper's modes": wider}.items():
            rows[key] = table_row(f"{chosen.size} modes", problem(chosen, STATEMENTS[name]), test, matched=True)[0]

    if not quick:
        space = reduce("unsorted, Tikhonov", LOOSE, MATCHINGS["full CPD"])
        rows["unsorted"] = table_row("full CPD", problem(space, LOOSE, MATCHINGS["full CPD"]), test, matched=False)[0]

    space = reduce("sorted, Tikhonov, ξ = 1e-4", LOOSE)
    for name, matching in MATCHINGS.items():
        rows[name] = table_row(name, problem(space, LOOSE, matching), test, matched=False)[0]

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    for title, space in spaces.items():
        left_out = np.cumsum(space.eigenvalues[::-1])[-2::-1] / space.eigenvalues.sum()
        panel.semilogy(1 + np.arange(len(left_out)), left_out, ".-", label=title)
    panel.axhline(1e-5, color="0.5", linestyle=":")
    panel.set(xlabel="modes", ylabel="part of the energy left out", ylim=(1e-12, 1))
    panel.legend()
    save(figure, "reduction_energy")
    return {"modes": {title: space.size for title, space in spaces.items()}, "rows": rows}


if __name__ == "__main__":
    main()
