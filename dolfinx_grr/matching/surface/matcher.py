"""Matching the boundary of a 3D mesh to unsorted targets: pose, pairing, first guess, then closest points."""

from collections.abc import Sequence

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.patches import rim
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.pose import Pose, allowing_gaps, find_pose, shared_normals, stretched_along
from dolfinx_grr.matching.problem import ON_TARGET, MatchProblem
from dolfinx_grr.matching.surface import Surface, surface_of
from dolfinx_grr.matching.surface.caps import Cap
from dolfinx_grr.matching.surface.curves import CurveMatcher
from dolfinx_grr.matching.surface.edges import slipped_edges
from dolfinx_grr.matching.surface.faces import FaceMatcher, even_points
from dolfinx_grr.matching.surface.first_guess import first_guess
from dolfinx_grr.matching.surface.pairing import Pairing, pair
from dolfinx_grr.matching.surface.skin import MovedSkin, Pulls, Skin
from dolfinx_grr.matching.surface.topology import check_pieces, reconcile
from dolfinx_grr.matching.surface.triangles import TriangleSurface
from dolfinx_grr.matching.surface.triangulation import Triangulation
from dolfinx_grr.matching.thickness import thickness, without_wedges
from dolfinx_grr.matching.thinning import thin

# Lengths are in units of the size of the boundary.
# Points that stand for a boundary while it is aligned.
_SAMPLES = 8000
# Nodes that are fitted to the first guess. The first round matches more; each further one twice as many, up to a limit.
_GUESSED_NODES, _FIRST_NODES, _MOST_NODES = 900, 2000, 16_000
# This near to a wall the guess is not to be trusted, for it knows no walls.
_MARGIN = 0.08
# Unless the target is said to be partial, at most this share of the boundary may lie over its gaps.
_GAPS = 0.3


