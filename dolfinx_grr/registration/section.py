"""A mesh one cell thick is a planar or an axisymmetric problem, and is matched in its first face."""

from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array, Motion, extent, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.matches import Distances, Matcher, Matches
from dolfinx_grr.matching.planar.matcher import PlanarMatcher
from dolfinx_grr.matching.problem import MatchProblem, Part
from dolfinx_grr.registration.targets import join
from dolfinx_grr.registration.walls.periodic import PeriodicPair
from dolfinx_grr.shape import OrientedShape, Shape

# Lengths are in units of the size of the moving boundary.
# Points this close to a plane or to each other are on it, or the same: files keep six digits or so.
_SAME = 1e-6
# A target whose sections differ by more than this is not that of a planar problem.
_VARIES = 1e-3


class NotPlanar(InputError):
    """The target differs between the two faces of a mesh one cell thick."""

    def __init__(self) -> None:
        super().__init__("the mesh is one cell thick, but the target differs between its two faces")


class Section:
    """The plane of the first face of a pair, with coordinates. For a wedge they are the axial and the radial one."""

    def __init__(self, pair: PeriodicPair) -> None:
        self.pair, points = pair, pair.first.points
        normal, shift = unit(pair.first.measures @ pair.first.normals), pair.carry(np.zeros(3))
        self._origin, self._along = points.mean(axis=0), unit(pair.carry(points[0]) - points[0])
        first = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))
        if pair.turns:
            first = np.linalg.svd(pair.rotation - np.eye(3))[2][-1]
            self._origin = np.linalg.lstsq(np.eye(3) - pair.rotation, shift, rcond=1e-9)[0]
        second = np.cross(normal, first)
        self._axes = np.array(
            [first, second * np.copysign(1, (points.mean(axis=0) - self._origin) @ second if pair.turns else 1)]
        )
        self._normal = normal

    def flatten(self, points: Array) -> Array:
        """The coordinates (n, 2) of the points, carried into the plane as the second face is onto the first."""
        offsets = points - self._origin
        if self.pair.turns:
            axial = offsets @ self._axes[0]
            return np.column_stack([axial, lengths(offsets - np.outer(axial, self._axes[0]))])
        return (offsets - np.outer(offsets @ self._normal / (self._along @ self._normal), self._along)) @ self._axes.T

    def lift(self, points: Array) -> Array:
        """The points of the plane with these coordinates."""
        return self._origin + points @ self._axes

    def lift_vectors(self, vectors: Array) -> Array:
        return vectors @ self._axes

    def outline(self, shape: Shape, level: float = 0.0) -> OrientedShape | None:
        """The edges of a surface that lie at some height over the plane, each once; None if there are none."""
        assert shape.facets is not None
        on = np.abs(self.heights(shape.points) - level) <= _SAME
        edges = np.column_stack([shape.facets.ravel(), np.roll(shape.facets, -1, axis=1).ravel()])
        edges = edges[on[edges].all(axis=1) & ~on[shape.facets].all(axis=1).repeat(3)]
        edges = edges[np.sort(np.unique(np.sort(edges, axis=1), axis=0, return_index=True)[1])]
        used, segments = np.unique(edges, return_inverse=True)
        return OrientedShape(self.flatten(shape.points[used]), segments.reshape(-1, 2)) if len(edges) else None

    def heights(self, points: Array) -> Array:
        return (points - self._origin) @ self._normal

    def check_pairs(self, source: Array, target: Array) -> None:
        """Raise NotPlanar unless known partners keep their place between the faces, and agree across them."""
        from scipy.spatial import KDTree

        here, there = self.flatten(source), self.flatten(target)
        twins = KDTree(here).query_pairs(_SAME, output_type="ndarray")
        across = [
            self.heights(x) / (np.maximum(z[:, 1], _SAME) if self.pair.turns else 1)
            for x, z in ((source, here), (target, there))
        ]
        drift = np.abs(across[1] - across[0]) * (np.minimum(here[:, 1], there[:, 1]) if self.pair.turns else 1)
        if max(drift.max(), lengths(there[twins[:, 0]] - there[twins[:, 1]]).max(initial=0)) > 10 * _SAME:
            raise NotPlanar


class SectionMatcher(Matcher):
    """Matches each part's outline in a section, and gives both faces those matches. Attributes as in PlanarMatcher.

    Raises:
        NotPlanar: If a target has no one section.
    """

    def __init__(self, section: Section, problem: MatchProblem) -> None:
        self._section, self.pose, self.placement = section, Similarity.identity(3), Similarity.identity(3)
        boundary, parts = problem.boundary, []
        outlines: list[OrientedShape] = []
        for part in problem.parts:
            if (outline := section.outline(Shape(boundary.points, boundary.facets[part.rows]))) is None:
                raise NotPlanar
            rows = sum(len(each.facets) for each in outlines) + np.arange(len(outline.facets))
            parts.append(Part(rows, target_section(section, part.target), part.name))
            outlines.append(outline)
        whole = join(outlines)
        flat = replace(
            problem,
            boundary=OrientedShape(whole.points, np.asarray(whole.facets)),
            parts=parts,
            landmarks=(section.flatten(problem.landmarks[0]), section.flatten(problem.landmarks[1])),
            start=None if problem.start is None else self.flattened(section, problem.start),
            on_walls=None,
            tags=None,
        )
        try:
            self._planar = planar = PlanarMatcher(flat)
        except InputError:
            if any(part.target.facets is None for part in parts):
                raise NotPlanar from None
            raise
        if 2 * planar.noise > _VARIES:
            raise NotPlanar
        self.noise, self.outliers, self.notes = planar.noise, planar.outliers, planar.notes
        self.cloud = (section.lift(planar.cloud) + section.pair.carry(section.lift(planar.cloud))) / 2

    def first(self) -> Matches:
        return self._lifted(self._planar.first())

    def match(self, motion: Motion) -> Matches:
        return self._lifted(self._planar.match(self.flattened(self._section, motion)))

    def distances(self, motion: Motion) -> Distances:
        return self._planar.distances(self.flattened(self._section, motion))

    @staticmethod
    def flattened(section: Section, motion: Motion) -> Motion:
        """A motion as one of the section."""
        return lambda points: section.flatten(motion(section.lift(points)))

    def _lifted(self, matches: Matches) -> Matches:
        section, pair = self._section, self._section.pair
        source, target = section.lift(matches.source), section.lift(matches.target)
        normal = section.lift_vectors(matches.normal)
        front = matches._replace(source=source, target=target, normal=normal, weight=matches.weight / 2)
        back = front._replace(source=pair.carry(source), target=pair.carry(target), normal=normal @ pair.rotation.T)
        return Matches.join([front, back])


def target_section(section: Section, target: Shape) -> Shape:
    """The target's edges in the first face or at its own end, where it has such; and else all its points, flattened."""
    from scipy.spatial import KDTree

    points = section.flatten(target.points)
    if target.facets is not None:
        outline = section.outline(target)
        if outline is None and not section.pair.turns:
            outline = section.outline(target, float(section.heights(target.points).max()))
        if outline is not None:
            sides = target.facets[np.ptp(section.heights(target.points)[target.facets], axis=1) > _SAME]
            if Locator(outline.points, outline.facets).closest(points[np.unique(sides)]).distance.max() > _VARIES:
                raise NotPlanar
            return Shape(outline.points, outline.facets)
    twins = KDTree(points).query_pairs(_SAME * extent(points), output_type="ndarray")
    return Shape(np.delete(points, twins[:, 1], axis=0))
