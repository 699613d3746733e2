"""Checking the files of a command before any work is done."""

from collections.abc import Iterable
from pathlib import Path

from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import check_writable


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Raise an InputError if an output cannot be written, or would overwrite an input or another output."""
    taken = {path.resolve(): "an input" for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"cannot write {path}: it is also {taken[path.resolve()]} of this command")
        check_writable(path)
        taken[path.resolve()] = "another output"
