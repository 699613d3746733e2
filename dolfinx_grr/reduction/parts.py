"""The targets of a model: one shape, or one for each part, as pairs (facets or tags, shape) or as a dict by tag."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.reduction.facets import tag_list
from dolfinx_grr.registration.register import check_target
from dolfinx_grr.registration.targets import Targets
from dolfinx_grr.shape import Shape, as_shape

if TYPE_CHECKING:
    from dolfinx_grr.validity.reference import Reference

type Side = ArrayLike | str | Sequence[str]
type InParts[T] = T | Sequence[tuple[Side, T]] | Mapping[str, T]
type ModelTarget = InParts[Shape | ArrayLike]
type TrainingTarget = InParts[Shape | ArrayLike | PathLike]


def split(target: Any) -> tuple[list[Any], list[Any]]:
    """The sides of a target's parts, of which a single shape has none, and its shapes."""
    pairs = list(target.items()) if isinstance(target, Mapping) else target if isinstance(target, list | tuple) else ()
    if pairs and all(isinstance(pair, list | tuple) and len(pair) == 2 and _is_side(pair[0]) for pair in pairs):
        return [side for side, _ in pairs], [shape for _, shape in pairs]
    return [], [target]


def checked_targets(
    reference: "Reference",
    shapes: Sequence[Any],
    sides: Sequence[Boundary],
    tagged: Mapping[str, Boundary],
    source: Any,
) -> Targets:
    """What `register` makes of the same shapes and sides. It does not communicate."""
    names = [f"the target of part {i}" for i in range(len(sides))] or ["the target"]
    read = [as_shape(shape, reference.dim, name) for shape, name in zip(shapes, names, strict=True)]
    if source is not None and sides:
        raise InputError("known partners need no parts: with `source`, give the target as one array")
    targets = Targets(read, sides, None, tagged if any(shape.facets is not None for shape in read) else {})
    check_target(reference, targets.joined, source)
    return targets


def tagged[T](groups: Mapping[str, T], side: Any) -> list[T]:
    """The groups that a side names by its tags. A tag that has only a number goes by that."""
    keys = [tag if tag in groups else f"tag {tag}" for tag in tag_list(side)]
    if unknown := [key.removeprefix("tag ") for key in keys if key not in groups]:
        raise InputError(f"unknown tag {unknown[0]!r}: the model knows {', '.join(map(repr, groups)) or 'none'}")
    return [groups[key] for key in keys]


def tagged_side(groups: Mapping[str, Boundary], side: Any) -> Boundary:
    """The facets of a side that is given by tags."""
    found = tagged(groups, side)
    nodes, first = np.unique(np.concatenate([each.nodes for each in found]), return_index=True)
    facets = np.searchsorted(nodes, np.vstack([each.nodes[each.facets] for each in found]))
    return Boundary(np.vstack([each.points for each in found])[first], facets, nodes)


def _is_side(value: Any) -> bool:
    """In a list of planar points, a number stands in its place."""
    return isinstance(value, str) or not np.isscalar(value)