class SpatialMatcher(Matcher):
    """Pairs the nodes of a boundary with the surfaces through its targets. Attributes as in PlanarMatcher."""

    _count: int
    _curves: CurveMatcher

    def __init__(self, problem: MatchProblem) -> None:
        self._problem, nodes = problem, problem.boundary.points
        self._on_walls = np.zeros(len(nodes), bool) if problem.on_walls is None else problem.on_walls
        self.notes, self._dropped = [], 0
        begun = nodes if problem.start is None else problem.start(nodes)
        meshes = [Triangulation(nodes, problem.boundary.facets[part.rows]) for part in problem.parts]
        surfaces = [self._surface(index, mesh) for index, mesh in enumerate(meshes)]
        total = sum(mesh.areas.sum() for mesh in meshes)
        counts = [int(_SAMPLES * mesh.areas.sum() / total) + 50 for mesh in meshes]
        here, my_normals = zip(*map(Triangulation.spread, meshes, counts), strict=True)
        there, their_normals = zip(*map(even_points, surfaces, counts), strict=True)

        flats = shared_normals(np.vstack(my_normals), np.vstack(their_normals))
        settled = self._lies_on(begun, surfaces, there)
        pose = self._first_pose(begun, settled, here, there, flats)
        posed = nodes if problem.start is None else pose.similarity.inverse()(begun)
        pairing = self._pair(posed, surfaces, pose.similarity)
        searched = problem.start is None and not settled and problem.pose != "none" and not problem.partial
        may_have_gaps = pairing.gaps or any(part.target.facets is None for part in problem.parts)
        if searched and may_have_gaps and not self._on_walls.any():
            pose, before = allowing_gaps(pose, np.vstack(here), np.vstack(there), problem.pose), pose
            pairing = pairing if pose is before else self._pair(posed, surfaces, pose.similarity)
        self._pairing, self._lacking = pairing, problem.partial or pose.lacking or pairing.gaps
        self.notes = [*self.notes, *pose.notes, *pairing.notes]
        self.pose = pose.similarity
        self.placement = self.pose if problem.unbound else Similarity.identity(3)
        self._back = self.placement.inverse()
        self.cloud = self._back(np.vstack(there))

        self._faces = self._face_matchers(surfaces)
        self._skin = Skin(nodes, np.vstack([face.facets for face in pairing.faces]))
        self._caps = [Cap(nodes, facets) for facets in pairing.caps]
        self._matched = np.unique(self._skin.facets)
        self._choices: dict[int, Array] = {}
        warm = problem.start is not None
        if pose.drawn and not (warm or self._lacking or pairing.edges):
            # With no edge to lead it, a face that starts a wall's thickness off would settle on the wrong one.
            posed = stretched_along(flats, posed, self.pose.inverse()(np.vstack(there)))
        self._begin(begun if settled else self.pose(first_guess(posed, pairing, self.pose, self._lacking, warm)))

    def first(self) -> Matches:
        nodes = self._skin.nodes
        rows = self._chosen(_GUESSED_NODES) | self._curves.nodes
        if self._on_walls.any():
            far = Locator(nodes[self._on_walls]).closest(nodes).distance > _MARGIN
            rows = rows & far if (rows & far).any() else rows
        source, ones = nodes[rows], np.ones(rows.sum())
        return Matches(
            source, self._back(self._guess[rows]), 0 * source, ones / len(ones), self._skin.spacing[rows], 0 * ones
        )

    def match(self, motion: Motion) -> Matches:
        count, self._count = self._count, min(2 * self._count, _MOST_NODES)
        moved, scale = self.placement(motion(self._skin.nodes)), self.placement.scale
        chosen, total = self._chosen(count) & ~self._curves.nodes, self._skin.mesh.areas.sum()
        counts = [int(count * face.skin.mesh.areas.sum() / total) + 8 for face in self._faces]
        forth, back = zip(
            *(
                face.pulls(moved, scale, chosen, n, self._problem.strict)
                for face, n in zip(self._faces, counts, strict=True)
            ),
            strict=True,
        )
        on_curves = MovedSkin(self._skin, moved, scale).pulls_at_nodes(*self._curves.feet(moved), slack=0.0)
        caps = [cap.pulls(moved, scale) for cap in self._caps]
        pulls = Pulls.join([*forth, on_curves, *caps, *back])
        if (ahead := len(pulls.source) - sum(len(each.source) for each in back)) == 0:
            return self.first()
        weight = pulls.weight / np.where(np.arange(len(pulls.source)) < ahead, pulls.weight[:ahead].sum(), count)
        target = motion(pulls.source) + pulls.offset @ self.placement.rotation / scale
        normal = pulls.normal @ self.placement.rotation
        return Matches(pulls.source, target, normal, weight, pulls.spacing, pulls.slack / scale)

    def distances(self, motion: Motion) -> Distances:
        moved, scale = self.placement(motion(self._skin.nodes)), self.placement.scale
        faces = [face.misses(moved, scale) for face in self._faces]
        misses, gaps = np.zeros((2, len(moved)))
        for face in faces:
            np.maximum.at(misses, face.nodes[~face.over_gap], face.to_target[~face.over_gap])
            np.maximum.at(gaps, face.nodes[face.over_gap], face.to_target[face.over_gap])
        beyond_noise = np.maximum(misses - 2 * self.noise * scale, 0)
        uncovered, coarse = max(face.uncovered for face in faces), max(face.coarse for face in faces)
        residual = max(beyond_noise.max(), uncovered if self._problem.strict else coarse)
        skin, points = self._skin, moved[self._skin.owners]
        across = np.zeros(len(moved))
        normals = MovedSkin(skin, moved, scale).normals
        np.maximum.at(across, skin.owners, thickness(points, normals, scale * skin.spacing[skin.owners], scale))
        relative = beyond_noise / np.maximum(without_wedges(across, skin.facets), 1e-9 * scale)
        return Distances(
            misses.max(),
            max(face.from_target for face in faces),
            residual,
            unmatched=int(np.count_nonzero(gaps)),
            unmatched_distance=gaps.max(),
            detail=uncovered if uncovered > residual else 0.0,
            slipped=slipped_edges(skin.mesh, Triangulation(moved, skin.facets)),
            of_thickness=0.0 if self._problem.strict else relative.max(),
        ).scaled(1 / scale)

    def _surface(self, index: int, mesh: Triangulation) -> Surface:
        """The target of a part, without its specks and tiny handles."""
        part = self._problem.parts[index]
        surface = surface_of(part.target)
        if not isinstance(surface, TriangleSurface):
            if surface.oriented and not self._problem.partial:
                check_pieces(mesh, surface.pieces, part.name)
            return surface
        rows, notes = reconcile(mesh, surface.mesh, part.name, self._problem.partial)
        if not notes:
            return surface
        kept = TriangleSurface(*surface.mesh[rows].outward())
        kept.drawn_faces = None if surface.drawn_faces is None else surface.drawn_faces[rows]
        self.notes, self._dropped = [*self.notes, *notes], self._dropped + len(surface.points) - len(kept.points)
        return kept

    def _lies_on(self, nodes: Array, surfaces: list[Surface], samples: Sequence[Array]) -> bool:
        """Whether each part lies on its target and covers it, and no landmark asks for a motion."""
        problem = self._problem
        if problem.start is None and lengths(problem.landmarks[1] - problem.landmarks[0]).max(initial=0) > ON_TARGET:
            return False
        for part, surface, points in zip(problem.parts, surfaces, samples, strict=True):
            face = FaceMatcher(nodes, problem.boundary.facets[part.rows], surface, None)
            moved = MovedSkin(face.skin, face.skin.nodes, 1.0)
            for some in (points[:: 1 + len(points) // 20], points):
                near = moved.locator.closest(some)
                if (near.distance - moved.sags(moved.normals, near)).max() > ON_TARGET + 4 * surface.noise:
                    return False
        return True

    def _first_pose(
        self, begun: Array, settled: bool, here: Sequence[Array], there: Sequence[Array], flats: Array
    ) -> Pose:
        """That of the earlier fit; none if the boundary is `settled` or ends on a wall; or else the best one found.

        `here` and `there` are even points on each part and on its target, and `flats` their `shared_normals`.
        """
        problem = self._problem
        if problem.start is not None:
            return Pose(fit_similarity(problem.boundary.points, begun))
        if settled or not (problem.unbound or len(rim(problem.boundary.facets)) == 0):
            return Pose(Similarity.identity(3))
        landmarks = problem.landmarks_with(here, there)
        return find_pose(np.vstack(here), np.vstack(there), flats, landmarks, problem.pose, problem.partial)

    def _face_matchers(self, surfaces: list[Surface]) -> list[FaceMatcher]:
        """One for each paired face. That of a bare cloud also gets the points that were given."""
        nodes, targets = self._problem.boundary.points, [part.target for part in self._problem.parts]
        clouds = {id(it): target.points for it, target in zip(surfaces, targets, strict=True) if target.facets is None}
        return [FaceMatcher(nodes, facets, surface, clouds.get(id(surface))) for facets, surface in self._pairing.faces]

    def _pair(self, nodes: Array, surfaces: list[Surface], pose: Similarity) -> Pairing:
        problem, pairing = self._problem, Pairing()
        tags = np.zeros(len(problem.boundary.facets), int) if problem.tags is None else problem.tags
        for part, surface in zip(problem.parts, surfaces, strict=True):
            mesh = Triangulation(nodes, problem.boundary.facets[part.rows])
            pairing.extend(pair(mesh, tags[part.rows], surface, pose, part.name, problem.partial))
        return pairing

    def _begin(self, guess: Array) -> None:
        """Start from nodes (n, 3) that lie near the target, in its coordinates."""
        scale, skin = self.pose.scale, self._skin
        self._guess, self._count = guess, _FIRST_NODES
        for face in self._faces:
            face.begin(guess, self.placement.scale, ~self._on_walls & (not self._lacking))
        self.noise = max(face.surface.noise for face in self._faces) * self._back.scale
        # Where a cloud cannot be read without the mesh, neither can its corners.
        barred = self._on_walls.copy()
        barred[np.concatenate([face.nodes[~face.readable] for face in self._faces])] = True
        self._curves = CurveMatcher(self._pairing, guess, skin.nodes, barred, scale)
        self.outliers = self._dropped + sum(face.outliers for face in self._faces)
        if self._lacking and not self._problem.partial:
            faces = [face.misses(guess, scale) for face in self._faces]
            bare = np.concatenate([face.nodes[face.over_gap] for face in faces])
            if (share := (skin.spacing[bare] ** 2).sum() / (skin.spacing**2).sum()) > _GAPS:
                raise InputError(
                    f"the target shows nothing of about {share:.0%} of the moving boundary: if it is meant to show "
                    "only some of the shape, say so with partial=True (--partial)"
                )

    def _chosen(self, count: int) -> Array:
        """About `count` even nodes, and those on sharp edges, as bool (n,)."""
        if count not in self._choices:
            chosen = self._choices[count] = np.zeros(len(self._skin.nodes), bool)
            chosen[self._matched[thin(self._skin.nodes[self._matched], count)]] = True
            chosen[self._skin.owners[self._skin.sharp]] = True
        return self._choices[count]
