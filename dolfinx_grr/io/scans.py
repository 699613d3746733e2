"""The formats of scanners and modellers: STL, OBJ and PCD."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.parsing import decode
from dolfinx_grr.io.polygons import triangulate
from dolfinx_grr.io.raw_mesh import Block, RawMesh, in_space
from dolfinx_grr.io.tags import cell_members, members_by_tag, tagged_as, with_cell_groups


def read_stl(path: Path) -> RawMesh:
    """Read the corners and the names of the solids. The normals are skipped: some exporters write 1.#QNAN."""
    data = path.read_bytes()
    count = int.from_bytes(data[80:84], "little")
    size = 84 + 50 * count
    if len(data) >= size and count > 0:  # A binary file too may begin with "solid".
        layout = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")]
        points = np.frombuffer(data, layout, count, 84)["corners"].reshape(-1, 3).astype(float)
        solids = np.zeros(count, int), [[""]]
    else:
        try:
            written = decode(data)
        except ValueError:
            raise ValueError(f"it is cut off: its {count} triangles need {size} bytes, not {len(data)}") from None
        text = written.lower()
        if "endsolid" not in text[text.rfind("endfacet") :]:
            raise ValueError("it is cut off, or is not an STL file: it does not end with 'endsolid'")
        facets = re.findall(r"loop" + r"\s+vertex(\s+\S+\s+\S+\s+\S+)" * 3 + r"\s+endloop", text)
        if len(facets) != text.count("endfacet"):
            raise ValueError("it has a facet that is damaged, or is not a triangle")
        points = np.array([corner.split() for facet in facets for corner in facet], float).reshape(-1, 3)
        _, *sections = re.split(r"(?im)^[ \t]*solid\b[ \t]*(.*)", written)
        counts = [body.lower().count("endfacet") for body in sections[1::2]]
        if sum(counts) != len(facets):
            raise ValueError("it is damaged, or is not an STL file: it does not begin with 'solid'")
        solids = np.repeat(np.arange(len(counts)), counts), [[name.strip()] for name in sections[::2]]
    return _grouped(points, Block(Element("triangle"), np.arange(len(points)).reshape(-1, 3)), *solids)


def read_obj(path: Path) -> RawMesh:
    """Read vertices, faces, polylines and their groups. VTK's reader crashes on some public models."""
    points: list[list[float]] = []
    corners, sizes, segments = list[int](), list[int](), list[tuple[int, int]]()
    # Each `o` or `g` line starts a section, whose faces and segments are in the current object and groups.
    sections, face_sections, segment_sections = [("", list[str]())], list[int](), list[int]()
    for number, line in enumerate(decode(path.read_bytes()).replace("\\\n", " ").split("\n"), 1):
        key, *fields = line.partition("#")[0].split() or [""]
        try:
            if key == "v":
                x, y, z = fields[:3]
                points.append([float(x), float(y), float(z)])
            elif key in ("o", "g"):
                sections.append((" ".join(fields), []) if key == "o" else (sections[-1][0], fields))
            elif key in ("f", "l"):
                nodes = [int(field.partition("/")[0]) for field in fields]
                nodes = [node + len(points) if node < 0 else node - 1 for node in nodes]
                if len(nodes) < (3 if key == "f" else 2):
                    raise ValueError
                if key == "f":
                    corners += nodes
                    sizes.append(len(nodes))
                    face_sections.append(len(sections) - 1)
                else:
                    segments += zip(nodes, nodes[1:], strict=False)
                    segment_sections += [len(sections) - 1] * (len(nodes) - 1)
        except ValueError:
            raise ValueError(f"line {number} ({line.strip()[:60]!r}) is damaged or cut off") from None
    vertices = RawMesh(np.array(points).reshape(-1, 3), []).points
    # An object that is the whole of a file with groups is not one of its parts.
    whole = len({name for name, _ in sections if name}) == 1 and any(groups for _, groups in sections)
    names = [groups if whole else [*groups, name] for name, groups in sections]
    lines = Block(Element("interval"), np.array(segments, np.int64).reshape(-1, 2))
    outline = _grouped(vertices, lines, np.array(segment_sections, int), names)
    if not sizes:
        return outline
    faces = triangulate(vertices, np.array(corners), np.array(sizes))
    surface = _grouped(vertices, faces, np.array(face_sections)[faces.positions], names)
    edges = [tagged_as(Block(lines.element, lines.nodes[rows]), tag) for tag, rows in cell_members(outline).items()]
    return replace(surface, blocks=[*surface.blocks, *edges], names=surface.names | outline.names)


def _grouped(points: Array, cells: Block, sections: Array, names: list[list[str]]) -> RawMesh:
    """A mesh whose cell i is in the groups `names[sections[i]]`."""
    members: dict[str, list[Array]] = {}
    for section, rows in members_by_tag(sections).items():
        for name in filter(None, names[section]):
            members.setdefault(name, []).append(rows)
    mesh = RawMesh(points, [cells], {(cells.element.dim, tag): name for tag, name in enumerate(members, 1)})
    return with_cell_groups(mesh, enumerate(map(np.concatenate, members.values()), 1))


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
    unseen = np.isnan(points).any(axis=1)  # PCL's mark of a pixel or a beam that saw nothing.
    notes = (f"{unseen.sum()} points without coordinates (NaN) were dropped",) if unseen.any() else ()
    return RawMesh(points[~unseen], [], notes=notes)
