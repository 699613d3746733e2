"""The facets that a model knows: the roles of `register`, and the tags by which a target's parts are named.

They are kept in a table with the keys "moving", "sliding" and "free"; "periodic i" and "declared i" for the sides
of the named and of the file's periodic pairs, counted in a row; and "tag NAME". In a file, and between a mesh and its
whole copy, the facets go by names that do not depend on how the mesh is distributed.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, mix
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import Boundary, gather_boundary
from dolfinx_grr.geometry.fingerprint import cell_keys
from dolfinx_grr.geometry.periodic_pairs import declare_periodic, declared_periodic
from dolfinx_grr.geometry.sides import chosen_sides
from dolfinx_grr.io.mesh_file import MeshFile
from dolfinx_grr.parallel import gather_all
from dolfinx_grr.registration.walls.roles import Roles

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

ROLES = ("moving", "sliding", "free")


class FacetNames:
    """Names a mesh's facets after where their cells lie. Making one is collective."""

    def __init__(self, mesh: "Mesh") -> None:
        from dolfinx.cpp.mesh import cell_num_entities

        self._mesh, topology = mesh, mesh.topology
        topology.create_connectivity(topology.dim, topology.dim - 1)
        count = cell_num_entities(topology.cell_type, topology.dim - 1)
        self._sides = topology.connectivity(topology.dim, topology.dim - 1).array
        self._names = mix(cell_keys(mesh, ghosts=True)[:, None] + np.arange(count, dtype=np.uint64)).ravel()

    def of(self, facets: ArrayLike) -> Array:
        """Of the `facets` of all ranks: a name for each cell that has the facet on a rank that gave it. Collective."""
        chosen_sides(self._mesh, facets)
        return np.unique(gather_all(self._mesh.comm, self._names[np.isin(self._sides, facets)]))

    def facets(self, names: Array) -> Array:
        """This rank's facets with these ascending names."""
        if len(names) == 0:
            return np.empty(0, np.int32)
        found = names.take(np.searchsorted(names, self._names), mode="clip") == self._names
        return np.unique(self._sides[found]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class FacetTable:
    """The `table` of this rank's facets of a mesh."""

    mesh: "Mesh"
    table: Mapping[str, Array]

    @classmethod
    def named(cls, mesh: "Mesh", names: Mapping[str, Array]) -> "FacetTable":
        """From a table of `FacetNames`. Collective."""
        index = FacetNames(mesh)
        return cls(mesh, {key: index.facets(found) for key, found in names.items()})

    @property
    def arguments(self) -> dict[str, Any]:
        """The roles, as `register` takes them."""
        return {role: self.table.get(role) for role in ROLES} | {"periodic": self._pairs("periodic")}

    @property
    def tags(self) -> dict[str, Array]:
        return {key.removeprefix("tag "): facets for key, facets in self.table.items() if key.startswith("tag ")}

    def tagged(self) -> dict[str, Boundary]:
        """The facets of each tag, from all ranks. Collective."""
        return {name: gather_boundary(self.mesh, facets) for name, facets in sorted(self.tags.items())}

    def roles(self) -> Roles:
        """Collective."""
        with self.declared():
            return Roles.of(self.mesh, **self.arguments)

    @contextmanager
    def declared(self) -> Iterator[None]:
        """Within the block the mesh has the table's declared pairs, whichever file it was read from."""
        before = declared_periodic(self.mesh)
        declare_periodic(self.mesh, self._pairs("declared"))
        try:
            yield
        finally:
            declare_periodic(self.mesh, before)

    def _pairs(self, kind: str) -> list[tuple[Array, Array]]:
        count = sum(key.startswith(f"{kind} ") for key in self.table)
        return [(self.table[f"{kind} {i}"], self.table[f"{kind} {i + 1}"]) for i in range(0, count, 2)]


def tag_list(given: Any) -> tuple[str, ...]:
    """The tags that a string or a list of strings names; none if `given` lists facets."""
    words = [given] if isinstance(given, str) else given if isinstance(given, list | tuple | np.ndarray) else ()
    return tuple(map(str, words)) if np.ndim(words) and all(isinstance(word, str) for word in words) else ()


def resolve(mesh: "Mesh | MeshFile", given: Any, name: str) -> Any:
    """The facets that an argument stands for: itself, unless it names tags."""
    if not (tags := tag_list(given)):
        return given
    if not isinstance(mesh, MeshFile):
        raise InputError(f"{name} names tags, which a bare mesh does not have: pass the MeshFile, or facets")
    return mesh.facets(*tags)


def tabulate(
    mesh: "Mesh | MeshFile", roles: Mapping[str, Any], periodic: Any
) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """The table for the arguments of `train`, but for its tags; and the tags of the roles that were given by such."""
    pairs = list(periodic) if isinstance(periodic, list | tuple) else [] if periodic is None else [periodic]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError("periodic must be a list of pairs of sides: [(facets_a, facets_b), ...]")
    sides = [side for pair in pairs for side in pair]
    given = {role: facets for role, facets in roles.items() if facets is not None}
    words = {role: tags for role, facets in given.items() if (tags := tag_list(facets))}
    if sides and all(len(tag_list(side)) == 1 for side in sides):
        words["periodic"] = tuple(tag_list(side)[0] for side in sides)
    given |= {f"periodic {i}": side for i, side in enumerate(sides)}
    table = {key: resolve(mesh, facets, key.split()[0]) for key, facets in given.items()}
    declared = declared_periodic(mesh.mesh if isinstance(mesh, MeshFile) else mesh)
    return table | {f"declared {i}": side for i, side in enumerate(side for pair in declared for side in pair)}, words
