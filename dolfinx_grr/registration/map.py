"""The map Φ(x) = x + u(x) that a registration finds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.io.archive import read_archive, write_archive
from dolfinx_grr.io.atomic import PathLike
from dolfinx_grr.parallel import collective, on_root, one_blas_thread
from dolfinx_grr.registration.inverse import invert
from dolfinx_grr.registration.storage import pack_basis, pack_interpolant, unpack_basis, unpack_interpolant
from dolfinx_grr.spaces.basis import TensorBasis
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.validity.certificate import Certificate, certify
from dolfinx_grr.validity.domain import Domain
from dolfinx_grr.validity.reference import Reference
from dolfinx_grr.validity.region import BoxRegion, MeshRegion

if TYPE_CHECKING:
    from dolfinx.fem import Function, FunctionSpace
    from dolfinx.mesh import Mesh


class Map:
    """A smooth map of the plane or of space. It is the same on every rank, and never changes.

    Maps come from `register`, `RegistrationProblem.solve`, a reduced model or `Map.load`. Points are arrays of
    shape (n, d). A 2D map also takes the three columns of `mesh.geometry.x`, and then returns three.
    """

    def __init__(
        self, basis: TensorBasis, coefficients: Array, frame: Frame | None = None, correction: Correction | None = None
    ) -> None:
        # In the frame's coordinates, the displacement is that of the basis plus the correction.
        self.basis, self.coefficients, self.correction = basis, coefficients, correction
        self.frame = frame or Frame.identity(basis.dim)

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.basis.dim

    def __repr__(self) -> str:
        return f"<Map in {self.dim}D on {' x '.join(map(str, self.basis.shape))} basis functions>"

    def __call__(self, points: ArrayLike) -> Array:
        """Φ at the points."""
        x = self._checked(points)
        return _shaped_like(points, x + self._displacement(x))

    def gradient(self, points: ArrayLike) -> Array:
        """∇Φ at the points, shape (n, d, d), with entry (i, j) the derivative of component i along axis j."""
        z, rotation = self.frame.inward(self._checked(points)), self.frame.rotation
        slopes = np.stack([self._field(z, k) for k in range(self.dim)], axis=2)
        gradient = np.eye(self.dim) + rotation @ slopes @ rotation.T
        return gradient[0] if np.ndim(points) == 1 and len(z) else gradient

    def inverse(self, points: ArrayLike) -> Array:
        """The points that Φ takes to these. Raises a RegistrationError if one is not found."""
        y = self._checked(points)
        z = self.frame.inward(y)
        return _shaped_like(points, y + self.frame.outward_vectors(invert(self.basis, self._field, z) - z))

    def deform(self, mesh: "Mesh") -> None:
        """Move the nodes of a mesh in place, owned and ghost. Collective.

        Raises:
            RegistrationError: If a cell would be inverted or a point would lie in two cells. The mesh is unchanged.
        """
        verdict = self._reference(mesh).judge(self)
        if not verdict.valid:
            raise RegistrationError(f"the map folds this mesh: {verdict.fault}. The mesh was not changed", map=self)
        mesh.geometry.x[:, : self.dim] = verdict.x

    @contextmanager
    def applied(self, mesh: "Mesh") -> Iterator["Mesh"]:
        """Deform a mesh in place for the length of a `with` block, and restore it bit for bit. Collective."""
        original = mesh.geometry.x.copy()
        try:
            self.deform(mesh)
            yield mesh
        finally:
            mesh.geometry.x[:] = original

    def displacement(self, V: "FunctionSpace") -> "Function":
        """Φ(x) - x, interpolated in a space of vector fields on the undeformed mesh. Collective."""
        from dolfinx import fem

        if tuple(V.value_shape) != (self.dim,):
            raise InputError(f"a displacement needs a space of shape ({self.dim},), not {tuple(V.value_shape)}")
        u = fem.Function(V, name="displacement")
        with collective(V.mesh.comm):
            u.interpolate(lambda x: self._displacement(x[: self.dim].T).T)
        u.x.scatter_forward()
        return u

    def certificate(self, mesh: "Mesh | None" = None) -> Certificate:
        """Try to prove that the map is one-to-one on the domain of an unmoved mesh. Collective if one is given.

        What the map does in the mesh's holes, or beyond it, does not matter. Without a mesh, the proof is about the
        whole background box.
        """
        return self.certify(None) if mesh is None else self.certify(self._reference(mesh).domain, mesh.comm)

    def certify(self, domain: Domain | None, comm: MPI.Comm = MPI.COMM_SELF) -> Certificate:
        """`certificate` on a `Reference.domain`. Only the ranks of `comm` take part."""
        region = BoxRegion(self.basis.box) if domain is None else MeshRegion(domain, self.frame)
        with one_blas_thread():
            return certify(self.basis, self.coefficients, self.correction, region, comm)

    def save(self, path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write the map to one .npz file, whole or not at all. Collective on `comm`."""
        arrays = {**pack_basis(self.basis, self.frame), "coefficients": self.coefficients}
        if self.correction is not None:
            arrays |= pack_interpolant(self.correction.interpolant) | {"correction": self.correction.values}
        on_root(comm, lambda: write_archive(path, "map", arrays))

    @classmethod
    def load(cls, path: PathLike) -> "Map":
        """Read a map that `save` wrote, on any number of ranks."""

        def build(arrays: dict[str, Array]) -> Map:
            basis, frame = unpack_basis(arrays)
            coefficients, correction = arrays["coefficients"].astype(float).reshape(*basis.shape, basis.dim), None
            if (interpolant := unpack_interpolant(arrays, basis.dim)) is not None:
                correction = Correction(
                    interpolant, arrays["correction"].astype(float).reshape(interpolant.nodes.shape)
                )
            return cls(basis, coefficients, frame, correction)

        return read_archive(path, "map", build)

    def _displacement(self, x: Array) -> Array:
        return self.frame.outward_vectors(self._field(self.frame.inward(x)))

    def _field(self, z: Array, along: int | None = None) -> Array:
        """The displacement in the frame's coordinates, or its derivative `along` an axis."""
        smooth = self.basis.evaluate(self.coefficients, z, along)
        return smooth if self.correction is None else smooth + self.correction(z, along)

    def _reference(self, mesh: "Mesh") -> Reference:
        reference = Reference.of(mesh)
        if reference.dim != self.dim:
            raise InputError(f"the map is {self.dim}D, but the mesh is {reference.dim}D")
        return reference

    def _checked(self, points: ArrayLike) -> Array:
        x = as_points(np.reshape(points, (1, -1)) if np.ndim(points) == 1 else points, "the points")
        if x.shape[1] != self.dim and len(x) and (self.dim == 3 or x[:, 2].any()):
            raise InputError(f"the points are {x.shape[1]}D, but the map is {self.dim}D")
        return x[:, : self.dim] if len(x) else np.empty((0, self.dim))


def _shaped_like(given: ArrayLike, points: Array) -> Array:
    shape = np.shape(given)
    if shape[-1] > points.shape[1]:
        points = np.column_stack([points, np.zeros(len(points))])
    return points[0] if len(shape) == 1 and len(points) else points
