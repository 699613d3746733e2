"""Which exact finish a map gets, and what it falls back on."""

from collections.abc import Iterator

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.walls.finish import ROUNDING, WIDTH, Finish
from dolfinx_grr.registration.walls.walls import Walls

# A larger remainder is spread over this many times its size, up to the second figure, in units of the boundary's size.
_SPREAD, _WIDEST = 30.0, 0.5
# Partners that are still missed by more than this part of the size contradict a wall or each other.
_EXACT = 1e-9


def finishes(
    setup: MeshSetup, smooth: Map, request: Request, exact: bool, scale: float
) -> Iterator[tuple[Map, bool, list[str]]]:
    """Maps, whether their partners are finished, and their notes. The better comes first.

    Partners are finished only if `exact`. `scale` is that of the placement.
    """
    notes = []
    if exact and request.source is not None:
        source, target = setup.frame.inward(request.source), setup.frame.inward(request.target.points)
        map = finished(smooth, setup.walls, source, target - source, scale)
        missed = lengths(setup.inward(map)(source) - target) > _EXACT * scale + ROUNDING * lengths(target)
        if missed.any():
            notes = [f"{missed.sum()} of the partners contradict a wall or each other, and are not met exactly"]
        if not missed.any() or _distinct(source[missed]):
            yield map, True, notes
            notes = ["the partners are not met exactly: that would have folded the mesh or the map"]
    yield finished(smooth, setup.walls), False, notes


def finished(
    smooth: Map, walls: Walls, source: Array | None = None, shifts: Array | None = None, scale: float = 1.0
) -> Map:
    """The map with the correction that holds the walls, and moves `source` by `shifts`, in its frame's coordinates."""
    if not walls.in_misfit and source is None:
        return smooth
    width = WIDTH
    while True:  # At most twice: the first correction tells how wide it must be.
        finish = Finish(walls, smooth.basis, source, width)
        if len(finish.nodes) == 0:
            return smooth
        correction = finish.correction(smooth.basis.evaluate(smooth.coefficients, finish.nodes), shifts)
        if (largest := lengths(correction.values).max() / scale) <= ROUNDING:
            return smooth
        if width > WIDTH or _SPREAD * largest <= WIDTH:
            return Map(smooth.basis, smooth.coefficients, smooth.frame, correction)
        width = width_for(largest)


def width_for(remainder: float) -> float:
    """The width over which a correction of this size is spread."""
    return min(max(_SPREAD * remainder, WIDTH), _WIDEST)


def _distinct(points: Array) -> bool:
    """Whether no point is given twice. One with two partners has no exact finish that is worth having."""
    from scipy.spatial import KDTree

    return not len(KDTree(points).query_pairs(_EXACT, output_type="ndarray"))
