"""Everything that a shape model knows, and its form in a file."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.reduction.barrier import ReducedBarrier
from dolfinx_grr.reduction.facets import ROLES
from dolfinx_grr.reduction.regression import Regression
from dolfinx_grr.reduction.sites import Sites
from dolfinx_grr.registration.storage import pack_basis, pack_interpolant, unpack_basis, unpack_interpolant
from dolfinx_grr.spaces.correction import Correction
from dolfinx_grr.spaces.reduced import ReducedSpace

# The fields that are stored as they are, under their own names.
_PLAIN = ["fingerprint", "pose", "partial", "thin", "placed", "finished", "family", "shown"]
_PLAIN += ["expected", "limit", "training_limit"]


@dataclass(frozen=True, eq=False)
class Contents:
    """Lengths are in the coordinates of the space's frame. Nothing depends on how the mesh is distributed.

    Attributes:
        fingerprint: Of the mesh.
        facets: The table of `facets.py`, with the names of the facets.
        tags: For each role that was given by tags, those.
        pose, partial: As in `train`.
        thin: Whether the mesh is one cell thick, and is fitted in its section.
        placed: Whether each shape has a placement, as it has on a mesh without walls.
        space: The modes.
        correction: What each mode needs to hold the walls, with values of shape (nodes, d M), if that is anything.
        finished: Whether that holds all walls. It does not hold a curved sliding one, nor does format 1 have it.
        family: The coefficients of the training shapes, shape (shapes, M).
        signatures: The `Fit.signature` of each under its own map. Format 1 has none.
        sites: They stand for the moving boundary.
        shown: Which of them most training shapes have points near.
        barrier: The mesh barrier.
        expected: The median of the largest misses of training shapes that were held out.
        limit: The residual beyond which a shape is outside the family.
        training_limit: The residual that was accepted in training, and so for a training shape still is.
        regression: None without parameters.
        failures: The name of each shape that was left out, and why.
    """

    fingerprint: str
    facets: dict[str, Array]
    tags: dict[str, tuple[str, ...]]
    pose: str
    partial: bool
    thin: bool
    placed: bool
    space: ReducedSpace
    correction: Correction | None
    finished: bool
    family: Array
    signatures: Array | None
    sites: Sites
    shown: Array
    barrier: ReducedBarrier
    expected: float
    limit: float
    training_limit: float
    regression: Regression | None
    failures: dict[str, str]

    def pack(self) -> dict[str, Array]:
        """The arrays that `unpack` reads."""
        arrays = {
            **pack_basis(self.space.basis, self.space.frame),
            **{name: getattr(self, name) for name in _PLAIN},
            "facet_keys": np.array(list(self.facets), dtype=str),
            **{f"facets_{i}": names for i, names in enumerate(self.facets.values())},
            **{f"{role}_tags": np.array(tags, dtype=str) for role, tags in self.tags.items()},
            "modes": self.space.embedding,
            "eigenvalues": self.space.eigenvalues,
            "sites": self.sites.points,
            "tangents": self.sites.tangents,
            "slopes": self.barrier.slopes,
            "weights": self.barrier.weights,
            "failures": np.array(list(self.failures.items()), dtype=str),
        }
        if self.signatures is not None:
            arrays["signatures"] = self.signatures
        if self.correction is not None:
            arrays |= pack_interpolant(self.correction.interpolant) | {"correction": self.correction.values}
        if self.regression is not None:
            arrays |= {"parameters": self.regression.parameters, "outputs": self.regression.outputs}
        return arrays

    @classmethod
    def unpack(cls, arrays: dict[str, Array]) -> "Contents":
        """Raises a KeyError or a ValueError if the arrays do not go together."""
        arrays = _from_format_1(arrays) if "free" in arrays else arrays

        def read(name: str, *shape: int) -> Array:
            found = np.shape(arrays[name])
            if len(found) != len(shape) or any(n == 0 or m not in (-1, n) for n, m in zip(found, shape, strict=True)):
                raise ValueError(f"{name} has shape {found}")
            return np.asarray(arrays[name], dtype=float, order="C")

        basis, frame = unpack_basis(arrays)
        dim, modes, thin = basis.dim, read("modes", basis.size * basis.dim, -1), bool(read("thin"))
        family, sites, weights = read("family", -1, modes.shape[1]), read("sites", -1, dim), read("weights", -1)
        if not (family.any(axis=0).all() and weights.min() > 0 and min(read("limit"), read("training_limit")) > 0):
            raise ValueError("a weight or a limit is not positive")
        regression = correction = None
        if "parameters" in arrays:
            outputs = read("outputs", len(family), modes.shape[1] + 1 + dim + dim**2)
            regression = Regression(read("parameters", len(family), -1), outputs)
        if (interpolant := unpack_interpolant(arrays, dim)) is not None:
            correction = Correction(interpolant, read("correction", len(interpolant.nodes), dim * modes.shape[1]))
        keys, roles = arrays["facet_keys"].tolist(), (*ROLES, "periodic")
        return cls(
            fingerprint=str(arrays["fingerprint"]),
            facets={key: arrays[f"facets_{i}"].astype(np.uint64) for i, key in enumerate(keys)},
            tags={role: tuple(arrays[f"{role}_tags"].tolist()) for role in roles if f"{role}_tags" in arrays},
            pose=str(arrays["pose"]),
            partial=bool(read("partial")),
            thin=thin,
            placed=bool(read("placed")),
            space=ReducedSpace.from_modes(basis, frame, modes, read("eigenvalues", -1)),
            correction=correction,
            finished=bool(read("finished")),
            family=family,
            signatures=read("signatures", len(family), 4) if "signatures" in arrays else None,
            sites=Sites(sites, read("tangents", len(sites), dim - 1 - thin, dim)),
            shown=read("shown", len(sites)) > 0,
            barrier=ReducedBarrier(read("slopes", len(weights), dim, dim, modes.shape[1]), weights),
            expected=float(read("expected")),
            limit=float(read("limit")),
            training_limit=float(read("training_limit")),
            regression=regression,
            failures=dict(arrays["failures"].tolist()),
        )


def _from_format_1(arrays: dict[str, Array]) -> dict[str, Array]:
    roles = [role for role in ROLES if f"{role}_facets" in arrays]
    return {
        **arrays,
        **{f"facets_{i}": arrays[f"{role}_facets"] for i, role in enumerate(roles)},
        **{name: np.array(False) for name in ("partial", "thin", "finished")},
        "facet_keys": np.array(roles, dtype=str),
        "pose": np.array("auto"),
        "placed": arrays["free"],
        "shown": np.ones(len(arrays["sites"])),
        "training_limit": arrays["limit"],
    }
