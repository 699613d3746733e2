"""The targets of a command: for each shape one file, or TAG=FILE for each part of the boundary."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from dolfinx_grr.errors import InputError

# The files of one shape, each with the tags that it describes. A lone file has none: it describes all that moves.
type Files = dict[Path, list[str]]


def shapes_by_tag(words: Sequence[str]) -> list[Files]:
    """The files of each shape, in the order given. The i-th files of all tags make shape i."""
    columns: dict[str, list[Path]] = {}
    for word in words:
        tag, equals, name = word.partition("=")
        if not (equals and tag) or Path(word).exists():
            tag, name = "", word
        # A shell does not expand a pattern that follows TAG=.
        found = [] if Path(name).exists() else sorted(map(Path, glob.glob(name)), key=by_number)
        columns.setdefault(tag, []).extend(found or [Path(name)])
    if "" in columns and len(columns) > 1:
        raise InputError(f"say which facets {columns[''][0]} describes, as TAG={columns[''][0]}: the other targets do")
    if len({len(paths) for paths in columns.values()}) > 1:
        counts = ", ".join(f"{len(paths)} for {tag!r}" for tag, paths in columns.items())
        raise InputError(f"every tag needs one file for each shape, but there are {counts}")
    shapes: list[Files] = []
    for row in zip(*columns.values(), strict=True):
        shapes.append({path: [] for path in row})
        for tag, path in zip(columns, row, strict=True):
            shapes[-1][path] += [tag] if tag else []
    return shapes


def by_number(path: Path) -> list[str | int]:
    """A sorting key by which scan2 comes before scan10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(path)))]
