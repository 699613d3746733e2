"""The formats of scanners and modellers: STL, PLY, OBJ and PCD."""

import io
import re
import struct
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import decode
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space

# PLY has two names for each type. The values are the codes of `struct`.
_PLY_TYPES = {
    **dict(zip(("char", "uchar", "short", "ushort", "int", "uint", "float", "double"), "bBhHiIfd", strict=True)),
    **dict(zip(("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"), "bBhHiIfd", strict=True)),
}


def read_stl(path: Path) -> RawMesh:
    """Read the corners alone. trimesh prints tracebacks for the normals that some exporters write (1.#QNAN)."""
    data = path.read_bytes()
    count = int.from_bytes(data[80:84], "little")
    size = 84 + 50 * count
    if len(data) >= size and count > 0:  # A binary file too may begin with "solid".
        layout = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")]
        points = np.frombuffer(data, layout, count, 84)["corners"].reshape(-1, 3).astype(float)
    else:
        try:
            text = decode(data).lower()
        except ValueError:
            raise ValueError(f"it is cut off: its {count} triangles need {size} bytes, not {len(data)}") from None
        if "endsolid" not in text[text.rfind("endfacet") :]:
            raise ValueError("it is cut off, or is not an STL file: it does not end with 'endsolid'")
        facets = re.findall(r"loop" + r"\s+vertex(\s+\S+\s+\S+\s+\S+)" * 3 + r"\s+endloop", text)
        if len(facets) != text.count("endfacet"):
            raise ValueError("it has a facet that is damaged, or is not a triangle")
        points = np.array([corner.split() for facet in facets for corner in facet], float).reshape(-1, 3)
    return RawMesh(points, [Block(Element("triangle"), np.arange(len(points)).reshape(-1, 3))])


def read_ply(path: Path) -> RawMesh:
    from trimesh.exchange import ply

    data = path.read_bytes()
    if not re.match(rb"ply\s+(comment.*\s+)*format binary", data):
        data = re.sub(r"\n\s*\n", "\n", decode(data)).lstrip().encode()
    head, end, body = data.partition(b"end_header")
    if not head.startswith(b"ply") or not end:
        raise ValueError("it is cut off, or is not a PLY file: it has no header from 'ply' to 'end_header'")
    if b"format ascii" in head:
        announced, rows = sum(map(int, re.findall(rb"(?m)^element \S+ (\d+)", head))), body.rstrip().count(b"\n")
        if rows < announced:
            raise ValueError(f"it is cut off: it announces {announced} rows, and {rows} follow")
    try:
        loaded = ply.load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    except ValueError as error:
        if b"format ascii" in head:
            raise ValueError(f"its header or its rows are damaged ({error})") from None
        return _read_ragged_ply(head.decode("latin-1"), body.partition(b"\n")[2])
    if "vertices" not in loaded:
        raise ValueError("it has no points")
    elements = loaded["metadata"]["_ply_raw"]
    blocks = []
    if loaded.get("faces") is not None and len(loaded["faces"]):
        blocks = _fans(list(loaded["faces"]) if np.ndim(loaded["faces"]) == 1 else loaded["faces"])
    elif elements.get("edge", {}).get("length"):
        ends = [np.ravel(elements["edge"]["data"][end]) for end in ("vertex1", "vertex2")]
        blocks = [Block(Element("interval"), np.column_stack(ends).astype(np.int64))]
    faces = sum(map(int, re.findall(rb"(?m)^element face\s+(\d+)", head)))
    if sum(len(block.nodes) for block in blocks) < faces:
        raise ValueError(f"it is cut off or damaged: it lacks some of its {faces} faces")
    return RawMesh(in_space(np.asarray(loaded["vertices"])), blocks)


