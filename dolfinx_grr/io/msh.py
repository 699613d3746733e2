"""gmsh's MSH format, versions 2.2 and 4.1, text and binary.

meshio would lose groups that overlap, node numbers and unknown sections. Here a file is written again by
replacing the coordinates among its own bytes.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.msh_sections import Section, find_sections, nodes_2, nodes_4
from dolfinx_grr.io.parsing import decode, run_of_rows, write_rows
from dolfinx_grr.io.raw_mesh import Block, RawMesh, set_keys

# gmsh's element types, by rising degree.
_CODES = {
    "point": (15,),
    "interval": (1, 8, 26, 27, 28),
    "triangle": (2, 9, 21, 23, 25),
    "quadrilateral": (3, 10, 36, 37, 38),
    "tetrahedron": (4, 11, 29, 30, 31),
    "hexahedron": (5, 12, 92, 93, 94),
}
_ELEMENTS = {code: Element(kind, i + 1) for kind, codes in _CODES.items() for i, code in enumerate(codes)}
_UNSUPPORTED = {
    **dict.fromkeys((6, 13, 18, 90, 91), "prisms"),
    **dict.fromkeys((7, 14, 19, 118, 119), "pyramids"),
    **dict.fromkeys((16, 17, 20, 22, 24, 39, 99, 137), "incomplete high-order cells (Mesh.SecondOrderIncomplete)"),
}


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

    def section(name: str) -> Section:
        if name not in spans:
            raise ValueError(f"it has no ${name} section")
        line = data.count(b"\n", 0, spans[name].start) + 1
        return Section(name, data[spans[name]], line, f"<i{head[3].decode()}" if binary else None)

    if version == "4.1":
        labels, points, write_nodes = nodes_4(section("Nodes"))
        blocks = _elements_4(section("Elements"), _groups_4(section("Entities")) if "Entities" in spans else {})
    else:
        labels, points, write_nodes = nodes_2(section("Nodes"))
        blocks = _elements_2(section("Elements"))
    before, after = data[: spans["Nodes"].start], data[spans["Nodes"].stop :]

    def rewrite(target: Path, moved: Array) -> None:
        with replacing(target) as scratch, scratch.open("wb") as stream:
            stream.write(before)
            write_nodes(stream, moved)
            stream.write(after)

    listed = decode(data[spans.get("PhysicalNames", slice(0))])
    names = {(int(d), int(tag)): name for d, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listed)}
    return RawMesh(points, _by_position(blocks, labels), names, rewrite)


def write(path: Path, mesh: RawMesh) -> None:
    """Write text of version 2.2, which keeps any order of nodes and cells without geometric entities."""
    cells, facets = mesh.cells(), mesh.tagged_facets()
    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        if mesh.names:
            names = "".join(f'{dim} {tag} "{name}"\n' for (dim, tag), name in mesh.names.items())
            stream.write(f"$PhysicalNames\n{len(mesh.names)}\n{names}$EndPhysicalNames\n".encode())
        stream.write(b"$Nodes\n%d\n" % len(mesh.points))
        write_rows(stream, "%d %r %r %r\n", np.arange(len(mesh.points)) + 1, mesh.points)
        stream.write(b"$EndNodes\n$Elements\n%d\n" % (len(facets.nodes) + len(cells.nodes)))
        for first, block in ((1, facets), (1 + len(facets.nodes), cells)):
            count, element = len(block.nodes), block.element
            # DOLFINx's own reader wants every cell in a group.
            tags = np.ones(count, int) if block.tags is None else block.tags
            template = f"%d {_CODES[element.kind][element.degree - 1]} 2 %d %d{' %d' * element.size}\n"
            entities = np.unique(tags, return_inverse=True)[1] + 1
            write_rows(stream, template, first + np.arange(count), tags, entities, block.nodes + 1)
        stream.write(b"$EndElements\n")


def _element(code: int) -> Element:
    if code not in _ELEMENTS:
        cells = _UNSUPPORTED.get(code, f"cells of gmsh's type {code}")
        raise ValueError(f"it has {cells}: use one type of triangle, quadrilateral, tetrahedron or hexahedron")
    return _ELEMENTS[code]


def _groups_4(section: Section) -> dict[tuple[int, int], list[int]]:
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


def _elements_4(section: Section, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    found = []
    for _ in range(section.take("size", 4)[0]):
        (dim, entity, code), count = section.take("int", 3).tolist(), section.count()
        element = _element(code)
        nodes = section.take("size", count * (1 + element.size)).reshape(count, 1 + element.size)[:, 1:]
        found.append((element, nodes, sorted(groups.get((dim, entity), []))))
    section.finish()
    top = max((element.dim for element, nodes, _ in found if len(nodes)), default=0)
    return [
        Block(element, nodes, None if tag is None else np.full(len(nodes), tag))
        for element, nodes, tags in found
        for tag in (tags[:1] if element.dim == top else tags) or [None]  # type: ignore[list-item]
    ]


def _elements_2(section: Section) -> list[Block]:
    left = section.count("line")
    flat = section.take("int", (len(section.body) - section.at) // 4 if section.binary else len(section.flat) - 1)
    at, runs = 0, dict[Element, list[tuple[Array, Array]]]()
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
        runs.setdefault(element, []).append((rows[:, -element.size :], tags))
    if at != len(flat):
        raise ValueError("its $Elements section holds more than it announces")
    top, blocks = max((element.dim for element in runs), default=0), []
    for element, parts in runs.items():
        nodes, tags = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if element.dim < top:
            keep = np.flatnonzero(tags)
        else:  # This version repeats a cell for each of its groups.
            keep = np.sort(np.unique(set_keys(nodes[:, : element.corners]), return_index=True)[1])
        blocks.append(Block(element, nodes[keep], tags[keep] if tags.any() else None))
    return blocks


def _by_position(blocks: list[Block], labels: Array) -> list[Block]:
    """Replace gmsh's node numbers, which may have gaps and any order, by positions in the file."""
    if np.array_equal(labels, np.arange(len(labels)) + 1):
        return [Block(block.element, block.nodes - 1, block.tags) for block in blocks]
    order = np.argsort(labels)
    ascending = labels[order]
    if (np.diff(ascending) == 0).any():
        raise ValueError("two of its nodes have the same number")

    def positions(nodes: Array) -> Array:
        at = np.minimum(np.searchsorted(ascending, nodes), len(order) - 1)
        return np.where(ascending[at] == nodes, order[at], -1)

    return [Block(block.element, positions(block.nodes), block.tags) for block in blocks]
