"""An objective on a given space and a given sample of cells."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl

from dolfinx_grr.arrays import Array
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.objectives.barriers import ExpMesh
from dolfinx_grr.objectives.domains import Nodes, box_domain, mesh_domain
from dolfinx_grr.objectives.energy import Assembled, Energy
from dolfinx_grr.objectives.integral import Integral
from dolfinx_grr.objectives.mesh_barrier import MeshBarrier
from dolfinx_grr.objectives.objective import Objective, Term
from dolfinx_grr.objectives.smoothness import H2, Functional
from dolfinx_grr.registration.pinches import Springs
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.solvers.tao import Options
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.spaces.table import Table
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Formulation:
    """What stays the same while the space and the sample change.

    Attributes:
        mesh, reference: The user's mesh, and its state before any map.
        objective: All its terms.
        options: The user's, for TAO.
        frame: The coordinates of `register`, in which the moving boundary has size 1. The built-in terms are then
            taken in these, and on the box they are integrals and not means: neither the units nor the box are the
            user's choice. With None, all is in the mesh's units and as the formulas are written.
        placement: With a frame, a similarity that follows the map. Only a `Functional` sees it.
        thickness: What divides those integrals: that of a mesh one cell thick, or else 1.
    """

    mesh: "Mesh"
    reference: Reference
    objective: Objective
    options: Options
    frame: Frame | None = None
    placement: Similarity | None = None
    thickness: float = field(default=1.0, kw_only=True)

    @cached_property
    def kappa(self) -> float:
        """The least κ of the mesh barriers; infinite if there is none."""
        return min((term.kappa for _, term in self.objective.terms if isinstance(term, ExpMesh)), default=np.inf)

    @contextmanager
    def unmoved(self) -> Iterator[None]:
        """Undo any deformation of the mesh for a while, if a `Functional` is assembled on it."""
        if not any(term.place == "mesh" for _, term in self.objective.terms):
            yield
            return
        nodes = self.mesh.geometry.x[:, : self.reference.dim]
        moved, nodes[:] = nodes.copy(), self.reference.x
        try:
            yield
        finally:
            nodes[:] = moved

    def inward(self, points: Array) -> Array:
        """The user's points in the coordinates of the work."""
        return points if self.frame is None else self.frame.inward(points)


class Anchor(NamedTuple):
    """The map that a run started from. A `share` of the energy's tangent plane there is subtracted."""

    basis: TensorBasis
    coefficients: Array
    share: float


class Discretization:
    """The energy of a formulation. What has not changed since `old` is not set up again. Collective."""

    def __init__(
        self, formulation: Formulation, space: Space, sample: CellSample, old: "Discretization | None" = None
    ) -> None:
        self.formulation, self.space, self.sample = formulation, space, sample
        self._domains: dict[str, Any] = {}
        self._integrals: dict[tuple[Term, Nodes], Integral | MeshBarrier] = {}
        self.anchor: Anchor | None = None
        if old is not None:
            # The sampled cells are in the coordinates of the work, which a sample never outlives.
            same = old.formulation is formulation
            self.anchor = old.anchor if same else None
            kept = {"sample": old.sample is sample, "mesh": same}
            self._domains = {
                k: domain for k, domain in old._domains.items() if kept.get(k, same and old.space is space)
            }
            self._integrals = {key: value for key, value in old._integrals.items() if key[1] in self._domains.values()}

    @cached_property
    def energy(self) -> Energy:
        formulation, h2 = self.formulation, 0.0
        integrals: list[tuple[float, Assembled]] = []
        volume = 1.0 if formulation.frame is None else self.space.box.volume / formulation.thickness
        for weight, term in formulation.objective.terms:
            if isinstance(term, H2):
                h2 += weight * volume
                continue
            if (key := (term, self._domain(term))) not in self._integrals:
                self._integrals[key] = MeshBarrier(term, key[1]) if isinstance(term, ExpMesh) else Integral(*key)
            is_mean = term.place == "box" and not term.is_barrier and not isinstance(term, Functional)
            integrals.append((weight * volume if is_mean else weight, self._integrals[key]))
            if isinstance(term, ExpMesh) and self.sample.pinches is not None:
                springs = Springs(formulation.reference.comm, term, self.sample.pinches, 1 / self.sample.budget)
                integrals.append((weight, springs))
        energy = Energy(formulation.reference.comm, self.space, h2, integrals)
        if (anchor := self.anchor) is not None:
            coefficients = self.space.basis.transfer(anchor.basis, anchor.coefficients)
            energy.subtract_tangent(self.space.project(coefficients), anchor.share)
        return energy

    @property
    def sample_is_final(self) -> bool:
        """Whether no other sample would change the energy."""
        return self.sample.complete or bool(np.isinf(self.formulation.kappa))

    @cached_property
    def at_nodes(self) -> Table | None:
        """The space at the nodes of a mesh whose cells are all sampled: quicker than evaluating each map."""
        reference, space = self.formulation.reference, self.space
        if self.formulation.frame is not None or reference.count > self.sample.budget or len(reference.x) == 0:
            return None
        return space.tabulate(reference.x) if space.box.contains(space.frame.inward(reference.x)).all() else None

    def _domain(self, term: Term) -> Any:
        formulation, frame, comm = self.formulation, self.formulation.frame, self.formulation.reference.comm
        name: str = term.place
        if frame is not None and name == "box":
            name = "user's box" if isinstance(term, Functional) else "knots" if term.is_barrier else name
        if name in self._domains:
            return self._domains[name]
        if name == "sample":
            return self._domains.setdefault(name, self.sample.domain(formulation.inward))
        if name == "mesh":
            domain = mesh_domain(formulation.mesh)
        else:
            domain = box_domain(comm, self.space.basis, frame if frame and name == "user's box" else self.space.frame)
        if name == "knots":
            # All cells of the box count alike, for a map folds where its knots are finest.
            share = domain.constant(1 / math.prod(len(axis.breaks) - 1 for axis in self.space.basis.axes))
            domain.density = share / abs(ufl.JacobianDeterminant(domain.mesh))
        if frame is not None and isinstance(term, Functional):
            z, placement = frame.inward(domain.points), formulation.placement
            linear, offset = frame.scale * frame.rotation, np.zeros_like(z)
            if placement is not None:
                linear, offset = placement.scale * linear @ placement.rotation, frame.outward_vectors(placement(z) - z)
            domain.change_coordinates(z, linear, offset)
        self._domains[name] = domain
        return domain
