"""Checking the files of a command before any work is done."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.io.formats import format_of


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Raise an InputError if an output cannot be written, or would overwrite an input or another output."""
    taken = {path.resolve(): "an input" for path in _with_companions(inputs)}
    for path in _with_companions(outputs):
        if path.resolve() in taken:
            raise InputError(f"cannot write {path}: it is also {taken[path.resolve()]} of this command")
        check_writable(path)
        taken[path.resolve()] = "another output"


def _with_companions(paths: Iterable[Path | None]) -> Iterator[Path]:
    """An XDMF file keeps its numbers in an .h5 file beside it."""
    for path in filter(None, paths):
        yield path
        if format_of(path) == "xdmf":
            yield path.with_suffix(".h5")
