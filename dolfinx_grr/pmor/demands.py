"""What the quadrature of a reduced model must get right, found by assembling on the whole mesh."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_grr.arrays import Array, unit
from dolfinx_grr.geometry.fingerprint import uniform
from dolfinx_grr.pmor.basis import ReducedBasis
from dolfinx_grr.pmor.equation import Equation
from dolfinx_grr.pmor.outputs import Output
from dolfinx_grr.pmor.snapshots import Snapshots
from dolfinx_grr.pmor.solver import dot, multiply
from dolfinx_grr.pmor.terms import LocalIntegral

# Snapshots hardly excite the last modes. If they are perturbed by this many tolerances, the rule gets the whole reduced
# Jacobian right to a few per cent, which keeps it stable. Beyond the second number, a nonlinear form may break down.
_PERTURBATION, _LARGEST_PERTURBATION = 20, 0.1
# A rule fits new shapes only if it had many more conditions than it has weights. Few samples are blended into this
# many states, and the steps of trajectories give the second number.
_LEAST_STATES, _STEPS = 32, 80
# The conditions on one rule. Any more are replaced by random combinations, so that many samples cost no more memory.
_ROWS = 4000
# Outputs are integrated to this fraction of the tolerance: their rules are small, and so fit new shapes less well.
_OUTPUTS = 0.1
# Random vectors that measure the rows of the Jacobian, in each state.
_TRIALS = 2
# Staggers the time steps that are taken from one trajectory and the next.
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class State:
    """The arguments of the forms. `u` and `previous` are coefficients; before the first step, `previous` is None."""

    images: Array
    parameters: Array
    step: int
    u: Array
    previous: Array | None
    norm: float

    @contextmanager
    def applied(self, equation: Equation, functions: Array) -> Iterator[None]:
        """Within the block, the forms on the whole mesh are in this state. Collective."""
        with equation.at(self.images, self.parameters), equation.clock.at(self.step):
            equation.assign(functions @ self.u)
            if self.previous is not None:
                equation.assign(functions @ self.previous, "previous")
            yield


@dataclass(frozen=True, eq=False)
class Demand:
    """Some integrals in one state, scaled by how much an error in them matters.

    Attributes:
        state: Where they are taken.
        tests: The coefficients of the test function of each, shape (basis functions, m).
        scalars: What a scalar form adds to each, shape (m,).
        exact: The integrals over the whole mesh, shape (m,).
    """

    state: State
    tests: Array
    scalars: Array
    exact: Array

    def contributions(self, equation: Equation, term: LocalIntegral, local: Array) -> Array:
        """Each entity's part in the integrals, shape (entities, m), given the basis at its unknowns."""
        state, flat = self.state, local.reshape(-1, local.shape[2])
        u = (flat @ state.u).reshape(local.shape[:2])
        previous = None if state.previous is None else (flat @ state.previous).reshape(u.shape)
        with equation.parameters.at(state.parameters), equation.clock.at(state.step):
            values = term.moved(state.images, equation.nodes.points).vectors(u, previous=previous)
        return (values[:, None] @ local)[:, 0] @ self.tests if term.rank else np.outer(values, self.scalars)


