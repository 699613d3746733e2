"""Mesh motion beside the thin-plate RBF, IDW, and the harmonic and elastic extensions, from the same matched nodes.

Times run from the mesh and its boundary data to the moved mesh, set-up included. "With check" adds, for a peer, the
check of every cell that `register` includes. docs/benchmarks.md describes the methods and the columns.
"""

from functools import cache

from processes import once
from tables import pick, text, verdict

PEERS = ("RBF", "IDW", "harmonic", "elastic")
# The variants are run on the smaller meshes only.
WITH_VARIANTS = ("ours", "ours, unsorted", "RBF", "RBF, SciPy", "IDW", "harmonic", "elastic", "elastic, plain")
MILLION = 1_000_000
COLUMNS = {
    "case": "Case",
    "cells": "Cells",
    "method": "Method",
    "steps": "Steps",
    "seconds": "Seconds",
    "checked_seconds": "With check",
    "peak_mb": "MB",
    "error": "Error",
    "q_min": "q_min",
}


def sizes(quick):
    if quick:
        return {"plate": (5_000,), "ball": (5_000,)}
    return {"plate": (5_000, MILLION), "ball": (100_000, MILLION)}


@cache
def mesh_figures(name, count):
    return once("trials", "mesh_arrays", name, count)


def measured(name, count, method, runs):
    """The row of a method, and its row with steps if they help."""
    row = once("trials", "motion", name, count, method, runs)
    return [{"case": name, "method": method} | found for found in (row, row.pop("stepped", None)) if found]


def with_ratios(rows):
    """Time and memory over those of the first row."""
    ratios = {"time_ratio": "seconds", "memory_ratio": "peak_mb"}
    return [
        row | {name: row[key] / rows[0][key] for name, key in ratios.items() if key in row and key in rows[0]}
        for row in rows
    ]


def run(quick):
    rows = []
    for name, counts in sizes(quick).items():
        mesh_figures(name, 1000)  # Made here, or gmsh would count towards the memory of the first method.
        for count in counts:
            cells = mesh_figures(name, count).get("cells")
            for method in ("ours", *PEERS) if count == MILLION else WITH_VARIANTS:
                # Making a mesh of a million cells takes longer than moving it, so only the close contest is repeated.
                repeat = count < MILLION or (name == "ball" and method in ("ours", "RBF"))
                runs = 3 if repeat and not quick else 1
                rows += [row | {"cells": cells} for row in measured(name, count, method, runs)]
    return rows


def targets(rows):
    for name, kind in (("plate", "triangles"), ("ball", "tetrahedra")):
        target = f"a million {kind} with partners: no slower than the RBF and the check, and no worse cells"
        large = [row for row in pick(rows, case=name) if (row["cells"] or 0) > 0.9 * MILLION]
        peers = [row for row in large if row["method"].startswith("RBF") and "failed" not in row]
        if not peers:
            yield verdict(target, None)
        elif "failed" in (ours := pick(large, method="ours")[0]):
            yield verdict(target, False, ours["failed"])
        else:
            best = min(peers, key=lambda row: row["checked_seconds"])
            ratio = ours["seconds"] / best["checked_seconds"]
            figures = f"{text(ratio)} times its time; q_min {text(ours['q_min'])} against {text(best['q_min'])}"
            yield verdict(target, ratio <= 1 and ours["q_min"] >= best["q_min"], figures)
