"""The picture of a morph: before, after, and how well it fits."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.geometry.element import Element
from dolfinx_grr.geometry.patches import rim
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.matching.surface import surface_of
from dolfinx_grr.parallel import collective, on_root
from dolfinx_grr.plotting.figure import check_picture, panels_for, save
from dolfinx_grr.plotting.painting import fill, fill_by_tag, stroke
from dolfinx_grr.plotting.view import View, gather_polygons
from dolfinx_grr.registration.targets import Tags, tag_groups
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
    tags: Tags | None = None,
) -> None:
    """Draw the reference with the target, the result by cell quality, and the result by distance. Collective.

    Args:
        path: The picture, such as a .png file.
        mesh: The undeformed mesh. It is not changed.
        map: Takes points (n, d) to their images (n, d).
        target: The same on every rank. Without it, the last panel shows how far the boundary has moved.
        moving: Local indices of the facets that the target describes, by default the whole boundary. The picture
            closes in on them if they are a small part of a 2D mesh, and in 3D shows them alone.
        tags: Names with local facets, or the `MeshFile` that has them. In 3D they colour the reference, and the
            result in one more panel, so that a tag on the wrong face stands out.
    """
    comm, dim, cells = mesh.comm, mesh.geometry.dim, Cells.of(mesh)
    on_root(comm, lambda: check_picture(path))
    boundary, x = gather_boundary(mesh, moving), mesh.geometry.x[:, :dim]
    with collective(comm):
        if len(boundary.facets) == 0:
            raise InputError("there is nothing to draw: no facet is moving")
        shape = None if target is None else as_shape(target, dim).outer()
        y, moved = (as_points(map(points), "the image of the mesh", dim) for points in (x, boundary.points))
    survey = cells.survey(x, y)
    polygons, owners, facets = _polygons(mesh, moving)
    names, colour = _colours(mesh, facets, tags if dim == 3 else None)
    marks = np.empty((0, dim)) if shape is None else _thin(shape.points, _MARKERS)
    views = View.of(comm, x, np.r_[boundary.points, marks]), View.of(comm, y, moved)
    before = gather_polygons(comm, views[0], x, polygons, colour)
    tagged = gather_polygons(comm, views[1], y, polygons, colour) if names else None
    after = gather_polygons(comm, views[1], y, polygons, np.where(survey.inverted, -1, survey.quality)[owners])
    least = comm.allreduce(survey.quality.min(initial=1), op=MPI.MIN)
    inverted = comm.allreduce(int(survey.inverted.sum()))

    def draw() -> None:
        from matplotlib import colormaps

        figure, panels = panels_for(3 + bool(names), max(view.size[1] / view.size[0] for view in views))
        first, second, third = panels[0], *panels[-2:]
        if tagged is None:
            fill(first, views[0], before[0], None)
        else:
            fill_by_tag(panels[:2], views, [before, tagged], names)
        size = min(2.0 if names else 9.0, 4000 / max(len(marks), 1))
        first.scatter(*views[0].project(marks).T[:2], s=size, color="crimson", linewidths=0, zorder=3)
        first.set_title("Reference" + " and target" * (shape is not None))
        fill(second, views[1], *after, colormaps["viridis"].with_extremes(under="red"), 1.0)
        second.set_title(f"Cell quality: least {least:.2g}" + f", {inverted} inverted (red)" * bool(inverted))
        title, distance = _distances(boundary, moved, shape)
        third.set_title(f"{title}: largest {distance.max():.2g}")
        if dim == 2:
            fill(third, views[1], after[0], None)
            stroke(third, views[1].project(moved)[boundary.facets], distance)
        else:
            corners, values = gather_polygons(MPI.COMM_SELF, views[1], moved, boundary.facets, -distance)
            fill(third, views[1], corners, -values, colormaps["plasma"], distance.max() or 1.0)
        save(figure, path)

    on_root(comm, draw)


def _thin(points: Array, most: int) -> Array:
    return points if len(points) <= most else points[np.random.default_rng(0).choice(len(points), most, replace=False)]


def _polygons(mesh: "Mesh", facets: ArrayLike | None) -> tuple[Array, Array, Array]:
    """The nodes round each local cell in 2D, or round each tile of the facets in 3D; the cell and the facet of each."""
    from dolfinx.mesh import exterior_facet_indices

    element, nodes, topology = Element.of(mesh), Cells.of(mesh).nodes, mesh.topology
    tiles = element.facet_tiles()
    if element.dim == 2:
        ring = np.unique(tiles)
        offsets = element.points[ring] - element.points.mean(axis=0)
        return nodes[:, ring[np.argsort(np.arctan2(*offsets.T))]], np.arange(len(nodes)), np.full(len(nodes), -1)
    topology.create_connectivity(2, 3)
    topology.create_connectivity(3, 2)
    chosen = exterior_facet_indices(topology) if facets is None else np.asarray(facets)
    of_cells = topology.connectivity(3, 2).array.reshape(-1, len(tiles))[: len(nodes)]
    cell, side = np.nonzero(np.isin(of_cells, chosen))
    polygons = nodes[cell[:, None, None], tiles[side]].reshape(-1, tiles.shape[2])
    return polygons, cell.repeat(tiles.shape[1]), of_cells[cell, side].repeat(tiles.shape[1])


def _colours(mesh: "Mesh", facets: Array, tags: Tags | None) -> tuple[list[str], Array]:
    """The tags that some of the facets have, and that of each facet, counted from 1. Small tags lie on top."""
    members = {name: np.isin(facets, group) for name, group in sorted(tag_groups(mesh, tags).items())}
    sizes = {name: mesh.comm.allreduce(int(member.sum())) for name, member in members.items()}
    names, colour = sorted(filter(sizes.get, sizes), key=lambda name: -sizes[name]), np.zeros(len(facets))
    for number, name in enumerate(names, 1):
        colour[members[name]] = number
    return names, colour


def _distances(boundary: Boundary, moved: Array, target: Shape | None) -> tuple[str, Array]:
    """What the last panel shows, and its value on each facet of the boundary."""
    if target is None:
        return "Displacement", lengths(moved - boundary.points)[boundary.facets].max(axis=1)
    if target.facets is not None:
        distance, title = Locator(target.points, target.facets).closest(moved).distance, "Distance to the target"
        # A cap over an opening would take the whole scale of colours.
        if target.dim == 3 and len(rim(target.facets)) and not (found := surface_of(target).project(moved)[2]).all():
            distance, title = distance * found, f"{title}, openings aside"
        return title, distance[boundary.facets].max(axis=1)
    # From the boundary to a bare cloud, one would only measure the gaps between its points.
    points = _thin(target.points, _MEASURED)
    closest = Locator(moved, boundary.facets).closest(points)
    values = closest.distance[Locator(points).closest(moved[boundary.facets].mean(axis=1)).facet]
    np.maximum.at(values, closest.facet, closest.distance)
    return "Distance of the target's points", values
