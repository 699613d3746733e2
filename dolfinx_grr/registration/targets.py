"""A target for each part of the boundary: as the user lists them, or as the names in the target's file say."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.matching.problem import Part
from dolfinx_grr.parallel import collective
from dolfinx_grr.registration.walls.roles import within
from dolfinx_grr.shape import Shape, as_shape

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

    from dolfinx_grr.io import MeshFile

type Target = Shape | ArrayLike | Sequence[tuple[ArrayLike, Shape | ArrayLike]]
type Tags = "Mapping[str, ArrayLike] | MeshFile"


@dataclass(frozen=True, eq=False)
class Targets:
    """The argument `target` of `register`, checked. All but `moving` is the same on every rank.

    Attributes:
        shapes: One, or one for each part.
        sides: The facets of each part. It is empty if one shape describes all that moves.
        moving: This rank's indices of the facets of all parts, or None.
        tags: Named groups of the mesh's facets.
    """

    shapes: Sequence[Shape]
    sides: Sequence[Boundary]
    moving: Array | None
    tags: Mapping[str, Boundary]

    @classmethod
    def of(cls, mesh: "Mesh", target: Target, tags: Tags | None = None) -> "Targets":
        """Collective."""
        pairs: Any = target if _is_listed(target) else []
        with collective(mesh.comm):
            given = [shape for _, shape in pairs] or [target]
            names = [f"the target of part {i}" for i in range(len(pairs))] or ["the target"]
            shapes = [as_shape(shape, mesh.geometry.dim, name) for shape, name in zip(given, names, strict=True)]
        # Only a shape with facets has names and rims.
        groups = (
            tag_groups(mesh, tags) if mesh.comm.allreduce(any(shape.facets is not None for shape in shapes)) else {}
        )
        if any(other != (len(pairs), sorted(groups)) for other in mesh.comm.allgather((len(pairs), sorted(groups)))):
            raise InputError("every rank must list the same parts and tags, if only with no facets")
        sides = [gather_boundary(mesh, facets) for facets, _ in pairs]
        moving = np.concatenate([np.asarray(facets, dtype=np.int32) for facets, _ in pairs]) if pairs else None
        return cls(shapes, sides, moving, {name: gather_boundary(mesh, groups[name]) for name in sorted(groups)})

    @property
    def joined(self) -> Shape:
        """All as one shape, with facets if each has them."""
        return join(self.shapes)

    def parts(self, moving: Boundary) -> tuple[list[Part], list[str]]:
        """The parts of the `moving` boundary, in the user's units, and notes on those that were paired by name."""
        masks = [within(moving, [side]) for side in self.sides] or [np.ones(len(moving.facets), bool)]
        tags = {name: within(moving, [side]) for name, side in self.tags.items()}
        if (np.sum(masks, axis=0) > 1).any():
            raise InputError("some facets are in two parts: give each facet one target")
        if not np.any(masks, axis=0).all() or any(not within(side, [moving]).all() for side in self.sides):
            raise InputError(
                "with a target for each part, the moving facets are those of the parts: leave `moving` out"
            )
        parts: list[Part] = []
        notes: list[str] = []
        for index, (mask, shape) in enumerate(zip(masks, self.shapes, strict=True)):
            if not mask.any():
                raise InputError(f"part {index} of the target has no facets")
            label = next((repr(name) for name, tag in tags.items() if (tag == mask).all()), f"part {index}")
            found, said = _by_name(mask, shape, f"the target of {label}" if self.sides else "the target", tags)
            parts, notes = parts + found, notes + said
        return parts, notes

    def labels(self, moving: Boundary) -> Array:
        """A number for each moving facet, which changes wherever a tag begins or ends."""
        labels = np.zeros(len(moving.facets), int)
        for side in self.tags.values():
            labels = np.unique(2 * labels + within(moving, [side]), return_inverse=True)[1]
        return labels


def join(shapes: Sequence[Shape]) -> Shape:
    """Several shapes as one, with facets if each has them."""
    if len(shapes) == 1:
        return shapes[0]
    starts = np.cumsum([0, *(len(shape.points) for shape in shapes)])
    facets = [shape.facets + start for shape, start in zip(shapes, starts, strict=False) if shape.facets is not None]
    points, notes = np.vstack([shape.points for shape in shapes]), (note for shape in shapes for note in shape.notes)
    return Shape(points, np.vstack(facets) if len(facets) == len(shapes) else None, notes=tuple(dict.fromkeys(notes)))


def _is_listed(target: Any) -> bool:
    """Whether a target is a list of pairs (facets, shape). A list of planar points has numbers in their place."""
    if not isinstance(target, list | tuple) or len(target) == 0:
        return False
    return all(isinstance(pair, list | tuple) and len(pair) == 2 and not np.isscalar(pair[0]) for pair in target)


def tag_groups(mesh: "Mesh", tags: Tags | None) -> Mapping[str, ArrayLike]:
    """A file's tags that have only a number get a name that no target has: equal numbers are no evidence."""
    if tags is None or isinstance(tags, Mapping):
        return tags or {}
    if not hasattr(tags, "tag_names"):
        raise InputError("tags must map names to facets, or be the MeshFile that `io.read_mesh` returned")
    own = [] if tags.facet_tags is None else np.unique(tags.facet_tags.values).tolist()
    unnamed = {number for numbers in mesh.comm.allgather(own) for number in numbers} - set(tags.tag_names.values())
    groups = {}
    for name, number in (tags.tag_names | {f"tag {number}": number for number in unnamed}).items():
        with suppress(InputError):  # a group whose facets belong to no cell
            groups[name] = tags.facets(number)
    return groups


def _by_name(mask: Array, shape: Shape, name: str, tags: Mapping[str, Array]) -> tuple[list[Part], list[str]]:
    """The facets `mask` and their target, split where both have the same names. Smaller groups go first."""
    shared = sorted((tag for tag in shape.parts if tag in tags), key=lambda tag: (tags[tag].sum(), tag))
    if shape.facets is None or not any((tags[tag] & mask).any() for tag in shared):
        return [Part(np.flatnonzero(mask), shape.outer(), name)], []
    mine, theirs, parts, paired = mask.copy(), np.ones(len(shape.facets), bool), [], []
    for tag in shared:
        rows = np.asarray(shape.parts[tag])[theirs[shape.parts[tag]]]
        if (mine & tags[tag]).any() and len(rows):
            parts.append(Part(np.flatnonzero(mine & tags[tag]), _some_of(shape, rows), f"the target's {tag!r}"))
            mine &= ~tags[tag]
            paired.append(tag)
        theirs[rows] = False
    if shape.inner is not None:
        theirs &= ~shape.inner
    notes = [f"paired by name: {', '.join(paired)}"] if len(parts) + (mine.any() or theirs.any()) > 1 else []
    if mine.any() and theirs.any():
        parts.append(Part(np.flatnonzero(mine), _some_of(shape, np.flatnonzero(theirs)), f"the rest of {name}"))
    elif mine.any():
        notes.append(f"{mine.sum()} moving facets have no part in {name}, and follow the others")
    elif theirs.any():
        notes.append(f"{theirs.sum()} facets of {name} belong to no moving part, and were left out")
    return parts, notes


def _some_of(shape: Shape, rows: Array) -> Shape:
    assert shape.facets is not None
    used, facets = np.unique(shape.facets[rows], return_inverse=True)
    faces = None if shape.faces is None else shape.faces[rows]
    return Shape(shape.points[used], facets.reshape(len(rows), -1), faces=faces)
