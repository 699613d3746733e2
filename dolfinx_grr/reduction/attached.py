"""A model's contents together with the mesh that they were trained on."""

from functools import cached_property
from typing import TYPE_CHECKING

from dolfinx_grr.arrays import Array
from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.fingerprint import fingerprint
from dolfinx_grr.matching.align import Similarity
from dolfinx_grr.parallel import collective, one_blas_thread
from dolfinx_grr.reduction.cloud import CloudReader
from dolfinx_grr.reduction.contents import Contents
from dolfinx_grr.reduction.facets import FacetTable
from dolfinx_grr.reduction.modes import Modes
from dolfinx_grr.reduction.online import SiteFitter
from dolfinx_grr.reduction.origins import ORIGINS, Origin, Proofs
from dolfinx_grr.reduction.proof import CellProof
from dolfinx_grr.reduction.sites import SiteTable
from dolfinx_grr.registration.boundary_layer import FirstCells
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.section import Section
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.validity.reference import Reference, Verdict

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# On fewer cells, checking all is as quick as the proof.
_PROVEN_FROM = 5000


class ModelOnMesh:
    """Makes a model's maps, and judges them on its mesh. Making one is collective."""

    def __init__(self, mesh: "Mesh", contents: Contents) -> None:
        self.mesh, self.contents, self.reference = mesh, contents, Reference.of(mesh)
        self._check_mesh("this is not the mesh that the model was trained on")
        self.facets = FacetTable.named(mesh, contents.facets)
        self.roles, self.tagged = self.facets.roles(), self.facets.tagged()
        self.first_cells = FirstCells.of(mesh, self.roles.moving)
        self._proof: CellProof | None = None
        self._checks = 0
        space, section = contents.space, Section(self.setup.thin) if contents.thin and self.setup.thin else None
        with one_blas_thread():
            self.modes = Modes(space, contents.correction)
            # A file of format 1 may be in another frame than today's walls. Its maps then stay as they were.
            if not contents.finished and self.setup.knots_of(self.modes.map(contents.family[0])) is not None:
                self.modes = Modes.holding(space, self.setup.walls, contents.family)
            table = SiteTable.of(contents.sites, self.modes, section)
            self.fitter = SiteFitter(table, contents.barrier, contents.family, contents.placed, contents.shown)
        self.reader = CloudReader(self.roles.moving, space.frame, contents.sites, section)
        self.proofs = Proofs(self.modes, contents.family)

    @cached_property
    def setup(self) -> MeshSetup:
        """As `register` has it. Collective the first time."""
        return MeshSetup(self.mesh, self.roles, self.contents.thin)

    def map(self, a: Array, placement: Similarity | None = None) -> Map:
        """The map with these coefficients, followed by the placement if the model's shapes have one."""
        placement = placement if self.contents.placed else None
        map = self.modes.map(a, placement)
        ORIGINS[map] = Origin(self.proofs, a, placement)
        return map

    def judge(self, map: Map) -> Verdict:
        """The verdict on one of its maps, without the moved nodes. Collective."""
        # The proof costs as much as some tens of checks, so a command that checks one map does without.
        self._checks += 1
        if self._checks == 2:
            self.prepare_proof()
        if self._proof is None:
            return self.reference.judge(map)
        with collective(self.mesh.comm):
            doubtful = self._proof.doubtful(ORIGINS[map].a, map)
        return self.reference.judge_among(map, doubtful)

    def prepare_proof(self) -> None:
        """Make later checks quick, if the mesh allows it. Collective."""
        if self._proof is None and self.reference.count >= _PROVEN_FROM:
            with collective(self.mesh.comm):
                self._proof = self.proofs.on(self.reference)

    def check_unmoved(self) -> None:
        """Collective."""
        if (reference := Reference.of(self.mesh)) is not self.reference:
            self._check_mesh("the model's mesh has been moved: use Map.applied, which moves it back")
            self.reference = reference

    def _check_mesh(self, complaint: str) -> None:
        if fingerprint(self.mesh) != self.contents.fingerprint:
            raise InputError(f"{complaint} (a node or a cell differs)")
