"""XDMF meshes, as DOLFINx and as meshio write them. Neither reads all of what the other writes."""

import copy
import xml.etree.ElementTree as ET
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_order, in_space
from dolfinx_grr.io.tags import cell_members, find_tags, members_by_tag, with_cell_arrays, with_cell_groups
from dolfinx_grr.io.topology import look_up, set_keys
from dolfinx_grr.io.xdmf_cells import holds, read_cells
from dolfinx_grr.io.xdmf_items import Items, load_items, save, unlisted_data
from dolfinx_grr.io.xdmf_writer import check_output, write

__all__ = ["check_output", "holds", "read", "write"]

# The name of a set of tags, and the cells that it tags.
type _TagSet = tuple[str, list[Block]]


def read(path: Path) -> RawMesh:
    try:
        root = ET.parse(path).getroot()
    except ET.ParseError as error:
        raise ValueError(f"it is cut off, or is not XML: {error}") from None
    data, heavy_files = load_items(root, path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    geometries = root.findall(".//Geometry/DataItem")
    if not grids or not geometries:
        raise ValueError("it has no Grid with a Topology and a Geometry")
    nodes = data[geometries[0]]
    # A time series repeats the geometry. Grids on other nodes are other meshes.
    if any(not np.array_equal(data[item], nodes, equal_nan=True) for item in geometries[1:]):
        raise ValueError("it holds several meshes: save the one to use in a file of its own")
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if "<map " in (information.text or "")
        for entry in ET.fromstring(information.text or "")
    }
    sources = list(dict.fromkeys(heavy_files))

    def rewrite(target: Path, moved: Array) -> None:
        tree = copy.deepcopy(root)
        twins = dict(zip(root.iter(), tree.iter(), strict=True))
        items = {twins[item]: values for item, values in data.items()}
        for item in geometries:
            items[twins[item]] = moved[:, : nodes.shape[1]]
            twins[item].attrib.pop("NumberType", None)
            twins[item].attrib.update(DataType="Float", Precision="8")
        save(target, tree, items, sources)

    extras = tuple(f"the dataset {name}" for name in unlisted_data(root, sources))
    mesh = RawMesh(in_space(nodes), [], names, rewrite, (path.resolve(), *sources), extras=extras)
    return _with_grids(mesh, root, grids, data)


def _with_grids(mesh: RawMesh, root: ET.Element, grids: list[ET.Element], data: Items) -> RawMesh:
    """The first grid of the highest dimension is the mesh. The others tag some of its cells, facets or points."""
    cells = {
        grid: read_cells(grid.findall("Topology")[0], data[grid.findall("Topology/DataItem")[0]]) for grid in grids
    }
    main = max(grids, key=lambda grid: max((block.element.dim for block in cells[grid]), default=0))
    count = sum(len(block.nodes) for block in cells[main])
    mesh = replace(mesh, blocks=cells[main], point_data=_fields(main, "Node", len(mesh.points), data))
    mesh = with_cell_arrays(mesh, _fields(main, "Cell", count, data))
    sets: dict[int, list[_TagSet]] = {}
    carried = [*mesh.point_data, *_fields(main, "Cell", count, data)]
    seen: set[tuple[str | None, bytes | None]] = {(main.get("Name"), None)}
    for grid in grids:
        arrays = _fields(grid, "Cell", sum(len(block.nodes) for block in cells[grid]), data)
        if grid is main or not cells[grid] or (chosen := find_tags(arrays)) is None:
            continue
        tags = np.ravel(arrays[chosen]).astype(np.int64)
        blocks = [replace(block, tags=tags[block.positions], positions=None) for block in cells[grid]]
        # A later time step, or an exact copy, is no new set. Two sets may well have the same default name.
        content = None if grid.find("Time") is not None else tags.tobytes() + blocks[0].nodes.tobytes()
        if (key := (grid.get("Name"), content)) not in seen:
            seen.add(key)
            listed, name = sets.setdefault(blocks[0].element.dim, []), grid.get("Name", chosen)
            listed.append((f"{name}_{len(listed) + 1}" if name in dict(listed) else name, blocks))
            carried.append(chosen)
    others = dict.fromkeys(a.get("Name") for a in root.iter("Attribute") if a.get("Name") not in carried)
    mesh = replace(mesh, extras=(*mesh.extras, *(f"the field {name}" for name in others)))
    for dim, listed in sets.items():
        mesh = _with_cell_sets(mesh, listed) if dim == mesh.dim else _with_lower_sets(mesh, dim, listed)
    return mesh


