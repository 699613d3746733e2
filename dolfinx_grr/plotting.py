"""Pictures of morphed meshes and of solutions. They need no display, and leave matplotlib's backend alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, extent, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.geometry.cells import Cells
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.io.atomic import PathLike, check_writable, replacing
from dolfinx_grr.parallel import collective, gather_all, on_root, reduce_all
from dolfinx_grr.shape import Shape, as_shape

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from dolfinx.mesh import Mesh

__all__ = ["check_picture", "plot_fields", "plot_morph"]

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# Beyond this many polygons, their corners are snapped to a grid, and those that collapse are left out.
_POLYGONS = 40_000
_GRID = {2: 200, 3: 110}
# Target points that are drawn, and that are measured.
_MARKERS, _MEASURED = 3_000, 100_000
# Samples of a field along the longer side of its panel: about one for each pixel.
_PIXELS = 420
# A body this much longer than it is wide is laid level, and its panels go one above the other.
_ELONGATED = 1.8


def check_picture(path: PathLike) -> None:
    """Raise an InputError unless a picture can be written to `path`: find that out before the work."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a picture must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path)


def plot_morph(
    path: PathLike,
    mesh: "Mesh",
    map: Callable[[Array], Array],
    target: Shape | ArrayLike | None = None,
    moving: ArrayLike | None = None,
) -> None:
    """Draw the reference with the target, the result by cell quality, and the result by distance. Collective.

    Args:
        path: The picture, such as a .png file.
        mesh: The undeformed mesh. It is not changed.
        map: Takes points (n, d) to their images (n, d).
        target: The same on every rank. Without it, the last panel shows how far the boundary has moved.
        moving: Local indices of the facets that the target describes, by default the whole boundary. The picture
            closes in on them if they are a small part of a 2D mesh, and in 3D shows them alone.
    """
    comm, dim, cells = mesh.comm, mesh.geometry.dim, Cells.of(mesh)
    on_root(comm, lambda: check_picture(path))
    boundary, x = gather_boundary(mesh, moving), mesh.geometry.x[:, :dim]
    with collective(comm):
        if len(boundary.facets) == 0:
            raise InputError("there is nothing to draw: no facet is moving")
        shape = None if target is None else as_shape(target, dim)
        y, moved = (as_points(map(points), "the image of the mesh", dim) for points in (x, boundary.points))
    survey = cells.survey(x, y)
    polygons, owners = _polygons(mesh, moving)
    marks = np.empty((0, dim)) if shape is None else _thin(shape.points, _MARKERS)
    views = _View.of(comm, x, np.r_[boundary.points, marks]), _View.of(comm, y, moved)
    before = _gather(comm, views[0], x, polygons, np.zeros(len(polygons)))
    after = _gather(comm, views[1], y, polygons, np.where(survey.inverted, -1, survey.quality)[owners])
    least = comm.allreduce(survey.quality.min(initial=1), op=MPI.MIN)
    inverted = comm.allreduce(int(survey.inverted.sum()))

    def draw() -> None:
        from matplotlib import colormaps

        figure, (first, second, third) = _panels(3, max(view.size[1] / view.size[0] for view in views))
        _fill(first, views[0], before[0], None)
        size = min(9.0, 4000 / max(len(marks), 1))
        first.scatter(*views[0].project(marks).T[:2], s=size, color="crimson", linewidths=0, zorder=3)
        first.set_title("Reference" + " and target" * (shape is not None))
        _fill(second, views[1], *after, colormaps["viridis"].with_extremes(under="red"), 1.0)
        second.set_title(f"Cell quality: least {least:.2g}" + f", {inverted} inverted (red)" * bool(inverted))
        title, distance = _distances(boundary, moved, shape)
        third.set_title(f"{title}: largest {distance.max():.2g}")
        if dim == 2:
            _fill(third, views[1], after[0], None)
            _stroke(third, views[1].project(moved)[boundary.facets], distance)
        else:
            corners, values = _gather(MPI.COMM_SELF, views[1], moved, boundary.facets, -distance)
            _fill(third, views[1], corners, -values, colormaps["plasma"], distance.max() or 1.0)
        _save(figure, path)

    on_root(comm, draw)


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
        figure, panels = _panels(len(images), max(image.shape[0] / image.shape[1] for *_, image in images))
        for panel, (title, grid, image) in zip(panels, images, strict=False):
            shown = panel.imshow(image, origin="lower", extent=grid.limits, cmap="viridis")
            _colour_bar(panel, shown)
            panel.set(title=title, xlabel=grid.label)
        _save(figure, path)

    on_root(comm, draw)


