"""The periodic sides that a mesh's file declares. They travel with the mesh, so `register` needs no argument."""

import weakref
from typing import TYPE_CHECKING

from dolfinx_grr.arrays import Array

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

_DECLARED: "weakref.WeakKeyDictionary[Mesh, list[tuple[Array, Array]]]" = weakref.WeakKeyDictionary()


def declare_periodic(mesh: "Mesh", pairs: list[tuple[Array, Array]]) -> None:
    """Remember pairs of sides, each as this rank's facet indices. Every rank lists the same pairs, if only as empty."""
    _DECLARED[mesh] = pairs


def declared_periodic(mesh: "Mesh") -> list[tuple[Array, Array]]:
    """What was declared for this mesh, if anything."""
    return _DECLARED.get(mesh, [])
