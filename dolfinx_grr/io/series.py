"""A time series of one moving mesh: a numbered file for each frame, and an index that ParaView plays."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path

from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.formats import format_of
from dolfinx_grr.io.mesh_file import MeshFile
from dolfinx_grr.parallel import on_root

INDEX_SUFFIX = ".pvd"


def numbered(path: Path, frame: int) -> Path:
    """`beat.msh` becomes `beat_0003.msh`."""
    return path.with_name(f"{path.stem}_{frame:04d}{path.suffix}")


class Series:
    """The files of a series. The time of a frame is its number, from 0.

    Args:
        path: Its suffix chooses the format of the frames; .pvd stands for .vtu.

    Attributes:
        index: The file to open in ParaView: `path` itself for XDMF, and otherwise a .pvd file beside it.
        count: The number of frames written so far. The index lists these, and no others.
    """

    def __init__(self, path: Path) -> None:
        self._is_xdmf, self.count = format_of(path) == "xdmf", 0
        self._grids: list[ET.Element] = []
        self.index = path if self._is_xdmf or path.suffix.lower() == INDEX_SUFFIX else path.with_suffix(INDEX_SUFFIX)
        self._paths = [] if path.suffix.lower() == INDEX_SUFFIX else [path]
        if not self._is_xdmf and path.suffix.lower() != ".vtu":
            self._paths.append(path.with_suffix(".vtu"))

    def files(self, frame: int) -> list[Path]:
        """The mesh of a frame, and then its copy as .vtu if the index cannot list that format."""
        return [numbered(path, frame) for path in self._paths]

    def append(self, loaded: MeshFile) -> None:
        """Write the mesh as it lies now, and then the index. Collective."""
        for path in self.files(self.count):
            loaded.write(path)
        on_root(loaded.mesh.comm, self._write_index)
        self.count += 1

    def _write_index(self) -> None:
        """List the frames up to the one that was just written."""
        if not self._is_xdmf:
            frames = range(self.count + 1)
            write_pvd(self.index, [self.files(frame)[-1] for frame in frames], frames)
            return
        self._grids.append(_grid_at(self.files(self.count)[-1], self.count))
        root, kind = ET.Element("Xdmf", Version="3.0"), {"GridType": "Collection", "CollectionType": "Temporal"}
        ET.SubElement(ET.SubElement(root, "Domain"), "Grid", kind, Name="series").extend(self._grids)
        _write_xml(self.index, root)


def write_pvd(path: Path, files: Iterable[Path], times: Iterable[float]) -> None:
    """Write ParaView's index of some files in the same folder, each with its time."""
    root = ET.Element("VTKFile", type="Collection", version="0.1")
    collection = ET.SubElement(root, "Collection")
    for file, time in zip(files, times, strict=True):
        ET.SubElement(collection, "DataSet", timestep=str(time), part="0", file=file.name)
    _write_xml(path, root)


def _write_xml(path: Path, root: ET.Element) -> None:
    ET.indent(root)
    with replacing(path) as scratch:
        ET.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


def _grid_at(frame: Path, time: int) -> ET.Element:
    """The cells, nodes and fields of an XDMF file as one step. Its arrays stay in the frame's own .h5 file."""
    root = ET.parse(frame)
    # Grids of tags come after the mesh.
    mesh = next(grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None)
    step = ET.Element("Grid", Name="mesh", GridType="Uniform")
    ET.SubElement(step, "Time", Value=str(time))
    step.extend([mesh.findall("Topology")[0], root.findall(".//Geometry[DataItem]")[0]])
    step.extend(mesh.findall("Attribute"))
    return step
