"""Unconstrained minimization by TAO's BQNLS, a quasi-Newton method, with a given first Hessian."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.solvers.cholesky import Factor, Inverse
from dolfinx_grr.solvers.tao import (
    Layout,
    Minimum,
    Options,
    ValueAndGradient,
    apply_options,
    destroy_with,
    open_tao,
    run_tao,
    unit_of,
)

# Two steps whose directions differ by less than this differ by rounding.
_PARALLEL = 1e-9


_BQNLS = {
    "tao_type": "bqnls",
    # The default BFGS matrix rounds differently when its vectors happen to lie side by side in memory.
    "tao_bqnls_mat_type": "lmvmdbfgs",
    "tao_bqnls_mat_lmvm_scale_type": "none",
    "tao_bqnls_mat_lmvm_hist_size": 20,
    # Interpolating against a barrier gives steps so short that the BFGS update is all rounding.
    "tao_ls_type": "armijo",
    "tao_ls_armijo_beta": 0.4,
    "tao_gatol": 0,
}


def quasi_newton(
    comm: MPI.Comm,
    function: ValueAndGradient,
    start: Array,
    factor: Factor | Inverse,
    steps: int,
    rtol: float,
    options: Options,
    rescale: bool = False,
) -> Minimum:
    """BQNLS with M = L Lᵀ as its first Hessian, until the predicted decrease is below `rtol` of the value. Collective.

    TAO works on z, with a = start + √f₀ L⁻ᵀ z and the value in units of f₀, so that it meets a problem of unit size
    whose Hessian is near the identity. Given only M⁻¹ it takes the same steps, at two solves for each.

    With `rescale`, for an M that is only roughly right, each step scales it to the curvature along the step before.
    """
    defaults = _BQNLS | {"tao_max_it": steps, "tao_grtol": np.sqrt(rtol)}
    if callable(factor):
        first_hessian = _FirstHessian(Layout(comm, len(start)), factor, rescale)
        return _with_first_hessian(function, start, first_hessian, defaults, options)
    defaults |= {"tao_bqnls_mat_lmvm_scale_type": "scalar"} if rescale else {}
    first_value, first_slope = function(start)
    scale, first_slope = unit_of(first_value), factor.forward(first_slope)
    root, layout = np.sqrt(scale), Layout(comm, len(first_slope))
    line = _Line(np.zeros(layout.size), start, lambda step: root * factor.backward(step))

    def value_at(tao: Any, z: Any) -> float:
        return function(line.at(layout.get(z)))[0] / scale

    def evaluate(tao: Any, z: Any, gradient: Any) -> float:
        value, slope = function(a := line.move_to(layout.get(z)))
        layout.put(gradient, (first_slope if a is start else factor.forward(slope)) / root)
        return value / scale

    with open_tao(comm, defaults, options) as (tao, stack):
        z, gradient = (layout.create(np.zeros(layout.size)) for _ in range(2))
        destroy_with(stack, z, gradient)
        tao.setSolution(z)
        tao.setObjective(value_at)
        tao.setObjectiveGradient(evaluate, gradient)
        apply_options(tao)
        run_tao(tao)
        return Minimum(line.at(layout.get(z)), tao.getIterationNumber(), tao.getConvergedReason() > 0)


class _Line:
    """The affine map from z to a, given a point of it and its `linear` part. A line search applies that only once."""

    def __init__(self, z: Array, a: Array, linear: Callable[[Array], Array]) -> None:
        self._linear, self._base = linear, (z, a)
        self._trial = self._base

    def at(self, z: Array) -> Array:
        (z0, a0), (z1, a1) = self._base, self._trial
        if np.array_equal(z, z1):
            return a1
        step, before = z - z0, z1 - z0
        part = step @ before / (before @ before or 1.0)
        shorter = 0 < part < 1 and np.abs(step - part * before).max() <= _PARALLEL * np.abs(step).max()
        self._trial = z, a0 + (part * (a1 - a0) if shorter else self._linear(step))
        return self._trial[1]

    def move_to(self, z: Array) -> Array:
        """`at`, and begin the next line there."""
        self._base = z, self.at(z)
        return self._base[1]


class _FirstHessian:
    """M⁻¹ as the context of a PETSc preconditioner. PETSc does not `rescale` a first Hessian that it is given."""

    def __init__(self, layout: Layout, inverse: Inverse, rescale: bool) -> None:
        self.layout, self._inverse, self._rescale = layout, inverse, rescale
        self._scale = 1.0
        self._before: Array | None = None

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.layout.put(y, self._scale * self._inverse(self.layout.get(x)))

    def arrive(self, z: Array, gradient: Array) -> float:
        """Take note of an iterate, and return gᵀ M⁻¹ g."""
        now = np.array([z, gradient, self._inverse(gradient)])
        if self._rescale and self._before is not None:
            step, change, solved = now - self._before
            self._scale = step @ change / (change @ solved) if step @ change > 0 else self._scale
        self._before = now
        return float(gradient @ now[2])


def _with_first_hessian(
    function: ValueAndGradient, start: Array, first: _FirstHessian, defaults: Options, options: Options
) -> Minimum:
    """TAO works on z, with a = start + √f₀ z, and measures gradients in the norm of M⁻¹."""
    scale, layout, comm = unit_of(function(start)[0]), first.layout, first.layout.comm
    root = np.sqrt(scale)

    def evaluate(tao: Any, z: Any, gradient: Any) -> float:
        value, slope = function(start + root * layout.get(z))
        layout.put(gradient, slope / root)
        return value / scale

    def test(tao: Any) -> None:
        allowed = max(absolute, relative * abs(tao.getSolutionStatus()[1]))
        if first.arrive(layout.get(z), layout.get(gradient)) <= allowed**2:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    with open_tao(comm, defaults, options) as (tao, stack):
        z, gradient = (layout.create(np.zeros(layout.size)) for _ in range(2))
        ksp, shape = PETSc.KSP().create(comm), PETSc.Mat().createConstantDiagonal((layout.sizes,) * 2, 1.0, comm=comm)
        destroy_with(stack, z, gradient, ksp, shape)
        ksp.setOperators(shape)
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(first)
        tao.setSolution(z)
        tao.setObjectiveGradient(evaluate, gradient)
        apply_options(tao)
        # petsc4py runs TAO's own test before ours. That one is left with the limits on the work.
        absolute, relative, _ = tao.getTolerances()
        tao.setTolerances(0, 0, 0)
        tao.setUp()
        tao.getLMVMMat().setLMVMJ0KSP(ksp)
        tao.setConvergenceTest(test)
        run_tao(tao)
        return Minimum(start + root * layout.get(z), tao.getIterationNumber(), tao.getConvergedReason() > 0)