def _read_ragged_ply(head: str, body: bytes) -> RawMesh:
    """Read binary PLY row by row: trimesh wants faces of one size, and VTK crashes on a file that is cut off."""
    order, stream, columns = ">" if "big_endian" in head else "<", io.BytesIO(body), dict[tuple[str, str], list]()

    def take(kind: str, count: int = 1) -> tuple:
        layout = f"{order}{count}{_PLY_TYPES[kind]}"
        if len(data := stream.read(size := struct.calcsize(layout))) < size:
            raise ValueError("it is cut off: it holds less than its header announces")
        return struct.unpack(layout, data)

    for element in re.split(r"(?m)^element ", head)[1:]:
        name, count = element.split()[:2]
        properties = re.findall(r"(?m)^property +(?:list +(\w+) +)?(\w+) +(\S+)", element)
        for _ in range(int(count) if properties else 0):
            for length, kind, key in properties:
                columns.setdefault((name, key), []).append(take(kind, *take(length)) if length else take(kind)[0])
    faces = columns.get(("face", "vertex_indices")) or columns.get(("face", "vertex_index"), [])
    return RawMesh(in_space(np.column_stack([columns["vertex", axis] for axis in "xyz"])), _fans(faces))


def read_obj(path: Path) -> RawMesh:
    """Read vertices, faces and polylines. trimesh would drop the polylines, and points that no face uses."""
    points: list[list[float]] = []
    faces, segments = [], list[tuple[int, int]]()
    for number, line in enumerate(decode(path.read_bytes()).replace("\\\n", " ").split("\n"), 1):
        key, *fields = line.partition("#")[0].split() or [""]
        try:
            if key == "v":
                x, y, z = fields[:3]
                points.append([float(x), float(y), float(z)])
            elif key in ("f", "l"):
                nodes = [int(field.partition("/")[0]) for field in fields]
                nodes = [node + len(points) if node < 0 else node - 1 for node in nodes]
                if len(nodes) < (3 if key == "f" else 2):
                    raise ValueError
                if key == "f":
                    faces.append(nodes)
                else:
                    segments += zip(nodes, nodes[1:], strict=False)
        except ValueError:
            raise ValueError(f"line {number} ({line.strip()[:60]!r}) is damaged or cut off") from None
    lines = Block(Element("interval"), np.array(segments, np.int64).reshape(-1, 2))
    return RawMesh(np.array(points).reshape(-1, 3), [*_fans(faces), lines])


def read_pcd(path: Path) -> RawMesh:
    from pypcd4 import PointCloud

    data = path.read_bytes()
    if not re.search(rb"DATA +binary", data[:10_000]):
        data = "".join(" ".join(line.split()) + "\n" for line in decode(data).split("\n") if line.strip()).encode()
    try:
        cloud = PointCloud.from_fileobj(io.BufferedReader(io.BytesIO(data)))
    except Exception as error:
        raise ValueError(f"it is cut off, or is not a PCD file ({str(error).splitlines()[0]})") from None
    if not {"x", "y"} <= set(cloud.fields):
        raise ValueError(f"it has no fields x and y, only {', '.join(cloud.fields)}")
    points = in_space(np.column_stack([cloud.pc_data[axis] for axis in "xyz" if axis in cloud.fields]))
    if len(points) != cloud.metadata.points:
        raise ValueError(f"it is cut off or damaged: it announces {cloud.metadata.points} points, not {len(points)}")
    if cloud.metadata.height > 1:  # A depth image, in which NaN marks a pixel that saw nothing.
        points = points[~np.isnan(points).any(axis=1)]
    return RawMesh(points, [])


def _fans(faces: list[list[int]] | Array) -> list[Block]:
    """Polygons as fans of triangles."""
    by_size: dict[int, list[list[int]]] = {}
    if isinstance(faces, list):
        for face in faces:
            by_size.setdefault(len(face), []).append(face)
    groups = [np.array(group, np.int64) for group in by_size.values()] if isinstance(faces, list) else [faces]
    fans = [group[:, [0, i, i + 1]] for group in groups for i in range(1, group.shape[1] - 1)]
    return [Block(Element("triangle"), np.concatenate(fans).astype(np.int64))] if fans else []
