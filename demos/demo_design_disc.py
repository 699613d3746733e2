# # The stiffest cross-section
#
# Of all plane shapes with the area A, which has the largest ∫ u, where
#
#     -Δu = 1 in the shape,    u = 0 on its boundary?
#
# The integral is the torsional rigidity of a bar with that section. The answer is the disc, with A² / 8π. We start
# from an ellipse, mesh it once, and let SciPy change its outline. In each step `register` carries the mesh onto the
# outline, `problem.gradient` gives the derivative of ∫ u by the nodes, and `result.vjp` takes that back to the outline.
#
# Run it with `python demo_design_disc.py [--quick]`, or under `mpirun`. The picture goes to ./output.

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.spatial import Delaunay

import dolfinx_grr as grr

COMM = MPI.COMM_WORLD
AXES = (1.4, 0.7)


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles)]


def ellipse(rings):
    """The nodes and the triangles of a mesh in rings. The last 6 * rings nodes are its outline, in order."""
    nodes = np.vstack([[0, 0], *(ring / rings * circle(6 * ring) for ring in range(1, rings + 1))]) * AXES
    return nodes, Delaunay(nodes).simplices.astype(np.int64)


def area(outline):
    """The area of a polygon, and its derivative by the corners."""
    slope = (np.roll(outline, -1, axis=0) - np.roll(outline, 1, axis=0))[:, ::-1] * (0.5, -0.5)
    return np.sum(slope * outline) / 2, slope


def main(argv=None):
    parser = argparse.ArgumentParser(description="Shape optimization with the derivatives of a registration.")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh")
    rings = 6 if parser.parse_args(argv).quick else 16
    say = print if COMM.rank == 0 else lambda *_: None
    nodes, cells = ellipse(rings)
    element, mine = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)), slice(None if COMM.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(COMM, cells[mine], ufl.Mesh(element), nodes[mine])
    mesh.topology.create_connectivity(1, 2)

    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v, rim = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.mesh.exterior_facet_indices(mesh.topology)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    problem = grr.pmor.Problem(a, L, [(rim, 0.0)], outputs={"rigidity": L})

    # The design variables are Fourier coefficients of a factor on the radius. High ones count less, which keeps the
    # first steps smooth. Every outline is then scaled to the area A.
    source, orders = nodes[-6 * rings :], np.arange(2, 9)
    phases = np.outer(np.arctan2(source[:, 1], source[:, 0]), orders)
    waves, A = np.hstack([np.cos(phases), np.sin(phases)]) / np.tile(orders, 2) ** 1.5, area(source)[0]
    best, results, history = A**2 / (8 * np.pi), [], []

    def objective(design):
        """-∫ u as a share of the disc's, and its gradient."""
        raw = source * np.exp(waves @ design)[:, None]
        raw_area, area_slope = area(raw)
        scale = np.sqrt(A / raw_area)
        # `register` raises unless the mesh is valid. `start` makes it carry on from the last step.
        result = grr.register(mesh, scale * raw, source=source, start=results[-1].map if results else None)
        by_nodes = problem.gradient(result.map, "rigidity")
        by_outline = result.vjp(by_nodes)
        by_raw = scale * (by_outline - np.sum(by_outline * raw) / (2 * raw_area) * area_slope)
        results.append(result), history.append(by_nodes.value / best)
        say(f"{len(history):4}  {history[-1]:.6f} of the disc's ∫ u, least quality {result.report.quality_after:.2f}")
        return -history[-1], -np.sum(by_raw * raw, axis=1) @ waves / best

    minimize(objective, np.zeros(waves.shape[1]), jac=True, method="L-BFGS-B", options={"ftol": 1e-6, "maxiter": 30})
    final = results[-1].map
    say(f"The last shape has {history[-1]:.3%} of the disc's rigidity, after {len(history)} solves on one mesh")

    output = Path("output")
    if COMM.rank == 0:
        output.mkdir(exist_ok=True)
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        *panels, plot = figure.subplots(1, 3)
        for panel, title, x in zip(panels, ("Start", "End, the same mesh"), (nodes, final(nodes)), strict=True):
            panel.triplot(*x.T, cells, lw=0.4)
            panel.plot(*(np.sqrt(A / np.pi) * circle(200)).T, "k--", lw=1)
            panel.set(title=title, aspect="equal", xlim=(-1.5, 1.5), ylim=(-1.1, 1.1))
        plot.semilogy(np.arange(1, len(history) + 1), np.abs(1 - np.array(history)), "o-")
        plot.set(xlabel="solves", ylabel="1 - ∫ u / (A² / 8π)", title="Distance from the disc's value")
        figure.savefig(output / "design_disc.png", dpi=110)
    say(f"Wrote {output / 'design_disc.png'}")
    qualities = [result.report.quality_after for result in results]
    return {"history": history, "least_quality": min(qualities), "area_error": area(final(source))[0] / A - 1}


if __name__ == "__main__":
    main()
