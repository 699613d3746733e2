"""gmsh's MSH format, versions 2.2 and 4.1, text and binary.

meshio would lose groups that overlap, node numbers and unknown sections. Here a file is written again by
replacing the coordinates among its own bytes.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import GMSH_CODES, Element
from dolfinx_grr.io.msh_sections import (
    SectionReader,
    find_sections,
    nodes_2,
    nodes_4,
    parametric_nodes_2,
    periodic_2,
    periodic_4,
)
from dolfinx_grr.io.msh_writer import write
from dolfinx_grr.io.parsing import decode, run_of_rows
from dolfinx_grr.io.raw_mesh import Block, PeriodicLink, RawMesh, by_element
from dolfinx_grr.io.tags import members_by_tag, tagged_as
from dolfinx_grr.io.topology import look_up, set_keys

__all__ = ["holds", "read", "write"]

_ELEMENTS = {code: element for element, code in GMSH_CODES.items()}
# The sections that a conversion keeps, or whose loss does not matter.
_CONVERTED = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "ParametricNodes", "Elements")

# Cells of every dimension, and all the cells of each group that overlaps another.
type _Cells = tuple[list[Block], dict[int, Array]]


def holds(element: Element) -> bool:
    return element in GMSH_CODES


def read(path: Path) -> RawMesh:
    data = path.read_bytes()
    head = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s*?\n", data)
    if head is None or head[2] == b"0":
        data = decode(data).encode()
        head = re.search(rb"\$MeshFormat\s+(\S+)\s+(0)\s+([48])\s*?\n", data)
    if head is None:
        raise ValueError("it is not a gmsh file: it has no $MeshFormat section")
    version, binary = head[1].decode("latin-1"), head[2] == b"1"
    if version != "4.1" and version.split(".")[0] != "2":
        raise ValueError(f"it has gmsh's format {version}: save it as version 4.1 or 2.2")
    if binary and data[head.end() : head.end() + 4] != b"\1\0\0\0":
        raise ValueError("it is damaged, or was written on a big-endian machine: save it as text")
    spans = find_sections(data)

    def section(name: str) -> SectionReader:
        if name not in spans:
            raise ValueError(f"it has no ${name} section")
        line = data.count(b"\n", 0, spans[name].start) + 1
        return SectionReader(name, data[spans[name]], line, f"<i{head[3].decode()}" if binary else None)

    nodes = "ParametricNodes" if "Nodes" not in spans and "ParametricNodes" in spans else "Nodes"
    if version == "4.1":
        labels, points, write_nodes = nodes_4(section("Nodes"))
        blocks, groups = _elements_4(section("Elements"), _groups_4(section("Entities")) if "Entities" in spans else {})
        links = periodic_4(section("Periodic")) if "Periodic" in spans else []
    else:
        labels, points, write_nodes = (nodes_2 if nodes == "Nodes" else parametric_nodes_2)(section(nodes))
        blocks, groups = _elements_2(section("Elements"))
        links = periodic_2(data[spans["Periodic"]]) if "Periodic" in spans else []
    before, after = data[: spans[nodes].start], data[spans[nodes].stop :]

    def rewrite(target: Path, moved: Array) -> None:
        with replacing(target) as scratch, scratch.open("wb") as stream:
            stream.write(before)
            write_nodes(stream, moved)
            stream.write(after)

    listed = decode(data[spans.get("PhysicalNames", slice(0))])
    names = {(int(d), int(tag)): name for d, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listed)}
    blocks, links = _by_position(blocks, links, labels)
    fields = re.findall(rb'\$(?:Node|Element|ElementNode)Data\s+\d+\s+"([^"\n]*)"', data)
    extras = [f"the field {name.decode(errors='replace')}" for name in dict.fromkeys(fields)]
    extras += [f"the section ${name}" for name in spans if name not in _CONVERTED and not name.endswith("Data")]
    return RawMesh(points, blocks, names, rewrite, cell_groups=groups, periodic=tuple(links), extras=tuple(extras))


def _element(code: int) -> Element:
    if code not in _ELEMENTS:
        raise ValueError(
            f"it has cells of gmsh's type {code}: use complete cells up to order 5, or incomplete ones of order 2"
        )
    return _ELEMENTS[code]


def _groups_4(section: SectionReader) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity)."""
    groups = {}
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            entity = section.count("int")
            section.take("float", 6 if dim else 3)
            groups[dim, entity] = np.abs(section.take("int", section.count())).tolist()  # The sign is an orientation.
            if dim:
                section.take("int", section.count())
    return groups


