"""STEP and IGES models as targets, tessellated by gmsh."""

import importlib.util
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.boundaries import shape_of
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.topology import first_copies, renumbered
from dolfinx_grr.shape import Shape

CAD_FORMATS = (".step", ".stp", ".iges", ".igs", ".brep")


def read_cad(path: Path) -> Shape:
    """The outer faces of a model. One that lies in a plane z = c gives its outline, with its curves for `faces`."""
    if importlib.util.find_spec("gmsh") is None:
        raise ValueError("CAD models need the extra 'gmsh': pip install gmsh")
    notes = _check(path)
    with tempfile.TemporaryDirectory() as folder:
        result, script = Path(folder) / "surface.npz", Path(__file__).with_name("cad_mesher.py")
        # -P keeps this folder's modules from hiding those of Python.
        command = [sys.executable, "-P", str(script), str(path.resolve()), str(result)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
        if done.returncode:
            said = done.stderr.strip().rpartition("\n")[2] or "it crashed"
            raise ValueError(f"gmsh could not load and tessellate it: {said}")
        with np.load(result) as archive:
            arrays = dict(archive)
    if len(arrays["lost"]):
        notes.append(f"the faces named {', '.join(arrays['lost'])} touch another solid, and have no part")
    kinds = ((1, "interval"), (2, "triangle"))
    blocks = [Block(Element(kind), arrays[f"cells{dim}"], arrays[f"entities{dim}"]) for dim, kind in kinds]
    mesh = RawMesh(arrays["points"], blocks, notes=tuple(notes))
    # A face that closes on itself, such as a sphere from IGES, has its seam twice.
    shape = shape_of(renumbered(mesh, first_copies(mesh.points)), is_domain=False)
    return _with_faces(shape, arrays["names"], arrays["named"])


def _check(path: Path) -> list[str]:
    """Refuse a STEP file that is cut off, of which OpenCASCADE would load a part, and say if its unit changes."""
    text = path.read_text("latin-1")
    if path.suffix.lower() in (".step", ".stp"):
        if "END-ISO-10303-21" not in text:
            raise ValueError("it is cut off, or is not a STEP file: it does not end with END-ISO-10303-21")
        other_unit = re.search(r"SI_UNIT\s*\(\s*(?!\s|\.MILLI\.)[^,]*,\s*\.METRE\.|'(?i:inch|foot)'", text)
    elif path.suffix.lower() in (".iges", ".igs"):
        if not re.search(r"T *0*1\s*$", text[-200:].rstrip("\x1a\0")):
            raise ValueError("it is cut off, or is not an IGES file: it has no terminate section")
        other_unit = re.search(r"\dH(?:M|CM|IN|INCH|FT|UM)\s*,", text[:4000])
    else:
        other_unit = None
    return ["the model's lengths were converted to millimetres, as gmsh does"] if other_unit else []


def _with_faces(shape: Shape, names: Array, named: Array) -> Shape:
    """Turn the parts, which are the model's faces by number, into `faces`, and make parts of the named ones."""
    alternative = shape.alternative and _with_faces(shape.alternative, names, named)
    if shape.facets is None:
        return shape
    faces = np.zeros(len(shape.facets), np.int64)
    for number, rows in shape.parts.items():
        faces[rows] = int(number)
    parts = {name: np.flatnonzero(np.isin(faces, named[names == name])) for name in names.tolist() if shape.dim == 3}
    return replace(shape, parts=parts, faces=faces, alternative=alternative)
