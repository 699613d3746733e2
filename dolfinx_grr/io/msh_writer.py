"""Writing a mesh from another format as a gmsh file."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.elements import GMSH_CODES
from dolfinx_grr.io.parsing import write_ragged, write_rows
from dolfinx_grr.io.raw_mesh import RawMesh, ragged


def write(path: Path, mesh: RawMesh) -> None:
    """Write text of version 2.2, which keeps any order of nodes and cells without geometric entities."""
    levels = [blocks for blocks in (*map(mesh.tagged, range(mesh.dim)), mesh.cells()) if blocks]
    counts = [sum(len(block.nodes) for block in blocks) for blocks in levels]
    with replacing(path) as scratch, scratch.open("wb") as stream:
        stream.write(b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        if mesh.names:
            names = "".join(f'{dim} {tag} "{_plain(name)}"\n' for (dim, tag), name in mesh.names.items())
            stream.write(f"$PhysicalNames\n{len(mesh.names)}\n{names}$EndPhysicalNames\n".encode())
        stream.write(b"$Nodes\n%d\n" % len(mesh.points))
        write_rows(stream, "%d %r %r %r\n", np.arange(len(mesh.points)) + 1, mesh.points)
        stream.write(b"$EndNodes\n$Elements\n%d\n" % sum(counts))
        for blocks, first in zip(levels, np.cumsum([1, *counts]), strict=False):
            known, rows = mesh.tags(blocks[0].element.dim), []
            for block in blocks:
                ones = np.ones(len(block.nodes), int)
                # DOLFINx's own reader wants every cell in a group.
                tags = ones if block.tags is None else block.tags
                entities = np.searchsorted(known, tags) + 1
                rows.append(
                    np.c_[0 * ones, GMSH_CODES[block.element] * ones, 2 * ones, tags, entities, block.nodes + 1]
                )
            flat, offsets = ragged(blocks, rows)
            flat[offsets[:-1]] = first + np.arange(len(offsets) - 1)
            write_ragged(stream, flat, offsets, " ")
        stream.write(b"$EndElements\n")
        for name, values in mesh.point_data.items():
            _write_field(stream, "NodeData", name, values)
        for name, values in mesh.cell_data.items():
            # meshio wants a value on every element, so the facets get zeros.
            _write_field(stream, "ElementData", name, np.r_[np.zeros((sum(counts[:-1]), *values.shape[1:])), values])


def _write_field(stream: BinaryIO, section: str, name: str, values: Array) -> None:
    rows = values.reshape(len(values), -1).astype(float)
    stream.write(f'${section}\n1\n"{_plain(name)}"\n1\n0.0\n3\n0\n{rows.shape[1]}\n{len(rows)}\n'.encode())
    write_rows(stream, "%d" + " %r" * rows.shape[1] + "\n", np.arange(len(rows)) + 1, rows)
    stream.write(f"$End{section}\n".encode())


def _plain(name: str) -> str:
    return " ".join(name.replace('"', "'").split())
