"""Mesh motion beside SciPy's thin-plate RBF and the harmonic and elastic extensions, from the same matched nodes.

`seconds` is wall time from the mesh and its boundary data to the moved mesh, set-up included. Modules are imported and
forms compiled beforehand. `peak_mb` is the whole process during that time, mesh included. `error` is the largest miss
at any moving node, and `walls` the largest motion of a wall node. "ours, unsorted" gets 2,000 shuffled points instead,
and its error is the distance to the true shape. The RBF has the fewest centres that a greedy search, which is not
timed, finds to reach twice our error, or 1e-4 of the shape's size if that is more. The ratios are to "ours".
"""

from functools import cache

from processes import once, repeated
from tables import pick, text, verdict

PEERS = ("RBF", "harmonic", "elastic")
MILLION = 1_000_000


def sizes(quick):
    if quick:
        return {"plate": (5_000, 50_000), "ball": (5_000,)}
    return {"plate": (5_000, 100_000, MILLION), "ball": (100_000, MILLION)}


@cache
def mesh_figures(name, count):
    return once("trials", "mesh_arrays", name, count)


@cache
def measured(name, count, method, quick, our_error=0.0):
    """One row. It is kept, since the section on scaling wants some of them too."""
    mesh = mesh_figures(name, count)
    figures = repeated("trials", "motion", name, count, method, our_error, quick=quick)
    return {"case": name, "cells": mesh.get("cells"), "q_before": mesh.get("q_min"), "method": method} | figures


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
        for count in counts:
            ours = measured(name, count, "ours", quick)
            others = [
                measured(name, count, method, quick, ours.get("error", 0)) for method in (*PEERS, "ours, unsorted")
            ]
            rows += with_ratios([ours, *others])
    return rows


def targets(rows):
    for name, dim in (("plate", 2), ("ball", 3)):
        target = f"a million cells in {dim}D: twice as fast as the fastest peer, with q_min no lower than the best"
        large = [row for row in pick(rows, case=name) if (row["cells"] or 0) > 0.9 * MILLION]
        peers = [row for row in large if row["method"] in PEERS and "failed" not in row]
        if not peers:
            yield verdict(target, None)
        elif "failed" in (ours := pick(large, method="ours")[0]):
            yield verdict(target, False, ours["failed"])
        else:
            fastest, best = min(peers, key=lambda row: row["seconds"]), max(peers, key=lambda row: row["q_min"])
            figures = (
                f"{text(fastest['time_ratio'])} times as fast as {fastest['method']}; "
                f"q_min {text(ours['q_min'])} against {text(best['q_min'])} for {best['method']}"
            )
            yield verdict(target, fastest["time_ratio"] >= 2 and ours["q_min"] >= best["q_min"], figures)
