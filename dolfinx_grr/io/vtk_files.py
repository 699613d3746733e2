"""VTK's readers and writers, made to raise errors in place of printing them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.parsing import decode, is_marked


@contextmanager
def messages() -> Iterator[list[str]]:
    """Collect VTK's complaints, which it prints in place of raising them. The list is filled on exit."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    previous, window, found = vtkOutputWindow.GetInstance(), vtkStringOutputWindow(), list[str]()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield found
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    text = window.GetOutput() or ""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    lines = re.findall(r", line \d+\n(?:\w+ \(\w+\): )?(.*)", text)
    found += [message.strip()[:200] for message in lines if not message.startswith("Reading file version")]


def load(path: Path) -> Any:
    """The data set of a .vtk, .vtp or .vtu file."""
    from vtkmodules import vtkIOLegacy, vtkIOXML

    with path.open("rb") as stream:
        head = stream.read(200)
    reader = {
        ".vtk": vtkIOLegacy.vtkDataSetReader,
        ".vtp": vtkIOXML.vtkXMLPolyDataReader,
        ".vtu": vtkIOXML.vtkXMLUnstructuredGridReader,
    }[path.suffix.lower()]()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        if path.suffix.lower() == ".vtk":  # By default, only the first array of each kind is read.
            getattr(reader, f"ReadAll{kind}On")()
    if is_marked(head) or (b"\r" in head and b"\n" not in head):  # Saved by an editor, in a way that VTK cannot read.
        reader.ReadFromInputStringOn()
        reader.SetInputString(re.sub(r"^<\?xml.*?\?>", "", decode(path.read_bytes())))
    else:
        reader.SetFileName(str(path))
    with messages() as complaints:
        reader.Update()
    if complaints or reader.GetOutput() is None:
        raise ValueError(f"it is damaged or cut off; VTK says: {(complaints or ['no data'])[0]}")
    if path.suffix.lower() == ".vtk":
        _check_legacy(path.read_bytes())
    return reader.GetOutput()


def _check_legacy(data: bytes) -> None:
    """Find a .vtk file that is cut off. VTK says nothing, and leaves the rest of an array uninitialized."""
    if re.search(rb"(?m)^CELLS +[1-9]", data) and b"CELL_TYPES" not in data:
        raise ValueError("it is cut off: it has no CELL_TYPES")
    if not re.search(rb"(?im)^\s*ASCII\s*$", data[:400]):
        return
    arrays = (
        (rb"POINTS +(\d+) +\w+", 3),
        (rb"CELL_TYPES +(\d+)", 1),
        (rb" (\d+)\s+OFFSETS +\w+[\d\s]*(?:CONNECTIVITY +\w+)?", 1),
    )
    for heading, width in arrays:
        for count, values in re.findall(heading + rb"([-+.\deE\s]*)", data):
            if len(values.split()) < width * int(count):
                raise ValueError("it is cut off, or has a value that is NaN or not a number")


def save(path: Path, grid: Any, points: Array) -> None:
    """Give an unstructured grid these points, and write it whole or not at all."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    nodes, legacy = vtkPoints(), path.suffix.lower() == ".vtk"
    writer = vtkUnstructuredGridWriter() if legacy else vtkXMLUnstructuredGridWriter()
    nodes.SetData(numpy_to_vtk(points, deep=True))
    grid.SetPoints(nodes)
    writer.SetInputData(grid)
    if legacy:
        writer.SetFileTypeToBinary()  # Text would round the coordinates.
        # Many programs know only version 4.2, which has no name for 64-bit integers.
        data = (grid.GetPointData(), grid.GetCellData(), grid.GetFieldData())
        types = {d.GetAbstractArray(i).GetDataTypeAsString() for d in data for i in range(d.GetNumberOfArrays())}
        writer.SetFileVersion(51 if any("long" in name for name in types) else 42)
    else:
        writer.SetDataModeToBinary()
        writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()  # Writing the file itself, VTK crashes when the disk is full.
    with replacing(path) as scratch:
        with messages() as complaints:
            written = writer.Write()
        if not written or writer.GetErrorCode():
            raise OSError((complaints or ["VTK failed"])[0])
        text = writer.GetOutputStdString() if legacy else writer.GetOutputString()
        scratch.write_bytes(text if isinstance(text, bytes) else text.encode())
