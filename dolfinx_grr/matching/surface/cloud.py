"""A surface given by a bare cloud, as overlapping polynomial patches."""

from functools import cached_property

import numpy as np

from dolfinx_grr.arrays import Array, blocks, extent, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.nearest import PointTree
from dolfinx_grr.matching.neighbours import Neighbours
from dolfinx_grr.matching.surface.base import DETOUR, Creases, Surface
from dolfinx_grr.matching.surface.clean import (
    FEWEST,
    anchors,
    leeway,
    measure_noise,
    supported,
    without_copies,
    without_lines,
)
from dolfinx_grr.matching.surface.graph import orient
from dolfinx_grr.matching.surface.patches import CUBIC, QUADRATIC, QUARTIC, HeightPatches, fit
from dolfinx_grr.matching.surface.sides import crease_points, keep_to_one_side, meet, other_sides, taper
from dolfinx_grr.matching.thinning import scatter

# Larger clouds are cut to this many points, which resolve more than any affordable map can follow.
_LARGEST = 30_000
# A patch reaches this share of its radius. Among random points, hardly any place is further from them all.
_REACH = 0.75
# Queries handled at a time, so that temporaries stay in cache.
_BLOCK = 4096
# Points that fill a ball miss a patch by nearly half its radius. Those of any usable scan stay below this share.
_THICK = 0.27
# On a rim, the mean of a point's neighbours lies 0.42 of their radius aside; among random points hardly ever this far.
_ONE_SIDED = 0.33
_VOLUME = "the points of the cloud fill a volume: give points on the boundary only"


