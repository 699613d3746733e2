"""Solving the user's own statement in `register`, on the matches and the knots that the adaptive schedule has found."""

from dolfinx_grr.errors import RegistrationError
from dolfinx_grr.registration.adaptive import Adaptive
from dolfinx_grr.registration.discretization import Discretization, Formulation
from dolfinx_grr.registration.iterate import Iterate
from dolfinx_grr.registration.loop import Loop
from dolfinx_grr.registration.prescribed import Partners, Prescribed
from dolfinx_grr.registration.walls.walls import Walls
from dolfinx_grr.solvers.statement import Infeasible, Statement


def solve_statement(
    statement: Statement, formulation: Formulation, fit: Iterate, partners: Partners, walls: Walls, refiner: Adaptive
) -> tuple[Iterate, int]:
    """The solution and its iterations. Knots are refined while the statement is infeasible. Collective."""
    iterate = Iterate(Discretization(formulation, fit.discretization.space, fit.discretization.sample), fit.a)
    loop = Loop([partners], walls, Prescribed([statement]))
    while True:
        try:
            return loop.run(iterate).iterate, loop.iterations
        except Infeasible as infeasible:
            closest = loop.assess(Iterate(iterate.discretization, infeasible.a))
            finer = refiner.refined_at_misses(iterate, closest)
            if finer.discretization.space is iterate.discretization.space:
                raise RegistrationError(str(infeasible), None, closest.iterate.map) from None
            iterate = finer
