"""Pairing a part of the mesh with its target from the top down: pieces, rims, faces, edges and corners."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, extent, lengths
from dolfinx_grr.geometry.graph import groups
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.pose import stretch_between
from dolfinx_grr.matching.surface.base import DETOUR, Surface
from dolfinx_grr.matching.surface.cloud import CloudSurface
from dolfinx_grr.matching.surface.edges import COPLANAR, feature_edges
from dolfinx_grr.matching.surface.layout import flat_borders, lay_out, pair_layouts
from dolfinx_grr.matching.surface.rims import caps_over_cloud, pair_rims
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation
from dolfinx_grr.parallel import for_each

# Points that stand for a surface while its stretch and its orientation are measured.
_SAMPLES = 600


class Face(NamedTuple):
    """Triangles (m, 3) of the mesh, turned to face the way that their `surface` does."""

    facets: Array
    surface: Surface


class Edge(NamedTuple):
    """Segments (s, 2) of the mesh, and the `segments` between `points` of the target that they go to."""

    mine: Array
    points: Array
    segments: Array


@dataclass
class Pairing:
    """What belongs together. The target's side is in its own coordinates.

    Attributes:
        corners: Nodes of the mesh, each with its place on the target.
        caps: The triangles (m, 3) of each face of the mesh that closes an opening of the target.
        gaps: Whether the target has a rim that no border of the mesh has taken.
    """

    faces: list[Face] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    corners: dict[int, Array] = field(default_factory=dict)
    caps: list[Array] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gaps: bool = False

    def extend(self, other: "Pairing") -> None:
        """Add the pairs of another part, in place."""
        self.faces += other.faces
        self.edges += other.edges
        self.corners |= other.corners
        self.caps += other.caps
        self.notes += other.notes
        self.gaps |= other.gaps


def pair(mesh: Triangulation, tags: Array, surface: Surface, pose: Similarity, name: str, partial: bool) -> Pairing:
    """Pair what can be paired for certain. `pose` carries the mesh, with its `tags` (m,), roughly onto the target."""
    mesh, enclosing = mesh.outward()
    back, found = pose.inverse(), Pairing()
    caps, mine, theirs = np.zeros(len(tags), bool), np.empty((0, 2), int), np.empty((0, 2), int)
    if isinstance(surface, TriangleSurface):
        target = surface.mesh
        near = Triangulation(back(target.points), target.facets)
        if not partial and target.on_rim.any():
            caps, mine, theirs = pair_rims(mesh, _tagged_faces(mesh, tags), near)
    elif isinstance(surface, CloudSurface) and not partial:
        caps = caps_over_cloud(mesh, _tagged_faces(mesh, tags), surface, back)
    if caps.any() and not caps.all():
        found.caps = [mesh[caps].facets[rows] for rows in groups(mesh[caps].pieces)]
        found.notes.append(f"{caps.sum()} facets close the openings of {name}, and follow its rims")
        (mesh, enclosing), tags = mesh[~caps].outward(), tags[~caps]
    if not isinstance(surface, TriangleSurface):
        surface.oriented &= enclosing
        found.faces.append(Face(mesh.facets, surface))
        return found
    if not partial:
        here, there = mesh.spread(_SAMPLES)[0], near.spread(_SAMPLES)[0]
        points = (near.points - there.mean(axis=0)) @ stretch_between(there, here) + here.mean(axis=0)
        near = Triangulation(points, near.facets)
    if not (enclosing and surface.oriented):
        over = _facing_away(near, mesh)
        near, target = near.turned(over), target.turned(over)
    my_rims, their_rims = (np.isin(it.keys(it.sides), it.keys(rims)) for it, rims in ((mesh, mine), (near, theirs)))
    gaps = target.on_rim & ~their_rims
    counts = []
    for my_faces, their_faces in () if partial else _divisions(mesh, tags, target, surface.drawn_faces):
        counts.append((my_faces.max() + 1, their_faces.max() + 1))
        if counts[-1][0] != counts[-1][1]:
            continue
        a, b = lay_out(mesh, my_faces, my_rims), lay_out(near, their_faces, their_rims)
        if (partner := pair_layouts(a, b)) is None:
            continue
        found.notes += _unpaired(counts, name) if _is_drawn(mesh) else []
        found.gaps, size = bool(gaps.any()), extent(surface.points)
        faces, edges, corners = np.split(partner, np.cumsum([len(a.faces), len(a.edges)]))
        for rows, other in zip(a.faces, (b.faces[i] for i in faces), strict=True):
            unknown = target.sides.reshape(-1, 3, 2)[other][gaps.reshape(-1, 3)[other]]
            found.faces.append(Face(mesh.facets[rows], TriangleSurface(target[other], True, unknown, size)))
        found.edges = [Edge(it, target.points, b.edges[i]) for it, i in zip(a.edges, edges - len(faces), strict=True)]
        places = target.points[b.corners[corners - len(faces) - len(edges)]]
        found.corners = dict(zip(a.corners.tolist(), places, strict=True))
        return found
    found.faces, found.gaps = [Face(mesh.facets, TriangleSurface(target, True))], bool(target.on_rim.any())
    return found


def _tagged_faces(mesh: Triangulation, tags: Array) -> Array:
    """The face of each triangle, where faces end at creases and at the borders of tags."""
    return mesh.regions(mesh.along(feature_edges(mesh)[0]) | mesh.borders(tags))


def _divisions(
    mesh: Triangulation, tags: Array, target: Triangulation, drawn: Array | None
) -> Iterator[tuple[Array, Array]]:
    """Ways to divide both into faces, from fine to coarse. The last but one is by creases, the last into pieces."""
    (mine, my_flats), (theirs, their_flats) = for_each(_creases_and_flats, (mesh, target))
    if drawn is not None:
        yield mesh.regions(mine | my_flats | mesh.borders(tags)), target.regions(target.borders(drawn))
    yield mesh.regions(mine | my_flats), target.regions(theirs | their_flats)
    yield mesh.regions(mine), target.regions(theirs)
    yield mesh.pieces, target.pieces


def _creases_and_flats(mesh: Triangulation) -> tuple[Array, Array]:
    """Which hinges are creases, and which others end a flat face."""
    creases = mesh.along(feature_edges(mesh)[0])
    return creases, flat_borders(mesh, creases)


def _is_drawn(mesh: Triangulation) -> bool:
    """Whether a tenth of a surface is flat. The creases of an organ come and go from one patient to the next."""
    return bool(np.mean(lengths(np.diff(mesh.normals[mesh.hinges // 3], axis=1)) < COPLANAR) > 0.1)


def _unpaired(counts: list[tuple[int, int]], name: str) -> list[str]:
    """A note if both have sharp faces, and only their pieces could be paired. `counts` are of the divisions tried."""
    if len(counts) < 3 or min(counts[-2]) <= counts[-1][0] + 1 or counts[-2] == counts[-1]:
        return []
    mine, theirs = counts[-2]
    return [f"the {theirs} faces of {name} do not pair with the mesh's {mine}, so nearness decides: check the tags"]


def _facing_away(target: Triangulation, mesh: Triangulation) -> Array:
    """The triangles (m,) of those pieces of the target that fit the mesh clearly better when turned over."""
    points, normals = mesh.spread(4 * _SAMPLES)
    tree, over = PointTree(np.hstack([points, DETOUR * normals])), np.zeros(len(target.facets), bool)
    for rows in groups(target.pieces):
        points, normals = target[rows].spread(1 + _SAMPLES * len(rows) // len(over))
        kept, turned = (tree.query(np.hstack([points, side * normals]))[0].mean() for side in (DETOUR, -DETOUR))
        over[rows] = turned < 0.9 * kept
    return over
