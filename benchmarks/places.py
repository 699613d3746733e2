"""Where the benchmarks read and write."""

import os
from pathlib import Path

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("GRR_DATA", HERE.parents[1] / "shared" / "data"))
NO_DATA = "the public data is absent; set GRR_DATA to its folder."
# Generated meshes are kept here between runs.
CACHE = HERE.parent / "output" / "bench"
PAGE = HERE.parent / "docs" / "benchmarks.md"
