"""Registration with a space, an objective and a statement of your choice."""

import time
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, positive, whole_number
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.geometry.distance import Locator
from dolfinx_grr.matching.matches import Matcher
from dolfinx_grr.objectives.barriers import ExpMesh
from dolfinx_grr.objectives.objective import Objective
from dolfinx_grr.objectives.smoothness import H2
from dolfinx_grr.parallel import agree, collective, one_blas_thread
from dolfinx_grr.registration.boundary_layer import FirstCells
from dolfinx_grr.registration.continuation import Path
from dolfinx_grr.registration.cpd import CPD
from dolfinx_grr.registration.derivative import Derivative
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.loop import Loop, Round
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.prescribed import Partners, Prescribed, Subproblems, convergence_notes
from dolfinx_grr.registration.report import conclude
from dolfinx_grr.registration.result import Result
from dolfinx_grr.registration.sample import CellSample
from dolfinx_grr.registration.walls.walls import Demands, Walls
from dolfinx_grr.shape import Shape, as_shape
from dolfinx_grr.solvers.options import as_options
from dolfinx_grr.solvers.penalty import Penalty
from dolfinx_grr.solvers.statement import Infeasible, Statement, Tikhonov
from dolfinx_grr.spaces.space import Space
from dolfinx_grr.validity.reference import Reference

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

# The mesh barrier is assembled on all cells of a mesh up to this size, and on a sample of a larger one.
_BARRIER_CELLS = 20_000


class RegistrationProblem:
    """Set up once, solve often: carry the `source` points to a target by a map from `space`. Collective.

    The formulas hold as written, in the mesh's units. The mesh is read as it lies now: deforming it later changes
    nothing here.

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
        self._space = space
        self._objective = H2() + ExpMesh() if objective is None else objective
        self._statement = Tikhonov() if statement is None else statement
        self._matching = CPD() if matching is None else matching
        with collective(mesh.comm):
            self._source = as_points(source, "the source", reference.dim).copy()
            self._check_parts()
            self._options = as_options(petsc_options)
            self._objective = self._statement.complete(self._objective, self._options)
        agree(mesh.comm, "the source", self._source)
        self._walls, self._subproblems = Walls(reference.dim), Subproblems()
        self._first_cells = FirstCells.of(mesh, reference.boundary)
        with one_blas_thread():
            formulation = Formulation(mesh, reference, self._objective, self._options)
            sample = CellSample.draw(mesh, _BARRIER_CELLS, 10 * _BARRIER_CELLS, by_measure=True)
            self._discretization = Discretization(formulation, space, sample)
            self._energy = self._discretization.energy  # Compiles the forms now, and not in the first solve.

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
            shape = shape if matched else shape.outer()
            if matched and len(shape.points) != len(self._source):
                raise InputError(f"the source has {len(self._source)} points, but the target has {len(shape.points)}")
            tolerance = None if tolerance is None else positive(tolerance, "the tolerance")
            steps = None if steps is None else whole_number(steps, "steps", 1)
            a = np.zeros(self._space.size) if start is None else self._coefficients(start)
        agree(reference.comm, "the target", shape.points)
        agree(reference.comm, "the start", np.empty(0) if start is None else start.coefficients)
        with one_blas_thread(), self._discretization.formulation.unmoved():
            matcher: Matcher
            if matched:
                matcher = partners = Partners(self._source, shape.points)
            else:
                matcher = self._matching.matcher(reference, self._source, shape, self._space)
                partners = Partners(self._source, self._matching.partners(matcher, self._discretization))

            def concluded(iterate: Iterate, iterations: int, tolerance: float | None, certify: bool) -> Result:
                return conclude(
                    reference,
                    iterate.map,
                    matcher.distances(iterate),
                    tolerance,
                    first_cells=self._first_cells,
                    iterations=iterations,
                    seconds=time.perf_counter() - began,
                    outliers=matcher.outliers,
                    notes=shape.notes + convergence_notes(iterate) + self._options.notes(),
                    certify=certify,
                )

            try:
                solved, iterations = self._reach(partners, Iterate(self._discretization, a), steps, certify)
            except Infeasible as infeasible:
                closest = Iterate(self._discretization, infeasible.a)
                try:
                    report = concluded(closest, 0, None, False).report
                except RegistrationError as folded:
                    report = folded.report
                raise RegistrationError(str(infeasible), report, closest.map) from None
            result = concluded(solved, iterations, tolerance, certify)
            return Result(result.map, result.report, self._derivative(solved, partners) if matched else None)

    def _reach(self, partners: Partners, start: Iterate, steps: int | None, certify: bool) -> tuple[Iterate, int]:
        """The iterate at the target, even if it is folded, and the iterations that it took."""
        direct = steps == 1 or all(term.is_convex for _, term in self._objective.terms)

        def accepts(iterate: Iterate) -> bool:
            domain, comm = self._reference.domain, self._reference.comm
            return direct or (iterate.verdict.valid and (not certify or iterate.map.certify(domain, comm).certified))

        loop = Loop([partners], self._walls, Prescribed([self._statement], accepts, self._subproblems))
        first = partners.first()
        path = Path(start(first.source) if start.a.any() else first.source, first.target, self._groups)
        longest = 1 / steps if steps else 1.0 if direct else path.longest_step
        demands = Demands(first, None, self._walls)
        if longest < 1:
            # A statement that is infeasible at the target is not worth the steps that lead there.
            self._statement.screen(*self._subproblems(start.discretization, demands))
        iterate, arrived = loop.approach(start, path, first, longest)
        last = Round(iterate, self._statement, demands) if arrived else loop.run(iterate)
        return loop.reviewed(last).iterate, loop.iterations

    def _derivative(self, solved: Iterate, partners: Partners) -> Derivative | None:
        if not isinstance(statement := self._statement, Tikhonov):
            return None
        discretization, demands = solved.discretization, Demands(partners.first(), None, self._walls)

        def build() -> tuple[Discretization, Penalty, None]:
            return discretization, statement.penalty(*self._subproblems(discretization, demands)), None

        return Derivative(build, solved.a, solved.map, self._source, self._source)

    @cached_property
    def _groups(self) -> Array:
        """The piece of the boundary that each source point is nearest to."""
        boundary = self._reference.boundary
        return boundary.pieces[Locator(boundary.points, boundary.facets).closest(self._source).facet]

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
