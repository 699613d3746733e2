"""The MED format of Salome and code_aster, through meshio. A file is written again by replacing its coordinates."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io import meshio_bridge as bridge
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.raw_mesh import Block, RawMesh
from dolfinx_grr.io.tags import cell_members
from dolfinx_grr.io.topology import set_keys

holds = bridge.is_classic

# Characters in the name of a group.
_NAME_LENGTH = 80


def read(path: Path) -> RawMesh:
    from meshio import med

    data = path.read_bytes()
    if not h5py.is_hdf5(path):
        raise ValueError("it is cut off, or is not a MED file: it is not HDF5")
    # meshio stumbles over some fields, and over families without groups, which gmsh writes. It gets a copy without.
    with h5py.File(copy := io.BytesIO(data), "r+") as file:
        fields, names = list(file.get("CHA", ())), list[str]()
        file.pop("CHA", None)
        file.visit(names.append)
        for name in names:
            if name.split("/")[-2:-1] in (["ELEME"], ["NOEUD"]) and "GRO" not in file[name]:
                del file[name]
    loaded = bridge.call(med.read, copy)
    coordinates = next(name for name in names if name.endswith("NOE/COO"))
    mesh = bridge.from_meshio(loaded)
    # MED's solids are mirror images of gmsh's.
    mesh = replace(mesh, blocks=[bridge.oriented(mesh.points, b) if b.element.dim == 3 else b for b in mesh.blocks])
    element_sets = _sets(loaded.cell_tags, np.hstack([[], *loaded.cell_data.get("cell_tags", [])]))
    mesh = bridge.with_sets(mesh, element_sets, _sets(loaded.point_tags, loaded.point_data.get("point_tags", [])), {})

    def rewrite(target: Path, moved: Array) -> None:
        with replacing(target) as scratch:
            scratch.write_bytes(data)
            with h5py.File(scratch, "r+") as file:
                file[coordinates][...] = moved[:, : loaded.points.shape[1]].ravel(order="F")

    extras = tuple(f"the field {name}" for name in fields)
    return replace(mesh, rewrite=rewrite, extras=extras, rewrite_notes=bridge.stray_nodes(mesh))


def write(path: Path, mesh: RawMesh) -> None:
    """Write the cells and the tagged facets and edges, each once, with their groups."""
    import meshio

    dim, blocks, members = mesh.dim, list[Block](), dict[str, list[Array]]()

    def add(block: Block, groups: dict[int, Array]) -> None:
        start = sum(len(earlier.nodes) for earlier in blocks)
        for tag, rows in groups.items():
            label = mesh.names.get((block.element.dim, tag), f"{'CELLS' if block.element.dim == dim else 'TAG'}_{tag}")
            members.setdefault(label, []).append(start + rows)
        blocks.append(block)

    for block in mesh.cells():
        own = np.asarray(block.positions)
        groups = {tag: np.flatnonzero(np.isin(own, places)) for tag, places in cell_members(mesh).items()}
        add(bridge.oriented(mesh.points, block, -1 if dim == 3 else 1), groups)
    for level in range(1, dim):
        for block in mesh.tagged(level):
            _, first, inverse = np.unique(set_keys(block.corners), return_index=True, return_inverse=True)
            add(block.take(first), {tag: inverse[np.asarray(block.tags) == tag] for tag in mesh.tags(level)})
    on_points = {
        mesh.names.get((0, tag), f"TAG_{tag}"): [b.nodes[np.asarray(b.tags) == tag, 0] for b in mesh.tagged(0)]
        for tag in mesh.tags(0)
    }
    counts = [len(block.nodes) for block in blocks]
    cell_families, cell_groups = _families(members, sum(counts), -1)
    point_families, point_groups = _families(on_points, len(mesh.points), 1)
    result = bridge.call(
        meshio.Mesh,
        mesh.coordinates(),
        list(map(bridge.to_meshio, blocks)),
        {"point_tags": point_families},
        {"cell_tags": np.split(cell_families, np.cumsum(counts)[:-1])},
    )
    result.cell_tags, result.point_tags = cell_groups, point_groups
    with replacing(path) as scratch:
        bridge.call(meshio.med.write, scratch, result)


def _sets(families: dict[int, list[str]], numbers: Any) -> dict[str, Array]:
    """The members of each group. A family is a combination of groups, and each node or cell has the number of one."""
    groups: dict[str, list[int]] = {}
    for number, names in sorted(families.items(), key=lambda family: abs(family[0])):
        for name in names:
            groups.setdefault(name.strip("\0 "), []).append(number)
    return {name: np.flatnonzero(np.isin(numbers, own)) for name, own in groups.items()}


def _families(members: dict[str, list[Array]], count: int, sign: int) -> tuple[Array, dict[int, list[str]]]:
    """The inverse of `_sets`. Families of nodes are positive, those of cells negative, and 0 has no groups."""
    numbers, families = np.zeros(count, int), dict[int, list[str]]({0: []})
    for name, parts in members.items():
        plain, rows = name.replace("/", "_").encode("ascii", "replace").decode()[:_NAME_LENGTH], np.concatenate(parts)
        old, inverse = np.unique(numbers[rows], return_inverse=True)
        numbers[rows] = sign * (len(families) + inverse)
        families |= {sign * (len(families) + i): [*families[number], plain] for i, number in enumerate(old.tolist())}
    return numbers, {number: families[number] for number in np.unique(numbers).tolist() if number}
