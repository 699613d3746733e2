"""Each further shape of the two-hole family on 5,000 cells, from 200 matched points, once the problem is set up.

Ours is `RegistrationProblem` at the paper's settings: H² and the mesh barrier with κ = 10, Tikhonov with ξ = 1e-5, and
walls along which the nodes slide. Each RBF is chosen as for mesh motion, to match the row above it. Times are medians
over the shapes (`runs`), from the quickest of three processes taken in turns; the other figures are the worst.
"""

from functools import partial

from bench_motion import with_ratios
from processes import in_turns, once
from tables import text, verdict

SPACES = ("splines", "Q19")


def run(quick):
    shapes, rows = 3 if quick else 20, []
    for space in SPACES:
        ours = partial(once, "trials", "further_shapes", space, shapes)
        peer = partial(once, "trials", "further_shapes", "RBF", shapes, ours().get("error", 0))
        pair = zip((f"ours, {space}", "RBF"), in_turns([ours, peer], 1 if quick else 3), strict=True)
        rows += with_ratios([{"method": name, **row, "runs": shapes} for name, row in pair])
    return rows


def targets(rows):
    for space, peer in zip(SPACES, rows[1::2], strict=True):
        ratio = peer.get("time_ratio", float("nan"))
        yield verdict(f"a further shape in {space} costs no more than the RBF", ratio >= 1, f"{text(1 / ratio)} times")
