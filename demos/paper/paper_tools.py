"""What the three demos of this folder share: arguments, measures and pictures."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import dolfinx_grr as grr

COMM = MPI.COMM_WORLD


def is_quick(argv):
    parser = argparse.ArgumentParser(description="Redo an experiment of Taddei (2022). Pictures go to ./output.")
    parser.add_argument("--quick", action="store_true", help="smaller spaces and fewer cases")
    return parser.parse_args(argv).quick


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def attempt(problem, target, **how):
    """The map and the report, also of a solve that folds the mesh: some of the paper's are meant to."""
    try:
        outcome = problem.solve(target, **how)
    except grr.RegistrationError as error:
        outcome = error
    return outcome.map, outcome.report


def measure(label, problem, source, target, **how):
    """Solve for matched points in the unit square. Returns the map, and the figures that the paper plots."""
    map, report = attempt(problem, target, matched=True, **how)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2), axis=-1).reshape(-1, 2)
    row = {
        "q_min": report.quality_after,
        "J_min": float(np.linalg.det(map.gradient(grid)).min()),
        "miss": float(np.abs(map(source) - target).max()),
        "iterations": report.iterations,
        "valid": report.valid,
        "certified": report.certified,
    }
    figures = "  ".join(
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items()
    )
    say(f"{label:<38}{figures}  {' '.join(report.notes)}")
    return map, row


def draw_curves(name, variable, groups, keys=("q_min", "J_min", "iterations")):
    """A column of panels for each group of curves. `groups[title][label]` maps each x to its row of figures."""
    figure = Figure(figsize=(4 * len(groups), 2.6 * len(keys)), layout="constrained")
    columns = figure.subplots(len(keys), len(groups), sharex=True, squeeze=False).T
    for panels, (title, curves) in zip(columns, groups.items(), strict=True):
        for panel, key in zip(panels, keys, strict=True):
            for (label, rows), marker in zip(curves.items(), "os^v", strict=False):
                panel.plot(
                    list(rows), [row[key] for row in rows.values()], marker=marker, fillstyle="none", label=label
                )
            panel.axhline(0, color="0.5", linewidth=0.8)
            panel.set_ylabel(key)
            panel.grid(alpha=0.3)
        panels[0].set_title(title)
        panels[0].legend()
        panels[-1].set_xlabel(variable)
    save(figure, name)


def draw_meshes(name, mesh, source, maps):
    """The reference mesh and its image under each map, with inverted cells in red. Collective."""
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    corners = np.vstack(COMM.allgather(mesh.geometry.x[owned, :2]))
    figure = Figure(figsize=(4 * (1 + len(maps)), 4.2), layout="constrained")
    for panel, (title, map) in zip(
        figure.subplots(1, 1 + len(maps)), {"reference": np.array, **maps}.items(), strict=True
    ):
        moved = map(corners.reshape(-1, 2)).reshape(corners.shape)
        before, after = (np.linalg.det(x[:, 1:] - x[:, :1]) for x in (corners, moved))
        colours = np.where(before * after > 0, "none", "red")
        panel.add_collection(PolyCollection(moved, facecolors=colours, edgecolors="0.25", linewidths=0.3))
        panel.plot(*map(source).T, ".", markersize=8 if len(source) < 10 else 2)
        panel.set(title=title, aspect="equal")
    save(figure, name)


def save(figure, name):
    if COMM.rank == 0:
        Path("output").mkdir(exist_ok=True)
        figure.savefig(f"output/{name}.png", dpi=110)
