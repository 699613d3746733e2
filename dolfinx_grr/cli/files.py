"""Checking the files of a command before any work is done."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpi4py import MPI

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


def print_notes(notes: Iterable[str], quiet: bool) -> None:
    """Say, once, what was chosen in reading a mesh or will be left out in writing it."""
    if MPI.COMM_WORLD.rank == 0 and not quiet:
        for note in notes:
            print(f"dolfinx-grr: note: {note}", file=sys.stderr, flush=True)


def _with_companions(paths: Iterable[Path | None]) -> Iterator[Path]:
    """An XDMF file keeps its numbers in an .h5 file beside it."""
    for path in filter(None, paths):
        yield path
        if format_of(path) == "xdmf":
            yield path.with_suffix(".h5")
