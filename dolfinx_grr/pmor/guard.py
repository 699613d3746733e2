"""Keeping folded maps out of a reduced solve, which sees only a few cells."""

import weakref
from collections.abc import Iterable

import numpy as np

from dolfinx_grr.arrays import Array, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.parallel import collective
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.mover import Mover
from dolfinx_grr.pmor.nodes import MapLike, evaluate
from dolfinx_grr.pmor.sample import SampleMesh
from dolfinx_grr.reduction.origins import ORIGINS
from dolfinx_grr.registration.map import Map
from dolfinx_grr.validity.cells import Cells

# The narrowest gaps between two sides of the boundary that are watched, and the neighbours searched for the far side.
_GAPS, _NEIGHBOURS = 128, 12
# The cosine between normals that face each other, and the gap, in sizes of a facet, that is only rounding.
_FACING, _TOUCHING = -0.5, 1e-7


class Guard:
    """Evaluates maps on a sample, and looks for folds. Only making it is collective.

    Any map is checked on the sample's cells. A `Map` must also have passed a check of the whole mesh, or come from a
    shape model, whose modes prove most cells valid. Neither says anything of a pull-back's curved cells, nor the
    proof of overlaps. So a `Map` is also checked where a fold would begin: on the cells named by `keys`, and across
    the narrowest gaps, such as a thin trailing edge.
    """

    def __init__(self, sample: SampleMesh, keys: Array) -> None:
        nodes = sample.equation.nodes
        self._cells, self._sample = sample.cells, Mover(sample.points)
        self._orientation = self._cells.orientation(sample.points)
        numbers, table = np.unique(named := nodes.named_cells(keys), return_inverse=True)
        gaps = nodes.reference.boundary.points[_gaps(nodes.reference.boundary)]
        points = np.vstack([nodes.collect(numbers, nodes.points), gaps.reshape(-1, gaps.shape[2])])
        self._guards, self._gaps = Cells(table.reshape(named.shape), nodes.cells.element), gaps.shape
        self._guarded, self._signs = Mover(points), self._signs_at(points)
        # Ranks may solve different shapes, so each must be able to check the whole mesh by itself.
        self._whole = sample.equation.whole_nodes
        self._judged, self._checked = nodes.reference.passed, weakref.WeakSet[Map]()

    def images(self, map: MapLike) -> Array:
        """Where `map` takes the sample's points, or an InputError if it folds a cell of the sample."""
        images = self._sample(map)
        if folded := np.count_nonzero(self._cells.orientation(images) != self._orientation):
            raise InputError(f"the map folds {folded} of the {len(self._cells)} cells that the reduced model looks at")
        return images

    def suspects(self, map: MapLike) -> bool:
        """Whether this is a `Map` that only a check of the whole mesh can clear."""
        if not isinstance(map, Map) or map in self._checked:
            return False
        if map not in self._judged and (map not in ORIGINS or self._inverts_unproven_cell(map)):
            return True
        return bool((self._signs_at(self._guarded(map)) != self._signs).any())

    def check(self, map: MapLike) -> None:
        """Raise an InputError if the map folds any cell of the mesh, or makes its boundary cross itself."""
        self._whole.checked(map)
        if isinstance(map, Map):  # A function may give another shape at its next call.
            self._checked.add(map)

    def _inverts_unproven_cell(self, map: Map) -> bool:
        """For the map of a shape model. A mesh that allows no proof is left to the other checks."""
        origin, whole = ORIGINS[map], self._whole
        if (proof := origin.proofs.on(whole.reference)) is None or not len(rows := proof.unproven(origin.a)):
            return False
        used, table = np.unique(nodes := whole.cells.nodes[rows], return_inverse=True)
        signs = Cells(table.reshape(nodes.shape), whole.cells.element).orientation(evaluate(map, whole.points[used]))
        return bool((signs != whole.reference.orientation[rows]).any())

    def _signs_at(self, points: Array) -> Array:
        corners = points[len(points) - self._gaps[0] * self._gaps[1] :].reshape(self._gaps)
        return np.concatenate(
            [self._guards.orientation(points), np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))]
        )


def prepare_proofs(equation: Equation, maps: Iterable[MapLike]) -> None:
    """Set up the proofs of the shape models that made these maps, so that no solve waits for that. Collective."""
    reference = equation.whole_nodes.reference
    with collective(equation.comm):
        for map in maps:
            if isinstance(map, Map) and map in ORIGINS:
                ORIGINS[map].proofs.on(reference)


def _gaps(boundary: Boundary) -> Array:
    """Simplices (n, d + 1) of a point and the nearest facet that faces it. They turn over if the two cross."""
    from scipy.spatial import KDTree

    points, facets, dim = boundary.points, boundary.facets, boundary.points.shape[1]
    normals, centres = np.zeros(points.shape), points[facets].mean(axis=1)
    np.add.at(normals, facets, boundary.normals[:, None])
    near = KDTree(centres).query(points, min(_NEIGHBOURS * (dim - 1), len(centres)))[1]
    heights = np.einsum("pkd,pkd->pk", points[:, None] - centres[near], boundary.normals[near])
    heights /= boundary.measures[near] ** (1 / (dim - 1))
    facing = np.einsum("pkd,pd->pk", boundary.normals[near], unit(normals)) < _FACING
    facing &= heights > _TOUCHING
    rows = np.flatnonzero(facing.any(axis=1))
    columns = facing[rows].argmax(axis=1)
    narrowest = np.argsort(heights[rows, columns], kind="stable")[:_GAPS]
    return np.column_stack([facets[near[rows, columns]], rows])[narrowest]
