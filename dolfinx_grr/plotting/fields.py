"""Pictures of scalar functions, sampled pixel by pixel, so that no rank gathers the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_grr.arrays import Array, ranges
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective, gather_all, on_root
from dolfinx_grr.plotting.figure import check_picture, colour_bar, panels_for, save
from dolfinx_grr.plotting.view import bounds
from dolfinx_grr.validity.cells import Cells

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from dolfinx.mesh import Mesh

# Samples of a field along the longer side of its panel: about one for each pixel.
_PIXELS = 420


def plot_fields(path: PathLike, fields: Mapping[str, "Function"]) -> None:
    """Draw scalar functions, each under its title, on their meshes as they lie now. Collective.

    A 3D mesh is cut through its middle, across its shortest side.
    """
    if not fields:
        raise InputError("there is nothing to draw: no field was given")
    comm = next(iter(fields.values())).function_space.mesh.comm
    on_root(comm, lambda: check_picture(path))
    grids, images = {}, []
    for title, field in fields.items():
        mesh = field.function_space.mesh
        if field.ufl_shape != ():
            raise InputError(f"the field {title!r} has shape {field.ufl_shape}: draw one component, or its length")
        if id(mesh) not in grids:
            grids[id(mesh)] = _Pixels.of(mesh)
        images.append((title, grids[id(mesh)], grids[id(mesh)].sample(field)))

    def draw() -> None:
        figure, panels = panels_for(len(images), max(image.shape[0] / image.shape[1] for *_, image in images))
        for panel, (title, grid, image) in zip(panels, images, strict=False):
            shown = panel.imshow(image, origin="lower", extent=grid.limits, cmap="viridis")
            colour_bar(panel, shown)
            panel.set(title=title, xlabel=grid.label)
        save(figure, path)

    on_root(comm, draw)


@dataclass(frozen=True)
class _Pixels:
    """The centres of a picture's pixels that lie in this rank's cells."""

    shape: tuple[int, int]
    limits: tuple[float, ...]
    label: str
    indices: Array
    points: Array
    cells: Array

    @classmethod
    def of(cls, mesh: "Mesh", count: int = _PIXELS) -> "_Pixels":
        low, high = bounds(mesh.comm, mesh.geometry.x)
        size = high - low
        # A body that is about as thick in z as in any direction is seen from above.
        normal = 2 if size[2] <= 1.05 * size.min() else int(size.argmin())
        plane = [axis for axis in range(3) if axis != normal]
        counts = np.ceil(count * size[plane] / size.max()).astype(int)
        level, step, cells = (low + high)[normal] / 2, size[plane] / counts, Cells.of(mesh)
        outlines, owners = _outlines(cells, mesh.geometry.x, normal, level)
        pixels, owners = _scan((outlines[:, :, plane] - low[plane]) / step - 0.5, owners)
        points = np.full((len(pixels), 3), level)
        points[:, plane] = low[plane] + step * (pixels + 0.5)
        rounded = np.round(level / size.max(), 3) * size.max() + 0  # Adding zero turns -0 into 0.
        label = f"cut at {'xyz'[normal]} = {rounded:.3g}" if mesh.geometry.dim == 3 else ""
        limits = tuple(np.c_[low[plane], high[plane]].ravel())
        return cls((counts[1], counts[0]), limits, label, pixels @ [1, counts[0]], points, owners.astype(np.int32))

    def sample(self, field: "Function") -> Array:
        """The field's image, with NaN outside the mesh. Collective."""
        comm, image = field.function_space.mesh.comm, np.full(self.shape, np.nan)
        with collective(comm):
            values = np.real(field.eval(self.points, self.cells)).ravel() if len(self.cells) else np.empty(0)
        image.flat[gather_all(comm, self.indices)] = gather_all(comm, values)
        return image


def _outlines(cells: Cells, x: Array, normal: int, level: float) -> tuple[Array, Array]:
    """The segments (m, 2, 3) round the cells, or round their cuts with a plane in 3D, and the cell of each."""
    tiles = cells.element.facet_tiles()
    tiles = tiles.reshape(-1, tiles.shape[2])
    if cells.element.dim == 2:
        return x[cells.nodes[:, tiles]].reshape(-1, 2, 3), np.repeat(np.arange(len(cells)), len(tiles))
    above = (x[:, normal] > level)[cells.nodes]
    crossed = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    start = x[cells.nodes[crossed][:, tiles]]
    end = np.roll(start, 1, axis=2)
    cut = (start[..., normal] > level) != (end[..., normal] > level)
    return _meet(start[cut], end[cut], normal, level).reshape(-1, 2, 3), crossed[np.nonzero(cut)[0][::2]]


def _meet(start: Array, end: Array, axis: int, level: Array | float) -> Array:
    """Where segments reach `level`. It is the same to the last bit from either end, so outlines stay closed."""
    start, end = np.where(start[:, [axis]] < end[:, [axis]], [start, end], [end, start])
    return start + ((level - start[:, axis]) / (end - start)[:, axis])[:, None] * (end - start)


def _scan(segments: Array, owners: Array) -> tuple[Array, Array]:
    """The whole-numbered points (n, 2) inside closed outlines, and the owner of each.

    A row of pixels enters and leaves each outline in turn. DOLFINx's collision tests would take seconds.
    """
    which, rows = _integers_between(*np.sort(segments[:, :, 1], axis=1).T)
    columns, owners = _meet(segments[which, 0], segments[which, 1], 1, rows)[:, 0], owners[which]
    enter, leave = np.lexsort((columns, rows, owners)).reshape(-1, 2).T
    span, columns = _integers_between(columns[enter], columns[leave])
    return np.c_[columns, rows[enter][span]], owners[enter][span]


def _integers_between(low: Array, high: Array) -> tuple[Array, Array]:
    """Every integer in each interval [low, high), after the index of its interval."""
    first = np.ceil(low).astype(int)
    counts = np.ceil(high).astype(int) - first
    return np.repeat(np.arange(len(first)), counts), ranges(first, counts)
