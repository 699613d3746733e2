"""Which border of the mesh each rim of an open target belongs to, and which faces lie over the openings."""

from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.graph import groups
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.surface.cloud import CloudSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation, centre_and_radius, circle_of

# A face can close an opening if its area is at most this many times that of the opening. A half ball has twice.
_DOMED = 2.5
# A rim takes a border whose radius differs by at most this factor, and whose centre lies within the rim's radius plus
# this share of the boundary's size.
_RADIUS_RATIO, _REACH = 2.5, 0.25
# A face is no cap if the target shows this share of its area in its place.
_PRESENT = 0.3


class Rims(NamedTuple):
    """The mesh's triangles that lie over openings (m,); and the rims that are paired, as segments on either side."""

    caps: Array
    mine: Array
    theirs: Array


def pair_rims(mesh: Triangulation, face: Array, target: Triangulation) -> Rims:
    """Give each rim of the target to a rim of the mesh or to the border of a cap, or else leave it as a gap.

    A cap is a `face` (m,) that is fairly flat and that the target lacks. The two must lie roughly on each other.
    """
    from scipy.optimize import linear_sum_assignment

    none = np.empty((0, 2), int)
    theirs = [target.sides[sides] for sides in target.rims()]
    mine, owners = [mesh.sides[sides] for sides in mesh.rims()], [-1] * len(mesh.rims())
    if len(theirs) > len(mine) and face.any():
        for label, rows in enumerate(groups(face)):
            if _may_be_cap(cap := mesh[rows], target.centres, target.normals, target.areas):
                mine += [cap.sides[sides] for sides in cap.rims()]
                owners += [label] * (len(mine) - len(owners))
    if not mine or not theirs:
        return Rims(np.zeros(len(face), bool), none, none)
    (here, radius, facing), (there, width, towards) = _describe(mesh.points, mine), _describe(target.points, theirs)
    apart, ratio = lengths(here[:, None] - there), radius[:, None] / width
    possible = (apart < width + _REACH) & (np.abs(np.log(ratio)) < np.log(_RADIUS_RATIO))
    possible &= np.abs(facing @ towards.T) > 0.3
    costs = np.where(possible, apart**2 + 4 * (radius[:, None] - width) ** 2, 1e6)
    rows, columns = linear_sum_assignment(costs)
    taken, owner = np.zeros(len(mine), bool), np.array(owners)
    taken[rows] = possible[rows, columns]
    # A face between two rims is only free if both have been taken.
    taken &= (owner < 0) | ~np.isin(owner, owner[~taken])
    return Rims(
        np.isin(face, owner[taken]),
        np.vstack([none, *(mine[row] for row in rows[taken[rows]])]),
        np.vstack([none, *(theirs[column] for column in columns[taken[rows]])]),
    )


def caps_over_cloud(mesh: Triangulation, face: Array, cloud: CloudSurface, back: Similarity) -> Array:
    """The triangles (m,) of the faces that close the openings of a cloud, which `back` brings onto the mesh."""
    points, normals, spacing = back(cloud.points), cloud.normals @ back.rotation.T, back.scale * cloud.spacing
    caps = np.zeros(len(face), bool)
    for rows in groups(face) if face.any() else ():
        cap = mesh[rows]
        outline = lengths(np.diff(cap.points[cap.sides[cap.on_rim]], axis=1)).sum()
        # A face that is hardly wider than the spacing may be missing from the cloud by chance.
        if cap.areas.sum() > 1.5 * spacing * outline:
            facing = normals * np.sign(normals @ (cap.areas @ cap.normals))[:, None]
            if _may_be_cap(cap, points, facing, np.full(len(points), spacing**2)):
                centre, radius = centre_and_radius(cap.centres, cap.areas)
                shown = np.count_nonzero(cloud.on_rim & (lengths(points - centre) < 2 * radius + _REACH / 2))
                caps[rows] = shown * spacing > outline / 5
    return caps


def _may_be_cap(cap: Triangulation, points: Array, normals: Array, areas: Array) -> bool:
    """Whether a face is fairly flat, and is not among the elements of the target."""
    opening = cap.areas @ cap.normals
    if cap.areas.sum() > _DOMED * lengths(opening):
        return False
    centre, radius = centre_and_radius(cap.centres, cap.areas)
    alike = (lengths(points - centre) < 2 * radius) & (normals @ unit(opening) > 0.9)
    return bool(areas[alike].sum() < _PRESENT * cap.areas.sum())


def _describe(points: Array, loops: list[Array]) -> tuple[Array, Array, Array]:
    """The centre, the radius and the unit normal of each loop of segments."""
    centres, radii, normals = map(np.array, zip(*(circle_of(points, loop) for loop in loops), strict=True))
    return centres, np.maximum(radii, 1e-12), normals
