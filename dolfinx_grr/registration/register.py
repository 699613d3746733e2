"""The main job: carry a mesh onto a target, with everything chosen from the data."""

import time

import numpy as np

from dolfinx_grr.arrays import lengths
from dolfinx_grr.geometry.reference import Reference
from dolfinx_grr.matching.matches import Pairs
from dolfinx_grr.matching.planar import PlanarMatcher
from dolfinx_grr.registration.knots import Knots, choose_frame
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.morph import Morph, Setting
from dolfinx_grr.registration.report import conclude
from dolfinx_grr.registration.rounds import Rounds
from dolfinx_grr.registration.walls import Patch, Walls, split_boundary
from dolfinx_grr.shape import Shape, as_shape


def register(mesh, target, *, moving=None, source=None, tolerance=None):
    began = time.perf_counter()
    reference = Reference.of(mesh)
    target = as_shape(target, reference.dim)
    moves, fixed, slides = split_boundary(mesh, moving, None)
    patches = Patch.all_of(fixed)
    frame = choose_frame(moves.points, patches, None)
    walls = Walls([p.inward(frame) for p in patches], [])
    moves = Shape(frame.inward(moves.points), moves.facets)
    target = Shape(frame.inward(target.points), target.facets)
    none = np.empty((0, 2))
    if source is None:
        matcher = PlanarMatcher(moves, target, (none, none), fixed is None, 0.01)
        walls.check_clear_of(matcher.cloud, 0.01, 1e-3, frame)
    else:
        matcher = Pairs(frame.inward(source), target.points)
    first = matcher.first()
    knots = Knots.around(
        moves.points, lengths(first.target - first.source).max(), frame.inward(reference.boundary.points), walls
    )
    morph = Morph.identity(mesh, Setting(mesh.comm, frame, walls, {}), knots, False)
    rounds = Rounds([matcher], 3e-5, 0.01, 1)
    morph = rounds.run(rounds.approach(morph, first, np.zeros(len(first.source), int)))
    c = morph.coefficients
    if source is None:
        p = matcher.placement
        c = morph.on.knots.basis.affine(p.scale * p.rotation - np.eye(2), p.shift) + p.scale * c @ p.rotation.T
    return conclude(
        reference,
        Map(morph.on.knots.basis, c, frame),
        matcher.distances(morph).scaled(frame.scale),
        None,
        iterations=rounds.iterations,
        seconds=time.perf_counter() - began,
    )
