"""Nastran bulk data.

meshio reads the grid points and the elements, from copies of their cards without the fields that it stumbles over. The
file is written again by replacing the cards of the grid points that have moved.
"""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io import meshio_bridge as bridge
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import to_vtk
from dolfinx_grr.io.parsing import decode, write_rows
from dolfinx_grr.io.raw_mesh import RawMesh
from dolfinx_grr.io.tags import with_cell_arrays

# The cards of elements, and how many fields of nodes each has at most.
_NODES = {"CROD": 2, "CBAR": 2, "CBEAM": 2, "CTRIA3": 3, "CTRIAR": 3, "CTRIA6": 6, "CQUAD4": 4, "CQUADR": 4}
_NODES |= {"CSHEAR": 4, "CQUAD8": 8, "CTETRA": 10, "CPYRAM": 13, "CPYRA": 13, "CPENTA": 15, "CHEXA": 20}
_SOLIDS = {"tetrahedron": "CTETRA", "pyramid": "CPYRAM", "prism": "CPENTA", "hexahedron": "CHEXA"}
# A line that starts with a letter, and those that continue it, perhaps after comments.
_CARD = re.compile(r"(?m)^([A-Za-z]\w*).*(?:\n(?:\$.*\n)*(?:[+*,]|[ \t]+[^\s$]).*)*")
# The comments in which HyperMesh, ANSA and Femap give a property's number and name.
_NAMES = re.compile(r'(?m)^\$(?:HMNAME PROP\s+|ANSA_NAME_COMMENT;| Femap.* Property )(\d+)(?:"|;P\w+;| : )([^";\n]+)')
# Characters of a field in the small and in the large fixed format.
_SMALL, _LARGE = 8, 16

holds = bridge.is_classic


def read(path: Path) -> RawMesh:
    from meshio import nastran

    text = decode(path.read_bytes())
    begin, end = re.search(r"(?im)^\s*BEGIN\s+BULK.*", text), re.search(r"(?im)^\s*ENDDATA", text)
    if begin and not end:
        raise ValueError("it is cut off: it has no ENDDATA")
    grids, plain, others = [], [], dict[str, None]()
    for card in _CARD.finditer(text, begin.end() if begin else 0, end.start() if end else len(text)):
        keyword = card[1].upper()
        if keyword not in ("GRID", "GRDSET", *_NODES):
            others[keyword] = None
            continue
        fields = _fields(card[0])
        if keyword.startswith("GR") and fields[1] not in ("", "0"):
            raise ValueError(f"its grid points are in the coordinate system {fields[1]}: export them in the basic one")
        if keyword == "GRID":
            grids.append((card, fields))
            plain.append(",".join(["GRID", fields[0], "", *(x.upper().replace("D", "E") or "0." for x in fields[2:5])]))
        elif keyword in _NODES:
            plain.append(",".join([keyword, fields[0], fields[1] or "0", *fields[2 : 2 + _NODES[keyword]]]))
    if not grids:
        raise ValueError("it has no GRID cards: if it includes its mesh, give the file that holds it")
    if len({int(fields[0]) for _, fields in grids}) < len(grids):
        raise ValueError("two of its nodes have the same number")
    loaded = bridge.call(nastran.read, io.StringIO("\n".join(["BEGIN BULK", *plain, "ENDDATA", ""])))
    mesh = with_cell_arrays(
        bridge.from_meshio(loaded), {"tags": np.hstack([[], *loaded.cell_data.get("nastran:ref", [])])}
    )
    named = {int(number): name.strip() for number, name in _NAMES.findall(text)}

    def rewrite(target: Path, moved: Array) -> None:
        pieces, at = [], 0
        for row in np.flatnonzero((moved != mesh.points).any(axis=1)):
            card, fields = grids[row]
            pieces += [text[at : card.start()], _grid([*fields[:2], *map(_number, moved[row]), *fields[5:8]])]
            at = card.end()
        with replacing(target) as scratch:
            scratch.write_bytes("".join([*pieces, text[at:]]).encode())

    return replace(
        mesh,
        names={(dim, tag): named[tag] for dim in range(mesh.dim + 1) for tag in mesh.tags(dim) if tag in named},
        rewrite=rewrite,
        extras=("the numbers of the nodes and elements", *(f"the card {keyword}" for keyword in others)),
        notes=("the included files were not read",) if "INCLUDE" in others else (),
        rewrite_notes=bridge.stray_nodes(mesh),
    )


def write(path: Path, mesh: RawMesh) -> None:
    """Write grid points and elements, whose tags become the numbers of their properties."""
    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"BEGIN BULK\n")
        for number, x in enumerate(mesh.points.tolist(), 1):
            stream.write(f"{_grid([str(number), '', *map(_number, x)])}\n".encode())
        for block in (bridge.oriented(mesh.points, block) for block in mesh.cells()):
            element, nodes = block.element, to_vtk(block.element, block.nodes, mirror_prisms=False)
            if element.incomplete and element.kind in ("prism", "hexahedron"):
                # Nastran lists the upright edges before those of the top.
                top = element.size - element.corners
                nodes = np.c_[nodes[:, :top], np.roll(nodes[:, top:], element.corners // 2, axis=1)]
            keyword = _SOLIDS.get(element.kind) or f"{'CTRIA' if element.kind == 'triangle' else 'CQUAD'}{element.size}"
            entries = [",+\n+,%d" if i and i % 8 == 0 else ",%d" for i in range(element.size + 2)]
            tags = np.ones(len(nodes), int) if block.tags is None else block.tags
            write_rows(stream, keyword + "".join(entries) + "\n", np.asarray(block.positions) + 1, tags, nodes + 1)
        stream.write(b"ENDDATA\n")


def _fields(card: str) -> list[str]:
    """The data of a card in free, small or large format, without its keyword and its marks of continuation."""
    fields = []
    for line in filter(None, (line.partition("$")[0].expandtabs(_SMALL) for line in card.split("\n"))):
        width = _LARGE if "*" in line.partition(",")[0][:_SMALL] else _SMALL
        count = 8 * _SMALL // width
        if "," in line:
            listed = line.split(",")[1:]
            fields += listed if len(listed) > count + 1 else [*listed, *[""] * count][:count]
        else:
            fields += [line[start : start + width] for start in range(_SMALL, 9 * _SMALL, width)]
    return [field.strip() for field in fields] + [""] * 4


def _grid(fields: list[str]) -> str:
    first, second = ("".join(field.rjust(_LARGE) for field in part) for part in (fields[:4], fields[4:]))
    return f"GRID*   {first}\n*       {second.rstrip()}"


def _number(value: float) -> str:
    """As many digits as a large field holds, which is ten or more."""
    texts = (f"{value:#.{digits}G}" for digits in range(_LARGE - 1, 0, -1))
    return next(text for text in texts if len(text) <= _LARGE)
