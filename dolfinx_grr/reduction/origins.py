"""Where the maps of shape models come from, so that other code can prove them valid without looking at every cell."""

import weakref
from dataclasses import dataclass

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.parallel import one_blas_thread
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.reduction.proof import CellProof
from dolfinx_grr.registration.map import Map
from dolfinx_grr.validity.reference import Reference


class Proofs:
    """The `CellProof` of some modes on each mesh that asks for one. `family` (shapes, M) are typical coefficients."""

    def __init__(self, modes: Modes, family: Array) -> None:
        self._modes, self._family = modes, family
        self._known: weakref.WeakKeyDictionary[Reference, CellProof | None] = weakref.WeakKeyDictionary()

    def on(self, reference: Reference) -> CellProof | None:
        """None if the mesh allows none. The first call costs some tens of whole checks. It does not communicate."""
        if reference not in self._known:
            suited = CellProof.suited(reference, self._modes)
            with one_blas_thread():
                self._known[reference] = CellProof(reference, self._modes, self._family) if suited else None
        return self._known[reference]


@dataclass(frozen=True, eq=False)
class Origin:
    """The `proofs` of the model that made a map, the map's coefficients `a`, and the similarity that follows them."""

    proofs: Proofs
    a: Array
    placement: Similarity | None


ORIGINS: "weakref.WeakKeyDictionary[Map, Origin]" = weakref.WeakKeyDictionary()
