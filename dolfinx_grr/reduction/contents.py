"""Everything that a shape model knows, and its form in a file."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.reduction.barrier import Barrier
from dolfinx_grr.reduction.regression import Regression
from dolfinx_grr.reduction.sites import Sites
from dolfinx_grr.registration.storage import pack_basis, unpack_basis
from dolfinx_grr.spaces.reduced import ReducedSpace

ROLES = ("moving", "sliding")


@dataclass(frozen=True, eq=False)
class Contents:
    """Lengths are in the coordinates of the space's frame. Nothing depends on how the mesh is distributed.

    Attributes:
        fingerprint: Of the mesh.
        facets: For each of `ROLES` that was given, the names of its facets.
        tags: For each that was given by tags, those.
        space: The modes.
        family: The coefficients of the training shapes, shape (shapes, M).
        sites: They stand for the moving boundary.
        barrier: The mesh barrier.
        free: Whether there are no walls, so that each shape has a placement.
        expected: The median of the largest misses of training shapes that were held out.
        limit: The residual beyond which a shape is outside the family.
        regression: None without parameters.
        failures: The name of each shape that was left out, and why.
    """

    fingerprint: str
    facets: dict[str, Array]
    tags: dict[str, tuple[str, ...]]
    space: ReducedSpace
    family: Array
    sites: Sites
    barrier: Barrier
    free: bool
    expected: float
    limit: float
    regression: Regression | None
    failures: dict[str, str]

    def pack(self) -> dict[str, Array]:
        """The arrays that `unpack` reads."""
        arrays = {
            **pack_basis(self.space.basis, self.space.frame),
            **{name: getattr(self, name) for name in ("fingerprint", "family", "free", "expected", "limit")},
            **{f"{role}_facets": names for role, names in self.facets.items()},
            **{f"{role}_tags": np.array(tags, dtype=str) for role, tags in self.tags.items()},
            "modes": self.space.embedding,
            "eigenvalues": self.space.eigenvalues,
            "sites": self.sites.points,
            "tangents": self.sites.tangents,
            "slopes": self.barrier.slopes,
            "weights": self.barrier.weights,
            "failures": np.array(list(self.failures.items()), dtype=str),
        }
        if self.regression is not None:
            arrays |= {"parameters": self.regression.parameters, "outputs": self.regression.outputs}
        return arrays

    @classmethod
    def unpack(cls, arrays: dict[str, Array]) -> "Contents":
        """Raises a KeyError or a ValueError if the arrays do not go together."""

        def read(name: str, *shape: int) -> Array:
            found = arrays[name].shape
            if len(found) != len(shape) or any(n == 0 or m not in (-1, n) for n, m in zip(found, shape, strict=True)):
                raise ValueError(f"{name} has shape {found}")
            return np.ascontiguousarray(arrays[name], dtype=float)

        basis, frame = unpack_basis(arrays)
        dim, modes = basis.dim, read("modes", basis.size * basis.dim, -1)
        family, sites, weights = read("family", -1, modes.shape[1]), read("sites", -1, dim), read("weights", -1)
        if not (family.any(axis=0).all() and weights.min() > 0 and float(arrays["limit"]) > 0):
            raise ValueError("a weight or a limit is not positive")
        regression = None
        if "parameters" in arrays:
            outputs = read("outputs", len(family), modes.shape[1] + 1 + dim + dim**2)
            regression = Regression(read("parameters", len(family), -1), outputs)
        return cls(
            str(arrays["fingerprint"]),
            {role: arrays[f"{role}_facets"].astype(np.uint64) for role in ROLES if f"{role}_facets" in arrays},
            {role: tuple(arrays[f"{role}_tags"].tolist()) for role in ROLES if f"{role}_tags" in arrays},
            ReducedSpace.from_modes(basis, frame, modes, read("eigenvalues", -1)),
            family,
            Sites(sites, read("tangents", len(sites), dim - 1, dim)),
            Barrier(read("slopes", len(weights), dim, dim, modes.shape[1]), weights),
            bool(arrays["free"]),
            float(arrays["expected"]),
            float(arrays["limit"]),
            regression,
            dict(arrays["failures"].tolist()),
        )
