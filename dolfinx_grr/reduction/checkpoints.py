"""The folder in which a training run keeps the map of each finished shape, named after all that it depends on."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.registration.targets import Targets

_NAMES = "shape-*.npz"


def make_folder(folder: Path) -> Path:
    """Make the folder if it is not there, or raise an InputError unless it can be written."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(folder / "shape.npz")
    return folder


def checkpoint(folder: Path, identity: bytes, targets: Targets) -> Path:
    """The file for a target's map. The `identity` tells the mesh and the settings of the run from any others."""
    return folder / _NAMES.replace("*", digest(np.frombuffer(identity, np.uint8), *_arrays(targets)))


def remove_checkpoints(folder: Path) -> None:
    """Remove the maps, and the scratch files that a killed run has left. Other files stay."""
    for path in [*folder.glob(_NAMES), *folder.glob(f".{_NAMES}")]:
        path.unlink(missing_ok=True)


def _arrays(targets: Targets) -> Iterator[Array | None]:
    """All of a target that its map depends on."""
    yield from (side.nodes for side in targets.sides)
    for shape in targets.shapes:
        yield from (shape.points, shape.facets, shape.faces, shape.inner, np.array(shape.breaks, int))
        yield from (np.array(list(shape.parts), str), *shape.parts.values())


def digest(*arrays: Array | None) -> str:
    """32 hexadecimal digits that change with the shapes and the values of the arrays."""
    parts = (b"-" if values is None else str(values.shape).encode() + values.tobytes() for values in arrays)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
