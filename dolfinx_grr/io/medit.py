"""The MEDIT format of Mmg and FreeFEM, through meshio. Text is written again by replacing its coordinates."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io import meshio_bridge as bridge
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import decode, write_rows
from dolfinx_grr.io.raw_mesh import RawMesh
from dolfinx_grr.io.tags import with_cell_arrays

# The sections that meshio gets, with the numbers in a row of each besides the reference. It refuses many others.
_SECTIONS = {"Edges": 2, "Triangles": 3, "Quadrilaterals": 4, "Tetrahedra": 4, "Pyramids": 5, "Prisms": 6}
_SECTIONS |= {"Hexahedra": 8, "Hexaedra": 8}
_KEYWORD = re.compile(r"#.*|(?<!\S)([A-Z][A-Za-z]{2,}\w*)(?!\S)")


def holds(element: Element) -> bool:
    return element.degree == 1


def read(path: Path) -> RawMesh:
    return _read_binary(path) if path.suffix.lower() == ".meshb" else _read_text(path)


def write(path: Path, mesh: RawMesh) -> None:
    """Write the cells, facets and edges, whose tags become references."""
    import meshio

    blocks = [bridge.oriented(mesh.points, block) for block in mesh.cells()]
    blocks += [block for dim in range(1, mesh.dim) for block in mesh.tagged(dim)]
    references = [np.zeros(len(block.nodes), int) if block.tags is None else block.tags for block in blocks]
    points = mesh.coordinates()
    labels = {"medit:ref": np.zeros(len(points), int)}
    _save(path, meshio.Mesh(points, list(map(bridge.to_meshio, blocks)), labels, {"medit:ref": references}))


def _save(path: Path, mesh: Any) -> None:
    from meshio import medit

    with replacing(path) as scratch:
        bridge.call(medit.write, scratch, mesh)


def _converted(loaded: Any) -> RawMesh:
    mesh = with_cell_arrays(bridge.from_meshio(loaded), {"tags": np.hstack([[], *loaded.cell_data["medit:ref"]])})
    references = loaded.point_data["medit:ref"]
    return replace(mesh, point_data={"medit:ref": references} if np.ptp(references) else {})


def _read_binary(path: Path) -> RawMesh:
    from meshio import medit

    loaded = bridge.call(medit.read, path)

    def rewrite(target: Path, moved: Array) -> None:
        copy = loaded.copy()
        copy.points = moved[:, : loaded.points.shape[1]]
        _save(target, copy)

    note = "only nodes, cells and their references are kept of a binary file: no ridges, corners or required entities"
    return replace(_converted(loaded), rewrite=rewrite, rewrite_notes=(note,))


def _read_text(path: Path) -> RawMesh:
    from meshio import medit

    text = decode(path.read_bytes())
    heads = [head for head in _KEYWORD.finditer(text) if head[1]]
    spans = {
        h[1]: slice(h.end(), stop) for h, stop in zip(heads, [*(h.start() for h in heads[1:]), None], strict=False)
    }
    if not {"MeshVersionFormatted", "Dimension", "Vertices"} <= set(spans):
        raise ValueError("it is cut off, or is not a MEDIT file (MFEM's format of that suffix is not supported)")
    if curved := [name for name in spans if re.search(r"[PQ][2-9]$", name)]:
        raise ValueError(f"it has {curved[0]}: curved cells are not read from MEDIT files; use gmsh's format")

    def words(name: str) -> list[str]:
        return re.sub("#.*", "", text[spans[name]]).split()

    dim = int(words("Dimension")[0])
    # Version 1 would be read in single precision.
    plain = [f"MeshVersionFormatted 2\nDimension {dim}"]
    for name, width in {"Vertices": dim, **{name: _SECTIONS[name] for name in spans if name in _SECTIONS}}.items():
        count, *numbers = words(name) or ["-1"]
        if not count.isdecimal() or len(numbers) != int(count) * (width + 1):
            raise ValueError(f"it is cut off or damaged: its section {name} does not hold what it announces")
        plain.append(f"{name}\n{count}\n{' '.join(numbers)}")
    if "End" not in spans and heads[-1][1] == "Vertices":
        raise ValueError("it is cut off: it ends after its vertices")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "plain.mesh").write_text("\n".join([*plain, "End\n"]))
        loaded = bridge.call(medit.read, copy)

    def rewrite(target: Path, moved: Array) -> None:
        before = re.sub(r"(MeshVersionFormatted\s+)[01]", r"\g<1>2", text[: spans["Vertices"].start])
        with replacing(target) as scratch, scratch.open("wb") as stream:
            stream.write(f"{before}\n{len(moved)}\n".encode())
            write_rows(stream, "%r " * dim + "%d\n", moved[:, :dim], loaded.point_data["medit:ref"])
            stream.write(f"\n{text[spans['Vertices'].stop :]}".encode())

    others = [
        name for name in spans if name not in ("MeshVersionFormatted", "Dimension", "Vertices", "End", *_SECTIONS)
    ]
    stale = [name for name in others if name in ("Normals", "Tangents")]
    notes = tuple(f"the section {name} still describes the old boundary" for name in stale)
    extras = tuple(f"the section {name}" for name in others)
    return replace(_converted(loaded), rewrite=rewrite, extras=extras, rewrite_notes=notes)
