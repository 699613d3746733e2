"""Writing a mesh: again in its own format, or converted, with a note on all that the other format leaves out."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import formats
from dolfinx_grr.io.atomic import check_writable
from dolfinx_grr.io.elements import Element
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.tags import GROUP_ARRAY
from dolfinx_grr.io.topology import FacetIndex, filler_tag

# Names that a note lists before it only counts the rest.
_LISTED = 8


def check_output(path: Path, mesh: RawMesh, source: Path) -> tuple[str, ...]:
    """Raise an InputError unless `mesh`, read from `source`, can be written to `path`. Returns what would be lost."""
    return _prepare(path, mesh, source)[1]


def write_raw(path: Path, mesh: RawMesh, source: Path, points: Array) -> tuple[str, ...]:
    """Write `mesh`, which was read from `source`, with other points (n, 3). Returns what was lost."""
    mesh, notes = _prepare(path, mesh, source)
    if mesh.rewrite is not None:
        mesh.rewrite(path, points)
    else:
        formats.module_for(path).write(path, replace(mesh, points=points))
    return notes


def _prepare(path: Path, mesh: RawMesh, source: Path) -> tuple[RawMesh, tuple[str, ...]]:
    """The mesh as it is to be written, without `rewrite` if it is converted, and the notes."""
    kind = formats.format_of(path)
    if kind is None:
        raise InputError(f"cannot write {path}: a mesh file must end in one of {', '.join(formats.MESH_FORMATS)}")
    if formats.lacks_meshio(path):
        raise InputError(f"cannot write {path}: {formats.NO_MESHIO}")
    # MEDIT's text and binary files share a module, but no bytes.
    same = kind == formats.format_of(source) and (kind != "medit" or path.suffix.lower() == source.suffix.lower())
    converts = mesh.rewrite is None or not same
    for block in mesh.of_dim(mesh.dim) if converts else ():
        formats.check_element(path, block.element)
    check_writable(path)
    if kind == "xdmf":
        formats.module_for(path).check_output(path, mesh)
    mesh, notes = _converted(mesh, path) if converts else (mesh, list(mesh.rewrite_notes))
    return mesh, tuple(f"{path.name}: {note}" for note in notes)


def _converted(mesh: RawMesh, path: Path) -> tuple[RawMesh, list[str]]:
    target, notes, dim = formats.MESH_FORMATS[path.suffix.lower()], list[str](), mesh.dim
    if target.module == "su2":
        mesh = _as_markers(mesh, notes)
    blocks, names = list[Block](), dict[tuple[int, int], str]()
    for level in range(dim + 1):
        what, tags = {0: "point", 1: "edge", dim - 1: "facet", dim: "cell"}[level], mesh.tags(level)
        own = mesh.cells() if level == dim else mesh.tagged(level)
        if what not in target.groups:
            if tags:
                notes.append(f"the format has no {what} groups: {_listed(mesh.name(level, t) for t in tags)} left out")
            blocks += [replace(block, tags=None) for block in own] if level == dim else []
            mesh = replace(mesh, cell_groups={}) if level == dim else mesh
            continue
        own = [b if formats.module_for(path).holds(b.element) else _straight(b) for b in own]
        unfit = {"positive": [t for t in tags if t <= 0], "nonzero": [t for t in tags if t == 0 and level < dim]}
        fresh = dict(enumerate(unfit.get(target.tags, []), max([0, *tags]) + 1))
        numbers = {tag: tag for tag in tags} | {old: new for new, old in fresh.items()}
        if fresh:
            own = [replace(block, tags=_replaced(np.asarray(block.tags), numbers)) for block in own]
            changes = _listed(f"{old} became {new}" for new, old in fresh.items())
            notes.append(f"the format cannot number a group so: the {what} tag {changes}")
        named = [tag for tag in tags if (level, tag) in mesh.names]
        if target.names:
            names |= {(level, numbers[tag]): mesh.name(level, tag) for tag in sorted({*named, *fresh.values()})}
        elif named:
            pairs = _listed(f"{mesh.name(level, tag)} is {numbers[tag]}" for tag in named)
            notes.append(f"the format has no names for {what} groups: {pairs}")
        if level == dim and mesh.cell_groups:
            shared = _listed(mesh.name(dim, tag) for tag in mesh.cell_groups)
            mesh = replace(mesh, cell_groups={numbers[tag]: cells for tag, cells in mesh.cell_groups.items()})
            if not target.overlaps:
                kept = f"are fields named {GROUP_ARRAY}NUMBER" if target.fields else "lose the cells that they share"
                notes.append(f"a cell has one tag, so the overlapping groups ({shared}) {kept}")
        blocks += own
    converted = RawMesh(mesh.points, blocks, names, cell_groups=mesh.cell_groups)
    return _with_fields(converted, mesh, target, notes), notes


def _with_fields(converted: RawMesh, mesh: RawMesh, target: formats.Format, notes: list[str]) -> RawMesh:
    """Carry over the fields that the format can hold, and name the others and the file's extras."""

    def fits(values: Array) -> bool:
        # gmsh knows scalars, vectors and tensors in space.
        return target.fields and (target.module != "msh" or values[0].size in (1, 3, 9))

    on_points, on_cells = ({k: v for k, v in data.items() if fits(v)} for data in (mesh.point_data, mesh.cell_data))
    if lost := [name for data in (mesh.point_data, mesh.cell_data) for name in data if not fits(data[name])]:
        notes.append(f"the format cannot hold the fields {_listed(lost)}")
    if mesh.extras:
        notes.append(f"only the input's own format keeps {_listed(mesh.extras)}")
    count = sum(len(block.nodes) for block in mesh.of_dim(mesh.dim))
    for tag, members in mesh.cell_groups.items() if target.fields else ():
        on_cells[f"{GROUP_ARRAY}{tag}"] = np.isin(np.arange(count), members).astype(np.int32)
    return replace(converted, point_data=on_points, cell_data=on_cells)


def _as_markers(mesh: RawMesh, notes: list[str]) -> RawMesh:
    """SU2 takes a marker for a boundary, so inner facets that are only tagged as "none" must not be in one."""
    facets, level = FacetIndex(mesh.of_dim(mesh.dim)), mesh.dim - 1
    filler, blocks, inside = filler_tag(mesh, facets), [], set()
    for block in mesh.tagged(level):
        inner, tags = facets.sharing(block) == 2, np.asarray(block.tags)
        blocks.append(block.take(~inner | (tags != filler)))
        inside |= set(tags[inner].tolist()) - {filler}
    if filler is not None:
        notes.append(f"the inner facets with the tag {filler} are in no marker: SU2 would take them for a boundary")
    if inside:
        notes.append(f"the markers {_listed(mesh.name(level, tag) for tag in sorted(inside))} hold inner facets")
    return replace(mesh, blocks=[*blocks, *(block for block in mesh.blocks if block.element.dim != level)])


def _straight(block: Block) -> Block:
    return Block(Element(block.element.kind), block.corners, block.tags)


def _replaced(tags: Array, numbers: dict[int, int]) -> Array:
    old, inverse = np.unique(tags, return_inverse=True)
    return np.array([numbers[tag] for tag in old.tolist()])[inverse]


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(every[:_LISTED]) + (f" and {len(every) - _LISTED} more" if len(every) > _LISTED else "")
