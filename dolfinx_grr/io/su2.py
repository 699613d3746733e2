"""SU2's native mesh format. meshio would drop the names of the markers."""

import re
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import decode, numbers, write_rows
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space

_CODES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_ELEMENTS = {code: Element(kind) for kind, code in _CODES.items()}
_UNSUPPORTED = {13: "prisms", 14: "pyramids"}


def read(path: Path) -> RawMesh:
    data = decode(path.read_bytes()).encode()
    found: dict[str, tuple[str, slice, int]] = {}
    markers: list[tuple[str, list[Block]]] = []
    name = None
    for key, value, body, line in _keywords(data):
        if key == "MARKER_TAG":
            name = value
        elif key == "MARKER_ELEMS" and name is not None:
            markers.append((name, _cells(data[body], _count(value, line), line)))
        elif key in found and key in ("NELEM", "NPOIN"):
            raise ValueError(f"line {line}: a second {key}; files with several zones are not supported")
        else:
            found.setdefault(key, (value, body, line))
    for key in ("NDIME", "NELEM", "NPOIN", "NMARK"):
        if key not in found:
            raise ValueError(f"it is cut off, or is not an SU2 mesh: it has no {key}= line")
    dim, cell_count, count, marker_count = (_count(*found[key][::2]) for key in ("NDIME", "NELEM", "NPOIN", "NMARK"))
    if dim not in (2, 3):
        raise ValueError(f"line {found['NDIME'][2]}: NDIME must be 2 or 3, not {dim}")
    if len(markers) != marker_count:
        raise ValueError(f"it is cut off or damaged: it announces {marker_count} markers and has {len(markers)}")

    _, body, line = found["NPOIN"]
    flat, starts, widths = _rows(data[body], count, line, float)
    if (widths < dim).any():
        raise ValueError(f"node {(widths < dim).argmax()} after line {line} has fewer than {dim} coordinates")
    extra = int(widths.min()) - dim if count else 0
    rows = flat[starts[:, None] + np.arange(dim + extra)]
    before, after, indices = data[: body.start], data[body.stop :], np.nan_to_num(rows[:, dim:])

    def rewrite(target: Path, moved: Array) -> None:
        with replacing(target) as scratch, scratch.open("wb") as stream:
            stream.write(before)
            write_rows(stream, "\t%r" * dim + "\t%d" * extra + "\n", moved[:, :dim], indices)
            stream.write(after)

    blocks = _cells(data[found["NELEM"][1]], cell_count, found["NELEM"][2])
    tags = _number_markers([name for name, _ in markers])
    for name, parts in markers:
        blocks += [Block(part.element, part.nodes, np.full(len(part.nodes), tags[name])) for part in parts]
    return RawMesh(in_space(rows[:, :dim]), blocks, {(dim - 1, tag): name for name, tag in tags.items()}, rewrite)


def write(path: Path, mesh: RawMesh) -> None:
    """Write a first-order mesh. The format has no place for cell tags, nor for the numbers of named markers."""
    cells, facets, dim = mesh.cells(), mesh.tagged_facets(), mesh.dim
    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"NDIME= %d\nNELEM= %d\n" % (dim, len(cells.nodes)))
        write_rows(stream, _template(cells.element, 1), cells.nodes, np.arange(len(cells.nodes)))
        stream.write(b"NPOIN= %d\n" % len(mesh.points))
        write_rows(stream, "%r\t" * dim + "%d\n", mesh.points[:, :dim], np.arange(len(mesh.points)))
        tags = np.unique(np.asarray(facets.tags)).tolist()
        stream.write(b"NMARK= %d\n" % len(tags))
        for tag in tags:
            nodes = facets.nodes[facets.tags == tag]
            name = re.sub(r"[\s=%]", "_", mesh.names.get((dim - 1, tag), str(tag)))
            stream.write(f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(nodes)}\n".encode())
            write_rows(stream, _template(facets.element, 0), nodes)


def _template(element: Element, extra: int) -> str:
    return str(_CODES[element.kind]) + "\t%d" * (element.size + extra) + "\n"


def _keywords(data: bytes) -> list[tuple[str, str, slice, int]]:
    """Each `KEY= value` line: the key, the value, the span of the rows under it, and its line number."""
    heads, at, line, counted = [], 0, 1, 0
    while (sign := data.find(b"=", at)) >= 0:
        start, at = data.rfind(b"\n", 0, sign) + 1, data.find(b"\n", sign) + 1 or len(data)
        line, counted = line + data.count(b"\n", counted, start), start
        key, equals, value = data[start:at].decode().partition("%")[0].partition("=")
        if equals:
            heads.append((key.strip().upper(), value.strip(), start, at, line))
    keywords = []
    for (key, value, _, start, line), stop in zip(heads, [*(head[2] for head in heads[1:]), len(data)], strict=False):
        while stop > start:  # Comments above the next keyword are not part of the rows.
            last = max(data.rfind(b"\n", start, stop - 1) + 1, start)
            if data[last:stop].partition(b"%")[0].strip():
                break
            stop = last
        keywords.append((key, value, slice(start, stop), line))
    return keywords


def _count(value: str, line: int) -> int:
    if not (match := re.match(r"[0-9]+(?!\S)", value)):
        raise ValueError(f"line {line}: {value[:30]!r} is not a count")
    return int(match[0])


def _rows(body: bytes, count: int, line: int, dtype: type) -> tuple[Array, Array, Array]:
    """The numbers of `count` lines of any lengths, flat, with the start and the length of each line."""
    body = re.sub(rb"%.*", b"", body) if b"%" in body else body
    flat = numbers(body, dtype, line + 1)
    characters = np.frombuffer(b"\n" + body, np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    widths = np.diff(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))), append=len(words))
    widths = widths[widths > 0]
    if len(widths) != count or len(words) != len(flat):
        raise ValueError(f"it is cut off or damaged: line {line} announces {count} rows, and {len(widths)} follow")
    return flat, np.cumsum(widths) - widths, widths


def _cells(body: bytes, count: int, line: int) -> list[Block]:
    flat, starts, widths = _rows(body, count, line, int)
    blocks = []
    for code in np.unique(flat[starts]).tolist():
        if code not in _ELEMENTS:
            cells = _UNSUPPORTED.get(code, f"cells of type {code}")
            raise ValueError(f"it has {cells}: use one type of triangle, quadrilateral, tetrahedron or hexahedron")
        element, chosen = _ELEMENTS[code], flat[starts] == code
        if (widths[chosen] <= element.size).any():
            raise ValueError(f"it is cut off or damaged: a {element} after line {line} has too few nodes")
        blocks.append(Block(element, flat[starts[chosen, None] + 1 + np.arange(element.size)]))
    return blocks


def _number_markers(names: list[str]) -> dict[str, int]:
    """A marker that is named by a number has that number. The others count up from 1 in the file's order."""
    taken = {name: int(name) for name in names if re.fullmatch(r"0|[1-9][0-9]{0,8}", name)}
    free = iter(sorted(set(range(1, len(names) + 1)) - set(taken.values())))
    return {name: taken[name] if name in taken else next(free) for name in dict.fromkeys(names)}
