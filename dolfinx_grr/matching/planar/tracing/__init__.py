"""A planar target, a bare cloud or points with segments, as smooth ordered curves."""

from dolfinx_grr.matching.planar.tracing.corners import find_corners
from dolfinx_grr.matching.planar.tracing.curve import Curve
from dolfinx_grr.matching.planar.tracing.outline import Outline, trace

__all__ = ["Curve", "Outline", "find_corners", "trace"]
