"""What the readers share: opening a file, naming it in errors, and moving numbers in bulk."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dolfinx_grr.arrays import Array, blocks
from dolfinx_grr.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Rows formatted at once: enough to hide Python's overhead, few enough to keep memory flat.
_ROWS = 50_000


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in a reader into an InputError that names the file.

    Readers raise a ValueError with the cause. The libraries under them raise anything at all on a damaged file.
    """
    try:
        if path.is_dir():
            raise ValueError("it is a folder")
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError("the file is empty")
        path.stat()
        with warnings.catch_warnings(action="ignore"):  # Libraries warn about damage that is then reported here.
            yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except ImportError as error:
        raise InputError(f"cannot read {path}: the library for its format does not load ({error})") from None
    except MemoryError:
        raise InputError(f"cannot read {path}: it does not fit in memory, or announces a wrong size") from None
    except Exception as error:
        raise InputError(f"cannot read {path}: it is damaged or cut off ({type(error).__name__}: {error})") from None


def is_marked(data: bytes) -> bool:
    """Whether a file begins with a byte-order mark."""
    return data.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS)))


def decode(data: bytes) -> str:
    """The text of a file in any usual encoding, with plain newlines."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    half = len(data[:200]) / 4
    if encoding is None and max(data[0:200:2].count(0), data[1:200:2].count(0)) > half:
        encoding = "utf-16-be" if data[0:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError("it is a binary file, or UTF-16 text that is cut off") from None
        text = data.decode("cp1252", errors="replace")  # Digits are the same in every code page.
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is a binary file, not text")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\x1a", "")


def numbers(text: bytes, dtype: type, first_line: int) -> Array:
    """All the blank-separated numbers of `text`, flat. An error names the line, counting from `first_line`."""
    try:
        with warnings.catch_warnings(action="error"):  # NumPy before 2.3 only warns, and stops short.
            return np.fromstring(text, dtype=dtype, sep=" ") if text.strip() else np.empty(0, dtype)
    except (ValueError, DeprecationWarning):
        for word in re.finditer(rb"\S+", text):
            try:
                dtype(word[0].replace(b"_", b"?"))
            except (ValueError, OverflowError):
                line = first_line + text.count(b"\n", 0, word.start())
                wanted = "a number" if dtype is float else "a whole number"
                found = word[0][:30].decode("latin-1")
                raise ValueError(f"it is cut off or damaged at line {line}: {found!r} is not {wanted}") from None
        raise ValueError(f"the numbers from line {first_line} on are damaged") from None


def run_of_rows(flat: Array, start: int, width: int, keys: list[int], limit: int) -> Array:
    """Up to `limit` rows of `width` entries from `flat[start:]`, while their `keys` columns stay the same."""
    count = min(limit, (len(flat) - start) // width)
    if count < 1:
        raise ValueError("the list of cells is cut off")
    rows = flat[start : start + count * width].reshape(count, width)
    checked = 1
    while checked < count:  # Doubling keeps the cost linear when there are many short runs.
        differs = (rows[checked : 2 * checked][:, keys] != rows[0, keys]).any(axis=1)
        if differs.any():
            return rows[: checked + int(differs.argmax())]
        checked *= 2
    return rows


def write_rows(stream: BinaryIO, template: str, *columns: Array) -> None:
    """Write `template % row` for each row of the arrays side by side. `%r` gives a float at full precision."""
    for block in blocks(len(columns[0]), _ROWS):
        rows = np.column_stack([column[block].astype(object) for column in columns])
        stream.write(((template * len(rows)) % tuple(rows.ravel())).encode())


def write_ragged(stream: BinaryIO, flat: Array, offsets: Array, separator: str) -> None:
    """Write the whole numbers `flat[offsets[i] : offsets[i + 1]]` on line i."""
    widths = np.diff(offsets)
    templates = {width: separator.join(["%d"] * width) + "\n" for width in np.unique(widths).tolist()}
    for block in blocks(len(widths), _ROWS):
        template = "".join(map(templates.__getitem__, widths[block].tolist()))
        stream.write((template % tuple(flat[offsets[block.start] : offsets[block.stop]].tolist())).encode())
