"""The truth about a map, and the check that it must pass before it is handed over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.matching.matches import Distances
from dolfinx_grr.registration.boundary_layer import FirstCells
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.result import Result
from dolfinx_grr.validity.certificate import Certificate
from dolfinx_grr.validity.domain import Domain
from dolfinx_grr.validity.reference import Reference
from dolfinx_grr.validity.verdict import Verdict

# A node that misses by more than this share of a wall's thickness is nearer to the wall's other side.
_OF_THICKNESS = 0.5
# So many edges of facets may be flattened by chance, where a corner of the target is rounded.
_SLIPPED = 2


@dataclass(frozen=True, eq=False)
class Report:
    """The measured state of a registration. Lengths are in the mesh's units. It is the same on every rank.

    Attributes:
        mesh_to_target: The largest distance from a moved boundary node (or `source` point) to the target.
        target_to_mesh: The largest distance from a target point to the moved boundary (or its `source` point).
        residual: The figure that is held against the tolerance: the larger of those two, less what noise and the
            straight facets between the mesh's nodes explain. Landmarks count too.
        tolerance: The largest residual accepted, or None if any was.
        quality_before: The least cell quality of the reference: 1 for a regular cell, 0 for a flat one.
        quality_after: That of the moved mesh.
        worst_cell: The input number of the first inverted cell, or else of that with the least quality after.
        worst_cell_centre: Where that cell is on the reference.
        inverted: The number of inverted cells.
        valid: Whether no cell is inverted and no point lies in two cells. None if a model was told not
            to check; `quality_after` is then NaN, `inverted` 0, and the worst cell None.
        outliers: The number of target points that were ignored.
        unmatched: The number of moving nodes that lie over a gap in the target. They are not in the figures above.
        unmatched_distance: The largest distance from such a node to the target.
        rotation: The angle, in degrees, by which the target was taken to be turned against the mesh.
        scale: The factor by which it was taken to be larger. Both are None for a fit that does not look for them.
        iterations: Of the optimizer, in all.
        seconds: Wall time.
        notes: Anything else that you should know.

    `first_cell_height` and `orthogonality_change` are those of the shortest edge that leaves each moving node.
    """

    mesh_to_target: float
    target_to_mesh: float
    residual: float
    tolerance: float | None
    quality_before: float
    quality_after: float
    worst_cell: int | None
    worst_cell_centre: tuple[float, ...] | None
    inverted: int
    valid: bool | None
    outliers: int
    iterations: int
    seconds: float
    notes: tuple[str, ...]
    _map: Map = field(repr=False)
    _domain: Domain = field(repr=False)
    _first_cells: FirstCells = field(repr=False)
    unmatched: int = 0
    unmatched_distance: float = 0.0
    rotation: float | None = None
    scale: float | None = None

    @cached_property
    def _boundary_layer(self) -> tuple[tuple[float, float], float]:
        return self._first_cells.changes(self._map)

    @property
    def first_cell_height(self) -> tuple[float, float]:
        """The least and the greatest height of the first cell over the moving boundary, after over before."""
        return self._boundary_layer[0]

    @property
    def orthogonality_change(self) -> float:
        """The largest change, in degrees, of the angle at which the first cell leaves the moving boundary."""
        return self._boundary_layer[1]

    @cached_property
    def _certificate(self) -> Certificate:
        return self._map.certify(self._domain)

    @property
    def certified(self) -> bool:
        """Whether the map is proven to be one-to-one. The proof is made when first asked for, on the rank that asks."""
        return self._certificate.certified

    @property
    def jacobian_bound(self) -> float:
        """A proven lower bound of det ∇Φ on the mesh's domain."""
        return self._certificate.jacobian_bound

    def as_dict(self) -> dict[str, Any]:
        """All figures, ready for JSON."""
        names = [entry.name for entry in fields(self) if entry.repr]
        names += ["certified", "jacobian_bound", "first_cell_height", "orthogonality_change"]
        return {name: getattr(self, name) for name in names} | {"notes": list(self.notes)}

    def __str__(self) -> str:
        limit = "" if self.tolerance is None else f" (tolerance {self.tolerance:.2e})"
        crossed = "NOT VALID: the boundary crosses itself" if self.inverted == 0 else "NOT VALID"
        state = f"{'valid' if self.valid else crossed}, {self.inverted} cells inverted"
        place, ((low, high), turn) = ", ".join(f"{x:.4g}" for x in self.worst_cell_centre or ()), self._boundary_layer
        gaps = f"up to {self.unmatched_distance:.2e} from the target"
        rows = {
            "mesh": "NOT CHECKED" if self.valid is None else state,
            "map": f"{'certified' if self.certified else 'not certified'}, Jacobian at least {self.jacobian_bound:.3g}",
            "mesh to target": f"{self.mesh_to_target:.2e}",
            "target to mesh": f"{self.target_to_mesh:.2e}",
            "residual": f"{self.residual:.2e}{limit}",
            "least quality": f"{self.quality_before:.3g} before, {self.quality_after:.3g} after",
            "worst cell": f"number {self.worst_cell}, at ({place}) on the reference" if place else "",
            "first cell": f"height {low:.3g} to {high:.3g} times what it was" if math.isfinite(low) else "",
            "orthogonality": f"changed by at most {turn:.3g} degrees at the wall" if math.isfinite(turn) else "",
            "pose": "" if self.scale is None else f"turned by {self.rotation:.1f} degrees, scaled by {self.scale:.4g}",
            "over gaps": f"{self.unmatched} nodes, {gaps}" if self.unmatched else "",
            "outliers": f"{self.outliers}",
            "work": f"{self.iterations} iterations, {self.seconds:.3g} s",
        }
        lines = [*rows.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{name:<16}{text}" for name, text in lines if text)


def conclude(
    reference: Reference,
    map: Map,
    distances: Distances,
    tolerance: float | None,
    *,
    first_cells: FirstCells,
    iterations: int,
    seconds: float,
    outliers: int = 0,
    notes: tuple[str, ...] = (),
    certify: bool = False,
    pose: Similarity | None = None,
    verdict: Verdict | None = None,
) -> Result:
    """Check the whole mesh and hand over the map, or raise a RegistrationError that carries it. Collective."""
    verdict = verdict or reference.judge(map)
    report = Report(
        float(distances.to_target),
        float(distances.from_target),
        float(distances.residual),
        tolerance,
        reference.quality,
        verdict.quality,
        int(verdict.cell),
        tuple(float(x) for x in verdict.centre),
        verdict.inverted,
        verdict.valid,
        outliers,
        iterations,
        reference.comm.bcast(seconds),
        (*notes, *_unmeasured(distances, tolerance), *verdict.notes),
        map,
        reference.domain,
        first_cells,
        int(distances.unmatched),
        float(distances.unmatched_distance),
        None if pose is None else pose.degrees,
        None if pose is None else float(pose.scale),
    )
    if not verdict.valid:
        raise RegistrationError(f"found no map that keeps the mesh valid: {verdict.fault}", report, map)
    if tolerance is not None and not report.residual <= tolerance:
        message = (
            f"the best valid mesh misses the target by {report.residual:.3g}, more than the tolerance {tolerance:.3g}"
        )
        raise RegistrationError(message, report, map)
    if distances.of_thickness > _OF_THICKNESS:
        message = (
            f"the best valid mesh misses the target by {distances.of_thickness:.2g} times the thickness of a wall or a "
            "gap there. To accept that, give a tolerance"
        )
        raise RegistrationError(message, report, map)
    if distances.slipped > _SLIPPED:
        message = (
            "a face of the mesh has slid round an edge of the target, so its tags would be wrong: "
            "give a target with the same faces as triangles, a target for each part, or landmarks"
        )
        raise RegistrationError(message, report, map)
    return require_certificate(Result(map, report)) if certify else Result(map, report)


def _unmeasured(distances: Distances, tolerance: float | None) -> Iterator[str]:
    """Notes on what the residual leaves out."""
    if distances.unmatched:
        count, distance = distances.unmatched, distances.unmatched_distance
        yield f"a gap in the target was bridged: {count} nodes lie over it, up to {distance:.3g} from the target"
    if tolerance is not None and distances.detail > tolerance:
        yield f"a detail of the target is finer than the mesh's facets, and is missed by {distances.detail:.3g}"


def require_certificate(result: Result) -> Result:
    """The result, or a RegistrationError if its map is not proven one-to-one."""
    if not result.report.certified:
        cause = result.report._certificate.obstacle
        raise RegistrationError(f"the mesh is valid, but the map is not certified: {cause}", result.report, result.map)
    return result
