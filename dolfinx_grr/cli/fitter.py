"""From the flags of `dolfinx-grr morph` to a call of `register`, or of a trained model."""

from argparse import Namespace
from itertools import batched
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_grr import io
from dolfinx_grr.arrays import Array
from dolfinx_grr.cli.targets import Files
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.landmarks import read_landmarks
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.register import register
from dolfinx_grr.registration.result import Result
from dolfinx_grr.shape import Shape, as_shape

if TYPE_CHECKING:
    from dolfinx_grr.reduction.model import ShapeModel


def check_flags(arguments: Namespace) -> None:
    """Raise an InputError if some flags do not go together."""
    if arguments.model and (arguments.source or arguments.landmarks):
        raise InputError("a model finds its own partners: --model goes with neither --source nor --landmarks")
    if arguments.fallback and not arguments.model:
        raise InputError("--fallback needs --model")


def read_targets(arguments: Namespace, files: Files) -> list[Shape]:
    """The shape in each file."""
    return [io.read_shape(path, as_listed=arguments.source is not None) for path in files]


def read_inputs(arguments: Namespace) -> tuple[Shape | None, Array | None]:
    """The source and the landmarks, if they were given."""
    return (
        io.read_shape(arguments.source, as_listed=True) if arguments.source else None,
        read_landmarks(arguments.landmarks) if arguments.landmarks else None,
    )


class Fitter:
    """Fits a mesh to any shape whose files have the tags of `files`. Making one is collective.

    Attributes:
        loaded: The mesh, which stays unmoved.
        moving: This rank's facets that the targets describe, or None for all that have no other role.
    """

    def __init__(
        self, arguments: Namespace, loaded: io.MeshFile, files: Files, source: Shape | None, landmarks: Array | None
    ) -> None:
        self._arguments, self.loaded, self._landmarks = arguments, loaded, landmarks
        self._source = None if source is None else as_shape(source, loaded.mesh.geometry.dim, "the source").points
        self.moving, self._sliding, self._free = (
            loaded.facets(*tags) if tags else None for tags in (arguments.moving, arguments.sliding, arguments.free)
        )
        self._periodic = [(loaded.facets(one), loaded.facets(other)) for one, other in arguments.periodic or ()]
        self._model = self._load_model() if arguments.model else None
        if self.moving is None and (named := [tag for tags in files.values() for tag in tags]):
            self.moving = loaded.facets(*named)
        elif self._model is not None:
            self.moving = self._model.moving

    def check_series(self, later: list[Files]) -> None:
        """Read the `later` frames, and raise an InputError for faults that show without fitting them. On one rank."""
        if later and self._landmarks is not None:
            raise InputError("landmarks belong to one target: --landmarks does not go with a series")
        for files in later:
            for path, shape in zip(files, read_targets(self._arguments, files), strict=True):
                count = len(as_shape(shape, self.loaded.mesh.geometry.dim, f"the target {path}").points)
                if self._source is not None and count != len(self._source):
                    raise InputError(f"the source has {len(self._source)} points, but the target {path} has {count}")

    def fit(self, files: Files, shapes: list[Shape], start: Map | None) -> Result:
        """A model needs no `start`: its fit depends on the shape alone. Collective."""
        arguments, loaded = self._arguments, self.loaded
        parts = [(loaded.facets(*tags), shape) for tags, shape in zip(files.values(), shapes, strict=True) if tags]
        demands = {"tolerance": arguments.tolerance, "certify": arguments.certify}
        if self._model is not None:
            partial = arguments.partial or None
            return self._model.register(parts or shapes[0], partial=partial, fallback=arguments.fallback, **demands)
        return register(
            loaded.mesh,
            parts or shapes[0],
            moving=self.moving,
            sliding=self._sliding,
            periodic=self._periodic,
            free=self._free,
            tags=loaded,
            pose=arguments.pose,
            partial=arguments.partial,
            source=self._source,
            landmarks=self._landmarks,
            start=start,
            **demands,
        )

    def _load_model(self) -> "ShapeModel":
        """Tags need not be given again, but if they are, they must be those of the model."""
        from dolfinx_grr.reduction.model import ShapeModel

        model = ShapeModel.load(path := self._arguments.model, self.loaded.mesh)
        sides = np.concatenate([side for pair in self._periodic for side in pair]) if self._periodic else None
        roles = {"moving": self.moving, "sliding": self._sliding, "free": self._free, "periodic": sides}
        for role, given in roles.items():
            if given is not None and not model.has(role, given):
                tags = model.tags.get(role, ())
                groups = map(" ".join, batched(tags, 2 if role == "periodic" else 1))
                trained = " ".join(f"--{role} {words}" for words in groups) or f"other {role} facets"
                raise InputError(f"{path} was trained with {trained}: leave --{role} out")
        if self._arguments.pose not in ("auto", model.pose):
            raise InputError(f"{path} was trained with --pose {model.pose}: leave --pose out")
        return model
