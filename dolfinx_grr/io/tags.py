"""Turning what files know about groups (arrays on cells, named sets) into tags."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.raw_mesh import Block, RawMesh, cell_tags

# How meshio, gmsh, DOLFINx and their users name an array of tags, best first.
_TAG_ARRAYS = (
    "physical",
    "tag(?!e)",
    "marker|name_to_read|medit:ref|cellentityids|faceid|region|material|subdomain",
)
# A cell has one tag. A group that overlaps another is an array of this prefix and its number, 1 on its cells.
GROUP_ARRAY = "group:"
_NOT_TAGS = f"vtk|gmsh:|{GROUP_ARRAY}|.*(global|original|element|cell)_?ids?$"


def find_tags(arrays: Mapping[str, Array]) -> str | None:
    """Among the data on the cells of a file, the name of the array that holds their tags, if there is one."""
    scalars = {name: np.ravel(values) for name, values in arrays.items() if np.size(values) == len(values)}
    whole = {name: values for name, values in scalars.items() if np.array_equal(values, np.rint(values))}
    named = [name for pattern in _TAG_ARRAYS for name in whole if re.search(pattern, name.lower())]
    integers = [name for name in whole if whole[name].dtype.kind in "iu" and not re.match(_NOT_TAGS, name.lower())]
    chosen = named[:1] or integers
    return chosen[0] if len(chosen) == 1 else None


def with_cell_arrays(mesh: RawMesh, arrays: Mapping[str, Array]) -> RawMesh:
    """Give the mesh the tags, groups and fields in arrays that its blocks' `positions` index.

    A facet, an edge or a point with the tag 0 is one that has none.
    """
    chosen, dim = find_tags(arrays), mesh.dim
    blocks = mesh.blocks
    if chosen is not None:
        tags = np.ravel(arrays[chosen]).astype(np.int64)
        blocks = [replace(block, tags=tags[block.positions]) for block in blocks]
        blocks = [block if block.element.dim == dim else block.take(np.asarray(block.tags) != 0) for block in blocks]
        blocks = [block if np.any(np.asarray(block.tags)) else replace(block, tags=None) for block in blocks]
    rows = np.sort(np.concatenate([np.empty(0, int), *(np.asarray(block.positions) for block in mesh.of_dim(dim))]))
    fields = {name: values[rows] for name, values in arrays.items() if name != chosen}
    groups = [name for name in fields if re.fullmatch(GROUP_ARRAY + r"-?\d{1,9}", name)]
    members = {int(name.removeprefix(GROUP_ARRAY)): np.flatnonzero(fields.pop(name)) for name in groups}
    return replace(mesh, blocks=blocks, cell_data=fields, cell_groups=members)


def with_cell_groups(mesh: RawMesh, groups: Iterable[tuple[int, Array]]) -> RawMesh:
    """Tag the cells by (number, places in the file's order). A cell in several groups gets the first of them."""
    cells, listed = mesh.cells(), list(groups)
    if not listed:
        return mesh
    tags = np.zeros(sum(len(block.nodes) for block in cells), np.int64)
    for tag, members in reversed(listed):
        tags[members] = tag
    return replace(
        mesh,
        blocks=[
            *(replace(block, tags=tags[block.positions]) for block in cells),
            *(block for block in mesh.blocks if block.element.dim < mesh.dim),
        ],
        cell_groups={tag: np.unique(members) for tag, members in listed if (tags[members] != tag).any()},
    )


def cell_members(mesh: RawMesh) -> dict[int, Array]:
    """The places, in the file's order, of the cells of each group."""
    tags = cell_tags(cells) if (cells := mesh.cells()) else None
    return ({} if tags is None else members_by_tag(tags)) | mesh.cell_groups


def members_by_tag(tags: Array) -> dict[int, Array]:
    """The indices, ascending, at which each tag stands."""
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))


def tagged_as(block: Block, tag: int) -> Block:
    """The cells of a block, all with this tag."""
    return Block(block.element, block.nodes, np.full(len(block.nodes), tag))
