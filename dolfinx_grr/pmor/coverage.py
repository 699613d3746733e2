"""Whether a shape and its parameters are like those that a reduced model was trained on."""

from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array, lengths
from dolfinx_grr.pmor.basis import FOLDS
from dolfinx_grr.pmor.recipe import Recipe
from dolfinx_grr.pmor.sample import SampleMesh

# A shape is outside if it exceeds every training shape, each judged by the others, by these factors: in the strain
# that no combination of them explains, and in its distance from their mean.
_NOVEL, _FAR = 2.0, 1.2
# Distances count in standard deviations, but none in less than this part of the largest one.
_LEAST_SPREAD = 0.05
# The most directions in which the training shapes are known, and the relative size of one that is only rounding.
_DIRECTIONS, _ROUNDING = 128, 1e-10
# Strains below this are rounding, even for a model without error.
_NEGLIGIBLE = 1e-6
# A parameter may exceed the training range by this many mean gaps between samples, and by this part of it at most.
_GAPS, _MARGIN = 4, 0.1


class Features:
    """Describes a shape by the position and the deformation gradient of each watched cell, all without units."""

    def __init__(self, sample: SampleMesh) -> None:
        self._nodes, corners = sample.watched.nodes, sample.points[sample.watched.nodes]
        self._origin, count = sample.equation.nodes.reference.boundary.points.mean(axis=0), corners.shape[1]
        means = np.full((len(corners), 1, count), 1 / (count * sample.equation.nodes.reference.size))
        self._matrices = np.concatenate([means, np.linalg.pinv(corners - corners.mean(axis=1, keepdims=True))], axis=1)

    def __call__(self, images: Array) -> Array:
        """A flat vector, from the images of the sample's points."""
        return (self._matrices @ (images - self._origin).take(self._nodes, axis=0)).ravel()


@dataclass(frozen=True)
class Comparison:
    """Where a sample lies among those of training.

    Attributes:
        outside: In which respects it is unlike them, in words.
        new_shape: Whether its shape is among those respects, and not only its parameters.
        novelty: The strain by which its shape is unlike theirs.
        nearest: The index of the most similar training sample.
    """

    outside: tuple[str, ...] = ()
    new_shape: bool = False
    novelty: float = 0.0
    nearest: int = 0


class _Span:
    """The linear span of some rows, and their spread within it."""

    def __init__(self, rows: Array) -> None:
        _, values, directions = np.linalg.svd(rows, full_matrices=False)
        self.directions = directions[: min(np.count_nonzero(values > _ROUNDING * values[0]), _DIRECTIONS)]
        self.coordinates = rows @ self.directions.T
        self.centre = self.coordinates.mean(axis=0)
        _, spreads, axes = np.linalg.svd((self.coordinates - self.centre) / np.sqrt(len(rows)), full_matrices=False)
        self.spread = max(float(lengths(spreads)), _NEGLIGIBLE * values[0])
        self._whitening = axes / np.hypot(spreads, _LEAST_SPREAD * self.spread)[:, None]

    def split(self, row: Array) -> tuple[Array, Array, float]:
        """A row's coordinates, what they leave out, and its distance from the centre in standard deviations."""
        coordinates = self.directions @ row
        return (
            coordinates,
            row - coordinates @ self.directions,
            float(lengths(self._whitening @ (coordinates - self.centre))),
        )


class Coverage:
    """The training set of a recipe. `labels` name its parameters."""

    def __init__(self, recipe: Recipe, labels: list[str]) -> None:
        self._span, self._cells = _Span(recipe.features), len(recipe.watched)
        self._parameters, self._labels = recipe.parameters, labels
        frame, rows = np.linalg.qr(recipe.features.T)
        folds, strains, distances = np.arange(len(recipe.features)) % FOLDS, [], []
        for fold in np.unique(folds):
            others = _Span(rows.T[folds != fold])
            for _, rest, distance in map(others.split, rows.T[folds == fold]):
                strains.append(self._strains(frame @ rest).max())
                distances.append(distance)
        self._strain = _NOVEL * max(strains) + max(recipe.expected_error, _NEGLIGIBLE)
        # One shape has no spread to judge another by.
        self._distance = _FAR * max(1.0, min(max(distances), 1 / _LEAST_SPREAD))
        self._range = low, high = recipe.parameters.min(axis=0), recipe.parameters.max(axis=0)
        margin, positive = min(_MARGIN, _GAPS / len(folds)), low > 0
        # A positive parameter is held to its range in ratios too: a viscosity near zero is far from any other.
        ratios = np.divide(low, high, out=np.ones(len(low)), where=positive) ** margin
        lowest = np.maximum(low - margin * (high - low), np.where(positive, low * ratios, -np.inf))
        self._limits = lowest, high + margin * (high - low)

    def compare(self, features: Array, parameters: Array) -> Comparison:
        """Compare a sample with the training set."""
        (coordinates, rest, distance), (low, high), outside = self._span.split(features), self._range, []
        worst, novelty = self._strains(rest).max(), 0.0
        if worst > self._strain:
            outside.append(f"the shape differs from any combination of the training shapes by a strain of {worst:.1g}")
            # A mean over the cells would understate a notch, which decides the stiffness of a whole beam.
            novelty = worst - self._strain
        elif distance > self._distance:
            outside.append(f"the shape lies {distance / self._distance * _FAR:.2g} times as far out as any in training")
        new_shape = bool(outside)
        for k in np.flatnonzero((parameters < self._limits[0]) | (parameters > self._limits[1])):
            outside.append(f"{self._labels[k]} = {parameters[k]:.4g} was trained from {low[k]:.4g} to {high[k]:.4g}")
        gaps = np.sum((self._span.coordinates - coordinates) ** 2, axis=1) / self._span.spread**2
        gaps += np.sum(((self._parameters - parameters) / np.where(high > low, (high - low) / 3, np.inf)) ** 2, axis=1)
        return Comparison(tuple(outside), new_shape, float(novelty), int(gaps.argmin()))

    def _strains(self, rest: Array) -> Array:
        return lengths(rest.reshape(self._cells, -1))
