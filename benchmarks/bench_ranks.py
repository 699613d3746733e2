"""Two ranks against one, on the largest matched registrations. `peak_mb` is that of the larger rank.

Each time is the quickest of its `runs`, which are taken in turns.
"""

from functools import partial

from bench_motion import MILLION, mesh_figures, sizes, with_ratios
from processes import in_turns, once
from tables import pick, text, verdict


def run(quick):
    rows = []
    for name, counts in sizes(quick).items():
        case, rounds = {"case": name, "cells": mesh_figures(name, counts[-1]).get("cells")}, 1 if quick else 4
        runs = [partial(once, "trials", "motion", name, counts[-1], "ours", ranks=ranks) for ranks in (1, 2)]
        one, two = in_turns(runs, rounds)
        rows += with_ratios([case | row | {"ranks": ranks, "runs": rounds} for ranks, row in ((1, one), (2, two))])
    return rows


def targets(rows):
    for row in pick(rows, ranks=2):
        target = f"two ranks are 1.6 times as fast as one on the {row['case']} of a million cells, in less memory each"
        if "time_ratio" not in row:
            yield verdict(target, False, "a run failed")
            continue
        speedup, memory = 1 / row["time_ratio"], row["memory_ratio"]
        met = speedup >= 1.6 and memory < 1 if row["cells"] > 0.9 * MILLION else None
        yield verdict(target, met, f"on {row['cells']:,} cells {text(speedup)} times, in {text(memory)} of the memory")
