"""Tables of numbers, as programs write them and as people save them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.parsing import decode, reading
from dolfinx_grr.io.table_layout import (
    SAMPLE,
    RowLayout,
    header,
    infer_layout,
    is_preamble,
    numeric_columns,
    parse_number,
    split,
)

# Fewer rows than this, among this many times as much other text, are numbers that happen to stand in prose.
_PROSE = 4
# A quoted field of a CSV file, which may run over a few lines.
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"\n]|"")*(?:\n(?:[^"\n]|"")*){0,3}"(?![^,;\t\n])')
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_ROW_NUMBER = re.compile(
    r"(?i)(|#|id|idx|index|no\.?|nr\.?|row|node|point|label|unnamed: 0|(node|point)[ _]?(id|number|label))"
)


@dataclass(frozen=True, eq=False)
class NumberTable:
    """The numeric columns of a file.

    Attributes:
        values: Shape (n, k), with NaN where a field is not a number: that matters only in a column that is used.
        names: The columns' headers, or None.
        lines: The lines of a text file.
        rows: The index in `lines` of each row.
        notes: What was skipped that the user should know.
        has_text_columns: Whether the rows have fields that are not numbers.
    """

    values: Array
    names: list[str] | None = None
    lines: Sequence[str] = ()
    rows: Sequence[int] = ()
    notes: tuple[str, ...] = ()
    has_text_columns: bool = False

    def breaks(self) -> tuple[int, ...]:
        """The rows that follow an empty line or a comment. There are none if the file is double-spaced."""
        after_gap = np.flatnonzero(np.diff(self.rows) > 1) + 1
        return tuple(after_gap.tolist()) if 2 * len(after_gap) < len(self.rows) - 1 else ()

    def text_above(self) -> list[str]:
        """The lines before the first row, without empty ones and comments."""
        return [line for line in self.lines[: self.rows[0]] if split(line, None)] if self.lines else []

    def text_below(self) -> list[str]:
        """The lines after the last row, without empty ones and comments."""
        return [line for line in self.lines[self.rows[-1] + 1 :] if split(line, None)] if self.lines else []

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return _quote(self.lines, self.rows[row]) if self.lines else f"row {row} (counting from 0)"

    def columns(self, chosen: Sequence[int]) -> Array:
        """These columns, which must be finite."""
        values = np.ascontiguousarray(self.values[:, list(chosen)])
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).all(axis=1).argmin())
            raise ValueError(f"{self.place(row)} has a value that is missing, NaN, infinite or not a number")
        return values


def read_table(path: PathLike) -> Array:
    """Read the numbers of a text, CSV or .npy file, row for row, shape (n, k).

    Titles, comments, columns of text, and a first column headed "id" or the like are left out.
    """
    with reading(Path(path)):
        table = load_table(Path(path))
        return table.columns(range(table.values.shape[1]))


def load_table(path: Path) -> NumberTable:
    """Read a text or .npy file. Call it inside `reading(path)`."""
    if path.suffix.lower() != ".npy":
        return parse_table(decode(path.read_bytes()))
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise ValueError(f"it is cut off, or is not a .npy file of numbers ({error})") from None
    if values.ndim != 2 or values.dtype.kind not in "fiu" or values.size == 0:
        raise ValueError(f"it must hold rows of real numbers, not {values.dtype} of shape {values.shape}")
    return NumberTable(np.array(values, dtype=float))


def parse_table(text: str) -> NumberTable:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: None})
    if '"' in text:
        text = _QUOTED.sub(lambda field: field[0].replace("\n", " "), text)
        text = re.sub(r'(?m)^"([^"\n]*)"$', r"\1", text)  # A spreadsheet that took each row for one cell.
    lines = text.split("\n")
    layout = infer_layout(lines)
    first = next(i for i, line in enumerate(lines) if layout.fits(line))
    last = next(i for i in range(len(lines) - 1, -1, -1) if layout.fits(lines[i]))
    notes = []
    for i in range(first):
        if is_preamble(layout, lines[i]):
            notes.append(f"{_quote(lines, i)} was taken for a header, not a point")
        elif layout.resembles(lines[i]):
            first = min(first, i)
    if _is_pandas_header(layout, lines[first : last + 1]):
        notes.append(f"{_quote(lines, first)} was taken for the numbers of the columns, not a point")
        first += 1
    for i in range(last + 1, len(lines)):
        if layout.resembles(lines[i]):
            last = i
        elif any(split(lines[i], layout.delimiter)):  # The remarks begin, and may quote numbers.
            if quoted := next((j for j in range(i, len(lines)) if layout.resembles(lines[j])), None):
                notes.append(f"{_quote(lines, quoted)} was taken for part of a remark, not a point")
            break
    if last > first and any(_SUMMARY.fullmatch(field) for field in split(lines[last], layout.delimiter)):
        notes.append(f"{_quote(lines, last)} was taken for a summary, not a point")
        last -= 1
    values, rows = _read_quickly(layout, lines, first, last) or _read_carefully(layout, lines, first, last)
    if len(values) < _PROSE and sum(any(split(line, None)) for line in lines) > _PROSE * len(values) + _PROSE:
        raise ValueError(f"it is text, not a table: only {len(values)} of its {len(lines)} lines are rows of numbers")
    names = header(layout, lines[:first])
    if names and len(names) > 2 and _ROW_NUMBER.fullmatch(names[0]) and (values[:, 0] == np.rint(values[:, 0])).all():
        values, names = values[:, 1:], names[1:]
    texts = any(field and not parse_number(field) for field in split(lines[rows[-1]], layout.delimiter))
    return NumberTable(values, names, lines, rows, tuple(notes), texts)


def _is_pandas_header(layout: RowLayout, lines: list[str]) -> bool:
    """Whether the first line is 0, 1, ..., as pandas heads columns without names, after an empty field for an index."""
    fields = split(lines[0], layout.delimiter)
    fields = fields[:-1] if fields[-1:] == [""] else fields
    indexed = fields[:1] == [""]
    if len(lines) < 2 or fields[indexed:] != [str(i) for i in range(layout.numeric[-1] + 1 - indexed)]:
        return False
    # The point (0, 1) would be written like the other rows. pandas gives every number in those a decimal mark.
    below = [field for line in lines[1:SAMPLE] for field in split(line, layout.delimiter) if field]
    return (indexed and 0 in layout.numeric) or all(re.search("[.,eE]", field) for field in below)


def _read_quickly(layout: RowLayout, lines: list[str], first: int, last: int) -> tuple[Array, Sequence[int]] | None:
    """NumPy's parser, for a block that holds nothing but full rows of numbers and empty lines."""
    block = lines[first : last + 1]
    if layout.delimiter != "," and any("," in line for line in block[:SAMPLE]):
        joined = "\n".join(block)
        if "." in joined:
            return None
        block = joined.replace(",", ".").split("\n")
    try:
        values = np.loadtxt(block, delimiter=layout.delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    rows = range(first, last + 1) if len(values) == len(block) else [i for i, s in enumerate(block, first) if s.strip()]
    return (values, rows) if len(rows) == len(values) and values.shape[1] == len(layout.numeric) else None


def _read_carefully(layout: RowLayout, lines: list[str], first: int, last: int) -> tuple[Array, Sequence[int]]:
    values, rows, marks = [], [], dict[str, int]()
    for i in range(first, last + 1):
        fields = split(lines[i], layout.delimiter)
        if not any(fields):
            continue
        found = [parse_number(fields[column]) if column < len(fields) else None for column in layout.numeric]
        if None in found and not layout.resembles(lines[i]):
            raise ValueError(
                f"{_quote(lines, i)} is text among the numbers: if it is a second title, split the file there"
            )
        if (layout.delimiter is None and len(fields) <= layout.numeric[-1]) or numeric_columns(fields[layout.width :]):
            raise ValueError(f"{_quote(lines, i)} has {len(fields)} fields, but the other rows have {layout.width}")
        for number in filter(None, found):
            marks.setdefault(number[1], i)
        values.append([number[0] if number else math.nan for number in found])
        rows.append(i)
    if "." in marks and "," in marks:
        raise ValueError(
            f"{_quote(lines, marks[','])} has a decimal comma, and {_quote(lines, marks['.'])} a decimal point: "
            "use one of them, and no thousands separator"
        )
    return np.array(values), rows


def _quote(lines: Sequence[str], index: int) -> str:
    return f"line {index + 1} ({' '.join(lines[index].split())[:60]!r})"
