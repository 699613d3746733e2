"""Tables of landmarks: a point of the mesh and its partner in each row."""

import re
from pathlib import Path

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.io.headers import columns_by_point
from dolfinx_grr.io.parsing import reading
from dolfinx_grr.io.table import load_table

# Words in a header that say which of the two points a column belongs to.
_BEFORE = re.compile(r"\b(old|source|src|from|ref|reference|before|orig|original|initial|start|mesh|template)\b")
_AFTER = re.compile(r"\b(new|target|tgt|dst|dest|to|after|moved|deformed|final|end)\b")
_DISPLACEMENT = re.compile(r"d|u|delta|disp|displacement")


def read_landmarks(path: PathLike) -> Array:
    """Read pairs of points as rows x y [z] x' y' [z'], shape (n, 2 d).

    A header such as `x_old, x_new, y_old, y_new` or `x, y, dx, dy` says which column is which. Without one that
    names the axes, the columns are taken in their order.
    """
    with reading(Path(path)):
        table = load_table(Path(path))
        points = columns_by_point(table.names or [])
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


def _rank(label: str) -> int:
    """Sorts the mesh's point before its partner. Labels that do not tell keep the order of the header."""
    return bool(_AFTER.search(label) or _DISPLACEMENT.fullmatch(label) or "'" in label) - bool(_BEFORE.search(label))
