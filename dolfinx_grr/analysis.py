"""How far a deformed domain is from its target: measured, and bounded from the misfit at a few points."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, is_planar, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.farthest import farthest
from dolfinx_grr.parallel import collective
from dolfinx_grr.registration.map import Map
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.validity.bounds import lipschitz_bound
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

__all__ = ["ErrorBound", "boundary_distance", "corner_factor", "error_bound", "hausdorff_distance"]

type Outlined = Mesh | Shape | ArrayLike


def boundary_distance(first: Outlined, second: Outlined) -> float:
    """The greatest distance from a point on the boundary `first` to the boundary `second`. It is not symmetric.

    Each is a Shape, an (n, d) array or a mesh, which stands for its exterior facets and makes the call collective.
    All points of the facets count, and where there are none, the points alone. The result is never too small, and
    too large by at most 1e-4 of itself plus 1e-9 of the size.
    """
    return _distance(*_pair(first, second))


def hausdorff_distance(first: Outlined, second: Outlined) -> float:
    """The Hausdorff distance between two boundaries: the greater `boundary_distance` of the two directions."""
    one, other = _pair(first, second)
    return max(_distance(one, other), _distance(other, one))


@dataclass(frozen=True)
class ErrorBound:
    """A bound on the distance from the deformed boundary to the target's, and what it rests on.

    Attributes:
        misfit: max |Φ(x_i) - y_i|, plus the distance of the y_i from the target if that was given.
        lipschitz: K, a proven upper bound of the spectral norm of ∇Φ.
        cover: ε, the greatest distance from the reference boundary to the nearest x_i.
        checked: The hypotheses that were verified.
        assumed: Those that were taken on trust.
        failed: Those that could not be verified.
    """

    misfit: float
    lipschitz: float
    cover: float
    checked: tuple[str, ...]
    assumed: tuple[str, ...]
    failed: tuple[str, ...]

    @property
    def bound(self) -> float:
        """misfit + K ε, or inf if a hypothesis failed."""
        return math.inf if self.failed else self.misfit + self.lipschitz * self.cover


def error_bound(
    map: Map,
    mesh: "Mesh",
    source: ArrayLike,
    matches: ArrayLike,
    *,
    moving: ArrayLike | None = None,
    target: Outlined | None = None,
) -> ErrorBound:
    """Bound the distance from the image of a mesh's boundary to a target that is known at some points. Collective.

    Args:
        map: Φ.
        mesh: The undeformed mesh.
        source: The points x_i, shape (n, d), the same on every rank.
        matches: The points y_i of the target's boundary to which they should go, shape (n, d).
        moving: Local indices of the facets that the target describes. By default the whole boundary.
        target: The target's boundary, if more is known of it than the y_i. They need not then lie on it.
    """
    if not isinstance(map, Map):
        raise InputError(f"the map must be a Map, such as result.map, not a {type(map).__name__}")
    certified = map.certificate(mesh).certified
    boundary, shape = gather_boundary(mesh, moving), None if target is None else _shape(target, "the target")
    with collective(mesh.comm):
        x, y = as_shape(source, map.dim, "the source").points, as_points(matches, "the matches", map.dim)
        if len(x) != len(y):
            raise InputError(f"the source has {len(x)} points, but there are {len(y)} matches")
        if len(boundary.facets) == 0:
            raise InputError("there are no moving facets")
        shape = None if shape is None else as_shape(shape, map.dim)

    lipschitz, in_reach = _lipschitz(map, np.vstack([boundary.points, x]))
    verdicts = {"the map is one-to-one": certified, "K holds on the boundary and at the source": in_reach}
    misfit, assumed = float(lengths(map(x) - y).max()), []
    if shape is None:
        assumed.append("the matches lie on the target")
    else:
        misfit += _distance(Shape(y), shape)
    if Reference.of(mesh).domain.degree > 1:
        assumed.append("the boundary is flat between its nodes")
    return ErrorBound(
        misfit,
        lipschitz,
        cover=farthest(boundary.points, boundary.facets, Locator(x)),
        checked=tuple(name for name, holds in verdicts.items() if holds),
        assumed=tuple(assumed),
        failed=tuple(name for name, holds in verdicts.items() if not holds),
    )


def corner_factor(alpha: float) -> float:
    """C(α), between 1 and 3, for a corner of a planar target with the angle 2α, in radians from 0 to 2π.

    If a boundary passes through the corner and stays within δ of the target, then near the corner the target is
    within C(α) δ of it. A boundary that misses the corner may be δ / sin α away.
    """
    from scipy.optimize import brentq

    if not 0 <= alpha <= math.pi:
        raise InputError(f"alpha is half the angle of a corner in radians, from 0 to pi, not {alpha}")
    sin, cos = math.sin(alpha), abs(math.cos(alpha))
    if sin == 0:
        return 3.0

    # Distances, in units of δ / sin α, from a point of the target to the three where the worst boundary turns.
    # The point moves along a side from the corner (s = 0) to the foot of the inner offset's tip (s = 1).
    def falling(s: float) -> float:
        return math.hypot((1 - s) * cos, sin)

    def rising(s: float) -> float:
        return min(s * cos, sin * (1 + 2 * s * cos * cos))

    if falling(1) >= rising(1):
        return 1.0
    return rising(brentq(lambda s: falling(s) - rising(s), 0, 1, xtol=1e-15)) / sin


def _lipschitz(map: Map, points: Array) -> tuple[float, bool]:
    """K, and whether it is proven on a convex set that holds the points."""
    basis, coefficients = map.basis, map.coefficients
    bound = lipschitz_bound(basis, coefficients, map.correction)
    if basis.box.contains(map.frame.inward(points)).all():
        return bound, True
    # Splines that fix all faces of their box are the identity beyond them.
    beyond = 1.0 if map.correction is None else 1 + float(np.linalg.norm(map.correction.bounds.everywhere, 2))
    return max(bound, beyond), not any(coefficients.take([0, -1], k).any() for k in range(basis.dim))


def _distance(one: Shape, other: Shape) -> float:
    return farthest(one.points, one.facets, Locator(other.points, other.facets))


def _shape(given: Outlined, name: str) -> Shape:
    if isinstance(given, Shape):
        return given.outer()
    if hasattr(given, "topology"):
        boundary = gather_boundary(given)
        return Shape(boundary.points, boundary.facets)
    points = as_points(given, name)
    return as_shape(points, points.shape[1], name)


def _pair(first: Outlined, second: Outlined) -> tuple[Shape, Shape]:
    one, other = _shape(first, "the first boundary"), _shape(second, "the second boundary")
    dim = min(one.dim, other.dim)
    if any(shape.dim > dim and (shape.facets is not None or not is_planar(shape.points)) for shape in (one, other)):
        raise InputError(f"the first boundary is {one.dim}D, but the second is {other.dim}D")
    return as_shape(one, dim), as_shape(other, dim)
