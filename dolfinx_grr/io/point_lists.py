"""Tables as targets: which files are tables, which of their columns are coordinates, and which are airfoils."""

import re
from pathlib import Path

import numpy as np

from dolfinx_grr.io.airfoil import read_airfoil
from dolfinx_grr.io.boundaries import cloud
from dolfinx_grr.io.headers import columns_by_point, coordinate_columns
from dolfinx_grr.io.table import NumberTable, load_table
from dolfinx_grr.shape import Shape

# Under these suffixes, the order of the rows alone makes an airfoil.
_AIRFOILS = (".dat", ".air", ".af", ".cor", ".foil")
_TABLES = (".txt", ".csv", ".tsv", ".tab", ".xyz", ".xy", ".xyzn", ".xyzrgb", ".pts", ".asc", ".npy", *_AIRFOILS)
# Formats whose text is mostly rows of numbers, and would pass for a table.
_OTHER_FORMATS = re.compile(
    r"\.(off|geo|dxf|svg|json|xml|node|ele|face|poly|smesh|p3d|plot3d|x|xyzq|grd|ugrid|surf|tri|gts|byu|unv|neu|vol|ptx)"
)
# Under an unknown suffix, a table may have this many lines of titles and headers.
_TITLE_LINES = 3


def read_points(path: Path, as_listed: bool, known: list[str]) -> Shape:
    """Read a table, or refuse its format, naming the `known` suffixes. Call it inside `reading(path)`."""
    suffix = path.suffix.lower()
    unknown = f"the format {suffix} is not supported: use a table (.txt, .csv, .dat, .npy) or {', '.join(known)}"
    if _OTHER_FORMATS.fullmatch(suffix):
        raise ValueError(unknown)
    is_table = suffix in _TABLES or not suffix
    try:
        table = load_table(path)
    except ValueError as error:
        raise error if is_table else ValueError(f"{unknown} (as a table, {error})") from None
    columns, notes = _coordinates(table)
    shape = cloud(table.columns(columns), (*table.notes, *notes), table.breaks())
    if not as_listed and shape.dim == 2 and (airfoil := read_airfoil(table, shape.points, suffix in _AIRFOILS)):
        return airfoil
    if not is_table and (len(table.text_above()) > _TITLE_LINES or table.text_below() or table.has_text_columns):
        raise ValueError(f"{unknown} (it is not a plain table of numbers)")
    return shape


def _coordinates(table: NumberTable) -> tuple[list[int], list[str]]:
    """The columns that hold the coordinates, and a note if that was a guess."""
    count, width = table.values.shape
    if any(re.search(r"(?i)\b(f|datapacking)\s*=\s*(fe)?block", line) for line in table.text_above()):
        raise ValueError("it is a Tecplot file with its numbers in blocks: save it with DATAPACKING=POINT")
    if columns := coordinate_columns(table.names or []):
        return columns, []
    if width < 2 or (width > 3 and count <= 3 and width > 3 * count + 3):
        raise ValueError(f"it has {count} rows of {width} numbers: give one point in each row")
    first = int(_is_numbered(table))
    columns = list(range(first, min(width, first + 3)))
    if table.names and columns_by_point([table.names[column] for column in columns]):
        raise ValueError(f"its header ({', '.join(table.names)}) names vectors, but no coordinates such as x and y")
    if len(columns) == width:
        return columns, []
    return columns, [f"columns {first + 1} to {columns[-1] + 1} of {width} were taken for the coordinates"]


def _is_numbered(table: NumberTable) -> bool:
    """Whether the first column holds the numbers of rows or of nodes."""
    (count, width), labels, rest = table.values.shape, table.values[:, 0], table.values[:, 1:4]
    if not table.lines or width < 3 or count <= 3 or (labels != np.rint(labels)).any() or labels.min() < 0:
        return False
    steps = np.diff(labels)
    if labels[0] in (0, 1) and (steps == 1).all():
        return True
    if len(np.unique(labels)) < count or (rest == np.rint(rest)).all():
        return False
    # Three columns may also be x, y and z at whole stations of x. Those would be written with a decimal point.
    return width > 3 or all(re.match(r"\s*\d+[\s,;|]", table.lines[row]) for row in table.rows) and labels.min() > 0
