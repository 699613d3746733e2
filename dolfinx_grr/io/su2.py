"""SU2's native mesh format. meshio would drop the names of the markers, and all zones but one."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import Element, from_vtk, to_vtk
from dolfinx_grr.io.parsing import decode, write_ragged, write_rows
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space, ragged
from dolfinx_grr.io.su2_keywords import Keyword, keywords
from dolfinx_grr.io.tags import tagged_as

_CODES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_CODES |= {"prism": 13, "pyramid": 14}
_ELEMENTS = {code: Element(kind) for kind, code in _CODES.items()}
_FFD_NOTE = (
    "the FFD boxes describe the old wall, so they are removed if a node has moved: "
    "set them anew with SU2_DEF and DV_KIND= FFD_SETTING"
)


@dataclass(frozen=True, eq=False)
class _Zone:
    """One mesh of a file. `indices` are the columns after the coordinates, and `span` is where their rows stand."""

    points: Array
    indices: Array
    span: slice
    cells: list[Block]
    markers: list[tuple[str, list[Block]]]


def holds(element: Element) -> bool:
    return element in _ELEMENTS.values()


def read(path: Path) -> RawMesh:
    data = decode(path.read_bytes()).encode()
    listed = keywords(data)
    zones = [_zone(data, part) for part in _by_zone(listed)]
    if len({zone.points.shape[1] for zone in zones}) > 1:
        raise ValueError("some of its zones are 2D, and some 3D")
    dim, starts = zones[0].points.shape[1], np.cumsum([0, *(len(zone.points) for zone in zones)])
    points = in_space(np.concatenate([zone.points for zone in zones]))
    boxes = [slice(keyword.start, keyword.rows.stop) for keyword in listed if keyword.key.startswith("FFD_")]
    boxes = boxes if any(keyword.key == "FFD_TAG" for keyword in listed) else []

    def rewrite(target: Path, moved: Array) -> None:
        edits: list[tuple[slice, int | None]] = [(zone.span, i) for i, zone in enumerate(zones)]
        edits += [] if np.array_equal(moved, points) else [(span, None) for span in boxes]
        with replacing(target) as scratch, scratch.open("wb") as stream:
            at = 0
            for span, i in sorted(edits, key=lambda edit: edit[0].start):
                stream.write(data[at : span.start])
                if i is not None:
                    template = "\t%r" * dim + "\t%d" * zones[i].indices.shape[1] + "\n"
                    write_rows(stream, template, moved[starts[i] : starts[i + 1], :dim], zones[i].indices)
                at = span.stop
            stream.write(data[at:])

    tags = _number_markers([name for zone in zones for name, _ in zone.markers])
    blocks, count, several = [], 0, len(zones) > 1
    for number, (zone, start) in enumerate(zip(zones, starts, strict=False), 1):
        for block in zone.cells:
            own = np.full(len(block.nodes), number) if several else None
            blocks.append(Block(block.element, block.nodes + start, own, np.asarray(block.positions) + count))
        count += sum(len(block.nodes) for block in zone.cells)
        blocks += [tagged_as(replace(b, nodes=b.nodes + start), tags[name]) for name, bs in zone.markers for b in bs]
    extras = {"the FFD boxes": boxes, "the zones as separate meshes": several}
    return RawMesh(
        points,
        blocks,
        {(dim - 1, tag): name for name, tag in tags.items()},
        rewrite,
        zones=np.repeat(np.arange(len(zones)), np.diff(starts)) if several else None,
        extras=tuple(name for name, present in extras.items() if present),
        rewrite_notes=(_FFD_NOTE,) if boxes else (),
    )


def write(path: Path, mesh: RawMesh) -> None:
    """Write a first-order mesh. The format has no place for cell tags, nor for the numbers of named markers."""
    cells, facets, dim = mesh.cells(), mesh.tagged(mesh.dim - 1), mesh.dim

    def coded(block: Block) -> Array:
        return np.c_[np.full(len(block.nodes), _CODES[block.element.kind]), to_vtk(block.element, block.nodes)]

    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"NDIME= %d\nNELEM= %d\n" % (dim, sum(len(block.nodes) for block in cells)))
        write_ragged(
            stream, *ragged(cells, [np.c_[coded(block), np.asarray(block.positions)] for block in cells]), "\t"
        )
        stream.write(b"NPOIN= %d\n" % len(mesh.points))
        write_rows(stream, "%r\t" * dim + "%d\n", mesh.points[:, :dim], np.arange(len(mesh.points)))
        stream.write(b"NMARK= %d\n" % len(tags := mesh.tags(dim - 1)))
        for tag in tags:
            parts = [block.take(np.asarray(block.tags) == tag) for block in facets]
            name = re.sub(r"[\s=%]", "_", mesh.name(dim - 1, tag))
            stream.write(f"MARKER_TAG= {name}\nMARKER_ELEMS= {sum(len(part.nodes) for part in parts)}\n".encode())
            write_ragged(stream, *ragged(parts, [coded(part) for part in parts]), "\t")


def _by_zone(listed: list[Keyword]) -> list[list[Keyword]]:
    """A zone ends where a keyword comes again that each has once. Not all files announce them by IZONE."""
    zones: list[list[Keyword]] = [[]]
    seen = set[str]()
    for keyword in listed:
        if keyword.key == "SEND_TO" or (keyword.key == "MARKER_TAG" and keyword.value == "SEND_RECEIVE"):
            raise ValueError(
                f"line {keyword.line}: SEND_RECEIVE markers show a mesh that an old SU2 partitioned, or gave halo "
                "cells for its periodic sides (SU2_MSH): use the mesh from before that step"
            )
        if keyword.key in ("IZONE", "NDIME", "NELEM", "NPOIN") and keyword.key in seen:
            zones.append([])
            seen = set()
        seen.add(keyword.key)
        zones[-1].append(keyword)
    announced = next((keyword.count for keyword in listed if keyword.key == "NZONE"), 0)
    if announced > len(zones) > 1 or (announced > 1 and len(zones) == 1 and "IZONE" in seen):
        raise ValueError(f"it is cut off: it announces {announced} zones and has {len(zones)}")
    return zones


def _zone(data: bytes, listed: list[Keyword]) -> _Zone:
    found, markers, name = dict[str, Keyword](), [], None
    for keyword in listed:
        if keyword.key in ("MARKER_TAG", "MARKERTAG"):
            name = keyword.value
        elif keyword.key in ("MARKER_ELEMS", "MARKERELEMS") and name is not None:
            markers.append((name, _cells(data, keyword)))
        else:
            found.setdefault(keyword.key, keyword)
    for key in ("NDIME", "NELEM", "NPOIN", "NMARK"):
        if key not in found:
            raise ValueError(f"it is cut off, or is not an SU2 mesh: it has no {key}= line")
    dim, nodes = found["NDIME"].count, found["NPOIN"]
    if dim not in (2, 3):
        raise ValueError(f"line {found['NDIME'].line}: NDIME must be 2 or 3, not {dim}")
    if len(markers) != found["NMARK"].count:
        raise ValueError(
            f"it is cut off or damaged: it announces {found['NMARK'].count} markers and has {len(markers)}"
        )
    flat, starts, widths = nodes.table(data, float)
    if (widths < dim).any():
        raise ValueError(f"node {(widths < dim).argmax()} after line {nodes.line} has fewer than {dim} coordinates")
    rows = flat[starts[:, None] + np.arange(widths.min() if len(widths) else dim)]
    cells = _cells(data, found["NELEM"])
    marked = [block for _, blocks in markers for block in blocks]
    # With NDIME= 3 the cells may be a surface, which serves as a target.
    if (dim == 2 and any(b.element.dim != 2 for b in cells)) or any(b.element.dim >= dim for b in marked):
        raise ValueError(f"it is damaged: it has cells or markers of a dimension that does not go with NDIME= {dim}")
    for block in [*cells, *marked]:
        if not 0 <= block.nodes.min() <= block.nodes.max() < len(rows):
            raise ValueError(f"a cell refers to a node that is not among its {len(rows)} nodes")
    return _Zone(rows[:, :dim], np.nan_to_num(rows[:, dim:]), nodes.rows, cells, markers)


def _cells(data: bytes, keyword: Keyword) -> list[Block]:
    flat, starts, widths = keyword.table(data, int)
    blocks = []
    for code in np.unique(flat[starts]).tolist():
        if code not in _ELEMENTS:
            raise ValueError(f"it has cells of the unknown type {code} after line {keyword.line}")
        element, chosen = _ELEMENTS[code], np.flatnonzero(flat[starts] == code)
        if (widths[chosen] <= element.size).any():
            raise ValueError(f"it is cut off or damaged: a {element} after line {keyword.line} has too few nodes")
        nodes = flat[starts[chosen, None] + 1 + np.arange(element.size)]
        blocks.append(Block(element, from_vtk(element, nodes), positions=chosen))
    return blocks


def _number_markers(names: list[str]) -> dict[str, int]:
    """A marker that is named by a number has that number. The others count up from 1 in the file's order."""
    taken = {name: int(name) for name in names if re.fullmatch(r"0|-?[1-9][0-9]{0,8}", name)}
    free = iter(sorted(set(range(1, len(names) + 1)) - set(taken.values())))
    return {name: taken[name] if name in taken else next(free) for name in dict.fromkeys(names)}
