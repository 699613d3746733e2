"""Figures that need no display, and leave matplotlib's backend alone."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike, check_writable, replacing

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# A body this much longer than it is wide is laid level, and its panels go one above the other.
ELONGATED = 1.8


def check_picture(path: PathLike) -> None:
    """Raise an InputError unless a picture can be written to `path`: find that out before the work."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a picture must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path)


def panels_for(count: int, aspect: float) -> tuple[Any, list[Any]]:
    """A figure of `count` panels, each `aspect` times as high as wide."""
    from matplotlib.figure import Figure

    if aspect < 1 / ELONGATED:
        columns, width = 1, 8.0
    else:
        columns, width = 2 if count == 4 else min(count, 3), 4.2 / max(1, min(aspect, 1.2))
    rows, height = -(-count // columns), np.clip(width * aspect, 1.2, 7)
    # Gaps in inches, for the labels and a colour bar. A layout engine would take as long as the drawing.
    across, down = 1.3, 0.8
    figure = Figure(figsize=(columns * (width + across) - across, rows * (height + down) - down))
    grid = figure.add_gridspec(
        rows, columns, left=0, right=1, bottom=0, top=1, wspace=across / width, hspace=down / height
    )
    return figure, [figure.add_subplot(grid[i], aspect="equal") for i in range(count)]


def colour_bar(panel: Any, colours: Any) -> None:
    bar = panel.figure.colorbar(colours, cax=panel.inset_axes((1.02, 0, 0.03, 1)))
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def save(figure: Any, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, bbox_inches="tight")
