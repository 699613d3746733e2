"""The largest angle, up to 180°, by which each method turns the square hole and leaves no cell inverted.

It is found by bisection on about 3,600 cells, to 3° (15° in the quick mode). The other figures are at that angle.
"""

from bench_motion import PEERS
from processes import once


def run(quick):
    count, resolution = (1000, 15) if quick else (3600, 3)
    return [
        {"method": method, **once("trials", "largest_turn", method, count, resolution), "process_seconds": None}
        for method in ("ours", *PEERS)
    ]
