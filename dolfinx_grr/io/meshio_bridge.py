"""What the formats that go through meshio share: calling it quietly, and turning its cells and sets into ours."""

import contextlib
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element, element_with, from_vtk, locate, to_vtk
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space
from dolfinx_grr.io.tags import tagged_as, with_cell_groups
from dolfinx_grr.io.topology import FacetIndex

_KINDS = {"vertex": "point", "line": "interval", "triangle": "triangle", "quad": "quadrilateral"}
_KINDS |= {"tetra": "tetrahedron", "hexahedron": "hexahedron", "wedge": "prism", "pyramid": "pyramid"}


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `meshio.Mesh`, or a format's reader or writer. meshio's general `read` would end the program on an error."""
    import meshio

    # meshio 5.3 reads these two types of cell, but then fails to find their dimension in its own table.
    table = getattr(getattr(meshio, "_mesh", None), "topological_dimension", {})
    table.update({name: 3 for name in ("wedge15", "pyramid13") if name not in table})
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return function(*arguments)
    except meshio.ReadError as error:
        raise ValueError(
            f"it is damaged or cut off; meshio says: {str(error).strip() or 'it cannot be read'}"
        ) from None
    except KeyError as error:
        raise ValueError(f"it refers to {error}, which it does not define or which meshio does not know") from None


def from_meshio(mesh: Any) -> RawMesh:
    """The points and cells of a meshio.Mesh. The blocks' `positions` count through all its cells."""
    blocks, count = [], 0
    for cells in mesh.cells:
        nodes = np.asarray(cells.data, np.int64)
        if len(nodes):
            element = element_with(_KINDS[re.sub(r"\d+$", "", cells.type)], nodes.shape[1])
            nodes = from_vtk(element, nodes, mirror_prisms=False)
            blocks.append(Block(element, nodes, positions=count + np.arange(len(nodes))))
        count += len(nodes)
    return RawMesh(in_space(np.asarray(mesh.points)) if len(mesh.points) else np.empty((0, 3)), blocks)


def to_meshio(block: Block) -> tuple[str, Array]:
    """meshio's name for the cells, and their nodes in its order."""
    name = next(name for name, kind in _KINDS.items() if kind == block.element.kind)
    name += str(block.element.size) if block.element.degree > 1 else ""
    return name, to_vtk(block.element, block.nodes, mirror_prisms=False)


def is_classic(element: Element) -> bool:
    """Whether structural codes have such a cell: a straight one, or a quadratic one without centre nodes."""
    without_centres = element.incomplete or element.kind in ("point", "interval", "triangle", "tetrahedron")
    return element.degree == 1 or (element.degree == 2 and without_centres)


def oriented(points: Array, block: Block, sign: int = 1) -> Block:
    """The cells of a domain, each listed so that its Jacobian at its first corner has this sign."""
    dim, x = block.element.dim, points[block.corners]
    neighbours = locate(np.eye(dim), Element(block.element.kind).lattice())
    wrong = sign * np.linalg.det((x[:, neighbours] - x[:, :1])[..., :dim]) < 0
    return replace(block, nodes=np.where(wrong[:, None], block.nodes[:, block.element.mirrored()], block.nodes))


def with_sets(
    mesh: RawMesh,
    element_sets: Mapping[str, Array],
    node_sets: Mapping[str, Array],
    surfaces: Mapping[str, Sequence[Block]],
) -> RawMesh:
    """Make groups of named sets, numbered from 1 in each dimension.

    A cell in several sets gets the tag of the smallest. A set of nodes is a group of points. If they all lie on the
    boundary, it is also the group of the facets between them, which is how structural codes name a support.

    Args:
        mesh: As `from_meshio` returns it.
        element_sets: The `positions` of cells of any dimension.
        node_sets: Rows of `mesh.points`.
        surfaces: The facets of each.
    """
    dim, cells = mesh.dim, mesh.of_dim(mesh.dim)
    groups: dict[int, dict[str, Sequence[Block]]] = {level: {} for level in range(-1, dim + 1)}
    groups[dim - 1] |= surfaces
    for name, members in element_sets.items():
        for level in range(dim + 1):
            parts = [block.take(np.isin(np.asarray(block.positions), members)) for block in mesh.of_dim(level)]
            if any(len(part.nodes) for part in parts):
                groups[level].setdefault(name, parts)
    outer = FacetIndex(cells).outer() if node_sets and dim > 1 else []
    on_boundary = np.unique(np.concatenate([np.empty(0, int), *(block.nodes for block in outer)], axis=None))
    for name, nodes in node_sets.items():
        if len(nodes) and dim > 0:
            groups[0].setdefault(name, [Block(Element("point"), np.unique(nodes)[:, None])])
            parts = [block.take(np.isin(block.corners, nodes).all(axis=1)) for block in outer]
            if np.isin(nodes, on_boundary).all() and any(len(part.nodes) for part in parts):
                groups[dim - 1].setdefault(name, parts)
    names = {(level, tag): name for level in range(dim + 1) for tag, name in enumerate(groups[level], 1)}
    lower = [
        tagged_as(b, t) for level in range(dim) for t, parts in enumerate(groups[level].values(), 1) for b in parts
    ]
    every = np.sort(np.concatenate([np.empty(0, int), *(np.asarray(block.positions) for block in cells)]))
    places = [np.searchsorted(every, np.hstack([b.positions for b in parts])) for parts in groups[dim].values()]  # type: ignore[misc]
    by_size = sorted(enumerate(places, 1), key=lambda group: len(group[1]))
    return with_cell_groups(replace(mesh, blocks=[*cells, *lower], names=names), by_size)


def stray_nodes(mesh: RawMesh) -> tuple[str, ...]:
    """A note on nodes outside the cells. In a structural model those carry beams, masses and rigid links."""
    count = int((~mesh.used()).sum())
    return (f"{count} nodes belong to no cell of the domain, and stay where they are",) if count else ()
