"""Tables of landmarks: a point of the mesh and its partner in each row."""

import re
from pathlib import Path

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.table import load_table

# Words in a header that say which of the two points a column belongs to.
_BEFORE = re.compile(r"\b(old|source|src|from|ref|reference|before|orig|original|initial|start|mesh|template)\b")
_AFTER = re.compile(r"\b(new|target|tgt|dst|dest|to|after|moved|deformed|final|end)\b")
_DISPLACEMENT = re.compile(r"d|u|delta|disp|displacement")
# An axis as a word of its own ("x old"), or else as the first or last letter of a word ("xnew", "dx").
_AXES = (re.compile(r"\b[xyz]\b"), re.compile(r"^[xyz]|[xyz]$"))


def read_landmarks(path: PathLike) -> Array:
    """Read pairs of points as rows x y [z] x' y' [z'], shape (n, 2 d).

    A header such as `x_old, x_new, y_old, y_new` or `x, y, dx, dy` says which column is which. Without one that
    names the axes, the columns are taken in their order.
    """
    with reading(Path(path)):
        table = load_table(Path(path))
        points = _columns_by_point(table.names or [])
        if not points:
            return table.columns(range(table.values.shape[1]))
        if len(points) != 2 or len({frozenset(axes) for _, axes in points}) > 1:
            raise ValueError(
                f"its header ({', '.join(table.names or [])}) does not name the same axes of two points: "
                "head the columns like x_old, y_old, x_new, y_new"
            )
        points.sort(key=lambda point: _rank(point[0]))
        pairs = table.columns([axes[axis] for _, axes in points for axis in sorted(axes)])
        if _DISPLACEMENT.fullmatch(points[1][0]):
            dim = pairs.shape[1] // 2
            pairs[:, dim:] += pairs[:, :dim]
        return pairs


def _columns_by_point(names: list[str]) -> list[tuple[str, dict[str, int]]]:
    """For each point that the header names: what is left of its names without the axis, and each axis's column."""
    points: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z])(?=\d)|[_.:-]", " ", name).lower()
        if match := _AXES[0].search(words) or _AXES[1].search(words):
            label = " ".join((words[: match.start()] + words[match.end() :]).split())
            if not label and match[0] in points.get(label, {}):  # x, y, X, Y
                label = "'"
            points.setdefault(label, {})[match[0]] = column
    return [(label, axes) for label, axes in points.items() if {"x", "y"} <= set(axes)]


def _rank(label: str) -> int:
    """Sorts the mesh's point before its partner. Labels that do not tell keep the order of the header."""
    return bool(_AFTER.search(label) or _DISPLACEMENT.fullmatch(label) or "'" in label) - bool(_BEFORE.search(label))
