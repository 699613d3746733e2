"""Painting polygons and segments on a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_grr.arrays import Array, unit
from dolfinx_grr.plotting.figure import colour_bar
from dolfinx_grr.plotting.view import View

# Tags in the legend: as many as there are colours.
_LISTED = 9


def fill_by_tag(panels: list[Any], views: Sequence[View], drawn: list[tuple[Array, Array]], names: list[str]) -> None:
    """Draw the reference and the result, each as its corners and the numbers of their tags, counted from 1."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    # Without the red, which marks the target.
    palette = np.delete(colormaps["tab10"](range(10))[:, :3], 3, axis=0)
    colours = np.vstack([[0.9] * 3, 0.25 + 0.75 * palette[np.arange(len(names)) % len(palette)]])
    for panel, view, (corners, numbers) in zip(panels, views, drawn, strict=True):
        _paint(panel, view, corners, colours[numbers.astype(int)])
    handles = [Patch(color=colour, label=name) for name, colour in zip(names[:_LISTED], colours[1:], strict=False)]
    panels[1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[1].set_title("Result, by tag")


def fill(panel: Any, view: View, corners: Array, values: Array | None, colours: Any = None, top: float = 1) -> None:
    """Draw polygons in grey, or coloured by their values from 0 to `top`."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    _paint(panel, view, corners, np.full((len(corners), 3), 0.9) if values is None else colours(values / top)[:, :3])
    if values is not None:
        colour_bar(panel, ScalarMappable(Normalize(0, top), colours))


def _paint(panel: Any, view: View, corners: Array, faces: Array) -> None:
    """Draw polygons in the colours `faces`. In 3D they are lit from the eye."""
    from matplotlib.collections import PolyCollection

    if corners.shape[2] == 3:
        normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]))
        far_first = np.argsort(corners[:, :, 2].mean(axis=1))
        corners, faces = corners[far_first], (faces * (0.55 + 0.45 * np.abs(normals[:, 2:])))[far_first]
        panel.set_axis_off()
    # Edges fade as cells shrink, until they only close the seams between the faces.
    sizes = np.ptp(corners[:, :, :2], axis=1).max(axis=1) / view.size.max()
    edges = faces * np.interp(sizes, [0.003, 0.02], [1, 0.45])[:, None]
    outlines: Any = corners[:, :, :2]  # An array takes a faster path than the list that the stubs ask for.
    panel.add_collection(
        PolyCollection(outlines, facecolors=faces, edgecolors=edges, linewidths=0.3, rasterized=True),
        autolim=False,
    )
    high = view.low + view.size
    panel.set(xlim=(view.low[0], high[0]), ylim=(view.low[1], high[1]))


def stroke(panel: Any, segments: Array, values: Array) -> None:
    """Draw segments, coloured by their values."""
    from matplotlib.collections import LineCollection

    order = np.argsort(values)
    lines = LineCollection(list(segments[order]), array=values[order], cmap="plasma", linewidths=3, capstyle="round")
    lines.set_clim(0, values.max() or 1)
    panel.add_collection(lines, autolim=False)
    colour_bar(panel, lines)
