"""Each further shape of the two-hole family on 5,000 cells, from 200 matched points, once the problem is set up.

Ours is `RegistrationProblem` at the paper's settings: H² and the mesh barrier with κ = 10, Tikhonov with ξ = 1e-5, and
walls along which the nodes slide. Each RBF is chosen as for mesh motion, to match the row above it. Times are medians
over the shapes (`runs`), and the other figures the worst.
"""

from bench_motion import with_ratios
from processes import once
from tables import text, verdict

SPACES = ("splines", "Q19")


def run(quick):
    shapes, rows = 3 if quick else 20, []
    for space in SPACES:
        ours = once("trials", "further_shapes", space, shapes)
        peer = once("trials", "further_shapes", "RBF", shapes, ours.get("error", 0))
        pair = {f"ours, {space}": ours, "RBF": peer}
        rows += with_ratios(
            [{"method": name, **row, "process_seconds": None, "runs": shapes} for name, row in pair.items()]
        )
    return rows


def targets(rows):
    for space, peer in zip(SPACES, rows[1::2], strict=True):
        ratio = peer.get("time_ratio", float("nan"))
        yield verdict(f"a further shape in {space} costs no more than the RBF", ratio >= 1, f"{text(1 / ratio)} times")
