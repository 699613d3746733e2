"""The picture of a morph: before, after, and how well it fits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, lengths, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective, on_root
from dolfinx_grr.plotting.figure import check_picture, colour_bar, panels_for, save
from dolfinx_grr.plotting.view import View, gather_polygons
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.validity.cells import Cells

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# Target points that are drawn, and that are measured.
_MARKERS, _MEASURED = 3_000, 100_000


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
    views = View.of(comm, x, np.r_[boundary.points, marks]), View.of(comm, y, moved)
    before = gather_polygons(comm, views[0], x, polygons, np.zeros(len(polygons)))
    after = gather_polygons(comm, views[1], y, polygons, np.where(survey.inverted, -1, survey.quality)[owners])
    least = comm.allreduce(survey.quality.min(initial=1), op=MPI.MIN)
    inverted = comm.allreduce(int(survey.inverted.sum()))

    def draw() -> None:
        from matplotlib import colormaps

        figure, (first, second, third) = panels_for(3, max(view.size[1] / view.size[0] for view in views))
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
            corners, values = gather_polygons(MPI.COMM_SELF, views[1], moved, boundary.facets, -distance)
            _fill(third, views[1], corners, -values, colormaps["plasma"], distance.max() or 1.0)
        save(figure, path)

    on_root(comm, draw)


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
    topology.create_connectivity(2, 3)
    topology.create_connectivity(3, 2)
    chosen = exterior_facet_indices(topology) if facets is None else np.asarray(facets)
    cell, side = np.nonzero(np.isin(topology.connectivity(3, 2).array.reshape(-1, len(tiles))[: len(nodes)], chosen))
    return nodes[cell[:, None, None], tiles[side]].reshape(-1, tiles.shape[2]), np.repeat(cell, tiles.shape[1])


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


def _fill(panel: Any, view: View, corners: Array, values: Array | None, colours: Any = None, top: float = 1) -> None:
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
    sizes = np.ptp(corners[:, :, :2], axis=1).max(axis=1) / view.size.max()
    edges = faces * np.interp(sizes, [0.003, 0.02], [1, 0.45])[:, None]
    outlines: Any = corners[:, :, :2]  # An array takes a faster path than the list that the stubs ask for.
    panel.add_collection(
        PolyCollection(outlines, facecolors=faces, edgecolors=edges, linewidths=0.3, rasterized=True),
        autolim=False,
    )
    high = view.low + view.size
    panel.set(xlim=(view.low[0], high[0]), ylim=(view.low[1], high[1]))
    if values is not None:
        colour_bar(panel, ScalarMappable(Normalize(0, top), colours))


def _stroke(panel: Any, segments: Array, values: Array) -> None:
    from matplotlib.collections import LineCollection

    order = np.argsort(values)
    lines = LineCollection(list(segments[order]), array=values[order], cmap="plasma", linewidths=3, capstyle="round")
    lines.set_clim(0, values.max() or 1)
    panel.add_collection(lines, autolim=False)
    colour_bar(panel, lines)
