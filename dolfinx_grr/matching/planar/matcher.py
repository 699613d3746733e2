"""Matching the boundary of a planar mesh to unsorted targets. Nodes keep their order along each curve."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.align import Similarity, fit_similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.planar.assignment import assign, even_points, outline_for, stretches
from dolfinx_grr.matching.planar.chains import chains, segments_of, through_nodes
from dolfinx_grr.matching.planar.places import Places
from dolfinx_grr.matching.planar.tracing import Curve, Outline
from dolfinx_grr.matching.planar.track import Track, tapered
from dolfinx_grr.matching.pose import Pose, find_pose, shared_normals
from dolfinx_grr.matching.problem import ON_TARGET, MatchProblem
from dolfinx_grr.matching.thickness import thickness, without_wedges

# A corner of the mesh that turns by more is a sharp edge, which cannot cover a blunt one.
_SHARP = np.radians(110)


class PlanarMatcher(Matcher):
    """Pairs the nodes of a boundary with places on the curves through its targets.

    Attributes:
        pose: The similarity that carries the boundary roughly onto the target.
        placement: That, if the mesh has no walls, and else the identity. The matches are brought back by it.
        cloud: Points on the target without its outliers, brought back likewise.
    """

    def __init__(self, problem: MatchProblem) -> None:
        boundary, start = problem.boundary, problem.start
        sources = [chains(boundary.points, boundary.facets[part.rows]) for part in problem.parts]
        outlines = []
        for mine, part in zip(sources, problem.parts, strict=True):
            try:
                outlines.append(outline_for(mine, part.target, problem.partial))
            except InputError as error:
                raise InputError(str(error).replace("the target", part.name, 1)) from None
        pose = Pose(Similarity.identity(2), drawn=problem.pose == "none")
        if start is None and _lies_on(problem, sources, outlines):
            start = np.asarray
        elif problem.unbound and start is not None and problem.pose != "none":
            pose = Pose(fit_similarity(boundary.points, start(boundary.points)))
        elif problem.unbound:
            sides = sources, [list(outline.curves) for outline in outlines]
            landmarks = problem.landmarks_with(*([even_points(part) for part in side] for side in sides))
            here, there = (even_points([curve for part in side for curve in part]) for side in sides)
            # In the plane, tangents tell as much as normals.
            flats = shared_normals(*(unit(np.diff(points, axis=0)) for points in (here, there)))
            pose = find_pose(here, there, flats, landmarks, problem.pose, problem.partial)
        self.pose = self.placement = pose.similarity
        back = self.placement.inverse()
        self._problem, self.notes = problem, list(pose.notes)
        self._chains: list[Curve] = []
        self._curves: list[Curve] = []
        self._places: list[Places] = []
        for part_sources, outline in zip(sources, outlines, strict=True):
            moved = [c if start is None else replace(c, points=back(start(c.points))) for c in part_sources]
            curves = [replace(curve, points=back(curve.points)) for curve in outline.curves]
            if problem.partial:
                for index, rows, curve in stretches(moved, curves):
                    chain = through_nodes(part_sources[index].points[rows], curve.closed)
                    self._add(chain, curve, moved[index].points[rows], turning=False)
            else:
                for chain, curve, begun in zip(part_sources, assign(moved, curves), moved, strict=True):
                    self._add(chain, curve, None if start is None else begun.points, turning=not pose.drawn)
        given = [part.target.points[~it.outliers] for part, it in zip(problem.parts, outlines, strict=True)]
        self._points, self.cloud = back(np.vstack(given)), np.vstack([curve.points for curve in self._curves])
        self.outliers = sum(int(outline.outliers.sum()) for outline in outlines)
        self.noise = max(outline.noise for outline in outlines) * back.scale
        self._weight = 1 / sum(len(chain.points) for chain in self._chains)

    def first(self) -> Matches:
        return Matches.join([places.matches(self._weight, 2 * self.noise) for places in self._places])

    def match(self, motion: Motion) -> Matches:
        for places in self._places:
            places.slide(motion(places.nodes))
        return self.first()

    def distances(self, motion: Motion) -> Distances:
        moved = [replace(chain, points=motion(chain.points)) for chain in self._chains]
        misses, uncovered = [], 0.0
        for mine, theirs in zip(moved, self._curves, strict=True):
            misses.append(Locator(*segments_of([theirs])).closest(mine.points).distance)
            # Between its nodes the mesh is straight, and no map can help that.
            near = Locator(*segments_of([mine])).closest(theirs.points)
            uncovered = max(uncovered, (near.distance - _sags(mine)[near.facet]).max())
        nodes, segments = segments_of(moved)
        to_target = np.concatenate(misses)
        residual = max(to_target.max() - 2 * self.noise, uncovered - 2 * self.noise, 0.0)
        normals = np.vstack([(t := Track(c)).tangent(t.arc[: len(c.points)])[:, ::-1] * (1, -1) for c in moved])
        spacing = np.concatenate([places.spacing for places in self._places])
        across = without_wedges(thickness(nodes, normals, spacing), segments)
        # Half the gap of a blunt edge is not a miss in this sense: the tracks are tapered there.
        off_track = np.concatenate([it.track.feet(c.points)[1] for it, c in zip(self._places, moved, strict=True)])
        relative = np.maximum(off_track - 2 * self.noise, 0) / np.maximum(across, ON_TARGET)
        bare = nodes[np.concatenate([places.over_gap for places in self._places])]
        if self._problem.partial:
            boundary, shown = self._problem.boundary, Locator(np.vstack([chain.points for chain in self._chains]))
            bare = np.vstack([bare, motion(boundary.points[shown.closest(boundary.points).distance > 0])])
        return Distances(
            float(to_target.max()),
            float(Locator(nodes, segments).closest(self._points).distance.max()),
            float(residual),
            unmatched=len(bare),
            unmatched_distance=float(Locator(self._points).closest(bare).distance.max()) if len(bare) else 0.0,
            of_thickness=0.0 if self._problem.strict else float(relative.max()),
        )

    def _add(self, chain: Curve, curve: Curve, moved: Array | None, turning: bool) -> None:
        """Pair one curve of the mesh with its own."""
        source, track, back = Track(chain), Track(curve), self.placement.inverse()
        if (np.abs(source.corner_turns) > _SHARP).any():
            track = tapered(track, 1.8 * self._problem.tolerance * back.scale)
        if track.curve is not curve:
            self.notes = [*self.notes, "the mesh's sharp edge ends in the middle of the target's blunt one"]
        marks = _marks(source, track, self._problem.landmarks[0], back(self._problem.landmarks[1]))
        self._chains.append(chain)
        self._curves.append(curve)
        self._places.append(Places(source, track, marks, moved, turning))


def _lies_on(problem: MatchProblem, sources: list[list[Curve]], outlines: list[Outline]) -> bool:
    """Whether each part lies on its curves and reaches their ends, and no landmark asks for a motion."""
    for mine, outline in zip(sources, outlines, strict=True):
        nodes = np.vstack([source.points for source in mine])
        ends = np.reshape([curve.points[[0, -1]] for curve in outline.curves if not curve.closed], (-1, 2))
        to_target = Locator(*segments_of(outline.curves)).closest(nodes[:: 1 + len(nodes) // 500]).distance
        moves = lengths(problem.landmarks[1] - problem.landmarks[0])
        if (
            np.concatenate([to_target, Locator(nodes).closest(ends).distance, moves]).max()
            > ON_TARGET + 3 * outline.noise
        ):
            return False
    return True


def _marks(source: Track, track: Track, here: Array, there: Array) -> tuple[Array, Array]:
    """The arc lengths of those landmarks that lie on both curves."""
    if len(here) == 0:
        return np.empty(0), np.empty(0)
    (mine, off_source), (theirs, off_track) = source.feet(here), track.feet(there)
    on = (off_source < 0.005 * source.length) & (off_track < 0.005 * track.length)
    return mine[on], theirs[on]


def _sags(curve: Curve) -> Array:
    """How far a smooth curve through the vertices may stray from each segment."""
    edges = np.diff(np.vstack([curve.points, curve.points[: curve.closed]]), axis=0)
    steps = lengths(edges)
    curvature = 2 * lengths(unit(edges) - np.roll(unit(edges), 1, axis=0)) / (steps + np.roll(steps, 1))
    curvature[0] *= curve.closed
    return np.minimum(1.5 * np.maximum(curvature, np.roll(curvature, -1)) * steps**2 / 8, steps / 2)