def states_of(snapshots: Snapshots, basis: ReducedBasis) -> list[State]:
    """The projected solutions. Of each trajectory a few steps, most of them early, where it changes fastest."""
    states, steps = [], snapshots.equation.clock.steps
    count = min(steps, max(2, -(-_STEPS // len(snapshots))))
    for sample, c in enumerate(basis.coefficients):
        times = (np.arange(count) + sample * _GOLDEN % 1) / count
        for step in np.unique((steps * times**1.5).astype(int)).tolist():
            images, parameters, previous = snapshots.shapes[sample], snapshots.parameters[sample], c[step - 1]
            states.append(State(images, parameters, step, c[step], previous if step else None, basis.norms[sample]))
    return _blended(states, _LEAST_STATES)


def _blended(states: list[State], count: int) -> list[State]:
    """Fill up to `count` with states between two others. They solve nothing, but cost only an assembly."""
    rng, blends = np.random.default_rng(0), []
    for index in range(count - len(states)):
        first, share = states[index % len(states)], rng.uniform(0.2, 0.8)
        others = [s for s in states if s is not first and (s.previous is None) == (first.previous is None)] or [first]
        second = others[rng.integers(len(others))]
        names = ["images", "parameters", "u", "norm"] + ["previous"] * (first.previous is not None)
        mixed = {name: (1 - share) * getattr(first, name) + share * getattr(second, name) for name in names}
        blends.append(replace(first, **mixed))
    return states + blends


def equation_demands(
    equation: Equation, basis: ReducedBasis, states: list[State], keys: Array, tolerance: float, leading: int
) -> tuple[list[Demand], Array, Array]:
    """The demands on the residual, and two measures of each owned row of the Jacobian. Collective.

    The first measure is the typical residual of the modes after the `leading` ones. The second is that of a function
    of norm one next to the unknown.
    """
    comm, functions, lifts = equation.comm, basis.functions, basis.lifts
    modes, rng = functions.shape[1] - lifts, np.random.default_rng(0)
    demands, residuals, rows = [], np.zeros(len(functions)), np.zeros(len(functions))
    for index, state in enumerate(states):
        offset = min(_PERTURBATION * tolerance, _LARGEST_PERTURBATION) * state.norm * unit(rng.standard_normal(modes))
        perturbed = replace(state, u=state.u + np.r_[np.zeros(lifts), offset])
        with perturbed.applied(equation, functions):
            matrix = equation.jacobian()
            products, residual = multiply(matrix, functions[:, lifts:]), equation.residual()
        noise = np.column_stack([uniform(keys, _TRIALS * index + k) - 0.5 for k in range(_TRIALS)])
        # The noise has variance 1/12.
        rows += 12 * np.mean(multiply(matrix, noise / np.sqrt(basis.diagonal)[:, None]) ** 2, axis=1)
        residuals += (products[:, leading:] @ state.u[lifts + leading :] / state.norm) ** 2
        # With these test functions, an error in an integral is the relative error that it causes in the solution.
        # Those of many steps add up.
        inverse = np.linalg.pinv(dot(comm, functions[:, lifts:], products)) * np.sqrt(equation.clock.steps) / state.norm
        tests = _combined(np.vstack([np.zeros((lifts, modes)), inverse.T]), len(states), rng)
        demands.append(Demand(perturbed, tests, np.zeros(tests.shape[1]), tests.T @ dot(comm, functions, residual)))
    return demands, np.sqrt(residuals / len(states)), np.sqrt(rows / len(states))


def output_demands(equation: Equation, basis: ReducedBasis, states: list[State], output: Output) -> list[Demand]:
    """The value of an output in each state, and its change by a typical amount of each function. Collective."""
    rng, demands, size = np.random.default_rng(0), [], basis.functions.shape[1]
    typical = np.diag(np.sqrt(np.mean(basis.coefficients**2, axis=(0, 1))))
    if not output.linear and output.derivative is None:
        # An output of the shape alone has one condition in each state, so it takes more states.
        states, typical = _blended(states, 4 * _LEAST_STATES), typical[:, :0]
    for state in states:
        with state.applied(equation, basis.functions):
            slope = dot(equation.comm, basis.functions, output.slope())
            value = slope @ state.u if output.linear else output.value()
        changes = _combined(typical, len(states), rng)
        tests = np.column_stack([state.u if output.linear else np.zeros(size), changes])
        demands.append(Demand(state, tests, np.eye(tests.shape[1])[0], np.r_[value, slope @ changes]))
    scale = _OUTPUTS * np.sqrt(np.mean([demand.exact @ demand.exact for demand in demands])) or 1.0
    return [Demand(d.state, d.tests / scale, d.scalars / scale, d.exact / scale) for d in demands]


def _combined(tests: Array, states: int, rng: np.random.Generator) -> Array:
    """The columns, or random combinations of them if there are more than one state's share of `_ROWS`."""
    count = max(_ROWS // states, 1)
    return tests if tests.shape[1] <= count else tests @ rng.standard_normal((tests.shape[1], count)) / np.sqrt(count)
