"""Registration with a space, an objective and a statement of your choice."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, positive
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.matches import Pairs
from dolfinx_grr.objectives.barriers import ExpMesh
from dolfinx_grr.objectives.domains import Domain, box_domain, mesh_domain
from dolfinx_grr.objectives.energy import Energy
from dolfinx_grr.objectives.objective import Objective, Place
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.parallel import agree, collective, one_blas_thread
from dolfinx_grr.registration.continuation import Path, follow
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.report import Result, conclude
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.unsorted import CPD
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.solvers.statement import Infeasible, Statement, Task, Tikhonov
from dolfinx_grr.solvers.tao import Solution, as_options
from dolfinx_grr.spaces.space import Space, whole_number
from dolfinx_grr.spaces.table import Table
from dolfinx_grr.validity.reference import Reference, Verdict

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# The mesh barrier is assembled on all cells of a mesh up to this size, and on a sample of a larger one.
_BARRIER_CELLS = 20_000
# The sample grows at most this often in one solve.
_RESAMPLINGS = 4


@dataclass(frozen=True, eq=False)
class _State:
    """A solution on the way to the target, with the sample and the task that led to it."""

    solution: Solution
    map: Map
    sample: CellSample | None
    task: Task


class RegistrationProblem:
    """Set up once, solve often: carry the `source` points to a target by a map from `space`. Collective.

    The formulas hold as written, in the mesh's units. The mesh is read as it lies now, and never changed.

    Args:
        mesh: The mesh that must stay valid.
        source: Points of the reference, shape (n, d), the same on every rank.
        space: Where the map comes from. Its box must hold the source points.
        objective: By default `H2() + ExpMesh()`.
        statement: By default `Tikhonov()`.
        matching: How an unsorted target is paired with the source. By default `CPD()`.
        petsc_options: Passed on to TAO, without prefix: `{"tao_monitor": None}`.
    """

    def __init__(
        self,
        mesh: "Mesh",
        source: ArrayLike,
        space: Space,
        objective: Objective | None = None,
        statement: Statement | None = None,
        *,
        matching: CPD | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._reference = reference = Reference.of(mesh)
        self._mesh, self._space = mesh, space
        self._objective = H2() + ExpMesh() if objective is None else objective
        self._statement = Tikhonov() if statement is None else statement
        self._matching = CPD() if matching is None else matching
        with collective(mesh.comm):
            self._source = as_points(source, "the source", reference.dim).copy()
            self._check_parts()
            if not isinstance(petsc_options or {}, Mapping):
                raise InputError(f"petsc_options must be a dictionary, not {petsc_options!r}")
            self._options = as_options(petsc_options)
            if not str(limit := self._options.get("tao_max_it", 0)).isdigit():
                raise InputError(f"tao_max_it must be a whole number, not {limit!r}")
            self._objective = self._statement.complete(self._objective, self._options)
        agree(mesh.comm, "the source", self._source)
        self._domains: dict[Place, Domain] = {}
        kappas = [term.kappa for _, term in self._objective.terms if isinstance(term, ExpMesh)]
        self._awake = min(kappas, default=np.inf) - 3
        with one_blas_thread():
            self._sample = CellSample.draw(mesh, _BARRIER_CELLS, by_measure=True) if kappas else None
            self._task = self._task_for(self._sample)

    def solve(
        self,
        target: Shape | ArrayLike,
        matched: bool = False,
        *,
        start: Map | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        certify: bool = False,
    ) -> Result:
        """Find the map for one target. Collective.

        Args:
            target: Points (q, d) or a Shape, the same on every rank.
            matched: Whether row i of the target is the partner of row i of the source.
            start: A map from this space to start from, such as the result for a nearby target.
            steps: Approach the target in this many steps, and shorter ones where one fails; with 1, solve directly
                whatever comes of it. By default steps are taken where a direct solve fails.
            tolerance: The largest residual to accept. By default any that the statement leaves.
            certify: Require that the map be proven one-to-one, not only that the mesh be valid.

        Raises:
            RegistrationError: If the statement is infeasible, or the map folds the mesh or falls short of
                `tolerance` or `certify`. It carries the report and the map.
        """
        began, reference = time.perf_counter(), self._reference
        with collective(reference.comm):
            shape = as_shape(target, reference.dim)
            if matched and len(shape.points) != len(self._source):
                raise InputError(f"the source has {len(self._source)} points, but the target has {len(shape.points)}")
            tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
            steps = None if steps is None else whole_number(steps, "steps", 1)
            a = np.zeros(self._space.size) if start is None else self._coefficients(start)
        agree(reference.comm, "the target", shape.points)
        with one_blas_thread():
            if matched:
                partners, measure, outliers = shape.points, Pairs(self._source, shape.points).distances, 0
            else:
                partners, projection = self._matching._pair(reference, self._source, shape, self._space)
                measure, outliers = projection.distances, projection.outliers
            try:
                state, iterations = self._approach(partners, a, steps, certify)
            except Infeasible as infeasible:
                closest, seconds = self._map(infeasible.a), time.perf_counter() - began
                try:
                    report = conclude(reference, closest, measure(closest), None, iterations=0, seconds=seconds).report
                except RegistrationError as folded:
                    report = folded.report
                raise RegistrationError(str(infeasible), report, closest) from None
            stalled = () if state.solution.converged else ("the optimizer stopped before it had converged",)
            return conclude(
                reference,
                state.map,
                measure(state.map),
                tolerance,
                iterations=iterations,
                seconds=time.perf_counter() - began,
                outliers=outliers,
                notes=shape.notes + stalled,
                certify=certify,
            )

    def _approach(self, partners: Array, a: Array, steps: int | None, certify: bool) -> tuple[_State, int]:
        """Solve directly or by continuation. Returns the state at the target, even if it is folded."""
        start = _State(Solution(a, 0, True), self._map(a), self._sample, self._task)
        here = self._source + self._task.table.apply(a)
        arrivals: list[_State] = []
        iterations = 0

        def advance(goal: Array, state: _State) -> _State | None:
            nonlocal iterations
            try:
                state = self._solve_once(goal, state, rough=goal is not partners)
            except Infeasible:
                if goal is partners:
                    raise
                return None
            iterations += state.solution.iterations
            arrivals.extend([state] * (goal is partners))
            sound = self._judge(state).valid
            return state if sound and (not certify or state.map.certificate(self._mesh).certified) else None

        convex = all(term.is_convex for _, term in self._objective.terms)
        if steps == 1 or (steps is None and (convex or not Path.turns(here, partners, self._groups))):
            direct = advance(partners, start)
            if (
                steps == 1
                or convex
                or (direct is not None and (direct.solution.converged or "tao_max_it" in self._options))
            ):
                return arrivals[0], iterations
        if not arrivals:
            self._statement.screen(self._task, partners - self._source)
        path = Path(here, partners, self._groups)
        step = min(path.longest_step, 0.5) if steps is None else 1 / steps
        t, state = follow(lambda t, state: advance(path(t), state), start, step, step)
        if t < 1 and (state := advance(partners, state) or start) is start:
            state = min(arrivals, key=lambda arrival: self._reference.judge(arrival.map).inverted)
        return state, iterations

    def _solve_once(self, goal: Array, state: _State, rough: bool) -> _State:
        iterations = 0
        for _ in range(_RESAMPLINGS):
            task = replace(state.task, rough=rough)
            solution = self._statement.solve(task, goal - self._source, state.solution.a)
            iterations += solution.iterations
            state = replace(state, solution=replace(solution, iterations=iterations), map=self._map(solution.a))
            if state.sample is None or self._reference.count <= _BARRIER_CELLS:
                break
            verdict = self._reference.judge(state.map)
            sample = state.sample.widened(verdict.distortion) if verdict.worst > self._awake else state.sample
            sample = sample.following(verdict.distortion[sample.pool], self._awake)
            if sample is state.sample:
                break
            state = replace(state, sample=sample, task=self._task_for(sample))
        return state

    def _judge(self, state: _State) -> Verdict:
        nodes, x = self._at_nodes, self._reference.x
        return self._reference.judge(state.map, None if nodes is None else x + nodes.apply(state.solution.a))

    @cached_property
    def _at_nodes(self) -> Table | None:
        """The space at the nodes of a small mesh in its box: quicker than evaluating each map."""
        reference, small = self._reference, self._reference.count <= _BARRIER_CELLS
        inside = small and self._space.box.contains(self._space.frame.inward(reference.x)).all()
        return self._space.tabulate(reference.x) if inside and len(reference.x) else None

    def _task_for(self, sample: CellSample | None) -> Task:
        comm, space = self._reference.comm, self._space
        places = {term.place for _, term in self._objective.terms if not isinstance(term, H2)}
        if "box" in places and "box" not in self._domains:
            self._domains["box"] = box_domain(comm, space.basis, space.frame)
        if "mesh" in places and "mesh" not in self._domains:
            self._domains["mesh"] = mesh_domain(self._mesh)
        domains = self._domains if sample is None else {**self._domains, "sample": sample.domain()}
        return Task(Energy.of(comm, space, self._objective, domains), space.tabulate(self._source), self._options)

    @cached_property
    def _groups(self) -> Array:
        """The piece of the boundary that each source point is nearest to."""
        boundary = self._reference.boundary
        return boundary.pieces[Locator(boundary.points, boundary.facets).closest(self._source).facet]

    def _map(self, a: Array) -> Map:
        return Map(self._space.basis, self._space.expand(a), self._space.frame)

    def _coefficients(self, start: Map) -> Array:
        basis = self._space.basis
        if not isinstance(start, Map) or (start.basis.shape, start.basis.box) != (basis.shape, basis.box):
            raise InputError("start must be a map from this problem's space")
        return self._space.project(start.coefficients)

    def _check_parts(self) -> None:
        parts = {"space": Space, "objective": Objective, "statement": Statement, "matching": CPD}
        for name, kind in parts.items():
            if not isinstance(getattr(self, f"_{name}"), kind):
                raise InputError(f"{getattr(self, f'_{name}')!r} cannot serve as the {name}")
        if self._space.box.dim != self._reference.dim:
            raise InputError(f"the space is {self._space.box.dim}D, but the mesh is {self._reference.dim}D")
        if len(self._source) == 0:
            raise InputError("the source is empty: it has no points")
        if not (inside := self._space.box.contains(self._space.frame.inward(self._source))).all():
            raise InputError(f"source point {np.argmin(inside)} lies outside the box of the space")
