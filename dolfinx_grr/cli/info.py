"""`dolfinx-grr info`: what a mesh or a target holds."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_grr import io
from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.patches import rim
from dolfinx_grr.io.formats import format_of
from dolfinx_grr.io.inventory import Group, inventory
from dolfinx_grr.parallel import on_root
from dolfinx_grr.progress import say
from dolfinx_grr.shape import Shape
from dolfinx_grr.validity.reference import Reference
from dolfinx_grr.validity.true_cells import true_cells

type _Rows = Iterator[tuple[str, str]]


def run(arguments: Namespace) -> int:
    """Rank 0 does it all. A folded mesh is listed before it is refused."""

    def tell() -> None:
        for name, text in _rows(arguments.file, arguments.facet_tags):
            say(f"{name:<16}{text}")

    on_root(MPI.COMM_WORLD, tell)
    return 0


def _rows(path: Path, facet_tags: Path | None) -> _Rows:
    if format_of(path) is None and facet_tags is None:
        return _target(io.read_shape(path))
    try:
        return _mesh(io.read_mesh(path, MPI.COMM_SELF, facet_tags=facet_tags))
    except InputError as error:
        if facet_tags is not None:
            raise
        # The formats of meshes also hold surfaces.
        return _target(io.read_shape(path), f"it can only be a target; as a mesh: {error}")


def _mesh(loaded: io.MeshFile) -> _Rows:
    found = inventory(loaded)
    yield "mesh", f"{found.points.shape[1]}D, {len(found.points)} nodes"
    yield "cells", ", ".join(f"{count} of type {kind}" for kind, count in found.cells.items())
    yield from _extent(found.points)
    yield "edges", f"{found.edges[0]:.3g} to {found.edges[1]:.3g} long"
    yield "boundary", _counted(found.boundary)
    yield from _table("facet tags", found.facet_groups) if found.facet_groups else [("facet tags", "none")]
    if found.cell_groups:
        yield "cell tags", ", ".join(f"{name}: {count} cells" for name, count in found.cell_groups.items())
    if found.periodic:
        yield "periodic", f"{_plural(found.periodic, 'pair')} of sides, declared in the file"
    yield from (("note", note) for note in loaded.notes)
    reference, own = Reference.of(loaded.mesh), true_cells(loaded.mesh)
    qualities, verdict = reference.qualities, reference.judge(lambda points: points)
    if own is not None:
        qualities = np.concatenate([cells.quality(own.fetch(reference.x)) for cells in own.cells])
    yield "quality", f"least {reference.quality:.3g}, median {np.median(qualities):.3g} (1 is a regular cell)"
    yield "worst cell", f"number {verdict.cell}, at {_point(np.array(verdict.centre))}"
    yield from (("note", note) for note in verdict.notes)


def _target(shape: Shape, *notes: str) -> _Rows:
    points, facets = shape.points, shape.facets
    yield "target", f"{shape.dim}D, {_plural(len(points), 'point')}{' and no facets' * (facets is None)}"
    yield from _extent(points)
    if facets is not None:
        ends = len(rim(facets))
        state = f"open at {_plural(ends, 'point')}" if ends else "closed"
        yield "facets", f"{_counted(Group.of('', points, [facets]))}, {state}"
        edges = lengths((points[facets] - points[np.roll(facets, 1, axis=1)]).reshape(-1, shape.dim))
        yield "edges", f"{edges.min():.3g} to {edges.max():.3g} long"
        parts = [Group.of(name, points, [facets[rows]]) for name, rows in shape.parts.items() if len(rows)]
        yield from _table("parts", parts)
    elif len(points) > 1:
        from scipy.spatial import KDTree

        gaps = KDTree(points).query(points, 2)[0][:, 1]
        yield "spacing", f"median {np.median(gaps):.3g}, largest {gaps.max():.3g} to the nearest point"
    if shape.faces is not None:
        yield "CAD faces", str(len(np.unique(shape.faces)))
    if shape.breaks:
        yield "blocks", f"{len(shape.breaks) + 1} in the table"
    yield from (("note", note) for note in (*shape.notes, *notes))


def _extent(points: Array) -> _Rows:
    lower, upper = points.min(axis=0), points.max(axis=0)
    yield "size", f"{' x '.join(f'{side:.4g}' for side in upper - lower)}, {_between(lower, upper)}"


def _table(title: str, groups: list[Group]) -> _Rows:
    """A line for each group, in columns."""
    rows = [(g.name, _counted(g), _between(g.lower, g.upper), g.remark) for g in groups]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for index, row in enumerate(rows):
        yield "" if index else title, "  ".join(map(str.ljust, row, widths)).rstrip()


def _counted(group: Group) -> str:
    return f"{_plural(group.count, 'facet')} in {_plural(group.pieces, 'piece')}"


def _between(lower: Array, upper: Array) -> str:
    # What is left of a zero by rounding would only clutter the line.
    lower, upper = (np.where(np.abs(x) > 1e-12 * np.max(upper - lower), x, 0.0) for x in (lower, upper))
    return f"from {_point(lower)} to {_point(upper)}"


def _point(point: Array) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