def _fields(grid: ET.Element, centre: str, count: int, data: Items) -> dict[str, Array]:
    found = {
        attribute.get("Name", ""): data[attribute.findall("DataItem")[0]]
        for attribute in grid.findall("Attribute[DataItem]")
        if attribute.get("Center", "Node") == centre
    }
    if centre == "Cell" and (tags := find_tags(found)) is not None and len(found[tags]) != count:
        raise ValueError(f"it has {len(found[tags])} tags for {count} cells")
    return {name: values for name, values in found.items() if len(values) == count}


def _with_lower_sets(mesh: RawMesh, dim: int, sets: list[_TagSet]) -> RawMesh:
    mesh, sets = _told_apart(mesh, dim, sets)
    return replace(mesh, blocks=[*mesh.blocks, *(block for _, blocks in sets for block in blocks)])


def _with_cell_sets(mesh: RawMesh, sets: list[_TagSet]) -> RawMesh:
    """DOLFINx lists tagged cells once more, in a grid of their own."""
    cells = mesh.cells()
    keys = in_order(cells, (set_keys(block.corners) for block in cells))
    known = cell_members(mesh)

    def groups(blocks: list[Block]) -> dict[int, Array]:
        places = np.concatenate([look_up(keys, set_keys(block.corners)) for block in blocks])
        tags = np.concatenate([np.asarray(block.tags) for block in blocks])[places >= 0]
        return {tag: np.sort(places[places >= 0][rows]) for tag, rows in members_by_tag(tags).items()}

    def repeats(blocks: list[Block]) -> bool:
        return all(tag in known and np.isin(rows, known[tag]).all() for tag, rows in groups(blocks).items())

    if not (sets := [(name, blocks) for name, blocks in sets if not repeats(blocks)]):
        return mesh
    mesh, sets = _told_apart(mesh, mesh.dim, sets)
    return with_cell_groups(mesh, [*known.items(), *(group for _, blocks in sets for group in groups(blocks).items())])


def _told_apart(mesh: RawMesh, dim: int, sets: list[_TagSet]) -> tuple[RawMesh, list[_TagSet]]:
    """Several sets of tags may use the same number. Each group is then named after its set, and gets a free number."""
    taken = set(mesh.tags(dim))
    if len(sets) + bool(taken) < 2:
        return mesh, sets
    own = [np.unique(np.concatenate([np.asarray(block.tags) for block in blocks])).tolist() for _, blocks in sets]
    free, names, changes, result = max([0, *taken, *map(max, own)]) + 1, dict(mesh.names), [], []
    for (name, blocks), tags in zip(sets, own, strict=True):
        numbers = []
        for tag in tags:
            label, clashes = name if len(tags) == 1 else f"{name}:{tag}", tag in taken
            numbers.append(free if clashes else tag)
            names.setdefault((dim, numbers[-1]), label)
            changes += [f"{label} is {free}"] if clashes else []
            free += clashes
        taken |= set(numbers)
        result.append(
            (name, [replace(b, tags=np.array(numbers)[np.searchsorted(tags, np.asarray(b.tags))]) for b in blocks])
        )
    notes = [f"several sets of tags use the same numbers, so {', '.join(changes)}"] if changes else []
    return replace(mesh, names=names, notes=(*mesh.notes, *notes)), result
