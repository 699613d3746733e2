"""Each further shape of the two-hole family on 5,000 cells, once a method is set up. All have the same task.

The nodes of the holes are matched and the walls are fixed. Shapes are either unrelated, or steps of a design loop. The
methods take turns on each shape. Times are medians over the shapes but the first; the other figures are the worst.
"""

from dataclasses import replace
from functools import partial

import cases
import numpy as np
from movers import RBF_MISS, ours
from processes import once
from scipy.interpolate import RBFInterpolator
from tables import pick, text, verdict
from thin_plate import ThinPlate, fewest_centres
from trials import trial, worst

import dolfinx_grr as grr

SERIES = ("unrelated", "design loop")
# A step of the design loop is this share of the way between two unrelated shapes.
STEP = 0.05
COLUMNS = {"series": "Shapes", "method": "Method", "ms": "ms", "error": "Error", "q_min": "q_min"}


def our_methods(plate):
    """Functions that move the mesh of a case. The problems have the paper's objective and weight."""
    box, last = grr.Box((-2, -2), (2, 2)), [None]

    def from_last(case):
        last[0] = grr.register(case.mesh, case.target, moving=case.facets, source=case.source, start=last[0]).map
        last[0].deform(case.mesh)

    def solve(problem, case):
        problem.solve(case.target, matched=True).map.deform(case.mesh)

    methods = {"`register`": lambda case: ours(case)(), "`register`, `start=`": from_last}
    spaces = {"splines": grr.SplineSpace(box, boundary="fixed"), "degree 19": grr.PolynomialSpace(box, 19, "fixed")}
    for name, space in spaces.items():
        problem = grr.RegistrationProblem(
            plate.mesh, plate.source, space, grr.H2() + grr.ExpMesh(10), grr.Tikhonov(1e-5)
        )
        methods[f"`RegistrationProblem`, {name}"] = partial(solve, problem)
    return methods


def rbf_methods(family):
    """The RBF with the fewest centres that serve all the shapes, keeping nothing, its factor, or its matrix too."""
    plate = family[0]
    points, walls = np.r_[plate.source, plate.x[plate.walls]], len(plate.walls)

    def shifts(case):
        return np.r_[case.target - case.source, np.zeros((walls, 2))]

    error = RBF_MISS * np.ptp(plate.target, axis=0).max()
    chosen = fewest_centres(points, np.stack([shifts(case) for case in family], axis=1), error)
    kept = ThinPlate(points[chosen])
    matrix = kept.matrix(plate.x)

    def move(field, case):
        case.x[:] += field(shifts(case)[chosen], case.x)

    return {
        "RBF, SciPy, nothing kept": partial(move, lambda values, x: RBFInterpolator(points[chosen], values)(x)),
        "RBF, factor kept": partial(move, kept),
        "RBF, values at the nodes kept too": partial(move, lambda values, x: matrix @ kept.coefficients(values)),
    }


def measure(series, count):
    """The rows of one series, in this process."""
    plate, shapes = cases.load(cases.Plate(), 5000), [cases.Plate(seed) for seed in range(count + 1)]
    if series == "design loop":
        first, last = shapes[0].parameters, shapes[1].parameters
        for step, shape in enumerate(shapes):
            shape.parameters = first + step * STEP * (last - first)
    family = [replace(plate, shape=shape, target=shape.image(plate.source)) for shape in shapes]
    methods = our_methods(plate) | rbf_methods(family)
    runs = [[trial(case, partial(method, case)) for method in methods.values()] for case in family][1:]
    rows = [
        {"series": series, "method": name, **worst(rows), "ms": 1000 * np.median([row["seconds"] for row in rows])}
        for name, rows in zip(methods, zip(*runs, strict=True), strict=True)
    ]
    return {"rows": rows}


def run(quick):
    results = [once("bench_further", "measure", series, 3 if quick else 20) for series in SERIES]
    return [row for result in results for row in result.get("rows", [result])]


def targets(rows):
    target = "`register` with `start=` takes at most twice as long as the RBF that keeps its factor"
    times = {row["method"]: row["ms"] for row in pick(rows, series="design loop")}
    if not times:
        return [verdict(target, False, "the run failed")]
    ratios = {name: times["`register`, `start=`"] / time for name, time in times.items() if name.startswith("RBF")}
    figures = "; ".join(f"{text(ratio)} times the {name}" for name, ratio in ratios.items())
    return [verdict(target, ratios["RBF, factor kept"] <= 2, figures)]
