"""Real shapes with default settings: a row for each family, with its worst figures and its median time.

Distances are in the mesh's units, or in shares of the target's size where the family says so. `to_target` is the
largest distance from a moving node to the target, and `to_mesh` from a target point to the moving boundary; for
airfoils, less half the gap of the trailing edge. `failed` counts the shapes that miss a limit of their family.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import measures
import numpy as np
from layered_airfoil import write_layered_airfoil
from places import DATA, NO_DATA
from tables import markdown, verdict

import dolfinx_grr as grr
from dolfinx_grr.examples import bent_ellipsoid, two_hole_parameters, two_hole_points

COLUMNS = {
    "family": "Family",
    "shapes": "Shapes",
    "refused": "Refused",
    "inverted": "Inverted",
    "mean": "Mean",
    "to_target": "To target",
    "to_mesh": "To mesh",
    "q_min": "q_min",
    "stretch": "Largest stretch",
    "seconds": "Seconds",
}
# The worse of two values of each figure.
WORST = {"inverted": max, "q_min": min, "stretch": max, "to_target": max, "to_mesh": max, "mean": max, "walls": max}


@dataclass(frozen=True)
class Job:
    """`target` is what the registration is given, and `truth` what its result is held against."""

    name: str
    target: object
    truth: object = None
    slack: float = 0.0


@dataclass(frozen=True)
class Family:
    """Shapes for one mesh. `limits` bind each shape, and `mean_limits` the average; no cell may be inverted."""

    name: str
    mesh: object
    moving: str | None
    jobs: list
    limits: dict = field(default_factory=dict)
    mean_limits: dict = field(default_factory=dict)
    relative: bool = False
    may_refuse: bool = False


def shuffled(points, count=None, seed=0):
    return np.random.default_rng(seed).permutation(points)[:count]


def airfoil_job(path):
    """The job, and whether the airfoil is ordinary: closed, 6% to 25% thick, and with a gap under 0.01."""
    name = f"{path.parent.name}/{path.stem}"
    try:
        shape = grr.io.read_shape(path)
    except grr.InputError:
        return Job(name, path), False
    points, nose = shape.points, shape.points[:, 0].argmin()
    if shape.facets is None or len(shape.facets) < len(points):
        return Job(name, shape, grr.Shape(points, measures.ring(len(points)))), False
    # The reader drops the repeated point of a sharp edge, so the closing segment is a gap only if it stands upright.
    closing = points[0] - points[-1]
    gap = float(np.linalg.norm(closing)) if abs(closing[1]) > abs(closing[0]) else 0.0
    stations = np.linspace(0, 1, 501)
    upper, lower = (np.interp(stations, *side.T) for side in (points[nose::-1], points[nose:]))
    return Job(name, shape, shape, gap / 2), 0.06 <= round(np.abs(upper - lower).max(), 3) <= 0.25 and gap < 0.01


def airfoils():
    mesh = grr.io.read_mesh(DATA / "meshes/mesh_NACA0012_inv.su2", MPI.COMM_SELF)
    jobs = [airfoil_job(path) for path in sorted(DATA.glob("airfoils/*/*.dat"))]
    ordinary, others = ([job for job, usual in jobs if usual == wanted] for wanted in (True, False))
    clouds = [Job(job.name, shuffled(job.truth.points), job.truth, job.slack) for job in ordinary]
    limits = {"to_target": 5e-3, "q_min": 0.1}
    yield Family("airfoils", mesh, "airfoil", ordinary, limits | {"to_mesh": 3e-4})
    yield Family("airfoils, shuffled", mesh, "airfoil", clouds, limits | {"to_mesh": 1e-3})
    yield Family("odd airfoils", mesh, "airfoil", others, may_refuse=True)


def layers():
    with tempfile.TemporaryDirectory() as folder:
        write_layered_airfoil(path := Path(folder) / "layers.msh")
        mesh = grr.io.read_mesh(path, MPI.COMM_SELF)
    names = ("rae2822", "naca4412", "e387", "s1223", "sd7037", "naca0024")
    jobs = [airfoil_job(DATA / f"airfoils/aerosandbox/{name}.dat")[0] for name in names]
    yield Family("airfoils, boundary layer", mesh, "airfoil", jobs)


def scans(pattern):
    return [Job(path.stem, shape := grr.io.read_shape(path), shape) for path in sorted(DATA.glob(pattern))]


def hands():
    mesh, jobs = grr.io.read_mesh(DATA / "hands/reference.msh", MPI.COMM_SELF), scans("hands/*.vtk")
    clouds = [Job(job.name, shuffled(job.truth.points, 800, seed), job.truth) for seed, job in enumerate(jobs)]
    limits = {"to_target": 0.01, "to_mesh": 0.01, "q_min": 0.15}
    yield Family("hands (relative)", mesh, None, jobs, limits, relative=True)
    yield Family("hands, 800 shuffled points (relative)", mesh, None, clouds, limits, relative=True)


def femurs():
    mesh = grr.io.read_mesh(DATA / "femurs/reference.msh", MPI.COMM_SELF)
    limits = {"mean": 0.5, "to_target": 4, "to_mesh": 4, "stretch": 5, "seconds": 60}
    yield Family("femurs (mm)", mesh, None, scans("femurs/*.stl"), limits)


def two_hole_jobs(sample, count):
    segments = np.r_[measures.ring(4000), 4000 + measures.ring(4000)]
    for seed in range(count):
        parameters = two_hole_parameters(rng := np.random.default_rng(seed))
        yield Job(f"seed {seed}", sample(parameters, rng), grr.Shape(two_hole_points(parameters, 4000), segments))


def poor_scan(parameters, rng, count):
    """Each hole lacks a tenth of its outline; the noise is 0.2% of the size of both, and 5% of points are strays."""
    holes = two_hole_points(parameters, count).reshape(2, count, 2)
    points = np.vstack([np.roll(hole, rng.integers(count), axis=0)[count // 10 :] for hole in holes])
    points += rng.normal(scale=2e-3 * np.ptp(points, axis=0).max(), size=points.shape)
    return rng.permutation(np.r_[points, rng.uniform(-2, 2, (len(points) // 20, 2))])


def noise():
    mesh = grr.examples.mesh("two_holes", comm=MPI.COMM_SELF)
    for count in (100, 500):
        jobs = list(two_hole_jobs(lambda parameters, rng, count=count: poor_scan(parameters, rng, count), 8))
        name = f"two holes of {count} points: noise, outliers, gaps (relative)"
        yield Family(name, mesh, "holes", jobs, {"to_target": 0.01, "to_mesh": 0.01}, relative=True)


def holes():
    mesh = grr.examples.mesh("two_holes", comm=MPI.COMM_SELF)
    jobs = list(two_hole_jobs(lambda parameters, rng: rng.permutation(two_hole_points(parameters))[:160], 20))
    yield Family("two holes, 160 shuffled points", mesh, "holes", jobs, mean_limits={"to_target": 2e-4, "q_min": 0.48})


def ball():
    from scipy.spatial import ConvexHull

    # A spiral by the golden angle covers the sphere evenly.
    z, turns = np.linspace(-1, 1, 10_000), np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(10_000))
    sphere = np.c_[np.sqrt(1 - z**2) * turns.real, np.sqrt(1 - z**2) * turns.imag, z]
    directions = np.random.default_rng(0).normal(size=(2000, 3))
    cloud = bent_ellipsoid(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    jobs = [Job("2,000 points", cloud, grr.Shape(bent_ellipsoid(sphere), ConvexHull(sphere).simplices))]
    mesh = grr.examples.mesh("ball", comm=MPI.COMM_SELF)
    # The flat facets of this coarse ball cannot follow the surface between their nodes, so only the nodes are bound.
    yield Family("ball onto a bent ellipsoid (relative)", mesh, None, jobs, {"to_target": 1e-3}, relative=True)


GROUPS = {group.__name__: group for group in (airfoils, layers, hands, femurs, noise, holes, ball)}
BUILT_IN = ("noise", "holes", "ball")


def judge(family, job, map, moving):
    from dolfinx.mesh import entities_to_geometry

    mesh, truth = family.mesh.mesh, job.truth
    dim, cells = mesh.geometry.dim, mesh.geometry.dofmaps[0]
    after, outline = map(before := mesh.geometry.x[:, :dim]), measures.boundary_facets(cells)
    facets = outline if moving is None else entities_to_geometry(mesh, dim - 1, moving)
    unit = np.ptp(truth.points, axis=0).max() if family.relative else 1
    to_target = measures.distances(after[np.unique(facets)], truth.points, truth.facets) / unit
    to_mesh = measures.distances(truth.points, after, facets) / unit
    return measures.quality(before, after, cells) | {
        "stretch": measures.stretch(before, after, cells),
        "to_target": max(0.0, float(to_target.max() - job.slack)),
        "to_mesh": max(0.0, float(to_mesh.max() - job.slack)),
        "mean": float(to_target.mean() + to_mesh.mean()) / 2,
        "walls": float(np.abs(after - before)[np.setdiff1d(outline, facets)].max(initial=0) / np.ptp(before)),
    }


def broken(row, limits):
    """The names of the figures that are worse than their limits."""
    return [key for key, limit in limits.items() if not (row[key] >= limit if key == "q_min" else row[key] <= limit)]


def attempt(family, job):
    """The row of one shape."""
    moving = family.moving and family.mesh.facets(family.moving)
    row, start = {"family": family.name, "shape": job.name}, time.perf_counter()
    try:
        target = grr.io.read_shape(job.target) if isinstance(job.target, Path) else job.target
        result = grr.register(family.mesh.mesh, target, moving=moving)
    except (grr.InputError, grr.RegistrationError) as error:
        return row | {"refused": str(error).replace(f"{DATA}/", ""), "missed": None if family.may_refuse else "refused"}
    row |= {"seconds": time.perf_counter() - start} | judge(family, job, result.map, moving)
    limits = {"inverted": 0, "walls": 1e-9} | family.limits
    if family.may_refuse:  # An honest report does not understate the miss. It may measure to a smooth curve.
        limits["to_mesh"] = 1.1 * result.report.target_to_mesh + 1e-4
    return row | {"missed": ", ".join(broken(row, limits)) or None}


def summary(family, rows):
    done = [row for row in rows if "refused" not in row]
    misses = [f"{row['shape']}: {row['missed']}" for row in rows if row["missed"]]
    total = {"family": family.name, "shapes": len(rows), "refused": len(rows) - len(done), "failed": len(misses)}
    if done:
        total |= {key: worst(row[key] for row in done) for key, worst in WORST.items()}
        total["seconds"] = float(np.median([row["seconds"] for row in done]))
        means = {key: float(np.mean([row[key] for row in done])) for key in family.mean_limits}
        total["averages"] = ", ".join(f"{key} {value:.3g}" for key, value in means.items()) or None
        misses += [f"average {key}" for key in broken(means, family.mean_limits)]
    return total | {"missed": "; ".join(misses) or None}


def run(quick, groups=GROUPS, verbose=False):
    """A row for each family. The quick mode takes two shapes of each, and no femur."""
    if not DATA.is_dir():
        print(f"Only the built-in shapes are run: {NO_DATA}\n")
    totals = []
    for group in groups:
        if (DATA.is_dir() or group in BUILT_IN) and not (quick and group == "femurs"):
            for family in GROUPS[group]():
                rows = [attempt(family, job) for job in family.jobs[: 2 if quick else None]]
                totals.append(summary(family, rows))
                if verbose:
                    print(markdown(rows), end="\n\n", flush=True)
    return totals


def targets(rows):
    return [verdict(f"{row['family']} within their limits", not row["missed"], row["missed"]) for row in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", choices=GROUPS, help="by default all")
    parser.add_argument("--quick", action="store_true", help="two shapes of each family, and no femur")
    parser.add_argument("--verbose", action="store_true", help="a row for each shape too")
    arguments = parser.parse_args()
    print(markdown(run(arguments.quick, arguments.groups or GROUPS, arguments.verbose)))


if __name__ == "__main__":
    main()
