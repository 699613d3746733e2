"""The PLY format. VTK's reader keeps only single precision, and crashes on a file that is cut off."""

import re
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import decode, numbers
from dolfinx_grr.io.polygons import triangulate
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space

# PLY has two names for each type. NumPy knows the second, such as "float32".
_TYPES = dict(
    zip(("char", "uchar", "short", "ushort", "int", "uint", "float", "double"), "bBhHiIfd", strict=True), long="q"
)

# A property: the type of its length if it is a list, its type, and its name.
type _Property = tuple[str, str, str]


def read_ply(path: Path) -> RawMesh:
    data = path.read_bytes()
    binary = re.match(rb"ply\s+(?:(?:comment|obj_info).*\s+)*format +binary_(\w+)", data)
    data = data if binary else decode(data).lstrip().encode()
    end = re.search(rb"(?m)^\s*end_header[ \t\r]*\n", data)
    if not data.startswith(b"ply") or not end:
        raise ValueError("it is cut off, or is not a PLY file: it has no header from 'ply' to 'end_header'")
    head, body = data[: end.start()].decode("latin-1"), data[end.end() :]
    if binary:
        rows = _Rows(body, ">" if binary[1].startswith(b"big") else "<")
    else:
        rows = _Rows(numbers(body, float, head.count("\n") + 2).tobytes(), None)
    elements = {}
    for element in re.split(r"(?m)^\s*element\s+", head)[1:]:
        name, count = element.split()[:2]
        properties = re.findall(r"(?m)^\s*property\s+(?:list\s+(\w+)\s+)?(\w+)\s+(\S+)", element)
        elements[name] = rows.element(int(count), properties) if properties and int(count) else {}
    if not binary and rows.at != len(rows.body):
        raise ValueError("it is damaged: it holds more than its header announces")
    vertex, face, edge = (elements.get(name, {}) for name in ("vertex", "face", "edge"))
    if not {"x", "y"} <= set(vertex):
        raise ValueError("it has no points")
    points = in_space(np.column_stack([vertex[axis][0] for axis in "xyz" if axis in vertex]))
    if listed := face.get("vertex_indices") or face.get("vertex_index"):
        return RawMesh(points, [triangulate(points, listed[0].astype(np.int64), listed[1])])
    if face or elements.get("tristrips"):
        raise ValueError("its faces have no list 'vertex_indices': save it with plain triangles")
    ends = [np.column_stack([edge["vertex1"][0], edge["vertex2"][0]]).astype(np.int64)] if edge else []
    return RawMesh(points, [Block(Element("interval"), nodes) for nodes in ends])


class _Rows:
    """The rows of a file, handed out in turn. Text has been turned into doubles, and has no byte `order`."""

    def __init__(self, body: bytes, order: str | None) -> None:
        self.body, self.order, self.at = body, order, 0

    def element(self, count: int, properties: list[_Property]) -> dict[str, tuple[Array, Array]]:
        """For each property its values, flat, and how many of them each row has."""
        runs, window = [], count
        while count > 0:
            # Rows are read in bulk while their lists are as long as the first's. The window adapts to such runs.
            layout = self._layout(properties)
            rows = self._peek(layout, max(1, min(count, window, (len(self.body) - self.at) // layout.itemsize)))
            differs = np.zeros(len(rows), bool)
            for length, _, name in properties:
                differs |= bool(length) and rows[f"{name} length"] != rows[name].shape[1]
            runs.append(rows[: differs.argmax()] if differs.any() else rows)
            self.at, count, window = self.at + runs[-1].nbytes, count - len(runs[-1]), 2 * len(runs[-1]) + 8
        counts = [len(run) for run in runs]
        return {
            name: (np.concatenate([r[name] for r in runs], None), np.repeat([r[name].shape[1] for r in runs], counts))
            for _, _, name in properties
        }

    def _layout(self, properties: list[_Property]) -> np.dtype:
        """The type of the next row."""
        fields: list[tuple] = []
        for length, kind, name in properties:
            size = 1
            if length:
                fields.append((f"{name} length", self._type(length)))
                found = self._peek(np.dtype(fields), 1)[f"{name} length"][0]
                if not 0 <= found <= len(self.body) or found != int(found):
                    raise ValueError(f"it is damaged: a list has the length {found}")
                size = int(found)
            fields.append((name, self._type(kind), (size,)))
        return np.dtype(fields)

    def _type(self, name: str) -> np.dtype:
        if name not in _TYPES and not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
            raise ValueError(f"its header has the unknown type {name!r}")
        return np.dtype(_TYPES.get(name, name)).newbyteorder(self.order) if self.order else np.dtype(float)  # type: ignore[arg-type]

    def _peek(self, layout: np.dtype, count: int) -> Array:
        if self.at + count * layout.itemsize > len(self.body):
            raise ValueError("it is cut off: it holds less than its header announces")
        return np.frombuffer(self.body, layout, count, self.at)
