"""Two ranks against one, on the largest matched registrations. `peak_mb` is that of the larger rank."""

from bench_motion import MILLION, measured, sizes, with_ratios
from tables import pick, text, verdict


def run(quick):
    rows = []
    for name, counts in sizes(quick).items():
        one, two = measured(name, counts[-1], "ours", quick), measured(name, counts[-1], "ours", quick, ranks=2)
        rows += with_ratios([one | {"method": None, "ranks": 1}, two | {"method": None, "ranks": 2}])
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
