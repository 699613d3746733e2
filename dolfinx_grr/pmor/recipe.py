"""What training finds, in a form that does not depend on the partition."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_grr.arrays import Array


def _no_keys() -> Array:
    return np.empty(0, dtype=np.uint64)


def _nothing() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything in a reduced model but its basis. It is the same on every rank, and names things by their keys.

    Files of format version 1 have only the entries without a default.

    Attributes:
        lifts: How many of the basis functions, the first ones, carry the Dirichlet data.
        gram: The inner products of the basis functions.
        forms: For each entity of the quadrature, the form that it serves: 0 for the Jacobian, 1 for the residual
            or L, then the outputs.
        entities: Its key, ascending within each form.
        weights: Its weight.
        anchors: The constrained unknowns at which the Dirichlet data are read.
        probes: The free unknowns at which the residual is read, ascending.
        gains: What turns each of these residuals into its share of the error.
        floor: The part of the relative error that is due to the quadrature.
        expected_error: The root mean square of the relative errors of cross-validation.
        watched: The cells whose shapes are compared with those in training, ascending.
        guards: Further cells that are checked for folds if the map is a `Map`.
        features: The shapes of the watched cells in each training sample, a row for each.
        parameters: The parameters of each.
        starts: Its coefficients after the first step, from which Newton's method starts.
        calibration: What turns the probes' estimate into that of the error.
        rows: The typical size of the Jacobian's row at each probe.
        sensitivity: The typical `ReducedRun.sensitivity`.
        output_gains: For each output, what turns the error of the solution into its own.
    """

    lifts: int
    gram: Array
    forms: Array
    entities: Array
    weights: Array
    anchors: Array
    probes: Array
    gains: Array
    floor: float
    expected_error: float
    watched: Array = field(default_factory=_no_keys)
    guards: Array = field(default_factory=_no_keys)
    features: Array = field(default_factory=_nothing)
    parameters: Array = field(default_factory=_nothing)
    starts: Array = field(default_factory=_nothing)
    calibration: float = 1.0
    rows: Array = field(default_factory=_nothing)
    sensitivity: float = 0.0
    output_gains: Array = field(default_factory=_nothing)

    @property
    def modes(self) -> int:
        """The number of basis functions after the liftings."""
        return len(self.gram) - int(self.lifts)

    def rule(self, form: int) -> tuple[Array, Array]:
        """The entities and the weights of a form."""
        return self.entities[self.forms == form], self.weights[self.forms == form]

    def norm(self, coefficients: Array) -> float:
        """That of a function, or the root mean square of those of several rows."""
        return float(np.sqrt(max(np.mean(np.sum(coefficients @ self.gram * coefficients, axis=-1)), 0)))
