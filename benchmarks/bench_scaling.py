"""`dolfinx-grr morph` as a whole process, reading and writing XDMF included, as the cells or the points grow tenfold.

Where the cells grow, the boundary nodes are matched. Where the points grow, they are an unsorted cloud. `error` is the
largest distance from a moving node to the true shape. The ratios are to the row before.
"""

import tempfile
from itertools import pairwise

from bench_motion import MILLION, mesh_figures, with_ratios
from files import judge_output, write_inputs
from processes import repeated
from tables import pick, text, verdict


def command(name, count, points, quick):
    row = {"grows": "points" if points else "cells", "case": name, "cells": mesh_figures(name, count).get("cells")}
    arguments = write_inputs(name, count, points)
    with tempfile.TemporaryDirectory() as folder:
        words = "dolfinx_grr", "morph", *arguments, "-o", f"{folder}/out.xdmf"
        row |= {"points": points} | repeated("processes", "program", *words, quick=quick, whole=True)
        if "failed" not in row:
            row |= judge_output(name, count, f"{folder}/out.h5")
    return row


def run(quick):
    counts, clouds = ((5_000, 50_000), (1000, 10_000)) if quick else ((100_000, MILLION), [10**k for k in range(3, 7)])
    rows = []
    for name in ("plate",) if quick else ("plate", "ball"):
        for series in ([(count, None) for count in counts], [(5000, points) for points in clouds]):
            runs = [command(name, *size, quick) for size in series]
            rows += [runs[0], *(with_ratios(pair)[1] for pair in pairwise(runs))]
    return rows


def targets(rows):
    for grows in ("cells", "points"):
        target, series = f"ten times the {grows} cost at most ten times the time and memory", pick(rows, grows=grows)
        if any("failed" in row for row in series):
            yield verdict(target, False, "a run failed")
            continue
        # The meshes are only about ten times as large as each other.
        steps = [(10 * a[grows] / b[grows], b) for a, b in pairwise(series) if a["case"] == b["case"]]
        time, memory = (max(scale * row[key] for scale, row in steps) for key in ("time_ratio", "memory_ratio"))
        yield verdict(target, max(time, memory) <= 10, f"at worst {text(time)} and {text(memory)} times")
    target = "a million points need less than 1 GB more than a thousand, in the whole command"
    pairs = zip(pick(rows, points=1000), pick(rows, points=MILLION), strict=False)
    more = max((large.get("peak_mb", float("inf")) - small.get("peak_mb", 0) for small, large in pairs), default=None)
    yield verdict(target, None) if more is None else verdict(target, more < 1000, f"{text(more)} MB more")
    target = "a million tetrahedra fit in 4 GB"
    large = [row.get("peak_mb", float("inf")) for row in pick(rows, case="ball") if row["cells"] > 0.9 * MILLION]
    yield verdict(target, large[0] <= 4000, f"{text(large[0])} MB") if large else verdict(target, None)
