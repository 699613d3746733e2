"""What the rows of a text table look like, and how they differ from its titles and remarks."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

# None stands for blanks. Where several fit equally well, the first wins.
_DELIMITERS = (";", "\t", "|", ",", None)
# Lines from which the delimiter and the columns are inferred, spread over the file.
SAMPLE = 200
_COMMENT = re.compile(r"(?:^|\s)(?:#(?![A-Z/0]+[!?]|N/A)|%|!|//).*")  # A spreadsheet's #N/A is not a comment.
_WORD = re.compile(r"[^\W\d_]{2}|^[^\W\d_]|[^\W\d_eEdD]$")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity|n/?a|null|none|#.*)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([ ',.’])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")


@dataclass(frozen=True)
class RowLayout:
    """What a row looks like: its delimiter, the columns that hold numbers, and how many fields it has."""

    delimiter: str | None
    numeric: tuple[int, ...]
    width: int

    def fits(self, line: str) -> bool:
        return numeric_columns(split(line, self.delimiter)) == self.numeric

    def resembles(self, line: str) -> bool:
        """Whether a line is a row, though perhaps a damaged one, rather than a title or a remark."""
        fields = split(line, self.delimiter)
        numeric = numeric_columns(fields)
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


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        try:
            fields = next(csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True))
            return [] if _COMMENT.match(line) else [field.strip() for field in fields]
        except csv.Error:
            return [line]
    line = _COMMENT.sub("", line)
    if delimiter is None:  # A separator stuck to the last number must not hide a coordinate.
        line = re.sub(r"(?<=\d)[,;](?![-+.\d])", " ", line)
    return [field.strip() for field in line.split(delimiter)]


def parse_number(field: str) -> tuple[float, str] | None:
    """The value of a field and its decimal mark ("" if it shows none), or None if it is not a number."""
    field = field.removeprefix("'")  # A spreadsheet's mark of a number kept as text.
    mark = "," if "," in field else "." if "." in field else ""
    if (grouped := _GROUPED.fullmatch(field)) and (grouped[2] or grouped[1] in "'’"):
        field, mark = field.replace(grouped[1], ""), grouped[2] or ""
    try:
        return float(field.replace(",", ".").replace("_", "?").replace("D", "e").replace("d", "e")), mark
    except ValueError:
        return None


def numeric_columns(fields: list[str]) -> tuple[int, ...]:
    return tuple(i for i, field in enumerate(fields) if parse_number(field))


def infer_layout(lines: list[str]) -> RowLayout:
    filled = [line for line in lines[:: max(1, len(lines) // SAMPLE) | 1] + lines[:20] if line.strip()]
    if not filled:
        raise ValueError("the file is empty")
    best, best_score = None, 0.0
    for delimiter in _DELIMITERS:
        rows = [(numeric_columns(fields), fields) for fields in (split(line, delimiter) for line in filled)]
        counts = Counter(numeric for numeric, _ in rows if len(numeric) > 1)
        if not counts:
            continue
        numeric, count = counts.most_common(1)[0]
        matching = [fields for found, fields in rows if found == numeric]
        # Cut at its commas, "1,5 2,5 3,5" has numbers too, but leaves "5 2" and "5 3" over.
        leftover = sum(
            bool(re.fullmatch(r"[-+\d.,eE]+[\s;|]+[-+\d\s.,;|eE]+", f)) and not parse_number(f) for f in matching[0]
        )
        score = count * (0.01 if leftover else 1) + 1e-3 * len(numeric)
        if score > best_score:
            best, best_score = RowLayout(delimiter, numeric, max(map(len, matching))), score
    if best is None:
        raise ValueError(f"it has no rows of two or more numbers; it begins with {filled[0].strip()[:60]!r}")
    return best


def is_preamble(layout: RowLayout, line: str) -> bool:
    """A count of the points, or the four or five numbers with which MSES bounds an airfoil's grid."""
    fields = [field for field in split(line, layout.delimiter) if field]
    if len(fields) == 1:
        return fields[0].isdecimal()
    return layout.width == 2 and len(fields) in (4, 5) and len(numeric_columns(fields)) == len(fields)


def header(layout: RowLayout, above: list[str]) -> list[str] | None:
    """The names of the numeric columns, from the nearest line above them that has as many fields."""
    found = []
    for line in [line for line in above if line.strip()][:-4:-1]:
        line = re.sub(r"(?i)^\s*(#(?![,;\t])|%|!|//|variables\s*=)", "", line)
        line = re.sub(r"\s*(\[[^\]]*\]|\([^)]*\))", "", line)  # Units.
        for delimiter in dict.fromkeys([layout.delimiter, ",", None]):
            fields = split(line, delimiter)
            if layout.numeric[-1] < len(fields) <= layout.width + (delimiter is not None) and any(fields):
                found.append([fields[column] for column in layout.numeric])
    # A row of units may stand between the names and the numbers.
    return next((names for names in found if len(set(names)) == len(names)), None)
