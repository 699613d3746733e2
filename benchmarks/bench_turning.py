"""The largest angle, up to 180°, by which each method turns the square hole and leaves no cell inverted.

It is found by bisection on about 3,600 cells, to 3° (15° in the quick mode). The other figures are at that angle. A
peer has a further row for more steps where they take it further, or leave clearly better cells.
"""

from bench_motion import PEERS
from processes import once
from trials import helps

COLUMNS = {"method": "Method", "steps": "Steps", "degrees": "Degrees", "seconds": "Seconds", "q_min": "q_min"}


def run(quick):
    (count, resolution), rows = (1000, 15) if quick else (3600, 3), []
    for method in ("ours", *PEERS):
        best = None
        for steps in (None,) if method == "ours" else (1, 6) if quick else (1, 6, 24):
            row = {"method": method} | once("trials", "largest_turn", method, count, resolution, steps)
            if best is None or "q_min" not in row or "q_min" not in best or is_better(row, best):
                rows.append(best := row)
    return rows


def is_better(row, best):
    return row["degrees"] > best["degrees"] or (row["degrees"] == best["degrees"] and helps(row, best))
