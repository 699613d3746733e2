"""A script that tessellates a STEP or IGES file with gmsh: `python cad_mesher.py MODEL RESULT.npz`.

It runs in a process of its own. So it neither changes a gmsh session of the user's nor depends on its options, and
OpenCASCADE can print and crash as it likes.
"""

import re
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

# Edges to a full turn of a curved face. Their chords then miss it by 0.12% of its radius.
_EDGES_PER_TURN = 64
# The longest and the shortest edge, relative to the model's diagonal. The floor keeps small fillets from costing
# millions of triangles; a hole still gets `_EDGES_PER_HOLE`.
_LONGEST, _SHORTEST = 1 / 40, 1 / 400
_EDGES_PER_HOLE = 32
# Faces of an IGES file are sewn where their edges lie this close, relative to the diagonal.
_SEWING = 1e-6
# What exporters write for a face that has no name.
_NO_NAMES = ("", "NONE", "FACE", "TrimSrf")
_FACE = re.compile(r"#(\d+)\s*=\s*(?:ADVANCED_FACE|FACE_SURFACE)\s*\(\s*'((?:[^']|'')*)'")
_SHELL = re.compile(r"((?:CLOSED|OPEN)_SHELL\s*\(\s*'(?:[^']|'')*'\s*,\s*\()([^)]*)")


def main(model: Path, result: Path) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    named = _named_faces(model, result.with_suffix(".step"))
    _load(model)
    labels = {face: gmsh.model.getEntityName(2, face).rpartition("/")[2] for _, face in gmsh.model.getEntities(2)}
    named += [(name, _signature(face)) for face, name in labels.items() if name.strip() not in _NO_NAMES]
    diagonal = float(np.linalg.norm(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)))
    _join(_SEWING * diagonal)
    options = {"MeshSizeMax": _LONGEST * diagonal, "MeshSizeMin": _SHORTEST * diagonal}
    options |= {"MeshSizeFromCurvature": _EDGES_PER_TURN, "MinimumCirclePoints": _EDGES_PER_HOLE}
    for name, value in {**options, "MeshSizeExtendFromBoundary": 0, "MeshSizeFromPoints": 0}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)

    nodes, x, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(nodes)
    arrays: dict[str, Any] = {"points": x.reshape(-1, 3)[order]}
    faces = [face for _, face in gmsh.model.getEntities(2) if len(gmsh.model.getAdjacencies(2, face)[0]) < 2]
    for dim, entities in ((1, [curve for _, curve in gmsh.model.getEntities(1)]), (2, faces)):
        cells = [gmsh.model.mesh.getElementsByType(dim, entity)[1].reshape(-1, dim + 1) for entity in entities]
        if dim == 2 and not all(len(part) for part in cells):
            raise ValueError("a face could not be tessellated")
        arrays[f"cells{dim}"] = np.searchsorted(nodes[order], np.vstack([np.empty((0, dim + 1), np.uint64), *cells]))
        arrays[f"entities{dim}"] = np.repeat(np.array(entities, int), [len(part) for part in cells])
    known = np.array([_signature(face) for face in faces if named]).reshape(-1, 4)
    found = [(name, faces[row]) for name, signature in named for row in _alike(known, signature)]
    arrays |= {"names": [name for name, _ in found], "named": [face for _, face in found]}
    np.savez(result, **arrays, lost=sorted({name for name, _ in named} - set(arrays["names"])))


def _join(tolerance: float) -> None:
    """Let solids that touch share their faces, or sew faces that belong to no solid."""
    occ, solids = gmsh.model.occ, gmsh.model.getEntities(3)
    if len(solids) > 1:
        occ.removeAllDuplicates()
    elif not solids and len(gmsh.model.getEntities(2)) > 1:
        occ.healShapes([], tolerance, False, False, False, sewFaces=True, makeSolids=False)
    occ.synchronize()


def _load(model: Path) -> None:
    gmsh.clear()
    gmsh.model.occ.importShapes(str(model), highestDimOnly=False)
    gmsh.model.occ.synchronize()


def _signature(face: int) -> Any:
    """What tells a face from the others, under whichever number: its centroid and the root of its area."""
    return np.r_[gmsh.model.occ.getCenterOfMass(2, face), np.sqrt(abs(gmsh.model.occ.getMass(2, face)))]


def _alike(signatures: Any, signature: Any) -> Any:
    """The rows that belong to the same face. Sewing may move it by a few times its tolerance."""
    return np.flatnonzero(np.abs(signatures - signature).max(axis=1) <= 100 * _SEWING * signature[3])


def _named_faces(model: Path, scratch: Path) -> list[tuple[str, Any]]:
    """The name and the signature of each face that a STEP file names. gmsh does not pass these names on.

    The names are numbered. For each bit of those numbers, a copy of the file is loaded whose shells hold only the faces
    that have it set. The copies in which a face turns up spell its number.
    """
    text = model.read_text("latin-1")
    labels = {face: name.replace("''", "'") for face, name in _FACE.findall(text) if name.strip() not in _NO_NAMES}
    names = sorted(set(labels.values()))
    numbers = {face: names.index(name) + 1 for face, name in labels.items()}
    signatures, spelled = np.empty((0, 4)), list[int]()
    for bit in (1 << i for i in range(len(names).bit_length())):

        def thinned(shell: re.Match[str], bit: int = bit) -> str:
            return shell[1] + ",".join(f"#{f}" for f in re.findall(r"\d+", shell[2]) if numbers.get(f, 0) & bit)

        scratch.write_text(_SHELL.sub(thinned, text), "latin-1")
        _load(scratch)
        for _, face in gmsh.model.getEntities(2):
            signature = _signature(face)
            if len(rows := _alike(signatures, signature)):
                spelled[rows[0]] |= bit
            else:
                signatures, spelled = np.vstack([signatures, signature]), [*spelled, bit]
    return [(names[n - 1], signature) for n, signature in zip(spelled, signatures, strict=True) if n <= len(names)]


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), Path(sys.argv[2]))
    except Exception as error:
        sys.exit(" ".join(str(error).split()))