@dataclass(frozen=True)
class _View:
    """A rotation, whose first two columns span the picture, and the window that is shown."""

    axes: Array
    low: Array
    size: Array

    @classmethod
    def of(cls, comm: MPI.Comm, nodes: Array, focus: Array) -> "_View":
        axes, margin = np.eye(2) if focus.shape[1] == 2 else _oblique(focus), 0.04
        shown = focus @ axes[:, :2]
        if focus.shape[1] == 2:
            whole = np.r_[focus, _bounds(comm, nodes)]
            shown, margin = (focus, 0.2) if extent(focus) < 0.3 * extent(whole) else (whole, margin)
        margin *= extent(shown)
        return cls(axes, shown.min(axis=0) - margin, np.ptp(shown, axis=0) + 2 * margin)

    def project(self, points: Array) -> Array:
        return points @ self.axes


def _bounds(comm: MPI.Comm, nodes: Array) -> Array:
    least = reduce_all(
        comm, np.array([nodes.min(axis=0, initial=np.inf), -nodes.max(axis=0, initial=-np.inf)]), MPI.MIN
    )
    return least * [[1], [-1]]


def _oblique(points: Array) -> Array:
    """Right, up and towards the eye: from above a corner, or from beside the long axis of an elongated body."""
    variances, principal = np.linalg.eigh(np.cov(points.T))
    if variances[2] > _ELONGATED**2 * variances[1]:
        principal *= np.sign(principal[np.abs(principal).argmax(axis=0), range(3)])
        right, eye = principal[:, 2], unit(principal[:, 0] + 0.4 * principal[:, 1])
    else:
        right, eye = unit(np.array([2.0, 1, 0])), unit(np.array([1.0, -2, 1.1]))
    return np.column_stack([right, np.cross(eye, right), eye])


def _thin(points: Array, most: int) -> Array:
    return points if len(points) <= most else points[np.random.default_rng(0).choice(len(points), most, replace=False)]


def _polygons(mesh: "Mesh", facets: ArrayLike | None) -> tuple[Array, Array]:
    """The nodes round each local cell in 2D, or round each tile of the facets in 3D, and the cell of each."""
    from dolfinx.mesh import exterior_facet_indices

    element, nodes, topology = Element.of(mesh), Cells.of(mesh).nodes, mesh.topology
    tiles = element.facet_tiles()
    if element.dim == 2:
        rim = np.unique(tiles)
        offsets = element.points[rim] - element.points.mean(axis=0)
        return nodes[:, rim[np.argsort(np.arctan2(*offsets.T))]], np.arange(len(nodes))
    chosen = exterior_facet_indices(topology) if facets is None else np.asarray(facets)
    cell, side = np.nonzero(np.isin(topology.connectivity(3, 2).array.reshape(-1, len(tiles))[: len(nodes)], chosen))
    return nodes[cell[:, None, None], tiles[side]].reshape(-1, tiles.shape[2]), np.repeat(cell, tiles.shape[1])


def _gather(comm: MPI.Comm, view: _View, x: Array, polygons: Array, values: Array) -> tuple[Array, Array]:
    """The projected corners (m, k, d) and the values (m,) of the polygons in view, from all ranks.

    Where polygons are too small to see, the least value of each neighbourhood is the one that is kept.
    """
    x = view.project(x)
    for axis in range(2):
        offsets = (x[:, axis] - view.low[axis])[polygons]
        seen = (offsets > 0).any(axis=1) & (offsets < view.size[axis]).any(axis=1)
        polygons, values = polygons[seen], values[seen]
    if comm.allreduce(len(polygons)) > _POLYGONS:
        step = np.sqrt(view.size.prod()) / _GRID[x.shape[1]]
        sites = np.rint(x / step)
        # Sites are told apart by a sum with incommensurate weights, which sorts faster than rows do.
        site = np.unique((sites - sites[:1]) @ [1, 1e3 * np.pi, 1e7 * np.e][: x.shape[1]], return_inverse=True)[1]
        corners, least = site[polygons], np.full(len(x), np.inf)
        np.minimum.at(least, corners[:, 0], values)
        kept = np.flatnonzero((np.diff(np.sort(corners, axis=1), axis=1) > 0).sum(axis=1) >= 2)
        x, polygons, values = sites * step, polygons[kept], least[corners[kept]].min(axis=1)
    return gather_all(comm, x[polygons]), gather_all(comm, values)


