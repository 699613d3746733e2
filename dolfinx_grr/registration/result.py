"""What a registration hands over: the map, its report, and its derivatives by the target."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dolfinx_grr.registration.map import Map

if TYPE_CHECKING:
    from dolfinx_grr.registration.report import Report


@dataclass(frozen=True, eq=False)
class Result:
    """A map that keeps the mesh valid and fits the target, with its report. The mesh has not been moved yet."""

    map: Map
    report: "Report"
