"""The derivative of the moved nodes by the partners, from the linearized conditions of the minimum.

With H the Hessian of ξ f + ½ |E a - r|²_W, a change δr of the partners changes the coefficients by H⁻¹ Eᵀ W δr. The
exact finish, which is linear, then carries what that leaves of δr and of the walls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.parallel import agree, collective, one_blas_thread, reduce_all
from dolfinx_grr.registration.discretization import Discretization
from dolfinx_grr.registration.goal import Request
from dolfinx_grr.registration.knots import Knots
from dolfinx_grr.registration.loop import Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.setup import MeshSetup
from dolfinx_grr.registration.walls.finish import WIDTH, Finish, LinearizedFinish
from dolfinx_grr.solvers.cholesky import Factor
from dolfinx_grr.solvers.penalty import Misfit, Penalty
from dolfinx_grr.solvers.statement import Tikhonov
from dolfinx_grr.spaces.basis import Matrix
from dolfinx_grr.spaces.table import Table

# MINRES goes on to this relative residual. The solve has failed if the true residual is above the second figure.
_RTOL, _FAILED = 1e-14, 1e-7


@dataclass(frozen=True, eq=False)
class Derivative:
    """Nothing is set up before the first product is asked for. The products are collective.

    Attributes:
        build: Gives the discretization and the penalty that `a` minimizes; and the finish, if there is one.
        a, map: The result.
        source: All source points, in the coordinates of the work.
        fitted: Those that are the first rows of the misfit.
    """

    build: Callable[[], tuple[Discretization, Penalty, Finish | None]]
    a: Array
    map: Map
    source: Array
    fitted: Array

    def jvp(self, d_target: ArrayLike) -> Array:
        with one_blas_thread():
            linear = self._linear
            steps = linear.checked(d_target, "d_target", len(self.source))
            agree(linear.comm, "d_target", steps)
            return linear.forward(steps)

    def vjp(self, d_nodes: ArrayLike) -> Array:
        with one_blas_thread():
            linear = self._linear
            return linear.backward(linear.checked(d_nodes, "d_nodes", len(linear.nodes)))

    @cached_property
    def _linear(self) -> "_Linearization":
        return _Linearization(self)


def of_last_round(
    setup: MeshSetup, request: Request, first_knots: Knots, last: Round, map: Map, partners_finished: bool
) -> Derivative:
    """That of a run of `register` with known partners. It holds only what is small: a user may keep many results."""
    demands, statement = last.demands, last.statement
    assert request.source is not None and demands is not None and isinstance(statement, Tikhonov)
    formulation, sample = last.iterate.discretization.formulation, last.iterate.discretization.sample
    knots = replace(first_knots, breaks=tuple(axis.breaks for axis in map.basis.axes))
    source, weights = setup.frame.inward(request.source), demands.weights(setup.defaults.tangential_weight)
    width = WIDTH if map.correction is None else map.correction.interpolant.width

    def build() -> tuple[Discretization, Penalty, Finish]:
        discretization = Discretization(formulation, space := setup.walls.space(knots), sample)
        with formulation.unmoved():
            misfit = Misfit(demands.table(space), demands.wanted, weights)
            coupled = demands.slides or len(knots.varying) < map.dim
            penalty = Penalty(discretization.energy, statement.xi, misfit, coupled)
        return discretization, penalty, Finish(setup.walls, map.basis, source if partners_finished else None, width)

    landmarks = 0 if request.landmarks is None else request.landmarks.shape[1]
    fitted = demands.matches.source[: len(demands.matches.source) - landmarks]
    return Derivative(build, last.iterate.a, map, source, fitted)


class _Linearization:
    """The operators of a derivative. The misfit is taken before the placement, and the finish after it."""

    def __init__(self, derivative: Derivative) -> None:
        from scipy.spatial import KDTree

        discretization, penalty, finish = derivative.build()
        formulation, space, map = discretization.formulation, discretization.space, derivative.map
        self.comm, self._dim, self._space = formulation.reference.comm, map.dim, space
        self._misfit, self._count = penalty.misfit, len(derivative.source)
        # The source point of each row of the misfit. Of very many points only some are fitted.
        self._rows = np.arange(self._count)
        if not np.array_equal(derivative.source, derivative.fitted):
            self._rows = KDTree(derivative.source).query(derivative.fitted)[1]
        frame, placement, identity = formulation.frame, formulation.placement, np.eye(map.dim)
        self._to_user = identity if frame is None else frame.scale * frame.rotation
        self._to_frame = identity if placement is None else placement.scale * placement.rotation
        self.nodes = formulation.inward(formulation.reference.x)
        self._owned = formulation.mesh.geometry.index_map().size_local
        with formulation.unmoved():
            self._factor: Factor = penalty.factor(derivative.a)
            self._hessian = penalty.hessian(derivative.a)
        # The finish, the splines at its nodes, and its interpolant at the mesh's nodes.
        self._finish: tuple[LinearizedFinish, Table, Matrix] | None = None
        if finish is not None and len(finish.nodes):
            moved = map.frame.inward(map(map.frame.outward(finish.nodes))) - finish.nodes
            self._finish = (
                finish.linearized(moved),
                space.tabulate(finish.nodes),
                finish.interpolant.tabulate(self.nodes),
            )

    def checked(self, vectors: ArrayLike, name: str, count: int) -> Array:
        with collective(self.comm):
            values = as_points(vectors, name)
            if len(values) != count or values.shape[1] < self._dim:
                raise InputError(f"{name} must have shape ({count}, {self._dim}), not {values.shape}")
        return values[:, : self._dim]

    def forward(self, d_target: Array) -> Array:
        steps = d_target @ np.linalg.inv(self._to_user).T
        wanted = np.zeros_like(self._misfit.wanted)
        wanted[: len(self._rows)] = steps[self._rows] @ np.linalg.inv(self._to_frame).T
        da = self._solve(self._misfit.table.adjoint(self._misfit.weighted(wanted)))
        motion = self._at_nodes.apply(da) @ self._to_frame.T
        if self._finish is not None:
            finish, smooth, local = self._finish
            motion += local @ finish.forward(smooth.apply(da) @ self._to_frame.T, steps)
        return motion @ self._to_user.T

    def backward(self, d_nodes: Array) -> Array:
        forces = d_nodes @ self._to_user
        forces[self._owned :] = 0
        load = reduce_all(self.comm, self._at_nodes.adjoint(forces @ self._to_frame))
        pulls = np.zeros((self._count, self._dim))
        if self._finish is not None:
            finish, smooth, local = self._finish
            on_smooth, on_steps = finish.backward(reduce_all(self.comm, local.T @ forces))
            load = load + smooth.adjoint(on_smooth @ self._to_frame)
            pulls += on_steps
        on_rows = self._misfit.weighted(self._misfit.table.apply(self._solve(load)))[: len(self._rows)]
        np.add.at(pulls, self._rows, on_rows @ np.linalg.inv(self._to_frame))
        return pulls @ np.linalg.inv(self._to_user)

    @cached_property
    def _at_nodes(self) -> Table:
        return self._space.tabulate(self.nodes)

    def _solve(self, load: Array) -> Array:
        """H⁻¹ load, by MINRES on L⁻¹ H L⁻ᵀ with the preconditioner's factor L: the Hessian need not be definite."""
        from scipy.sparse.linalg import LinearOperator, minres

        factor, right = self._factor, self._factor.forward(load)
        if not (size := np.linalg.norm(right)) > 0:
            return np.zeros_like(load)
        shape = len(load), len(load)
        operator = LinearOperator(shape, lambda z: factor.forward(self._hessian(factor.backward(z))), dtype=float)
        solution = minres(operator, right / size, rtol=_RTOL, maxiter=2000)[0] * size
        if not np.linalg.norm(operator @ solution - right) <= _FAILED * size:
            raise RegistrationError("the map has no derivative here: the Hessian of the objective is singular")
        return factor.backward(solution)
