"""Versioned .npz archives of plain arrays: the container of saved maps and models."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike, replacing

FORMAT_VERSION = 2


def write_archive(path: PathLike, kind: str, arrays: Mapping[str, ArrayLike]) -> None:
    """Write arrays atomically and without pickle. Call it on one rank."""
    with replacing(path) as scratch, scratch.open("wb") as stream:
        entries = {name: np.asarray(value) for name, value in arrays.items()}
        np.savez_compressed(stream, allow_pickle=False, format_kind=kind, format_version=FORMAT_VERSION, **entries)


def read_archive[T](path: PathLike, kind: str, build: Callable[[dict[str, Array]], T]) -> T:
    """Read an archive of this `kind` and return `build(arrays)`. Any damage becomes an InputError."""
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        found, version = str(arrays.pop("format_kind")), int(arrays.pop("format_version"))
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception:
        raise InputError(f"{path} is damaged, or is not a {kind} file of dolfinx_grr") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than version {FORMAT_VERSION} that this release reads: "
            "upgrade dolfinx_grr"
        )
    if found != kind:
        raise InputError(f"{path} holds a {found}, not a {kind}")
    try:
        for name, values in arrays.items():
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                raise ValueError(f"{name} is not finite")
        return build(arrays)
    except InputError:
        raise
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