def _distances(boundary: Boundary, moved: Array, target: Shape | None) -> tuple[str, Array]:
    """What the last panel shows, and its value on each facet of the boundary."""
    if target is None:
        return "Displacement", lengths(moved - boundary.points)[boundary.facets].max(axis=1)
    if target.facets is not None:
        distance = Locator(target.points, target.facets).closest(moved).distance
        return "Distance to the target", distance[boundary.facets].max(axis=1)
    # From the boundary to a bare cloud, one would only measure the gaps between its points.
    points = _thin(target.points, _MEASURED)
    closest = Locator(moved, boundary.facets).closest(points)
    values = closest.distance[Locator(points).closest(moved[boundary.facets].mean(axis=1)).facet]
    np.maximum.at(values, closest.facet, closest.distance)
    return "Distance of the target's points", values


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
    def of(cls, mesh: "Mesh") -> "_Pixels":
        from dolfinx import geometry

        low, high = _bounds(mesh.comm, mesh.geometry.x)
        size = high - low
        normal = 2 if size[2] <= 1.05 * size.min() else int(size.argmin())
        plane = [axis for axis in range(3) if axis != normal]
        counts = np.ceil(_PIXELS * size[plane] / size.max()).astype(int)
        points = np.tile((low + high) / 2, (counts.prod(), 1))
        fractions = np.meshgrid(*[(np.arange(count) + 0.5) / count for count in counts])
        points[:, plane] = low[plane] + size[plane] * np.stack(fractions, axis=-1).reshape(-1, 2)
        heights = mesh.geometry.x[:, normal][Cells.of(mesh).nodes] - points[0, normal]
        crossed = np.flatnonzero((heights <= 0).any(axis=1) & (heights >= 0).any(axis=1)).astype(np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=crossed)
        indices, cells = np.empty(0, int), np.empty(0, np.int32)
        if len(crossed):
            found = geometry.compute_colliding_cells(mesh, geometry.compute_collisions_points(tree, points), points)
            indices = np.flatnonzero(np.diff(found.offsets))
            cells = found.array[found.offsets[indices]]
        label = f"cut at {'xyz'[normal]} = {points[0, normal]:.3g}" * (mesh.geometry.dim == 3)
        limits = tuple(np.c_[low[plane], high[plane]].ravel())
        return cls((counts[1], counts[0]), limits, label, indices, points[indices], cells)

    def sample(self, field: "Function") -> Array:
        """The field's image, with NaN outside the mesh. Collective."""
        comm, image = field.function_space.mesh.comm, np.full(self.shape, np.nan)
        with collective(comm):
            values = np.real(field.eval(self.points, self.cells)).ravel() if len(self.cells) else np.empty(0)
        image.flat[gather_all(comm, self.indices)] = gather_all(comm, values)
        return image


def _panels(count: int, aspect: float) -> tuple[Any, list[Any]]:
    """A figure of `count` panels, each `aspect` times as high as wide."""
    from matplotlib.figure import Figure

    if aspect < 1 / _ELONGATED:
        columns, width = 1, 8.0
    else:
        columns, width = min(count, 3), 4.2 / max(1, min(aspect, 1.2))
    rows, height = -(-count // columns), np.clip(width * aspect, 1.2, 7)
    figure = Figure(figsize=(columns * (width + 1.2), rows * (height + 0.7)), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1, aspect="equal") for i in range(count)]


def _fill(panel: Any, view: _View, corners: Array, values: Array | None, colours: Any = None, top: float = 1) -> None:
    """Draw polygons in grey, or coloured by their values from 0 to `top`. In 3D they are lit from the eye."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize

    faces = np.full((len(corners), 3), 0.9) if values is None else colours(values / top)[:, :3]
    if corners.shape[2] == 3:
        normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]))
        far_first = np.argsort(corners[:, :, 2].mean(axis=1))
        corners, faces = corners[far_first], (faces * (0.55 + 0.45 * np.abs(normals[:, 2:])))[far_first]
        panel.set_axis_off()
    # Edges fade as cells shrink, until they only close the seams between the faces.
    edges = (
        faces
        * (1 - 0.55 * np.clip(np.ptp(corners[:, :, :2], axis=1).max(axis=1) / view.size.max() * 90, 0, 1))[:, None]
    )
    panel.add_collection(
        PolyCollection(corners[:, :, :2], facecolors=faces, edgecolors=edges, linewidths=0.3, rasterized=True),
        autolim=False,
    )
    high = view.low + view.size
    panel.set(xlim=(view.low[0], high[0]), ylim=(view.low[1], high[1]))
    if values is not None:
        _colour_bar(panel, ScalarMappable(Normalize(0, top), colours))


def _stroke(panel: Any, segments: Array, values: Array) -> None:
    from matplotlib.collections import LineCollection

    order = np.argsort(values)
    lines = LineCollection(segments[order], array=values[order], cmap="plasma", linewidths=3, capstyle="round")
    lines.set_clim(0, values.max() or 1)
    panel.add_collection(lines, autolim=False)
    _colour_bar(panel, lines)


def _colour_bar(panel: Any, colours: Any) -> None:
    bar = panel.figure.colorbar(colours, cax=panel.inset_axes((1.02, 0, 0.03, 1)))
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def _save(figure: Any, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, bbox_inches="tight")
