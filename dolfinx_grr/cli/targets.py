"""The targets of a command: one file, or TAG=FILE for each part of the boundary."""

from collections.abc import Sequence
from pathlib import Path

from dolfinx_grr.errors import InputError


def files_by_tag(words: Sequence[str]) -> dict[Path, list[str]]:
    """Each file with the tags that it describes. A lone file has none: it describes all that moves."""
    files: dict[Path, list[str]] = {}
    for word in words:
        tag, equals, path = word.partition("=")
        if equals and tag and not Path(word).exists():
            if any(tag in tags for tags in files.values()):
                raise InputError(f"the tag {tag!r} has two targets")
            files.setdefault(Path(path), []).append(tag)
        elif len(words) > 1:
            raise InputError(f"say which facets {word} describes, as TAG={word}: there are several targets")
        else:
            files[Path(word)] = []
    return files
