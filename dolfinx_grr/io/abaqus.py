"""Abaqus and CalculiX input files.

meshio reads the nodes, the elements and their sets, from a plain deck that is made of the file's cards: it knows few
types of element, and only one card of nodes. The file is written again by replacing the coordinates in its own text.
"""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io import meshio_bridge as bridge
from dolfinx_grr.io.abaqus_deck import Deck
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import Element, to_vtk
from dolfinx_grr.io.parsing import decode, write_rows
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.tags import cell_members
from dolfinx_grr.io.topology import set_keys

# The corners of the faces S1, S2, ... of each kind of element.
_FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "prism": "012 345 0143 1254 2035",
    "pyramid": "0123 041 142 243 340",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
# CalculiX reads no more than this many characters of a number, and neither program more entries of a line.
_DIGITS, _ENTRIES = 20, 16
# A node at the origin may have nothing but its number.
_NODE_LINE = re.compile(r"(?m)^([ \t]*\d+[ \t]*)(?:,|$)(.*)")


def holds(element: Element) -> bool:
    return bridge.is_classic(element) and (element.kind != "pyramid" or element.degree == 1)


def read(path: Path) -> RawMesh:
    from meshio import abaqus

    text = decode(path.read_bytes())
    deck = Deck(text)
    loaded = bridge.call(abaqus.read, io.StringIO(deck.plain()))
    for cells, is_pyramid in zip(loaded.cells, deck.pyramids, strict=True):
        if is_pyramid:
            cells.type, cells.data = "pyramid", cells.data[:, :5]
        elif cells.type == "line3":  # Abaqus lists the middle node in the middle.
            cells.data = cells.data[:, [0, 2, 1]]
    mesh, starts = bridge.from_meshio(loaded), np.cumsum([0, *(len(cells.data) for cells in loaded.cells)])

    def members(key: str) -> Array:
        parts = zip(starts, loaded.cell_sets[key], strict=False)
        return np.concatenate([np.empty(0, int), *(start + rows for start, rows in parts)])

    surfaces = {
        name: [block for face, key in faces.items() for block in _facets(mesh, members(key), face)]
        for name, faces in deck.surfaces.items()
    }
    element_sets = {name: members(key) for name, key in deck.element_sets.items()}
    node_sets = {name: loaded.point_sets[key] for name, key in deck.node_sets.items()}
    mesh = bridge.with_sets(mesh, element_sets, node_sets, {name: parts for name, parts in surfaces.items() if parts})

    def rewrite(target: Path, moved: Array) -> None:
        rows = zip(moved.tolist(), (moved != mesh.points).any(axis=1), strict=True)

        def renewed(line: re.Match[str]) -> str:
            (x, has_moved), fields = next(rows), line[2].rstrip(", \t").split(",")
            written = map(_number, x[: 3 if x[2] or len(fields) > 2 else 2])
            return ", ".join([line[1], *written, *(field.strip() for field in fields[3:])]) if has_moved else line[0]

        pieces, at = [], 0
        for span in deck.node_spans:
            pieces += [text[at : span.start], _NODE_LINE.sub(renewed, text[span])]
            at = span.stop
        with replacing(target) as scratch:
            scratch.write_bytes("".join([*pieces, text[at:]]).encode())

    extras = ("the numbers and types of the elements", *(f"the card *{keyword}" for keyword in deck.other_keywords))
    notes = tuple(deck.notes)
    return replace(mesh, rewrite=rewrite, extras=extras, notes=notes, rewrite_notes=bridge.stray_nodes(mesh))


def write(path: Path, mesh: RawMesh) -> None:
    """Write continuum elements, in plane stress if they are 2D. A group of facets becomes a surface and a node set."""
    cells, dim = [bridge.oriented(mesh.points, block) for block in mesh.cells()], mesh.dim

    def label(level: int, tag: int) -> str:
        name = re.sub(r'[\s,"=*.]', "_", mesh.name(level, tag))
        return name if name[:1].isalpha() else f"{'CELLS' if level == dim else 'TAG'}_{name}"

    def listed(keyword: str, name: str, numbers: Array) -> bytes:
        words = list(map(str, (np.unique(numbers) + 1).tolist()))
        lines = [", ".join(words[i : i + _ENTRIES]) for i in range(0, len(words), _ENTRIES)]
        return "\n".join([f"*{keyword}, {keyword}={name}", *lines, ""]).encode()

    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"*NODE\n")
        texts = np.array([", ".join(map(_number, x)) for x in mesh.coordinates().tolist()])
        write_rows(stream, "%d, %s\n", np.arange(len(texts)) + 1, texts)
        for block in cells:
            stream.write(f"*ELEMENT, TYPE={'C3D' if dim == 3 else 'CPS'}{block.element.size}\n".encode())
            template = "".join("%d,\n" if i == _ENTRIES - 1 else "%d, " for i in range(block.element.size)) + "%d\n"
            nodes = to_vtk(block.element, block.nodes, mirror_prisms=False)
            write_rows(stream, template, np.asarray(block.positions) + 1, nodes + 1)
        for tag, places in cell_members(mesh).items():
            stream.write(listed("ELSET", label(dim, tag), places))
        for level in range(dim):
            for tag in mesh.tags(level):
                parts = [block.take(np.asarray(block.tags) == tag) for block in mesh.tagged(level)]
                stream.write(listed("NSET", label(level, tag), np.concatenate([p.nodes for p in parts], axis=None)))
                if level == dim - 1 and (rows := _sides(cells, parts)):
                    stream.write(f"*SURFACE, TYPE=ELEMENT, NAME={label(level, tag)}\n{rows}".encode())


def _number(value: float) -> str:
    return text if len(text := repr(value)) <= _DIGITS else f"{value:.{_DIGITS - 7}e}"


def _faces(element: Element) -> list[list[int]]:
    faces = _FACES.get(element.kind, "")
    return [[int(corner) for corner in face] for face in faces.split()]


def _facets(mesh: RawMesh, members: Array, face: int) -> list[Block]:
    """The face with this number, counting from 1, of some cells."""
    found = []
    for block in mesh.of_dim(mesh.dim):
        chosen = block.nodes[np.isin(np.asarray(block.positions), members)]
        if len(chosen) and face <= len(faces := _faces(block.element)):
            facet, nodes = next(f for f in block.element.facets() if set(f[1][: f[0].corners]) == set(faces[face - 1]))
            found.append(Block(facet, chosen[:, nodes]))
    return found


def _sides(cells: list[Block], facets: list[Block]) -> str:
    """The rows of a surface card: for each facet, the first element that has it and the number of that face."""
    wanted, rows = np.concatenate([set_keys(block.corners) for block in facets]), []
    for block in cells:
        for number, face in enumerate(_faces(block.element), 1):
            keys = set_keys(block.nodes[:, face])
            _, chosen, _ = np.intersect1d(keys, wanted, return_indices=True)
            rows += [f"{place + 1}, S{number}\n" for place in np.asarray(block.positions)[chosen].tolist()]
            wanted = np.setdiff1d(wanted, keys[chosen])
    return "".join(rows)
