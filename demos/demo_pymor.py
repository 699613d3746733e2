# # Handing our operators to pyMOR
#
# On a plate Ω(μ) with two holes we solve
#
#     -Δu = 1 in Ω(μ),    u = 0 on ∂Ω(μ).
#
# Two registrations give maps Φ₁ and Φ₂ that reshape the left hole and the right one. Blending them makes a family:
#
#     Φ(x; μ) = x + μ₁ (Φ₁(x) - x) + μ₂ (Φ₂(x) - x),    μ in [0, 1]².
#
# pyMOR's reduced basis method wants the matrix and the load as sums of fixed ones with scalar coefficients. On one
# mesh they are smooth functions of μ, so polynomial interpolation at Chebyshev nodes μ_q gives just that:
#
#     A(μ) ≈ Σ ℓ_q(μ) A(μ_q),    b(μ) ≈ Σ ℓ_q(μ) b(μ_q).
#
# We assemble each A(μ_q) and b(μ_q), and pyMOR does the rest with its greedy search. Its own FEniCSx bindings are
# serial and fail on loads with boundary conditions, so it gets SciPy matrices.
#
# Run it with `python demo_pymor.py [--quick]`. Under `mpirun`, all ranks assemble and each repeats pyMOR's part.

import argparse
import importlib.util
import itertools
import os
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator

import dolfinx_grr as grr


def import_pymor():
    if importlib.util.find_spec("pymor") is None:
        sys.exit("This demo needs pyMOR, an optional extra. In the clone, run: pip install '.[pymor]'")
    if MPI.COMM_WORLD.size > 1:
        # Unless a file of defaults forbids it, importing pyMOR traps every rank but the first in an event loop.
        with tempfile.TemporaryDirectory() as folder:
            defaults = Path(folder) / "defaults.py"
            defaults.write_text("d = {'pymor.tools.mpi.event_loop_settings.auto_launch': False}")
            os.environ["PYMOR_DEFAULTS"] = str(defaults)
            importlib.import_module("pymor")
            del os.environ["PYMOR_DEFAULTS"]
    pymor = importlib.import_module("pymor.basic")
    pymor.set_log_levels({"pymor": "WARNING"})
    return pymor


def gathered(comm, matrix, load):
    """A distributed PETSc matrix and vector, whole on every rank, for SciPy."""
    rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(load.local_size, load.size))
    return sparse.vstack(comm.allgather(rows), format="csc"), np.concatenate(comm.allgather(load.array_r))


def main(argv=None):
    parser = argparse.ArgumentParser(description="A reduced basis model by pyMOR, from our assembled operators.")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh and few modes")
    size, order, modes = (0.16, 4, 6) if parser.parse_args(argv).quick else (0.04, 6, 14)
    pymor, comm = import_pymor(), MPI.COMM_WORLD

    # The family of maps, and the problem on it.
    plate, source = grr.examples.mesh("two_holes", size), grr.examples.two_hole_points()
    reshaped, is_left = grr.examples.two_hole_points([0.3, 0.1, 0.6, 0.1, 0.4, 0.2]), source[:, :1] < 0
    first, second = (
        grr.register(plate.mesh, np.where(side, reshaped, source), moving=plate.facets("holes"), source=source).map
        for side in (is_left, ~is_left)
    )

    def blend(mu):
        return lambda x: x + mu[0] * (first(x) - x) + mu[1] * (second(x) - x)

    V = fem.functionspace(plate.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(plate.mesh, 1.0) * v * ufl.dx
    problem = grr.pmor.Problem(a, L, [(plate.facets("walls", "holes"), 0)])

    # The operators at the Chebyshev nodes, each with its Lagrange polynomial ℓ_q.
    nodes = (1 + np.polynomial.chebyshev.chebpts1(order)) / 2
    lagrange = BarycentricInterpolator(nodes, np.eye(order))
    matrices, loads, polynomials = [], [], []
    for i, j in itertools.product(range(order), repeat=2):
        matrix, load = gathered(comm, *problem.assemble(blend(nodes[[i, j]])))
        matrices.append(pymor.NumpyMatrixOperator(matrix))
        loads.append(pymor.NumpyMatrixOperator(load[:, None]))
        polynomials.append(
            pymor.GenericParameterFunctional(lambda p, i=i, j=j: lagrange(p["mu"])[[0, 1], [i, j]].prod(), {"mu": 2})
        )

    # From here on it is plain pyMOR, in the energy norm of the middle shape.
    full = pymor.StationaryModel(
        pymor.LincombOperator(matrices, polynomials), pymor.LincombOperator(loads, polynomials)
    )
    energy = full.operator.assemble(full.parameters.parse([0.5, 0.5]))
    reductor = pymor.CoerciveRBReductor(full, product=energy)
    training = full.parameters.space(0, 1).sample_uniformly(order + 2)
    reduced = pymor.rb_greedy(full, reductor, training, max_extensions=modes)["rom"]

    # Compare with our own full solve on new shapes, which checks the interpolation too.
    errors = []
    for mu in np.random.default_rng(0).random((4, 2)):
        truth = problem.solve(blend(mu)).u
        exact = full.solution_space.from_numpy(np.concatenate(comm.allgather(truth.x.petsc_vec.array_r)))
        difference = reductor.reconstruct(reduced.solve(mu)) - exact
        errors.append(float(difference.norm(energy)[0] / exact.norm(energy)[0]))

    picture = Path("output") / "pymor.png"
    picture.parent.mkdir(exist_ok=True)
    error = fem.Function(V)
    error.x.petsc_vec.array[:] = difference.to_numpy()[slice(*V.dofmap.index_map.local_range), 0]
    error.x.scatter_forward()
    with problem.applied(blend(mu)):
        grr.plotting.plot_fields(picture, {"Full solution": truth, "Error of pyMOR's reduced model": error})
    if comm.rank == 0:
        print(f"{full.order} unknowns, {reduced.order} modes, largest relative error {max(errors):.1e}")
        print(f"Wrote {picture}")
    return {"unknowns": full.order, "modes": reduced.order, "error": max(errors)}


if __name__ == "__main__":
    main()
