"""What a matcher tells the solver, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_grr.arrays import Array, Motion, lengths
from dolfinx_grr.matching.thinning import thin

# Known pairs that are fitted from the start.
_PAIRS = 1500
# No detail is asked for between points that are farther apart than this, in units of the moving boundary's size.
_WIDEST_SPACING = 0.1


class Matches(NamedTuple):
    """Where points of the reference should go, for now.

    Attributes:
        source: Points of the reference, shape (n, d).
        target: Their partners, shape (n, d).
        normal: The target's unit normal there, across which a point may slide. Zero where it may not.
        weight: Shape (n,). A whole boundary has a total weight of about 1.
        spacing: The distance to the next source point, shape (n,): no finer detail is asked for.
        slack: The miss that noise in the target explains, shape (n,).
    """

    source: Array
    target: Array
    normal: Array
    weight: Array
    spacing: Array
    slack: Array

    @classmethod
    def join(cls, parts: Sequence["Matches"]) -> "Matches":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def select(self, rows: Array) -> "Matches":
        return Matches(*(column[rows] for column in self))

    def misses(self, moved: Array) -> Array:
        """How far each moved source point is from where it should be, beyond its slack."""
        offset = moved - self.target
        distance = np.where(
            self.normal.any(axis=1), np.abs(np.einsum("ni,ni->n", offset, self.normal)), lengths(offset)
        )
        return np.maximum(distance - self.slack, 0)

    def stiffness(self, tangential_weight: float) -> Array:
        """Weight matrices (n, d, d), in which a miss has the weight 1, and a slide along the target the given one."""
        dim = self.source.shape[1]
        along = np.where(self.normal.any(axis=1), tangential_weight, 1.0)[:, None, None]
        across = self.normal[:, :, None] * self.normal[:, None, :]
        return self.weight[:, None, None] * (along * np.eye(dim) + (1 - along) * across)


class Distances(NamedTuple):
    """Largest distances; see `Report` for the meaning of most.

    Attributes:
        detail: The largest miss of a detail that is too fine for the facets, if it exceeds the residual.
        of_thickness: The largest miss of a node, in units of the thickness of the wall there. It is 0 if the
            user has chosen the tolerance.
        slipped: The number of sharp edges of facets that have left their edge of the target.
    """

    to_target: float
    from_target: float
    residual: float
    unmatched: int = 0
    unmatched_distance: float = 0.0
    detail: float = 0.0
    of_thickness: float = 0.0
    slipped: int = 0

    def scaled(self, factor: float) -> "Distances":
        """In a unit that is smaller by this factor."""
        names = "to_target", "from_target", "residual", "unmatched_distance", "detail"
        return self._replace(**{name: factor * getattr(self, name) for name in names})


class Matcher(ABC):
    """Pairs the reference with a target, again and again as the map improves. Lengths are of the order of 1.

    Attributes:
        noise: The standard deviation of the target about its smooth shape.
        outliers: The number of its points that are ignored.
        notes: What the user should know about it.
    """

    noise: float = 0.0
    outliers: int = 0
    notes: Sequence[str] = ()

    @abstractmethod
    def first(self) -> Matches:
        """The pairs to begin with."""

    @abstractmethod
    def match(self, motion: Motion) -> Matches:
        """The pairs that suit a map."""

    @abstractmethod
    def distances(self, motion: Motion) -> Distances:
        """How well a map fits."""


class Pairs(Matcher):
    """The matcher for points whose partners are known. Together they have the given `weight`.

    Of very many pairs, an even part is fitted, with those that a map misses by more.
    """

    def __init__(self, source: Array, target: Array, weight: float = 1.0) -> None:
        self.source, self.target, self._weight = source, target, weight

    def first(self) -> Matches:
        return self._fitted

    def match(self, motion: Motion) -> Matches:
        if len(self._rows) < len(self.source):
            rows = with_worst_misses(self._rows, lengths(motion(self.source) - self.target))
            if len(rows) > len(self._rows):
                self._rows = rows
                self.__dict__.pop("_fitted", None)
        return self._fitted

    def distances(self, motion: Motion) -> Distances:
        miss = float(lengths(motion(self.source) - self.target).max())
        return Distances(miss, miss, miss)

    @cached_property
    def _rows(self) -> Array:
        count = len(self.source)
        return np.arange(count) if count <= _PAIRS else np.sort(thin(self.source, _PAIRS))

    @cached_property
    def _fitted(self) -> Matches:
        source, zeros = self.source[self._rows], np.zeros(len(self._rows))
        weights = zeros + self._weight / len(source)
        return Matches(source, self.target[self._rows], np.zeros_like(source), weights, spacing_of(source), zeros)


def spacing_of(points: Array) -> Array:
    """The distance from each point to the next, as `Matches.spacing` wants it."""
    from scipy.spatial import KDTree

    return np.minimum(KDTree(points).query(points, [2])[0][:, 0], _WIDEST_SPACING)


def with_worst_misses(rows: Array, misses: Array, rounding: float = 0.0) -> Array:
    """The `rows` that are fitted, and up to half as many more whose `misses` clearly exceed all of theirs."""
    worse = np.flatnonzero(misses > 1.1 * misses[rows].max() + rounding)
    return np.union1d(rows, worse[np.argsort(-misses[worse])[: len(rows) // 2]])
