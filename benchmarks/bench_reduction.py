"""A shape model against `register`, on unseen clouds of 160 shuffled points from the two-hole family.

    python benchmarks/bench_reduction.py [--quick | --large]

The model is trained with defaults. `full` is `register`, which ends with a check of the whole mesh. `online` is
`model.register(check=False)`, which leaves that check to `Map.deform`; `checked` is `model.register` with it. Times
are medians of CPU time on one rank and one thread. The error is the largest distance from a node to the true curves.
"""

from mpi4py import MPI

import numpy as np
from bench_pmor import SIZES, sizes_asked, timed
from scipy.spatial import KDTree
from tables import markdown, text, verdict
from threadpoolctl import threadpool_limits

import dolfinx_grr as grr
from dolfinx_grr.examples import two_hole_parameters, two_hole_points


def error(map, nodes, parameters):
    """Measured to the tangent at the nearest of many points on the curves."""
    curves, moved = two_hole_points(parameters, 5000), map(nodes)
    tangents = np.gradient(curves.reshape(2, -1, 2), axis=1).reshape(-1, 2)
    nearest = KDTree(curves).query(moved)[1]
    areas = np.linalg.det(np.stack([moved - curves[nearest], tangents[nearest]], axis=1))
    return (np.abs(areas) / np.linalg.norm(tangents[nearest], axis=1)).max()


def train(unknowns, training, unseen, members):
    """The three ways to register a cloud on one mesh, and a row that says how accurate the model is."""
    plate = grr.examples.mesh("two_holes", SIZES[unknowns], comm=MPI.COMM_SELF)
    mesh, holes = plate.mesh, plate.facets("holes")
    (model,), training_ms = timed(lambda clouds: grr.train(mesh, clouds, moving=holes), [training])
    x = mesh.geometry.x[:, :2]
    nodes = x[np.isclose(np.hypot(np.abs(x[:, 0]) - 1, x[:, 1]), 0.5, rtol=1e-9)]
    results = [model.register(cloud) for cloud in unseen]
    errors = [error(result.map, nodes, member) for result, member in zip(results, members, strict=True)]
    row = {
        "unknowns": len(x),
        "modes": model.space.size,
        "mean_error": float(np.mean(errors)),
        "max_error": float(np.max(errors)),
        "least_q_min": min(result.report.quality_after for result in results),
        "training_s": training_ms / 1e3,
    }
    return (
        lambda cloud: grr.register(mesh, cloud, moving=holes),
        lambda cloud: model.register(cloud, check=False),
        model.register,
        row,
    )


def run(quick, large=False):
    """A row for each mesh."""
    meshes = [3_000] if quick else [100_000, 1_000_000] if large else [10_000, 100_000]
    count, tested = (15, 5) if quick else (60, 20)
    rng = np.random.default_rng(0)
    members = [two_hole_parameters(rng) for _ in range(count + tested)]
    clouds = [rng.permutation(two_hole_points(member))[:160] for member in members]
    unseen = clouds[count:]
    with threadpool_limits(1):
        cases = [train(unknowns, clouds[:count], unseen, members[count:]) for unknowns in meshes]
        # The cases take turns, so that a busy spell of the machine slows all alike.
        times = [
            [
                (timed(full, [y])[1], timed(online, unseen)[1], timed(checked, [y])[1])
                for full, online, checked, _ in cases
            ]
            for y in unseen
        ]
    return [
        row
        | {"full_ms": full, "online_ms": online, "checked_ms": checked}
        | {"speedup": full / online, "checked_speedup": full / checked}
        for (*_, row), (full, online, checked) in zip(cases, np.median(times, axis=0).tolist(), strict=True)
    ]


def targets(rows):
    if len(rows) == 2:
        small, large = rows
        growth = large["online_ms"] / small["online_ms"]
        figures = f"{text(large['speedup'])} times; {text(large['checked_speedup'])} with the check of the whole mesh"
        yield verdict("The reduced registration is 100 times faster than the full", large["speedup"] >= 100, figures)
        yield verdict("Its time grows by at most half on ten times the mesh", growth <= 1.5, f"{text(growth)} times")


def main(argv=None):
    rows = run(*sizes_asked(__doc__, argv))
    print(markdown(rows), *targets(rows), sep="\n")


if __name__ == "__main__":
    main()
