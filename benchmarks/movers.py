"""Ways to move a mesh with its boundary.

Each takes a `Case`, does what is not to be timed, and returns the work, which moves the mesh in place and may return
figures of its own. The peers run on one rank. They can take the motion in several `steps`, each from the mesh that the
last one left; `register` chooses its own.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from extensions import Extension
from inverse_distance import warp
from scipy.interpolate import RBFInterpolator
from thin_plate import ThinPlate, fewest_centres

import dolfinx_grr as grr

# The RBF may miss a boundary node by this share of the size of the moving boundary. All other methods meet the nodes
# exactly, so this favours it; and it does not depend on how well we do.
RBF_MISS = 1e-4


def ours(case):
    return lambda: grr.register(case.mesh, case.target, moving=case.facets, source=case.source).map.deform(case.mesh)


def ours_unsorted(case):
    cloud = case.shape.cloud(2000)
    return lambda: grr.register(case.mesh, cloud, moving=case.facets).map.deform(case.mesh)


def stations(case, steps):
    """The boundary's nodes, and where they are at the start and after each step: on a line, or on the shape's path."""
    moving, walls = case.x[case.moving], case.x[case.walls]
    path = getattr(case.shape, "path", lambda x, share: x + share * (case.shape.image(x) - x))
    places = [np.r_[path(moving, share), walls] for share in np.linspace(0, 1, steps + 1)]
    return np.r_[case.moving, case.walls], places


def rbf(case, steps=1, miss=RBF_MISS, scipy=False):
    """Each step has the fewest centres on the moving boundary and the walls. The search for them is not timed."""
    (points, *goals), plan = stations(case, steps)[1], []
    for goal in goals:
        chosen = fewest_centres(points, goal - points, miss * np.ptp(case.target, axis=0).max())
        plan.append((centres := points[chosen], shifts := (goal - points)[chosen]))
        points = points + ThinPlate(centres)(shifts, points)

    def work():
        for centres, shifts in plan:
            case.x[:] += RBFInterpolator(centres, shifts)(case.x) if scipy else ThinPlate(centres)(shifts, case.x)
        return {"centres": max(len(centres) for centres, _ in plan)}

    return work


def idw(case, steps=1):
    nodes, places = stations(case, steps)
    row = np.full(len(case.x), -1)
    row[nodes] = np.arange(len(nodes))

    def work():
        for before, after in pairwise(places):
            case.x[row < 0] = warp(case.x[row < 0], before, after, row[case.outline])
            case.x[nodes] = after

    return work


def extension(case, steps=1, elastic=False, stiffened=True):
    nodes, places = stations(case, steps)

    def work():
        solver, shifts = Extension(case.mesh, nodes, elastic, stiffened), np.zeros_like(case.x)
        for before, after in pairwise(places):
            shifts[nodes] = after - before
            solver.move(shifts)

    return work


MOVERS = {
    "ours": ours,
    "RBF": rbf,
    "RBF, SciPy": partial(rbf, scipy=True),
    "IDW": idw,
    "harmonic": extension,
    "elastic": partial(extension, elastic=True),
    "elastic, plain": partial(extension, elastic=True, stiffened=False),
    "ours, unsorted": ours_unsorted,
}