class CloudSurface(Surface):
    """The surface that points (n, 3) sample, perhaps unevenly, with duplicates, noise, outliers and gaps."""

    def __init__(self, given: Array) -> None:
        cloud = without_copies(given[scatter(given, _LARGEST)])
        if len(cloud) < FEWEST:
            raise InputError(f"a cloud needs at least {FEWEST} different points to define a surface, not {len(cloud)}")
        if np.linalg.matrix_rank(cloud - cloud[0], rtol=1e-7) < 2:
            raise InputError("the points of the cloud lie on one line, which defines no surface")
        cloud = without_lines(cloud)
        self.noise, count = measure_noise(cloud)
        for _ in range(3 if len(cloud) >= 10 * FEWEST else 0):
            kept = supported(cloud, self.noise, count)
            if kept.sum() < len(cloud) / 3:
                raise InputError(_VOLUME)
            cloud = cloud[kept]
            if kept.mean() > 0.998:
                break
            self.noise, count = measure_noise(cloud)

        tree, centres = PointTree(cloud), cloud[anchors(cloud, count)]
        near = Neighbours.of(centres, FEWEST)
        self._fit(tree, near, count)
        if len(cloud) >= 20 * FEWEST and np.median(self._patches.misfit / self._patches.radius) > _THICK:
            raise InputError(_VOLUME)
        self.points, self.normals = self._patches.feet(centres, centres)
        self._areas = np.pi * near.radius**2 / near.index.shape[1]
        self._orient(near.index[:, :12])
        self._tree, self._size = PointTree(self.points), extent(self.points)
        self.spacing = float(np.sqrt(np.median(self._areas)))
        self.outliers = np.concatenate([self._astray(given[rows]) for rows in blocks(len(given), 4 * _BLOCK)])

    def _fit(self, tree: PointTree, near: Neighbours, count: int) -> None:
        """Fit patches of a low degree, which cannot hide a crease, then raise it where the surface is smooth."""

        def around(centres: Array, size: int, terms: int) -> HeightPatches:
            distance, index = tree.query(centres, min(size, tree.n))
            return fit(tree.data, index, distance[:, -1], taper(distance, self.noise), terms)

        centres = near.points
        self._patches = patches = around(centres, count, QUADRATIC if self.noise else CUBIC)
        # Patches at the rim of a gap are wider than the rest, and must not reach further for that.
        self._reach = _REACH * np.median(patches.radius[near.index], axis=1)
        changed = keep_to_one_side(patches, centres, near.index, tree, count, self.noise)
        self._mates = other_sides(patches, *patches.feet(centres, centres), near.index, changed, self.noise)
        rows = np.flatnonzero((self._mates[near.index, 0] < 0).all(axis=1))
        if self.noise:
            patches[rows] = around(centres[rows], count, CUBIC)
        else:
            finer = around(centres[rows], 2 * QUARTIC, QUARTIC)
            better = finer.misfit < patches.misfit[rows] - 1e-8 * finer.radius
            patches[rows[better]] = finer[better]

    def _orient(self, near: Array) -> None:
        """Turn normals and patches outward, passing the side on where that is safest (Hoppe et al. 1992)."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        def compare(i: Array, j: Array) -> tuple[Array, Array]:
            # Mirrored in the plane between two points, normals match across a sharp edge too (Xie et al. 2003).
            chord = unit(self.points[j] - self.points[i])
            a, b = np.einsum("ni,ni->n", chord, self.normals[i]), np.einsum("ni,ni->n", chord, self.normals[j])
            return np.einsum("ni,ni->n", self.normals[i], self.normals[j]) - 2 * a * b, np.maximum(a * a, b * b)

        count = len(near)
        i, j = np.arange(count).repeat(near.shape[1] - 1), near[:, 1:].ravel()
        cosine, steepness = compare(i, j)
        doubt = self._patches.misfit / self._patches.radius
        cost = 2 - np.abs(cosine) * (1 - steepness) + 3 * (doubt[i] + doubt[j])
        ends = i.astype(np.int32), j.astype(np.int32)  # Older SciPy takes no others here.
        pairs = np.column_stack(minimum_spanning_tree(coo_array((cost, ends), shape=(count, count))).nonzero())
        vectors = self.normals * self._areas[:, None]
        signs, self.pieces, self.oriented = orient(pairs, compare(*pairs.T)[0] > 0, self.points, vectors)
        self.oriented &= bool(np.mean(cosine * signs[i] * signs[j] < -0.5) < 0.03)
        self.normals *= signs[:, None]
        self._patches.axes[:, 0] *= signs[:, None]
        self._patches.coefficients[:] *= signs[:, None]

    def _astray(self, points: Array) -> Array:
        """Which points lie on none of the patches nearest to them."""
        rows, limit = np.arange(len(points)), self._patches.radius.max()
        for ranks in ([1], range(2, 6), range(6, FEWEST)):
            distance, index = self._tree.query(points[rows], ranks, distance_upper_bound=limit)
            on = np.zeros(len(rows), dtype=bool)
            for gap, column in zip(distance.T, index.T, strict=True):
                some = self._patches[column % len(self.points)]
                on |= (np.abs(some.level(points[rows])[0]) < leeway(some, self.noise)) & (gap < 2 * some.radius)
            rows = rows[~on]
        return np.bincount(rows, minlength=len(points)) > 0

    @cached_property
    def on_rim(self) -> Array:
        """Which of `points` have their neighbours on one side, as bool."""
        distance, index = self._tree.query(self.points, min(2 * FEWEST, len(self.points)))
        aside = lengths(np.cross(self.points[index].mean(axis=1) - self.points, self.normals))
        return aside > _ONE_SIDED * distance[:, -1]

    @cached_property
    def creases(self) -> Creases:
        """Points estimated on the sharp edges, and their corners."""
        points, corners = crease_points(self._patches, self.points, self._mates)
        return Creases(points, None, corners)

    def _cover(self, count: int) -> tuple[Array, Array]:
        extra = np.floor(count * self._areas / self._areas.sum()).astype(int)
        owner = np.arange(len(extra)).repeat(extra)
        serial = np.arange(len(owner)) - (np.cumsum(extra) - extra)[owner]
        # A sunflower around each point, turned to face its patch's mean so that the frame is the cloud's own.
        first = unit(np.cross(self.normals, self._patches.origin - self.points + 1e-3 * self.spacing))[owner]
        angle = np.pi * (3 - np.sqrt(5)) * serial[:, None]
        spoke = np.cos(angle) * first + np.sin(angle) * np.cross(self.normals[owner], first)
        reach = np.sqrt(self._areas[owner] * (serial + 1) / extra[owner])
        seeds = self.points[owner] + reach[:, None] * spoke
        points, normals, found = self._project(seeds, None)
        # Seeds beyond a crease would pile up on it.
        found &= lengths(np.cross(seeds - points, normals)) < 0.01 * reach
        return np.concatenate([self.points, points[found]]), np.concatenate([self.normals, normals[found]])

    @cached_property
    def _poses(self) -> PointTree:
        return PointTree(np.hstack([self.points, DETOUR * self._size * self.normals]))

    def _project(self, queries: Array, normals: Array | None) -> tuple[Array, Array, Array]:
        point, normal, found = np.empty_like(queries), np.empty_like(queries), np.empty(len(queries), dtype=bool)
        for rows in blocks(len(queries), _BLOCK):
            x, wanted = queries[rows], None if normals is None else normals[rows]
            nearest, agree = self._nearest(x, wanted)
            foot, up, covered = self._feet(x, nearest)
            # Beside a crease, the nearest point of the cloud may belong to the wrong face.
            for mate in self._mates[nearest].T:
                if len(at := np.flatnonzero(mate >= 0)):
                    other, turned, _ = self._feet(x[at], mate[at])
                    closer = lengths(other - x[at]) < lengths(foot[at] - x[at]) - 1e-9 * self._size
                    if wanted is not None:
                        closer &= self._agree(turned, wanted[at])
                    foot[at[closer]], up[at[closer]], covered[at[closer]] = other[closer], turned[closer], True
            point[rows], normal[rows], found[rows] = foot, up, covered & agree
        return point, normal, found

    def _nearest(self, queries: Array, normals: Array | None) -> tuple[Array, Array]:
        """The nearest of `points` whose normal agrees, and whether there is one nearby."""
        distance, nearest = self._tree.query(queries)
        if normals is None:
            return nearest, np.ones(len(queries), dtype=bool)
        agree = self._agree(self.normals[nearest], normals)
        if len(rows := np.flatnonzero(~agree)):
            x, wanted = queries[rows], normals[rows]
            poses = self._poses.query(np.hstack([x, DETOUR * self._size * wanted]), 4)[1]
            index = np.hstack([self._tree.query(x, min(12, len(self.points)))[1], poses])
            gap = lengths(self.points[index] - x[:, None])
            gap[~self._agree(self.normals[index], wanted[:, None])] = np.inf
            agree[rows] = gap.min(axis=1) < 2 * distance[rows] + DETOUR * self._size
            nearest[rows] = np.where(agree[rows], index[np.arange(len(x)), gap.argmin(axis=1)], nearest[rows])
        return nearest, agree

    def _feet(self, queries: Array, owners: Array) -> tuple[Array, Array, Array]:
        """The closest points on given patches cut off at their creases, the normals, and whether data is near."""
        patches, start, mates = self._patches[owners], self.points[owners], self._mates[owners]
        point, normal = patches.feet(queries, start)
        cut = np.zeros(mates.shape, dtype=bool)
        for side in (0, 1, 0) if mates.max(initial=-1) >= 0 else ():
            rows = np.flatnonzero((mates[:, side] >= 0) & ~cut[:, side])
            wall = self._patches[mates[rows, side]]
            rows = rows[wall.level(point[rows])[0] * wall.level(patches.origin[rows])[0] < 0]
            cut[rows, side] = True
            both = cut[rows, 1 - side]
            for some, sides in ((rows[~both], [side]), (rows[both], [0, 1])):
                walls: list[HeightPatches] = [self._patches[mates[some, i]] for i in sides]
                point[some], normals = meet([patches[some], *walls], point[some])
                normal[some] = normals[:, 0]
        # Neighbours lie on one side only of a crease, so a face's last points may be further from its edge.
        covered = lengths(point - start) < np.where(mates[:, 0] >= 0, 1.5, 1) * self._reach[owners]
        return point, normal, covered
