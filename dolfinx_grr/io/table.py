"""Tables of numbers, as programs write them and as people save them."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.parsing import decode, reading

# None stands for blanks. Where several fit equally well, the first wins.
_DELIMITERS = (";", "\t", "|", ",", None)
# Lines from which the delimiter and the columns are inferred, spread over the file.
_SAMPLE = 200
_COMMENT = re.compile(r"(?:^|\s)(?:#(?![A-Z/0]+[!?]|N/A)|%|!|//).*")  # A spreadsheet's #N/A is not a comment.
_WORD = re.compile(r"[^\W\d_]{2}|^[^\W\d_]|[^\W\d_eEdD]$")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity|n/?a|null|none|#.*)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([ ',.’])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_ROW_NUMBER = re.compile(r"(?i)(|#|id|idx|index|no\.?|nr\.?|row|node|point|(node|point)[ _]?(id|number))")


@dataclass(frozen=True, eq=False)
class Table:
    """The numeric columns of a file.

    Attributes:
        values: Shape (n, k), with NaN where a field is not a number: that matters only in a column that is used.
        names: The columns' headers, or None.
        lines: The lines of a text file.
        rows: The index in `lines` of each row.
        notes: What was skipped that the user should know.
    """

    values: Array
    names: list[str] | None = None
    lines: Sequence[str] = ()
    rows: Sequence[int] = ()
    notes: tuple[str, ...] = ()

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


def load_table(path: Path) -> Table:
    """Read a text or .npy file. Call it inside `reading(path)`."""
    if path.suffix.lower() != ".npy":
        return parse_table(decode(path.read_bytes()))
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise ValueError(f"it is cut off, or is not a .npy file of numbers ({error})") from None
    if values.ndim != 2 or values.dtype.kind not in "fiu" or values.size == 0:
        raise ValueError(f"it must hold rows of real numbers, not {values.dtype} of shape {values.shape}")
    return Table(np.array(values, dtype=float))


def parse_table(text: str) -> Table:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: None})
    lines = text.split("\n")
    layout = _infer_layout(lines)
    first = next(i for i, line in enumerate(lines) if layout.fits(line))
    last = next(i for i in range(len(lines) - 1, -1, -1) if layout.fits(lines[i]))
    notes = []
    for i in (*range(first), *range(last + 1, len(lines))):
        if _is_preamble(layout, lines[i]) and i < first:
            notes.append(f"{_quote(lines, i)} was taken for a header, not a point")
        elif layout.resembles(lines[i]):
            first, last = min(first, i), max(last, i)
    if last > first and any(_SUMMARY.fullmatch(field) for field in _split(lines[last], layout.delimiter)):
        notes.append(f"{_quote(lines, last)} was taken for a summary, not a point")
        last -= 1
    values, rows = _read_quickly(layout, lines, first, last) or _read_carefully(layout, lines, first, last)
    names = _header(layout, lines[:first])
    if names and len(names) > 2 and _ROW_NUMBER.fullmatch(names[0]) and (values[:, 0] == np.rint(values[:, 0])).all():
        values, names = values[:, 1:], names[1:]
    return Table(values, names, lines, rows, tuple(notes))


@dataclass(frozen=True)
class _Layout:
    """What a row looks like: its delimiter, the columns that hold numbers, and how many fields it has."""

    delimiter: str | None
    numeric: tuple[int, ...]
    width: int

    def fits(self, line: str) -> bool:
        return _numeric(_split(line, self.delimiter)) == self.numeric

    def resembles(self, line: str) -> bool:
        """Whether a line is a row, though perhaps a damaged one, rather than a title or a remark."""
        fields = _split(line, self.delimiter)
        numeric = _numeric(fields)
        shared, whole = set(numeric) & set(self.numeric), len(fields) == self.width
        if len(shared) > 1 and (whole or self.numeric[0] in shared):
            return True
        if whole and all(re.search(r"\d[.,]\d", fields[i]) for i in self.numeric):
            return True
        meant_as_numbers = [fields[i] for i in self.numeric] if whole else fields
        if any(_WORD.search(field) and not _MISSING.fullmatch(field) for field in meant_as_numbers):
            return False
        # Digits alone, such as a row with another delimiter, are no remark either. A date is.
        digits = re.fullmatch(r"[-+\d\s.,;|eE]*\d[.,]\d[-+\d\s.,;|eE]*", "".join(fields))
        return bool(numeric or (digits and not re.fullmatch(r"\d+\.\d+\.\d+", "".join(fields))))


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        try:
            fields = next(csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True))
            return [] if _COMMENT.match(line) else [field.strip() for field in fields]
        except csv.Error:
            return [line]
    return [field.strip() for field in _COMMENT.sub("", line).split(delimiter)]


def _number(field: str) -> tuple[float, str] | None:
    """The value of a field and its decimal mark ("" if it shows none), or None if it is not a number."""
    field = field.removeprefix("'")  # A spreadsheet's mark of a number kept as text.
    mark = "," if "," in field else "." if "." in field else ""
    if (grouped := _GROUPED.fullmatch(field)) and (grouped[2] or grouped[1] in "'’"):
        field, mark = field.replace(grouped[1], ""), grouped[2] or ""
    try:
        return float(field.replace(",", ".").replace("_", "?").replace("D", "e").replace("d", "e")), mark
    except ValueError:
        return None


def _numeric(fields: list[str]) -> tuple[int, ...]:
    return tuple(i for i, field in enumerate(fields) if _number(field))


def _infer_layout(lines: list[str]) -> _Layout:
    filled = [line for line in lines[:: max(1, len(lines) // _SAMPLE) | 1] + lines[:20] if line.strip()]
    if not filled:
        raise ValueError("the file is empty")
    best, best_score = None, 0.0
    for delimiter in _DELIMITERS:
        rows = [(_numeric(fields), fields) for fields in (_split(line, delimiter) for line in filled)]
        counts = Counter(numeric for numeric, _ in rows if len(numeric) > 1)
        if not counts:
            continue
        numeric, count = counts.most_common(1)[0]
        matching = [fields for found, fields in rows if found == numeric]
        # Cut at its commas, "1,5 2,5 3,5" has numbers too, but leaves "5 2" and "5 3" over.
        leftover = sum(
            bool(re.fullmatch(r"[-+\d.,eE]+[\s;|]+[-+\d\s.,;|eE]+", f)) and not _number(f) for f in matching[0]
        )
        score = count * (0.01 if leftover else 1) + 1e-3 * len(numeric)
        if score > best_score:
            best, best_score = _Layout(delimiter, numeric, max(map(len, matching))), score
    if best is None:
        raise ValueError(f"it has no rows of two or more numbers; it begins with {filled[0].strip()[:60]!r}")
    return best


def _is_preamble(layout: _Layout, line: str) -> bool:
    """A count of the points, or the four or five numbers with which MSES bounds an airfoil's grid."""
    fields = [field for field in _split(line, layout.delimiter) if field]
    if len(fields) == 1:
        return fields[0].isdecimal()
    return layout.width == 2 and len(fields) in (4, 5) and len(_numeric(fields)) == len(fields)


