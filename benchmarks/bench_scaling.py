"""`dolfinx-grr morph`, reading and writing XDMF included, as the cells or the points grow tenfold.

The time and the memory of starting Python and importing the libraries are left out, since they would flatter the
ratios, which are to the row before. The error is the largest distance from a moving node to the true shape.
"""

import importlib
import tempfile
from itertools import pairwise

from bench_motion import MILLION, mesh_figures, with_ratios
from files import judge_output, write_inputs
from processes import clock, once, peak_mb, program
from tables import pick, text, verdict

LIBRARIES = ("dolfinx.fem.petsc", "h5py", "scipy.spatial", "dolfinx_grr.cli", "dolfinx_grr.registration.register")
COLUMNS = {
    "grows": "What grows",
    "case": "Case",
    "cells": "Cells",
    "points": "Points",
    "seconds": "Seconds",
    "time_ratio": "Ratio",
    "peak_mb": "MB",
    "memory_ratio": "Ratio",
    "error": "Error",
}


def measure(*arguments):
    """Run the command in this process."""
    for module in LIBRARIES:
        importlib.import_module(module)
    start, memory = clock(), peak_mb()
    return {"peak_mb": program("dolfinx_grr", "morph", *arguments)["peak_mb"] - memory, "seconds": clock() - start}


def command(name, count, points, matched):
    row = {"case": name, "cells": mesh_figures(name, count).get("cells"), "points": points}
    arguments = write_inputs(name, count, points, matched)
    with tempfile.TemporaryDirectory() as folder:
        row |= once("bench_scaling", "measure", *arguments, "-o", f"{folder}/out.xdmf")
        return row if "failed" in row else row | judge_output(name, count, f"{folder}/out.h5")


def run(quick):
    counts, clouds = ((1000, 10_000),) * 2 if quick else ((10_000, 100_000, MILLION), (10_000, 100_000, MILLION))
    series = {
        "cells, matched": [(count, None, True) for count in counts],
        "cells, unsorted": [(count, 2000, False) for count in counts],
        "points, matched": [(5000, points // 10, True) for points in clouds],
        "points, unsorted": [(5000, points, False) for points in clouds],
    }
    rows = []
    for name in ("plate",) if quick else ("plate", "ball"):
        command(name, 1000, 1000, False)  # This compiles the forms.
        for grows, steps in series.items():
            runs = [{"grows": grows} | command(name, *step) for step in steps]
            rows += [runs[0], *(with_ratios(pair)[1] for pair in pairwise(runs))]
    return rows


def targets(rows):
    for size in ("cells", "points"):
        target = f"ten times the {size} cost at most ten times the time and memory"
        series = [row for row in rows if row["grows"].startswith(size)]
        if any("failed" in row for row in series):
            yield verdict(target, False, "a run failed")
            continue
        # The meshes are only about ten times as large as each other.
        steps = [(10 * a[size] / b[size], b) for a, b in pairwise(series) if "time_ratio" in b]
        time, memory = (max(scale * row[key] for scale, row in steps) for key in ("time_ratio", "memory_ratio"))
        yield verdict(target, max(time, memory) <= 10, f"at worst {text(time)} and {text(memory)} times")
    target = "a million points need less than 1 GB"
    large = max((row.get("peak_mb", float("inf")) for row in pick(rows, points=MILLION)), default=None)
    yield verdict(target, None) if large is None else verdict(target, large < 1000, f"{text(large)} MB")
    target = "a million tetrahedra fit in 4 GB"
    large = [row.get("peak_mb", float("inf")) for row in pick(rows, case="ball") if row["cells"] > 0.9 * MILLION]
    yield verdict(target, max(large) <= 4000, f"{text(max(large))} MB") if large else verdict(target, None)
