# # A plate with two holes, for a family of shapes
#
# The third experiment of Taddei (2022). 100 points on each of two circles go to those of a random member of the
# family, by polynomials of degree 19. With P the H² term, b the mesh barrier and r the misses, the statements are
#
#     Tikhonov    minimize ξ (P + b) + ½ |r|²
#     Morozov     minimize P + b            with |r|_∞ ≤ δ
#     Inverted    minimize ξ P + ½ |r|²     with b ≤ 1
#
# A sorted target gives the partner of each point. An unsorted one is a shuffled 80% of them, and the partners come
# from coherent point drift (CPD): alone, as in the paper, or followed by rounds of closest points.
#
# The paper's error is the distance to the nearest of 500 points on each curve. That overstates it once points slide
# along the curve, so the distance to the curve itself stands beside it.
#
# Run it with `python demo_two_holes.py [--quick]`, or under `mpirun`. Pictures go to ./output.

import numpy as np
from paper_tools import attempt, draw_meshes, is_quick, say
from scipy.spatial import KDTree

import dolfinx_grr as grr
from dolfinx_grr.examples import two_hole_parameters, two_hole_points

X = two_hole_points()
STATEMENTS = {
    "Tikhonov, ξ = 1e-4": grr.Tikhonov(1e-4),
    "Tikhonov, ξ = 1e-5": grr.Tikhonov(1e-5),
    "Morozov, δ = 1e-3": grr.Morozov(1e-3),
    "Morozov, δ = 1e-4": grr.Morozov(1e-4),
    "Inverted, ξ = 1e-4": grr.Inverted(1e-4, 1),
    "Inverted, ξ = 1e-5": grr.Inverted(1e-5, 1),
}
UNSORTED = ("Tikhonov, ξ = 1e-4", "Morozov, δ = 1e-3", "Inverted, ξ = 1e-4")


def distance_to_curves(points, parameters):
    """The largest, measured to the tangent at the nearest of many points on the curves."""
    curves = two_hole_points(parameters, 5000).reshape(2, -1, 2)
    tangents = (np.roll(curves, -1, axis=1) - np.roll(curves, 1, axis=1)).reshape(-1, 2)
    nearest = KDTree(curves := curves.reshape(-1, 2)).query(points)[1]
    areas = np.linalg.det(np.stack([points - curves[nearest], tangents[nearest]], axis=1))
    return (np.abs(areas) / np.linalg.norm(tangents[nearest], axis=1)).max()


def table_row(label, problem, members, matched):
    """The mean and the worst of each figure over some members of the family, and the last map."""
    rng, rows = np.random.default_rng(1), []
    for parameters in members:
        target = two_hole_points(parameters)
        map, report = attempt(problem, target if matched else rng.permutation(target)[:160], matched=matched)
        error = KDTree(two_hole_points(parameters, 500)).query(map(X))[0].max()
        rows.append(
            [report.quality_after, error, distance_to_curves(map(X), parameters), report.iterations, report.seconds]
        )
    columns = dict(zip(("q_min", "error", "distance", "iterations", "seconds"), np.transpose(rows), strict=True))
    row = {key: (values.mean(), values.min() if key == "q_min" else values.max()) for key, values in columns.items()}
    say(f"{label:<20}" + "".join(f"{mean:>11.3g}{worst:>9.3g}" for mean, worst in row.values()))
    return row, map


def main(argv=None):
    quick = is_quick(argv)
    mesh = grr.examples.mesh("two_holes", 0.2 if quick else None).mesh
    space = grr.PolynomialSpace(grr.Box((-2, -2), (2, 2)), 19, "slip")
    rng = np.random.default_rng(0)
    training, test = ([two_hole_parameters(rng) for _ in range(count)] for count in ((0, 2) if quick else (100, 20)))
    runs = {
        "sorted, training": (training, STATEMENTS, None),
        "sorted": (test, STATEMENTS, None),
        "unsorted, CPD alone": (test, UNSORTED, grr.CPD(beta=1, lam=1, w=0, rounds=0)),
        "unsorted, with rounds": (test, UNSORTED, grr.CPD(beta=1, lam=1, w=0)),
    }
    tables, maps = {}, {}
    for title, (members, names, matching) in runs.items():
        if not members:
            continue
        heads = ("q_min", "paper's error", "distance", "iterations", "seconds")
        say(f"\n{title}: the mean and the worst of {len(members)}\n{'':<20}" + "".join(f"{head:>20}" for head in heads))
        tables[title] = {}
        for name in names:
            objective = grr.H2() + grr.ExpMesh(kappa=10)
            problem = grr.RegistrationProblem(mesh, X, space, objective, STATEMENTS[name], matching=matching)
            tables[title][name], maps[title, name] = table_row(name, problem, members, matched=matching is None)

    shown = [("sorted", "Tikhonov, ξ = 1e-5"), ("sorted", "Morozov, δ = 1e-4"), ("unsorted, with rounds", UNSORTED[0])]
    draw_meshes("two_holes_meshes", mesh, X, {f"{name}; {title}": maps[title, name] for title, name in shown})
    return tables


if __name__ == "__main__":
    main()
