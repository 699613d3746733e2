"""Renew the pictures of the README: run their demos in full, and cut a small picture from what each draws."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from gallery import ROOT, run
from PIL import Image, ImageOps

_SIZE = (560, 392)
# The parts of each demo's picture to keep, one above the other: their left, top, right and bottom, as fractions.
_CUTS = {
    "airfoil": [(0, 0, 1, 1)],
    "vessels": [(0.01, 0.07, 0.48, 0.47), (0.52, 0.14, 0.99, 0.39)],
    "pmor_flow": [(0.068, 0.023, 0.671, 0.302)],
}


def main(names):
    for name in names or _CUTS:
        with tempfile.TemporaryDirectory() as folder:
            print(run(ROOT / "demos" / f"demo_{name}.py", Path(folder) / name))
            whole = Image.open(Path(folder) / name / "output" / f"{name}.png").convert("RGB")
        cuts = [whole.crop(tuple(np.rint(np.multiply(box, 2 * whole.size)))) for box in _CUTS[name]]
        width = min(cut.width for cut in cuts)
        stack = Image.fromarray(np.vstack([np.asarray(cut)[:, :width] for cut in cuts]))
        small = ImageOps.pad(stack, _SIZE, Image.Resampling.LANCZOS, color="white")
        small.quantize(128).save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