def _read_quickly(layout: _Layout, lines: list[str], first: int, last: int) -> tuple[Array, Sequence[int]] | None:
    """NumPy's parser, for a block that holds nothing but full rows of numbers and empty lines."""
    block = lines[first : last + 1]
    if layout.delimiter != "," and any("," in line for line in block[:_SAMPLE]):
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


def _read_carefully(layout: _Layout, lines: list[str], first: int, last: int) -> tuple[Array, Sequence[int]]:
    values, rows, marks = [], [], dict[str, int]()
    for i in range(first, last + 1):
        fields = _split(lines[i], layout.delimiter)
        if not any(fields):
            continue
        found = [_number(fields[column]) if column < len(fields) else None for column in layout.numeric]
        if None in found and not layout.resembles(lines[i]):
            raise ValueError(
                f"{_quote(lines, i)} is text among the numbers: if it is a second title, split the file there"
            )
        if (layout.delimiter is None and len(fields) <= layout.numeric[-1]) or _numeric(fields[layout.width :]):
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


def _header(layout: _Layout, above: list[str]) -> list[str] | None:
    """The names of the numeric columns, from the nearest line above them that has as many fields."""
    found = []
    for line in [line for line in above if line.strip()][:-4:-1]:
        line = re.sub(r"(?i)^\s*(#(?![,;\t])|%|!|//|variables\s*=)", "", line)
        line = re.sub(r"\s*(\[[^\]]*\]|\([^)]*\))", "", line)  # Units.
        for delimiter in dict.fromkeys([layout.delimiter, ",", None]):
            fields = _split(line, delimiter)
            if layout.numeric[-1] < len(fields) <= layout.width + (delimiter is not None) and any(fields):
                found.append([fields[column] for column in layout.numeric])
    # A row of units may stand between the names and the numbers.
    return next((names for names in found if len(set(names)) == len(names)), None)


def _quote(lines: Sequence[str], index: int) -> str:
    return f"line {index + 1} ({' '.join(lines[index].split())[:60]!r})"
