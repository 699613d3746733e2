"""The sections of a gmsh file, and the one that is written anew: its nodes."""

import re
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.parsing import numbers, write_rows
from dolfinx_grr.io.raw_mesh import PeriodicLink

type _NodeWriter = Callable[[BinaryIO, Array], None]


class SectionReader:
    """The numbers of one section, handed out in turn whether they are text or binary."""

    def __init__(self, name: str, body: bytes, line: int, size_t: str | None) -> None:
        self.name, self.body, self.size_t, self.at = name, body, size_t, 0
        self.binary = size_t is not None
        self.flat = np.empty(0) if self.binary else numbers(body, int if name == "Elements" else float, line)

    def take(self, kind: str, count: int) -> Array:
        """The next `count` of "int", "size" or "float"."""
        if self.binary:
            return self.records({"int": "<i4", "size": self.size_t, "float": "<f8"}[kind], count).astype(
                float if kind == "float" else np.int64
            )
        values = self.flat[self.at : self._advance(count, len(self.flat))]
        if kind == "float" or values.dtype.kind == "i":
            return values
        if not (np.abs(values) < 2**53).all() or (values != np.rint(values)).any():
            raise ValueError(f"its ${self.name} section is damaged: a count or a number is not whole")
        return values.astype(np.int64)

    def records(self, dtype: object, count: int) -> Array:
        layout, start = np.dtype(dtype), self.at  # type: ignore[call-overload]
        self._advance(count * layout.itemsize, len(self.body))
        return np.frombuffer(self.body, layout, count, start)

    def count(self, kind: str = "size") -> int:
        """The next count. Version 2 gives it as a line of text, even in a binary file."""
        if kind == "line" and self.binary:
            self.at = self.body.index(b"\n") + 1
            return int(self.body[: self.at])
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if self.body[self.at :].strip() if self.binary else self.at != len(self.flat):
            raise ValueError(f"its ${self.name} section holds more than it announces")

    def _advance(self, step: int, end: int) -> int:
        if not 0 <= step <= end - self.at:
            raise ValueError(f"its ${self.name} section holds less than it announces")
        self.at += step
        return self.at


def find_sections(data: bytes) -> dict[str, slice]:
    spans, at, opening = {}, 0, re.compile(rb"\$(\w+)[ \t\r]*\n")
    while match := opening.search(data, at):
        name, end = match[1].decode(), data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise ValueError(f"it is cut off: its ${name} section does not end")
        if name == "PartitionedEntities" or (name in spans and name in ("Nodes", "Elements")):
            raise ValueError("it is partitioned, or holds several meshes: save it as one")
        spans[name], at = slice(match.end(), end), end + 4
    return spans


def nodes_2(section: SectionReader) -> tuple[Array, Array, _NodeWriter]:
    count, binary, layout = section.count("line"), section.binary, [("label", "<i4"), ("x", "<f8", 3)]
    if binary:
        records = section.records(layout, count)
        labels, points = records["label"].astype(np.int64), records["x"].copy()
    else:
        rows = section.take("float", 4 * count).reshape(count, 4)
        with np.errstate(invalid="ignore"):
            labels, points = rows[:, 0].astype(np.int64), rows[:, 1:].copy()
    section.finish()

    def write_nodes(stream: BinaryIO, moved: Array) -> None:
        stream.write(b"%d\n" % count)
        if binary:
            stream.write(np.rec.fromarrays([labels, moved], dtype=layout).tobytes() + b"\n")
        else:
            write_rows(stream, "%d %r %r %r\n", labels, moved)

    return labels, points, write_nodes


def parametric_nodes_2(section: SectionReader) -> tuple[Array, Array, _NodeWriter]:
    """Each row is a node as usual, and then its entity and its parameters there, which are kept as they are."""
    if section.binary:
        raise ValueError("it has parametric nodes in binary: save it as text, or without Mesh.SaveParametric")
    rows = [row for line in section.body.splitlines() if (row := line.split())][1:]
    if len(rows) != section.count() or any(len(row) < 6 for row in rows):
        raise ValueError("its $ParametricNodes section is cut off or damaged")
    labels, points = np.array([int(row[0]) for row in rows]), np.array([row[1:4] for row in rows], float)
    rest = np.array([b" ".join(row[4:]).decode() for row in rows])

    def write_nodes(stream: BinaryIO, moved: Array) -> None:
        stream.write(b"%d\n" % len(labels))
        write_rows(stream, "%d %r %r %r %s\n", labels, moved, rest)

    return labels, points, write_nodes


def periodic_2(body: bytes) -> list[PeriodicLink]:
    """The links, with gmsh's numbers of the nodes. This section is text in a binary file too."""
    # The word before a transformation becomes a number that no count can be.
    section, links = SectionReader("Periodic", body.replace(b"Affine", b"-1"), 1, None), []
    for _ in range(section.count()):
        dim, count, affine = int(section.take("int", 3)[0]), section.count(), None
        if count == -1:
            affine, count = section.take("float", 16).reshape(4, 4), section.count()
        links.append(PeriodicLink(dim, section.take("size", 2 * count).reshape(-1, 2), affine))
    return links


def periodic_4(section: SectionReader) -> list[PeriodicLink]:
    """The links, with gmsh's numbers of the nodes."""
    links = []
    for _ in range(section.count()):
        dim, affine = int(section.take("int", 3)[0]), section.take("float", section.count())
        pairs = section.take("size", 2 * section.count()).reshape(-1, 2)
        links.append(PeriodicLink(dim, pairs, affine.reshape(4, 4) if len(affine) == 16 else None))
    return links


def nodes_4(section: SectionReader) -> tuple[Array, Array, _NodeWriter]:
    header, size_t, entities = section.take("size", 4), section.size_t, []
    for _ in range(header[0]):
        entity, count = section.take("int", 3), section.count()
        width = 3 + (int(entity[0]) if entity[2] else 0)  # Parametric coordinates may follow x, y and z.
        labels = section.take("size", count)
        entities.append((entity, labels, section.take("float", count * width).reshape(count, width)))
    section.finish()
    if not entities:
        raise ValueError("it has no nodes")

    def write_nodes(stream: BinaryIO, moved: Array) -> None:
        def put(rows: Array, dtype: str | None) -> None:
            if size_t:
                stream.write(rows.astype(dtype).tobytes())
            else:
                write_rows(stream, " ".join(["%r"] * rows.shape[1]) + "\n", rows)

        put(header[None], size_t)
        start = 0
        for entity, labels, old in entities:
            count = len(labels)
            stream.write(
                entity.astype("<i4").tobytes() + np.array(count, size_t).tobytes()
                if size_t
                else b"%d %d %d %d\n" % (*entity, count)
            )
            put(labels[:, None], size_t)
            put(np.c_[moved[start : start + count], old[:, 3:]], "<f8")
            start += count
        stream.write(b"\n" if size_t else b"")

    return np.concatenate([e[1] for e in entities]), np.concatenate([e[2][:, :3] for e in entities]), write_nodes