def _elements_4(section: SectionReader, groups: dict[tuple[int, int], list[int]]) -> _Cells:
    found = []
    for _ in range(section.take("size", 4)[0]):
        (dim, entity, code), count = section.take("int", 3).tolist(), section.count()
        element = _element(code)
        nodes = section.take("size", count * (1 + element.size)).reshape(count, 1 + element.size)[:, 1:]
        found.append((element, nodes, sorted(groups.get((dim, entity), []))))
    section.finish()
    top = max((element.dim for element, nodes, _ in found if len(nodes)), default=0)
    blocks, members, count = [], dict[int, list[Array]](), 0
    for element, nodes, tags in found:
        block = Block(element, nodes)
        blocks += [tagged_as(block, tag) for tag in (tags[:1] if element.dim == top else tags)] or [block]
        if element.dim == top:
            for tag in tags:
                members.setdefault(tag, []).append(count + np.arange(len(nodes)))
            count += len(nodes)
    hidden = {tag for element, _, tags in found if element.dim == top for tag in tags[1:]}
    return blocks, {tag: np.concatenate(members[tag]) for tag in sorted(hidden)}


def _elements_2(section: SectionReader) -> _Cells:
    left = section.count("line")
    flat = section.take("int", (len(section.body) - section.at) // 4 if section.binary else len(section.flat) - 1)
    at, runs = 0, []
    while left > 0:
        if at + 3 > len(flat):
            raise ValueError("its $Elements section holds less than it announces")
        first, second, tag_count = flat[at : at + 3].tolist()
        element, tag_count = _element(first if section.binary else second), max(tag_count, 0)
        if not section.binary:  # number, type, tag count, tags, nodes
            rows = run_of_rows(flat, at, 3 + tag_count + element.size, [1, 2], left)
        elif second == 1:  # type, 1, tag count, number, tags, nodes: gmsh gives each element a header
            rows = run_of_rows(flat, at, 4 + tag_count + element.size, [0, 1, 2], left)
        else:
            at += 3
            rows = run_of_rows(flat, at, 1 + tag_count + element.size, [], second)
        at, left = at + rows.size, left - len(rows)
        tags = np.abs(rows[:, -element.size - tag_count]) if tag_count else np.zeros(len(rows), int)
        runs.append(Block(element, rows[:, -element.size :], tags, np.arange(-len(rows), 0) - left))
    if at != len(flat):
        raise ValueError("its $Elements section holds more than it announces")
    blocks = by_element(runs)
    top = max((block.element.dim for block in blocks), default=0)
    lower = [block.take(np.asarray(block.tags) != 0) for block in blocks if block.element.dim < top]
    cells, groups = _listed_once([block for block in blocks if block.element.dim == top])
    return [*cells, *lower], groups


def _listed_once(cells: list[Block]) -> _Cells:
    """Version 2 repeats a cell for each of its groups. The first of them becomes its tag."""
    kept, firsts, hidden = [], [np.empty(0, int)], set()
    for block in cells:
        _, first, inverse = np.unique(set_keys(block.corners), return_index=True, return_inverse=True)
        tags, once = np.asarray(block.tags), block.take(np.sort(first))
        kept.append(once if tags.any() else replace(once, tags=None))
        firsts.append(np.asarray(block.positions)[first[inverse]])
        hidden |= set(tags[tags != tags[first[inverse]]].tolist())
    if not hidden:
        return kept, {}
    places = np.unique(np.concatenate(firsts), return_inverse=True)[1]
    members = members_by_tag(np.concatenate([np.asarray(block.tags) for block in cells]))
    return kept, {tag: np.unique(places[members[tag]]) for tag in sorted(hidden)}


def _by_position(
    blocks: list[Block], links: list[PeriodicLink], labels: Array
) -> tuple[list[Block], list[PeriodicLink]]:
    """Replace gmsh's node numbers, which may have gaps and any order, by positions in the file."""
    in_order = np.array_equal(labels, np.arange(len(labels)) + 1)
    if not in_order and len(np.unique(labels)) < len(labels):
        raise ValueError("two of its nodes have the same number")
    arrays = [*(block.nodes for block in blocks), *(link.pairs for link in links)]
    flat = np.concatenate([np.empty(0, np.int64), *arrays], axis=None)
    parts = np.split(flat - 1 if in_order else look_up(labels, flat), np.cumsum([array.size for array in arrays]))
    found = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=False)]
    # gmsh also lists the pairs of nodes that it did not save.
    pairs = [rows[((rows >= 0) & (rows < len(labels))).all(axis=1)] for rows in found[len(blocks) :]]
    return (
        [replace(block, nodes=nodes) for block, nodes in zip(blocks, found, strict=False)],
        [replace(link, pairs=rows) for link, rows in zip(links, pairs, strict=True)],
    )
